"""What the routes under /v1 answer, as OpenAPI describes it. A later release may add fields."""

from datetime import date as Date
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from riderflow.events import outgoing as out
from riderflow.events.facts import Remedy, Subject, SupportKind
from riderflow.events.fields import Receivable, SourceKind, Status
from riderflow.events.outgoing import Amount, Number
from riderflow.ledger.deadlines import DeadlineKind

FeedEvent = Annotated[
    out.Charge
    | out.InvoiceIssued
    | out.PaymentApplied
    | out.CreditApplied
    | out.PenaltyAssessed
    | out.PenaltyReversed
    | out.StatusChanged
    | out.AccountAdjusted
    | out.FactRecorded
    | out.FactFlagged
    | out.FlagCleared
    | out.BalanceStated
    | out.RateNotice,
    Field(discriminator="type"),
]
LaterEvents = Annotated[Date | None, Field(description="The last date of the account's events after `as_of`.")]
_BILLED = "The sum of the invoice's charges, which is the `amount` of its invoice_issued."


class Problem(BaseModel):
    detail: str


class FeedConflict(Problem):
    last_seq: int = Field(description="Where the feed now ends.")


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    meanings = {
        400: "The request cannot be used.",
        401: "The token is missing, wrong or revoked.",
        403: "The token does not reach this.",
        404: "There is no such thing.",
        409: "The id was used for something else.",
        413: "The body is too large.",
        422: "A parameter or the body is refused.",
        429: "Too many streams are open.",
        503: "The store is not answering.",
    }
    return {code: {"model": Problem, "description": meanings[code]} for code in codes}


class Health(BaseModel):
    status: Literal["ok"]


class Feed(BaseModel):
    utility: str
    seq: int = Field(description="Of its last event.")


class Feeds(BaseModel):
    feeds: list[Feed]


class EventPage(BaseModel):
    events: list[FeedEvent]
    next: int = Field(description="The last seq so far.")
    cursor: str = Field(description="Opaque. Send it as `cursor` to go on from here.")


class ChargePage(BaseModel):
    charges: list[out.Charge]
    next: int


class OpenInvoice(BaseModel):
    invoice: str
    billed_on: Date
    due_on: Date
    amount: Amount = Field(description="The same as amount_payable.")
    amount_payable: Amount = Field(
        description="What fell due on the receivables that are still open: without what is held back, and without "
        "the credits that belong to earlier invoices."
    )
    amount_billed: Amount | None = Field(description=f"{_BILLED} Null for a debt that is no invoice of this account.")
    unpaid: Amount
    penalty_unpaid: Amount


class Holding(BaseModel):
    kind: SupportKind
    provider: str | None
    amount: Amount
    counts: bool


class Credit(BaseModel):
    standing: str
    ratings: dict[str, str]
    support: Amount
    proposed: Amount
    required: Amount
    shortfall: Amount
    excess: Amount
    earnings: Amount
    deposit_until: Date | None
    cure_by: Date | None
    return_by: Date | None
    release_by: Date | None
    holdings: list[Holding]


class OpenDispute(BaseModel):
    dispute: str
    about: Subject
    amount: Amount
    withheld: Amount
    invoice: str | None
    opened_on: Date
    informal_through: Date | None
    complaint_on: Date | None


class Deadline(BaseModel):
    last_day: Date
    kind: DeadlineKind
    subject: str
    amount: Amount


class Account(BaseModel):
    utility: str
    rep: str
    name: str | None
    duns: str | None
    as_of: Date
    seq: int = Field(description="The last event of the feed that it covers: the last dated on or before `as_of`.")
    ahead_of_feed: bool = Field(
        description="It also counts what only the next close will publish, so the feed through `seq` may not give it."
    )
    stated_balance: Amount | None = Field(description="That of the feed's last balance_stated, which the feed proves.")
    closed_through: Date | None = Field(description="The feed has the account events of the days through this one.")
    later_events_through: LaterEvents
    status: Status
    balance: Amount
    overdue: Amount
    penalties: Amount
    default_since: Date | None
    recommendations: list[str]
    billed: Amount
    paid: Amount
    adjusted: Amount
    unapplied: Amount
    held_back: Amount
    withheld: Amount
    pending_charge_off_credit: Amount
    invoices: list[OpenInvoice]
    credit: Credit
    remedy: Remedy | None
    remedy_in_words: str | None
    polr: bool
    servicer_bills: bool
    notices_sent: dict[str, Date]
    interest_not_computed: list[str]
    disputes: list[OpenDispute]
    deadlines: list[Deadline]


class Entry(BaseModel, extra="allow"):
    """An account event as the feed has it, without `id`, `utility`, `rep` and `seq`."""

    type: str
    date: Date
    amount: Amount | None = None
    invoice: str | None = None


class _Invoice(BaseModel):
    invoice: str
    billed_on: Date
    due_on: Date
    delivery_due_on: Date | None = None
    amount: Amount = Field(description=_BILLED)
    transition: Amount
    delivery: Amount
    held_back: Amount
    credited: Amount | None = None
    penalty: Amount
    paid: Amount
    unpaid: Amount
    penalty_unpaid: Amount
    grace_through: Date
    penalty_through: Date
    entries: list[Entry]


class Invoice(_Invoice):
    amount_billed: Amount = Field(description="The same as amount.")


class Invoices(BaseModel):
    invoices: list[Invoice]
    later_events_through: LaterEvents


class ExplainedLine(out.Line, extra="allow"):
    title: str | None
    receivable: Receivable
    column: str | None
    determinant: str
    arithmetic: str
    sheet: str | None
    reference: str | None
    source: SourceKind | None
    rate_change: str | None
    since_corrected: bool


class ChargeInChain(BaseModel):
    id: str
    kind: Literal["original", "cancel", "rebill"]
    read: str
    rep: str
    cause: str | None
    billed_on: Date
    invoice: str
    total: Amount
    forgone: Amount | None


class ChargeExplained(BaseModel, extra="allow"):
    id: str
    about: Literal["charge", "read"]
    charge: dict[str, Any] = Field(description="As the feed has it, without `lines` and `unpriced`.")
    stands: bool
    lines: list[ExplainedLine]
    unpriced: list[out.Unpriced]
    left_out: list[out.Unpriced]
    chain: list[ChargeInChain]
    net: Amount
    forgone: Amount


class InvoiceExplained(_Invoice, extra="allow"):
    id: str
    about: Literal["invoice"]
    utility: str
    rep: str
    as_of: Date
    issued: bool
    charges: int
    penalty_working: list[str]
    penalties_reversed: list[out.PenaltyReversed]


class EventExplained(BaseModel, extra="allow"):
    id: str
    about: Literal["event"]
    utility: str
    rep: str
    date: Date
    event: dict[str, Any] = Field(description="As it was sent.")
    one_payment_with: list[str]
    entries: list[Entry]


Explanation = ChargeExplained | InvoiceExplained | EventExplained


class Factor(BaseModel):
    rider: str
    title: str
    column: str | None = Field(description="Null for a rider that the book records as not applicable.")
    rate_classes: list[str] = Field(description="Those that pay the column, unless a read gives a recovery class.")
    state: Literal["priced", "provisional", "unpriced", "not_in_force", "not_applicable"]
    factor: Number | None
    unit: str | None = None
    effective: Date | None = None
    known_through: Date | None = None
    assumed: bool = Field(False, description="The effective date is an assumption.")
    known_through_assumed: bool = False
    reason: str | None = Field(None, description="Why it is not priced.")
    sheet: str | None
    reference: str | None = None
    source: SourceKind | None = Field(None, description="primary is the tariff itself; secondary is a transcription.")
    base: bool = Field(False, description="A base charge, and no rider.")
    change: str | None = Field(None, description="The id of the rate change that last set it.")
    utility: str


class Factors(BaseModel):
    utility: str
    on: Date
    factors: list[Factor]


class QuotedLine(out.Line):
    title: str
    reference: str | None
    source: SourceKind | None
    arithmetic: str


class Quote(BaseModel):
    utility: str
    period_start: Date
    period_end: Date
    lines: list[QuotedLine]
    unpriced: list[out.Unpriced]
    total: Amount


class DisputeOpened(BaseModel):
    dispute: str = Field(description="Its id in the account, in the feed's fact_recorded, and for /v1/explain.")
    invoice: str
    opened_on: Date
    outcome: str


class Rejection(BaseModel, extra="allow"):
    source: str
    reason: str


class Taken(BaseModel):
    accepted: int
    duplicates: int
    rejected: int
    waiting: int
    suspect: int
    held: int
    rejections: list[Rejection]
    warnings: list[str]
