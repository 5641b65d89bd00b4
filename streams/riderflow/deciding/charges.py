"""A read's charges: its original, and each cancel and rebill. Each function returns the read as it then stands."""

from collections.abc import Mapping, Sequence
from datetime import date
from itertools import count

from msgspec.structs import replace

from riderflow.deciding.records import Order, Read
from riderflow.deciding.utility import Utility
from riderflow.events.facts import Fact, without_voided
from riderflow.ledger.invoices import due_on, terms_on
from riderflow.rating import time_limit
from riderflow.rating.chain import Link, canceled_since, day_to_net_with
from riderflow.rating.charge import Charge, Kind, Plan, Priced, Usage
from riderflow.rating.rebill import rebill
from riderflow.rating.time_limit import Waiver

TERMS_FACTS = ("payer_classified", "voided")
_AFTER_ALL_STORED = 2**62


class Biller:
    """A utility, and when its REPs' charges fall due."""

    def __init__(self, utility: Utility, terms_facts: Mapping[str, Sequence[Fact]]) -> None:
        self.utility, self.terms_facts = utility, dict(terms_facts)
        self._due: dict[tuple[str | None, date, Plan], date] = {}
        self._order = count(_AFTER_ALL_STORED)

    def note(self, rep: str, fact: Fact) -> None:
        if fact.type in TERMS_FACTS:
            self.terms_facts[rep], self._due = [*self.terms_facts.get(rep, ()), fact], {}

    def charge(
        self,
        rep: str,
        usage: Usage,
        priced: Priced,
        day: date,
        kind: Kind,
        number: int,
        cause: str | None,
        reverses_day: date | None = None,
    ) -> Link:
        alike = rep if rep in self.terms_facts else None, day, priced.plan  # nearly every payer is a REP like any other
        if (due := self._due.get(alike)) is None:
            book, billed = self.utility.book, {price.receivable for price in priced.plan.prices}
            terms = terms_on(book, without_voided(self.terms_facts.get(rep, ())), day)
            due = self._due[alike] = due_on(book, terms, day, billed)
        cites_read = self.utility.feed_version > 1 if usage.replaces or usage.transaction else False
        charge = Charge(usage, priced, day, due, kind, number, cause, cites_read, reverses_day)
        return Link(rep, charge, next(self._order))


def billed(biller: Biller, read: Read, priced: Priced, day: date, cause: str) -> Read:
    """With the first charge for its period or, after a cancel, a rebill."""
    if not read.chain:
        return replace(read, chain=(biller.charge(read.event.rep, read.usage, priced, day, "original", 1, None),))
    number = read.chain[-1].charge.number + 1 if read.has_own_charge else 1
    return replace(
        read, chain=(*read.chain, biller.charge(read.event.rep, read.usage, priced, day, "rebill", number, cause))
    )


def canceled(biller: Biller, read: Read, day: date, cause: str) -> Read:
    """With the exact negative of what stands, if anything does."""
    if (lines := read.lines) is None:
        return read
    undone = read.chain[-1].charge
    its_day = undone.billed_on if biller.utility.feed_version > 1 else None
    cancel = biller.charge(
        read.event.rep, read.usage, lines.negated(), day, "cancel", undone.number + 1, cause, its_day
    )
    return replace(read, chain=(*read.chain, cancel))


def billing_day(utility: Utility, read: Read, replaced: Priced | None, priced: Priced, day: date, cause: str) -> date:
    """`day`, unless these lines take back a correction whose day is still open. They then net with that.

    `replaced` is what the same REP stands billed in their place.
    """
    if len(read.chain) < 2:
        return day
    change = sum(priced.cents) - (sum(replaced.cents) if replaced else 0)
    return day_to_net_with(read.chain, read.event.rep, change, utility.nets_from(day, cause)) or day


def rerated(biller: Biller, read: Read, order: Order, waiver: Waiver) -> Read:
    """Canceled and rebilled, if its lines would now differ.

    It is rated under every change so far. So it is billed no sooner than any replay that still awaits it, and past
    the time limit if any of those has a reason to be.
    """
    utility, issued_on, stands, invoiced_on = biller.utility, order.issued_on, read.lines, read.invoiced_on
    assert stands and invoiced_on
    for other in read.awaits:
        issued_on, waiver = max(issued_on, other.issued_on), waiver if waiver.reason else Waiver(other.past_limit)
    day = read.billable_on(max(issued_on, utility.first_open_day))
    fresh = utility.rater.rate_again(read.event, read.past, read.options)
    stood = [stands]
    if len(read.chain) > 1:
        since, undoing = utility.nets_from(day, order.cause), utility.schedule.voids.get(order.cause)
        stood[:0] = canceled_since(read.chain, read.event.rep, since, undoing)
    is_late = day > time_limit.last_day(utility.book, invoiced_on)
    priced = rebill(fresh, stood, is_late, waiver, utility.schedule.confirmed_on(read.usage.period_end))
    if priced is None:
        return read
    day = billing_day(utility, read, stands, priced, day, order.cause)
    return billed(biller, canceled(biller, read, day, order.cause), priced, day, order.cause)
