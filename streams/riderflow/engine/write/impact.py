"""What a set of charges adds up to, by REP and by rider: the summary of a run, or of a preview."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import orjson

from riderflow.amounts import counted, from_cents, money
from riderflow.engine.write.pending import Pending
from riderflow.rating.charge import Priced, Unpriced
from riderflow.store.accounts import AccountRef
from riderflow.store.outbox import CHARGE
from riderflow.tariff.book import Book

_FLAGGING = {"fact_flagged", "flag_cleared"}


@dataclass
class Totals:
    """Quick enough for every run."""

    told: Counter[str] = field(default_factory=Counter)
    cents: int = 0
    forgone_cents: int = 0
    unpriced: Counter[Unpriced] = field(default_factory=Counter)  # charges, by rider and reason
    provisional: Counter[str] = field(default_factory=Counter)  # charges, by rider
    flagging: list[dict[str, Any]] = field(default_factory=list)  # the events that raise a flag or clear one

    @property
    def amount(self) -> Decimal:
        return from_cents(self.cents)

    @property
    def forgone(self) -> Decimal:
        return from_cents(self.forgone_cents)

    @property
    def flags(self) -> dict[str, dict[str, Any]]:
        """Those that stand, by id."""
        cleared = {event["reverses"] for event in self.flagging if "reverses" in event}
        return {each["id"]: each for each in self.flagging if "reverses" not in each and each["id"] not in cleared}

    def merge(self, later: "Totals") -> None:
        for part in fields(Totals):
            setattr(self, part.name, getattr(self, part.name) + getattr(later, part.name))

    def add(self, written: Pending) -> None:
        self.told.update([event.type for event in written.outbox])
        for subtotal in written.subtotals:
            self.cents += sum(subtotal.cents)
            self.forgone_cents += subtotal.forgone
            if subtotal.plan.is_unsettled:
                provisional = (price.rider for price in subtotal.plan.prices if price.provisional)
                self.provisional.update(dict.fromkeys(provisional, len(subtotal.events)))
                self.unpriced.update(dict.fromkeys(subtotal.plan.unpriced, len(subtotal.events)))
        self.flagging += [orjson.loads(event.json()) for event in written.outbox if event.type in _FLAGGING]


class Difference(NamedTuple):
    """What a rebill adds to a read, in cents."""

    riders: tuple[tuple[str, int], ...]
    forgone: int
    lines_removed: tuple[str, ...]

    @classmethod
    def between(cls, old: Priced, new: Priced) -> "Difference":
        cents = dict(zip(new.plan.riders, new.cents, strict=True))
        for rider, was in zip(old.plan.riders, old.cents, strict=True):
            cents[rider] = cents.get(rider, 0) - was
        removed = tuple([rider for rider in old.plan.riders if rider not in new.plan.riders])
        return cls(tuple([pair for pair in cents.items() if pair[1]]), sum(new.forgone) - sum(old.forgone), removed)


@dataclass
class _OfAccount:
    reads: int = 0
    forgone: int = 0
    riders: Counter[str] = field(default_factory=Counter)
    rebilled: "array[int]" = field(default_factory=lambda: array("q"))  # premises, as hashes: there may be millions

    @property
    def premises_rebilled(self) -> int:
        return len(set(self.rebilled))


@dataclass
class Impact(Totals):
    """Dollars by REP and rider. A read counts each time that it is billed, rebilled or canceled for good."""

    accounts: dict[AccountRef, _OfAccount] = field(default_factory=lambda: defaultdict(_OfAccount))
    notice_premises: dict[str, int] = field(default_factory=dict)  # by utility: how many make a notice due
    lines_removed: Counter[str] = field(default_factory=Counter)  # bills, by the rider that comes off them
    lowered: int = 0  # bills
    credits_relied_on: int = 0  # bills that are raised after a reduction whose day is closed

    def give_notice_as(self, book: Book, today: date) -> None:
        if premises := book.rep_terms("delivery", today).rebill_notice_premises:
            self.notice_premises[book.utility] = premises

    def add_rebills(self, ref: AccountRef, premises: Iterable[str], differences: Sequence[Difference]) -> None:
        """Cancels and rebills that were worked out, and not made."""
        own, forgone = self.accounts[ref], sum([each.forgone for each in differences])
        own.reads, own.forgone = own.reads + len(differences), own.forgone + forgone
        own.rebilled.extend(map(hash, premises))
        self.forgone_cents += forgone
        sums = defaultdict[str, int](int)
        for each in differences:
            self._note(each)
            for rider, cents in each.riders:
                sums[rider] += cents
        own.riders.update(sums)
        self.cents += sum(sums.values())

    def _note(self, difference: Difference) -> None:
        self.lines_removed.update(difference.lines_removed)
        self.lowered += sum(cents for _, cents in difference.riders) < 0

    def add(self, written: Pending) -> None:
        super().add(written)
        self.credits_relied_on += written.credits_relied_on
        for subtotal in written.subtotals:
            self.accounts[subtotal.account].riders.update(dict(zip(subtotal.plan.riders, subtotal.cents, strict=True)))
        canceled, stood = None, None
        for event in written.outbox:
            if event.type == CHARGE and event.account:
                charge, own = event.charge, self.accounts[event.account]
                this = event.account, charge.usage.premise, charge.cause
                if stood and charge.kind == "rebill" and this == canceled:
                    self.lowered -= 1  # its cancel was counted
                    self._note(Difference.between(stood.negated(), charge.priced))
                else:
                    own.reads += 1
                self.lowered += charge.kind == "cancel"
                stood = charge.priced
                own.forgone += sum(charge.priced.forgone)
                canceled = this if charge.kind == "cancel" else None
                if charge.kind != "original":
                    own.rebilled.append(hash(charge.usage.premise))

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
        ordered = sorted(self.accounts.items(), key=lambda pair: (pair[0].utility, pair[0].rep))
        reps = [
            {
                "utility": ref.utility,
                "rep": ref.rep,
                "reads": own.reads,
                "amount": money(from_cents(own.riders.total())),
                "riders": {rider: money(from_cents(cents)) for rider, cents in own.riders.items() if cents},
                "forgone": money(from_cents(own.forgone)),
                "premises_rebilled": own.premises_rebilled,
            }
            for ref, own in ordered
        ]
        notices = [
            f"A notice of rebilling is due to {ref.rep} at least one business day before this is applied: "
            f"it corrects {own.premises_rebilled:,} of its premises at {ref.utility}."
            for ref, own in ordered
            if ref.utility in self.notice_premises and own.premises_rebilled >= self.notice_premises[ref.utility]
        ]
        totals = {"reads": sum(own.reads for _, own in ordered), "amount": money(self.amount)}
        return {
            **totals,
            "reps": reps,
            "forgone": money(self.forgone),
            "notices": notices,
            "notes": self.notes(),
            "lines_removed": dict(self.lines_removed),
        }
