"""What a set of charges adds up to, by REP and by rider: the summary of a preview, or of a correction."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from riderflow.accounting.accounts import with_takers
from riderflow.amounts import counted, from_cents, money
from riderflow.deciding.decision import Accepted, Replayed
from riderflow.deciding.utility import Utility
from riderflow.engine.totals import Totals
from riderflow.engine.writer import Written
from riderflow.events.billing import PeriodClosed
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.rating.chain import Link, takes_back_closed_credit
from riderflow.store import accounts
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book


class Paid(NamedTuple):
    """A payment, without the lines of its advice."""

    utility: str
    rep: str
    amount: Decimal
    received_on: date
    method: str
    trace: str | None
    invoices: tuple[str, ...]
    has_cleared: bool

    @classmethod
    def of(cls, payment: Payment) -> "Paid":
        named = (payment.invoice,) if payment.invoice else tuple(part.invoice for part in payment.allocations)
        how = payment.method, payment.trace, named, payment.counts_on is not None
        return cls(payment.utility, payment.rep, payment.amount, payment.received_on, *how)


@dataclass
class _OfAccount:
    reads: int = 0
    forgone: int = 0
    riders: Counter[str] = field(default_factory=Counter)
    days: set[date] = field(default_factory=set)  # on which it is billed
    rebilled: "array[int]" = field(default_factory=lambda: array("q"))  # premises, as hashes: there may be millions

    @property
    def premises_rebilled(self) -> int:
        return len(set(self.rebilled))


@dataclass
class Impact(Totals):
    """Dollars by REP and rider. A read counts each time that it is billed, rebilled or canceled for good."""

    accounts: dict[tuple[str, str], _OfAccount] = field(default_factory=lambda: defaultdict(_OfAccount))
    notice_premises: dict[str, int] = field(default_factory=dict)  # by utility: how many make a notice due
    lines_removed: Counter[str] = field(default_factory=Counter)  # bills, by the rider that comes off them
    lowered: int = 0  # bills
    credits_relied_on: int = 0  # bills that are raised after a reduction whose day is closed
    first_fact_day: date | None = None
    payments: list[Paid] = field(default_factory=list)
    locks: list[PeriodClosed] = field(default_factory=list)
    with_facts: set[tuple[str, str]] = field(default_factory=set)  # the accounts that get an event of their own
    refolded: set[str] = field(default_factory=set)  # the utilities at which accounts are folded through closed days
    has_reads: bool = False  # whether any read is added or changed

    def give_notice_as(self, book: Book, today: date) -> None:
        if premises := book.rep_terms("delivery", today).rebill_notice_premises:
            self.notice_premises[book.utility] = premises

    def add(self, written: Written) -> None:
        super().add(written)
        for subtotal in written.subtotals:
            own = self.accounts[subtotal.utility, subtotal.rep]
            own.riders.update(dict(zip(subtotal.plan.riders, subtotal.cents, strict=True)))
            own.forgone += subtotal.forgone
            own.days.add(subtotal.day)
        self.refolded |= written.refolded
        for decision in written.decisions:
            self.has_reads |= bool(decision.reads)
            for step in decision.steps:
                if isinstance(step, Accepted):
                    self._note(step)
                if isinstance(step, Accepted | Replayed):
                    self._count_reads(step.event.utility if isinstance(step, Accepted) else step.utility, step.charges)
            for change in decision.reads:
                if (
                    len(change.after.chain) > 2
                    and (change.before is None or len(change.before.chain) > 1)
                    and (new := change.new_charges)
                ):
                    utility = written.utilities[change.after.event.utility]
                    self.credits_relied_on += _raises_closed_credit(utility, change.after.chain, new[-1])

    def _note(self, step: Accepted) -> None:
        event = step.event
        if isinstance(event, Fact) and step.reps:
            self.with_facts |= {(event.utility, rep) for rep in step.reps}
            self.first_fact_day = min(date_of(event), self.first_fact_day or date.max)
        if isinstance(event, Payment):
            self.payments.append(Paid.of(event))
        if isinstance(event, PeriodClosed):
            self.locks.append(event)

    def _count_reads(self, utility: str, links: Sequence[Link]) -> None:
        canceled: Link | None = None
        for link in links:
            charge, own = link.charge, self.accounts[utility, link.rep]
            if (
                canceled
                and charge.kind == "rebill"
                and (canceled.rep, canceled.charge.usage.premise) == (link.rep, charge.usage.premise)
            ):
                stood = canceled.charge.priced
                self.lowered -= sum(stood.cents) + sum(charge.priced.cents) >= 0  # its cancel was counted
                if stood.plan.riders != charge.priced.plan.riders:
                    self.lines_removed.update(
                        rider for rider in stood.plan.riders if rider not in charge.priced.plan.riders
                    )
            else:
                own.reads += 1
                if charge.kind != "original":
                    own.rebilled.append(hash(charge.usage.premise))
            canceled = link if charge.kind == "cancel" else None
            self.lowered += canceled is not None

    def accounts_moved(self, db: Transaction) -> set[tuple[str, str]]:
        """Those that may have."""
        named = {*self.accounts, *self.with_facts}
        own = [ref for ref in accounts.refs(db) if ref.utility in self.refolded or (ref.utility, ref.rep) in named]
        return {(ref.utility, ref.rep) for ref in with_takers(db, dict.fromkeys(own, date.min))}

    def paid_by_rep(self) -> list[dict[str, Any]]:
        sums: dict[tuple[str, str], list[Decimal]] = defaultdict(list)
        for each in self.payments:
            sums[each.utility, each.rep].append(each.amount)
        return [
            {"utility": utility, "rep": rep, "payments": len(amounts), "amount": money(sum(amounts, Decimal(0)))}
            for (utility, rep), amounts in sorted(sums.items())
        ]

    def warnings(self) -> list[str]:
        words = [
            f"this takes the line for {rider} off {counted(bills, 'bill')}"
            for rider, bills in self.lines_removed.items()
        ]
        if self.credits_relied_on:
            words.append(
                f"this raises {counted(self.credits_relied_on, 'bill')} that had been lowered on a day that is now "
                "closed. The REP has relied on that credit, so the increase is a new charge: it has its own days to "
                "pay, the time limit applies, and no penalty comes back"
            )
        return words

    def notes(self) -> list[str]:
        if not self.lowered:
            return []
        return [
            f"This lowers {counted(self.lowered, 'bill')}. Until its billing day is closed, an undo puts everything "
            "back. After the close the REP has relied on the credit, and an undo is a new charge within the time limit."
        ]

    def report(self) -> dict[str, Any]:
        ordered = sorted(self.accounts.items(), key=lambda pair: pair[0])
        reps = [
            {
                "utility": utility,
                "rep": rep,
                "reads": own.reads,
                "amount": money(from_cents(own.riders.total())),
                "riders": {rider: money(from_cents(cents)) for rider, cents in own.riders.items() if cents},
                "forgone": money(from_cents(own.forgone)),
                "premises_rebilled": own.premises_rebilled,
                "billed_on": [str(day) for day in sorted(own.days)],
            }
            for (utility, rep), own in ordered
        ]
        notices = [
            f"A notice of rebilling is due to {rep} at least one business day before this is applied: "
            f"it corrects {own.premises_rebilled:,} of its premises at {utility}."
            for (utility, rep), own in ordered
            if utility in self.notice_premises and own.premises_rebilled >= self.notice_premises[utility]
        ]
        totals = {"reads": sum(own.reads for _, own in ordered), "amount": money(self.amount)}
        return {
            **totals,
            "reps": reps,
            "forgone": money(self.forgone),
            "paid": self.paid_by_rep(),
            "notices": notices,
            "notes": self.notes(),
            "lines_removed": dict(self.lines_removed),
        }


def _raises_closed_credit(utility: Utility, chain: Sequence[Link], last: Link) -> bool:
    if last.charge.kind != "rebill":
        return False
    earlier = [link for link in chain if link.charge.cause != last.charge.cause]
    since = utility.nets_from(last.charge.billed_on, last.charge.cause or "")
    return len(earlier) > 1 and takes_back_closed_credit(earlier, last.rep, last.charge.priced, since)
