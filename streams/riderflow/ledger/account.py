"""An account at the end of a day. It holds only what is still open, so its size does not grow with its age."""

from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.amounts import ZERO
from riderflow.events.facts import Remedy, Subject, SupportKind
from riderflow.events.fields import Receivable, Status


class Invoice(NamedTuple):
    """The sum of a REP's charges on one billing date."""

    billed_on: date
    transition: Decimal
    delivery: Decimal


class Reduction(NamedTuple):
    """What the corrections billed on `day` took off the invoice of `invoice_day`."""

    day: date
    invoice_day: date
    transition: Decimal
    delivery: Decimal

    def plus(self, other: "Reduction | None") -> "Reduction":
        if other is None:
            return self
        return self._replace(transition=self.transition + other.transition, delivery=self.delivery + other.delivery)


@dataclass(slots=True)
class Debt:
    """One receivable of one invoice, with the days on which its terms fall."""

    invoice: str
    receivable: Receivable
    billed_on: date
    due_on: date
    default_on: date | None
    penalty_default_on: date | None
    penalty_rate: Decimal
    recourse: bool
    amount: Decimal
    unpaid: Decimal
    penalty_unpaid: Decimal = ZERO
    # These parts stay in the balance, but draw no penalty and lead to no default.
    excused: Decimal = ZERO  # a later correction shows that it was never owed
    withheld: Decimal = ZERO  # in a dispute
    covered: Decimal = ZERO  # the REP paid as much on what was never owed

    @property
    def owed(self) -> Decimal:
        return self.unpaid + self.penalty_unpaid

    @property
    def charges_due(self) -> Decimal:
        return max(self.unpaid - self.excused - self.withheld - self.covered, ZERO)

    @property
    def due(self) -> Decimal:
        return max(max(self.unpaid - self.excused - self.withheld, ZERO) + self.penalty_unpaid - self.covered, ZERO)


@dataclass(slots=True)
class Holding:
    kind: SupportKind
    provider: str | None
    amount: Decimal


@dataclass(slots=True)
class Security:
    ratings: dict[str, dict[str, str]] = field(default_factory=dict)  # by provider ("" is the REP), then agency
    holdings: list[Holding] = field(default_factory=list)
    earnings: Decimal = ZERO
    required: Decimal | None = None  # binding since a review, a downgrade or a draw
    agreed: bool = False
    reviewed_on: date | None = None
    cure_by: date | None = None
    return_by: date | None = None
    release_by: date | None = None
    retired: bool = False
    monthly_transition: dict[int, Decimal] = field(default_factory=dict)
    monthly_delivery: dict[int, Decimal] = field(default_factory=dict)
    default_deposit: Decimal = ZERO  # required since a default on delivery charges
    default_deposit_until: date | None = None


@dataclass(slots=True)
class Holdback:
    rate: Decimal = ZERO
    held: Decimal = ZERO
    written_off: Decimal = ZERO
    reconciled_on: date | None = None
    pending_credit: Decimal = ZERO  # waits for the adjusted rates
    credit: Decimal = ZERO  # good against transition charges only


@dataclass(slots=True)
class Dispute:
    about: Subject
    amount: Decimal
    invoice: str | None
    opened_on: date
    paid_on: date
    complaint_on: date | None = None
    withheld: Decimal = ZERO
    answer_by: date | None = None


@dataclass(slots=True)
class Account:
    utility: str
    rep: str
    day: date = date.min
    status: Status = "current"
    default_since: date | None = None
    debts: list[Debt] = field(default_factory=list)  # oldest first
    credit: Decimal = ZERO
    billed: Decimal = ZERO
    penalties: Decimal = ZERO
    paid: Decimal = ZERO
    adjusted: Decimal = ZERO
    security: Security = field(default_factory=Security)
    holdback: Holdback = field(default_factory=Holdback)
    remedy: Remedy | None = None
    remedy_failed: bool = False
    polr: bool = False
    servicer_bills: bool = False
    disputes: dict[str, Dispute] = field(default_factory=dict)
    disputed_payments: dict[str, list[tuple[date, Decimal]]] = field(default_factory=dict)
    waivable: dict[str, dict[str, Decimal]] = field(default_factory=dict)  # penalties, by invoice and receivable
    interest_not_computed: list[str] = field(default_factory=list)  # what it is owed on, in words
    name: str | None = None
    duns: str | None = None

    @property
    def balance(self) -> Decimal:
        """From what is open, not from the running totals: that the two agree is what the tests hold."""
        owed = sum((debt.owed for debt in self.debts), ZERO)
        return owed + self.holdback.held - self.credit - self.holdback.credit

    @property
    def overdue(self) -> Decimal:
        return sum((debt.due for debt in self.debts if debt.due_on < self.day), ZERO)

    def cover(self) -> None:
        """Sets what was paid on charges that were never owed against what else is unpaid, earliest due first."""
        spare = sum((max(debt.excused - debt.unpaid, ZERO) for debt in self.debts if debt.excused), ZERO)
        for debt in sorted(self.debts, key=lambda debt: debt.due_on) if spare else self.debts:
            debt.covered = ZERO
            if spare:
                debt.covered = min(spare, debt.due)
                spare -= debt.covered
