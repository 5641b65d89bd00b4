"""An account at the end of a day. It holds only what is still open, so its size does not grow with its age."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from msgspec import Struct, field

from riderflow.amounts import ZERO
from riderflow.events.facts import Remedy, Subject, SupportKind
from riderflow.events.fields import Receivable, Status

REFUND = "refund:"  # how the name of a debt begins that is a refund owed back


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


class Debt(Struct, omit_defaults=True):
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
    unallocated: Decimal = ZERO  # of what its charges were paid, the money that named no invoice
    defaulted: tuple[str, ...] = ()  # its parts that have led to a default: charges, penalty

    @property
    def owed(self) -> Decimal:
        return self.unpaid + self.penalty_unpaid

    @property
    def charges_due(self) -> Decimal:
        if not (self.excused or self.withheld or self.covered):
            return self.unpaid
        return max(self.unpaid - self.excused - self.withheld - self.covered, ZERO)

    @property
    def due(self) -> Decimal:
        if not (self.excused or self.withheld or self.covered):
            return self.unpaid + self.penalty_unpaid
        return max(max(self.unpaid - self.excused - self.withheld, ZERO) + self.penalty_unpaid - self.covered, ZERO)


class Relief(Struct, omit_defaults=True):
    """What came off an invoice without being paid. If the invoice is lowered or paid later, this is undone first."""

    written_off: dict[str, Decimal] = {}  # by part and receivable, like "penalty:delivery"
    write_off: str = ""  # the id of the last one
    won: Decimal = ZERO  # of its charges, in disputes that no rebill has settled yet
    resolution: str = ""
    due_on: date = date.min  # of what was written off
    recourse_on: date = date.max  # from when the support could have been drawn for it


class Default(Struct):
    """A debt's default, which calls for a deposit unless the utility gives up all that was in default."""

    amount: Decimal
    deposit_until: date


class Holding(Struct, omit_defaults=True):
    kind: SupportKind
    provider: str | None
    amount: Decimal


class Security(Struct, omit_defaults=True):
    ratings: dict[str, dict[str, str]] = {}  # by provider ("" is the REP), then agency
    holdings: list[Holding] = []
    earnings: Decimal = ZERO
    required: Decimal | None = None  # binding since a review, a downgrade or a draw
    agreed: bool = False
    reviewed_on: date | None = None
    cure_by: date | None = None
    return_by: date | None = None
    release_by: date | None = None
    retired: bool = False
    monthly_transition: dict[int, Decimal] = {}
    monthly_delivery: dict[int, Decimal] = {}
    default_deposit: Decimal = ZERO  # required since a default on delivery charges
    default_deposit_until: date | None = None
    defaults: dict[str, Default] = {}  # those that it rests on, by part and invoice


class Holdback(Struct, omit_defaults=True):
    rate: Decimal = ZERO
    held: Decimal = ZERO
    written_off: Decimal = ZERO
    reconciled_on: date | None = None
    pending_credit: Decimal = ZERO  # waits for the adjusted rates
    credit: Decimal = ZERO  # good against transition charges only


class Dispute(Struct, omit_defaults=True):
    about: Subject
    amount: Decimal
    invoice: str | None
    opened_on: date
    paid_on: date
    complaint_on: date | None = None
    withheld: Decimal = ZERO
    answer_by: date | None = None
    corrected: Decimal = ZERO  # by rebills since it was opened
    corrected_dollar_days: Decimal = ZERO  # for how long the REP had been out of that money
    receivable: Receivable = "transition"  # whose rules it follows for a complaint and for interest


class Account(Struct, omit_defaults=True):
    utility: str
    rep: str
    day: date = date.min
    status: Status = "current"
    default_since: date | None = None
    debts: list[Debt] = []  # oldest first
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
    disputes: dict[str, Dispute] = {}
    disputed_payments: dict[str, list[tuple[date, Decimal]]] = {}
    waivable: dict[str, dict[str, Decimal]] = {}  # penalties, by invoice and receivable
    interest_not_computed: list[str] = []  # what it is owed on, in words
    name: str | None = None
    duns: str | None = None
    relief: dict[str, Relief] = {}  # by invoice
    # Money that named no invoice and went to penalties, by the day on which each penalty would have led to default.
    unallocated_on_penalties: dict[date, Decimal] = {}
    prepaid_through: date = date.min  # the latest due date of a debt that such money has paid
    notices: dict[str, date] = {}  # when each kind was last sent
    # Penalties that stood until a correction spared them, by the last day on which a draw may have counted on them.
    spared_penalties: dict[date, Decimal] = {}

    @property
    def written_off(self) -> Decimal:
        """And not since recovered or reversed."""
        return sum((amount for each in self.relief.values() for amount in each.written_off.values()), ZERO)

    @property
    def balance(self) -> Decimal:
        """From what is open, not from the running totals: that the two agree is what the tests hold."""
        owed = sum((debt.owed for debt in self.debts), ZERO)
        return owed + self.holdback.held - self.credit - self.holdback.credit

    @property
    def overdue(self) -> Decimal:
        return sum((debt.due for debt in self.debts if debt.due_on < self.day), ZERO)
