"""The time limit belongs to a premise's period, whatever reads it has been billed under (4.4.3)."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import zip_longest

from riderflow.deciding.records import Read
from riderflow.deciding.utility import Utility
from riderflow.rating import time_limit
from riderflow.rating.chain import canceled_since
from riderflow.rating.charge import Charge, Priced, Usage
from riderflow.tariff.book import Book


def overlaps(one: Usage, other: Usage) -> bool:
    return one.period_start < other.period_end and other.period_start < one.period_end


def is_too_late(book: Book, read: Read, day: date) -> bool:
    """For a period that has never been billed."""
    if day == read.usage.period_end or read.invoiced_on:
        return False
    return day > time_limit.last_day_for_first_bill(book, read.usage.period_end)


def inherited_limit(book: Book, usage: Usage, history: Sequence[Read], day: date) -> date | None:
    """The first invoice of any of a new read's days, under reads that have been taken back.

    For one that is too late on `day` to true up an estimate, the day from which that counted.
    """
    if book.rep_terms("delivery", usage.period_end).invoice_business_days is None:
        return None
    if not (billed := [(old, old.invoiced_on) for old in history if overlaps(old.usage, usage) and old.invoiced_on]):
        return None
    first, last = min(invoiced_on for _, invoiced_on in billed), billed[-1][0].usage
    estimated_on = time_limit.true_up_counts_from(book, first, last.period_end)
    return estimated_on if last.estimated and day > time_limit.last_day(book, estimated_on) else first


def billable(
    utility: Utility, read: Read, replaced: Priced | None, fresh: Priced, day: date, history: Sequence[Read]
) -> Priced:
    """`fresh`, less what the time limit forgoes. `read` has the charges of any read that it follows.

    `replaced` is what the same REP stands billed in its place, which is about to be canceled.
    """
    if read.invoiced_on is None or day <= time_limit.last_day(utility.book, read.invoiced_on):
        return fresh
    rep, stood = read.event.rep, next((link for link in reversed(read.chain) if link.charge.kind != "cancel"), None)
    group = _sharing_days(read, history) if read.limit_from else []
    if stood and all(_period(old.usage) == _period(read.usage) for old in group):
        own = [stood.charge.priced] if stood.rep == rep else []
        return time_limit.within_limit(fresh, canceled_since(read.chain, rep, utility.nets_from(day, "")) + own)
    links = sorted({link for old in group for link in old.chain if link.rep == rep}, key=lambda link: link.order)
    earlier = list(_moving_days([link.charge for link in links]))
    if stood and replaced:
        earlier.append(Charge(stood.charge.usage, replaced.negated(), day, day, "cancel"))
    return time_limit.within_room(fresh, earlier)


def _period(usage: Usage) -> tuple[date, date]:
    return usage.period_start, usage.period_end


def _sharing_days(read: Read, history: Sequence[Read]) -> list[Read]:
    """The reads that overlap this one, those that overlap them, and so on."""
    group, rest = [read], [old for old in history if old.usage.read != read.usage.read]
    while joining := [old for old in rest if any(overlaps(old.usage, member.usage) for member in group)]:
        group += joining
        rest = [old for old in rest if all(old is not member for member in joining)]
    return group[1:]


def _moving_days(charges: Sequence[Charge]) -> Iterator[Charge]:
    """Without each cancel that has its rebill for the same period: such a pair leaves no room for another read."""
    paired = False
    for charge, following in zip_longest(charges, charges[1:]):
        if paired:
            paired = False
        elif (
            charge.kind == "cancel"
            and following
            and following.cause == charge.cause
            and _period(following.usage) == _period(charge.usage)
        ):
            paired = True
        else:
            yield charge
