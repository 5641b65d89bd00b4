"""The events that go out. These models are the contract that their JSON keeps."""

from datetime import date as Date
from typing import Annotated, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

from riderflow.events.fields import Status, Unit

Amount = Annotated[str, Field(pattern=r"^-?[0-9]+\.[0-9]{2}$")]
Number = Annotated[str, Field(pattern=r"^-?[0-9]+(\.[0-9]+)?$")]


class _Published(BaseModel):
    model_config = ConfigDict(defer_build=True)  # few commands use these


class Line(_Published):
    """amount + forgone is quantity × factor, rounded half away from zero.

    Where they are given, it is first multiplied by standby_days ÷ period_days and by prorated_days ÷ month_days.
    """

    rider: str
    quantity: Number
    unit: Unit
    factor: Number
    effective: Date | None = Field(description="Null where the sheet is undated.")
    amount: Amount
    assumed: bool = False
    provisional: bool = False
    standby_days: int | None = None
    period_days: int | None = None
    prorated_days: int | None = None
    month_days: int | None = None
    code: str | None = Field(None, description="The market's charge code, where one is known for the date.")
    forgone: Amount | None = Field(None, description="What is not billed because the time limit has passed.")


class Unpriced(_Published):
    rider: str
    reason: str


class FeedEvent(_Published):
    id: str
    utility: str
    rep: str
    seq: int = Field(ge=1, description="Counts the REP's events at this utility from 1, with no gap.")


class Charge(FeedEvent):
    """The riders on one read. A cancel has the lines that stood, with quantities and amounts negated.

    It also has those of the read's determinants that its book declares, such as ncp_kva.
    """

    type: Literal["charge"]
    kind: Literal["original", "cancel", "rebill"]
    read: str
    premise: str
    rate_class: str
    period_start: Date
    period_end: Date
    kwh: Number
    ncp_kw: Number | None = None
    billing_kw: Number | None = None
    four_cp_kw: Number | None = None
    annual_demand_kw: Number | None = None
    transmission_kw: Number | None = None
    plc_kw: Number | None = None
    load_factor: Number | None = None
    power_factor: Number | None = None
    devices: Number | None = None
    adjusted_ncp_kw: Number | None = Field(None, description="ncp_kw after the adjustment for a low power factor.")
    service: bool = Field(False, description="It is a service fee. Then `read` is the id of the service_charge.")
    description: str | None = Field(None, description="Of a service fee.")
    estimated: bool = False
    suspect: bool = Field(False, description="The usage is extreme, by the book's limits or the premise's history.")
    cause: str | None = Field(None, description="On a correction, the id of the event that led to it.")
    reverses: str | None = Field(None, description="On a cancel, the id of the charge that it undoes.")
    reverses_invoice: str | None = Field(None, description="On a cancel, the invoice that the undone charge is on.")
    replaces: str | None = Field(None, description="The id of the read that this charge's read corrects.")
    transaction: str | None = Field(None, description="The reference of the 867 that the read came in.")
    billed_on: Date
    due_on: Date = Field(description="The earliest on which any of it is due.")
    invoice: str
    lines: list[Line]
    unpriced: list[Unpriced]
    total: Amount
    forgone: Amount | None = None


class LedgerEvent(FeedEvent):
    date: Date
    reverses: str | None = Field(None, description="The id of the earlier event that this one takes back.")


class Split(LedgerEvent):
    amount: Amount
    transition: Amount
    delivery: Amount
    invoice: str


class InvoiceIssued(Split):
    """A billing date closed. A negative amount is a credit."""

    type: Literal["invoice_issued"]
    due_on: Date
    held_back: Amount | None = None
    delivery_due_on: Date | None = Field(None, description="Where the delivery charges are due after due_on.")
    credited: Amount | None = Field(
        None, description="Reductions in amount that belong to earlier invoices. What falls due is amount + credited."
    )
    charges: int | None = Field(None, description="How many charges are on it. All of them come before it in the feed.")


class PaymentApplied(LedgerEvent):
    """Where part of a payment went. The amounts for one payment add up to it; a negative one takes back."""

    type: Literal["payment_applied"]
    amount: Amount
    payment: str
    method: Literal["eft", "wire", "check", "recourse", "lock_box"]
    to: Literal["charges", "penalty", "credit"]
    trace: str | None = None
    invoice: str | None = None
    transition: Amount | None = None
    delivery: Amount | None = None


class CreditApplied(Split):
    """Credit that the account held, or a correction's, paid part of an invoice. The balance does not move.

    It is negative where money that named no invoice moves on to one that is due sooner.
    """

    type: Literal["credit_applied"]
    to: Literal["charges", "penalty"]
    source: Literal["credit", "charge_off_credit", "correction"]


class PenaltyAssessed(Split):
    """The one-time penalty on what was unpaid when the due date ended."""

    type: Literal["penalty_assessed"]


class PenaltyReversed(Split):
    """A penalty was waived, or a later fact or correction took it back. The amount is not negated."""

    type: Literal["penalty_reversed"]
    fact: str | None = Field(None, description="The id of the waiver.")


class StatusChanged(LedgerEvent):
    """The status from `date` on. If you have stored a status with a later date, discard it: this one replaces it."""

    type: Literal["status_changed"]
    status: Status
    reason: str


class AccountAdjusted(LedgerEvent):
    """The balance moved by `amount` for a reason other than an invoice, a penalty or a payment."""

    type: Literal["account_adjusted"]
    amount: Amount
    kind: Literal[
        "debt_assumed",
        "debt_transferred",
        "write_offs",
        "charge_off_credit",
        "dispute_refund",
        "dispute_interest",
        "overcharge_interest",
        "balance_written_off",
        "refund",
        "credit_memo",
    ]
    fact: str
    invoice: str | None = None
    transition: Amount | None = None
    delivery: Amount | None = None
    due_on: Date | None = Field(None, description="Of an invoice that was assumed before it was due.")
    undone_by: Literal["recovery", "correction", "waiver", "dispute"] | None = Field(
        None, description="Where it takes back part of the write-off or the won dispute that `fact` names."
    )
    reason: str | None = Field(None, description="Of a credit memo.")
    premise: str | None = Field(None, description="Of a credit memo that names one.")
    recoverable: bool | None = Field(None, description="Whether transition charges may recover this interest.")


class FactRecorded(LedgerEvent):
    """A credit, remedy, holdback or dispute fact took effect; `reason` says with what result."""

    type: Literal["fact_recorded"]
    fact: str
    reason: str
    deposit: Amount | None = Field(None, description="By how much it moved the cash deposit.")


class FactFlagged(LedgerEvent):
    """The terms forbid a fact. It has no effect unless it is `booked`, as money that has moved always is."""

    type: Literal["fact_flagged"]
    fact: str
    paragraph: str
    reason: str
    booked: bool = False


class FlagCleared(LedgerEvent):
    """A fact that arrived late took back a flag."""

    type: Literal["flag_cleared"]
    fact: str
    paragraph: str
    reason: str
    booked: bool = False


class Due(_Published):
    invoice: str
    due_on: Date
    amount: Amount


class BalanceStated(LedgerEvent):
    """The account at the end of `date`, the last closed day. It covers every account event before it in the feed."""

    type: Literal["balance_stated"]
    balance: Amount
    overdue: Amount
    status: Status
    due: list[Due] = Field(description="What is unpaid and falls due on `date` or later, soonest first.")


class RateNotice(FeedEvent):
    """A rate changed, or a change was undone. It comes before any rebill that it causes."""

    type: Literal["rate_notice"]
    date: Date = Field(description="When it was issued.")
    cause: str = Field(description="The id of the rate change or of its undo. Its rebills have the same `cause`.")
    rider: str
    effective: Date | None = Field(description="The row's date. Null where the sheet is undated.")
    before: dict[str, Number | None] = Field(description="By column: what was billed on that date. Null for nothing.")
    after: dict[str, Number | None] = Field(description="By column: what is now billed on that date.")
    units: dict[str, Unit]
    withdrawn: list[str] = Field(description="The columns that now have no row of that date, so an earlier one holds.")
    reference: str | None = Field(description="The sheet or docket of the change, or of the change that is undone.")
    earlier: bool = Field(
        False, description="The change was made before the account had notices. `before` is then the book's own row."
    )
    undoes: str | None = Field(None, description="On an undo, the id of the rate change or the undo that it voids.")


class Rejected(_Published):
    """Input that could not be used. The store keeps more of it, also where this event is `truncated`."""

    type: Literal["rejected"]
    id: str
    reason: str
    source: str
    input: str
    input_base64: str | None = Field(None, description="The exact bytes, where they are not UTF-8.")
    truncated: bool = False
    fault: Literal["riderflow"] | None = Field(
        None, description="Set where riderflow failed, and the input may be right."
    )


OUTGOING: dict[str, type[BaseModel]] = {
    get_args(model.model_fields["type"].annotation)[0]: model
    for model in (
        Charge,
        InvoiceIssued,
        PaymentApplied,
        CreditApplied,
        PenaltyAssessed,
        PenaltyReversed,
        StatusChanged,
        AccountAdjusted,
        FactRecorded,
        FactFlagged,
        FlagCleared,
        BalanceStated,
        RateNotice,
        Rejected,
    )
}
