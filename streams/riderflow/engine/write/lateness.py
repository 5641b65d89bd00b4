"""The time limit belongs to a premise's period, whatever reads it has been billed under (4.4.3)."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import zip_longest

from riderflow.engine.write.billing import Biller, links
from riderflow.rating import time_limit
from riderflow.rating.chain import canceled_since
from riderflow.rating.charge import Charge, Priced, Usage
from riderflow.store.outbox import Outgoing
from riderflow.store.reads import StoredRead
from riderflow.tariff.book import Book


def overlaps(one: Usage, other: Usage) -> bool:
    return one.period_start < other.period_end and other.period_start < one.period_end


def inherited_limit(
    biller: Biller, book: Book, read: StoredRead, history: Sequence[StoredRead], day: date
) -> date | None:
    """The first invoice of any of its days, under reads that have been taken back.

    For one that is too late on `day` to true up an estimate, the day from which that counted.
    """
    if book.rep_terms("delivery", read.usage.period_end).invoice_business_days is None:
        return None
    others = [old for old in history if old is not read and overlaps(old.usage, read.usage)]
    if not (billed := [(old, invoiced_on) for old in others if (invoiced_on := biller.invoiced_on(old))]):
        return None
    first, last = min(invoiced_on for _, invoiced_on in billed), billed[-1][0].usage
    estimated_on = time_limit.true_up_counts_from(book, first, last.period_end)
    return estimated_on if last.estimated and day > time_limit.last_day(book, estimated_on) else first


def billable(
    biller: Biller,
    book: Book,
    read: StoredRead,
    fresh: Priced,
    day: date,
    past_limit: str | None,
    history: Sequence[StoredRead],
) -> Priced:
    """`fresh`, less what the time limit forgoes. `read` has the charges of any read that it replaces."""
    invoiced_on = biller.invoiced_on(read)
    if invoiced_on is None or past_limit or day <= time_limit.last_day(book, invoiced_on):
        return fresh
    stood = next((event for event in reversed(biller.charges(read)) if event.charge.kind != "cancel"), None)
    group = _sharing_days(read, history) if read.limit_from else []
    if stood and all(_period(old.usage) == _period(read.usage) for old in group):
        since = biller.batch.utility(book.utility).nets_from(day, "")
        earlier_lines = canceled_since(links(biller.charges(read)), read.account.account, since)
        own = [stood.charge.priced] if stood.account == read.account else []
        return time_limit.within_limit(fresh, earlier_lines + own)
    told = {event.pos: event for old in group for event in biller.charges(old) if event.account == read.account}
    earlier = list(_moving_days([told[pos] for pos in sorted(told)]))
    if stood and stood.account == read.account and biller.charges(read)[-1] is stood:  # it is about to be canceled
        earlier.append(Charge(stood.charge.usage, stood.charge.priced.negated(), day, day, "cancel"))
    return time_limit.within_room(fresh, earlier)


def _period(usage: Usage) -> tuple[date, date]:
    return usage.period_start, usage.period_end


def _sharing_days(read: StoredRead, history: Sequence[StoredRead]) -> list[StoredRead]:
    """The reads that overlap this one, those that overlap them, and so on."""
    group, rest = [read], [old for old in history if old is not read]
    while joining := [old for old in rest if any(overlaps(old.usage, member.usage) for member in group)]:
        group += joining
        rest = [old for old in rest if all(old is not member for member in joining)]
    return group[1:]


def _moving_days(told: Sequence[Outgoing]) -> Iterator[Charge]:
    """Without each cancel that has its rebill for the same period: such a pair leaves no room for another read."""
    charges, paired = [event.charge for event in told], False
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
