"""The dated facts of an account. The console shows these descriptions at every utility, so they cite no paragraph."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, field_validator, model_validator

from riderflow.dates import iso
from riderflow.events.fields import Day, Event, Flag, Id, Money, Name, Note, PastLimit, Receivable, Record, Share

Agency = Literal["sp", "moodys"]
SupportKind = Literal["cash", "guarantee", "surety_bond", "letter_of_credit"]
Payer = Literal["rep", "utility", "cooperative", "self_generator"]
Remedy = Literal["polr", "arrangement", "lock_box"]
Subject = Literal["charges", "penalty", "receipt_date", "deposit"]

# Best first. The two words after each scale rank below every grade.
SCALES: dict[Agency, list[str]] = {
    "sp": "AAA AA+ AA AA- A+ A A- BBB+ BBB BBB- BB+ BB BB- B+ B B- CCC+ CCC CCC- CC C SD D".split(),  # noqa: SIM905
    "moodys": "Aaa Aa1 Aa2 Aa3 A1 A2 A3 Baa1 Baa2 Baa3 Ba1 Ba2 Ba3 B1 B2 B3 Caa1 Caa2 Caa3 Ca C".split(),  # noqa: SIM905
}
UNRATED = ["suspended", "withdrawn"]


def invoice_id(utility: str, rep: str, billed_on: date) -> str:
    return f"{utility}:{rep}:{iso(billed_on)}"


class AccountEvent(Event):
    rep: Name

    @model_validator(mode="after")
    def _is_sound(self) -> Self:
        fields = vars(self)
        if fields.get("amount") == 0 and not fields.get("remitted"):  # whose lines may net to nothing
            raise ValueError("amount must be more than zero")
        named = [fields.get("invoice"), *(part.invoice for part in fields.get("allocations", ()))]
        for invoice in filter(None, named):
            try:
                own = invoice_id(self.utility, self.rep, date.fromisoformat(invoice[-10:]))
            except ValueError:
                own = None
            if invoice != own:
                example = f"{self.utility}:{self.rep}:2010-06-14"
                raise ValueError(f"invoice {invoice!r} is not one of this REP's. They are named like {example}")
        return self

    @field_validator("rate", "interest_rate", check_fields=False)
    @classmethod
    def _is_a_fraction(cls, share: Share | None) -> Share | None:
        if share is not None and share >= 1:
            raise ValueError(f"must be a fraction below 1. Write {share}% as {share.scaleb(-2):f}")
        return share


class Allocation(Record):
    """One line of a remittance advice."""

    invoice: Id
    amount: Money


BANK_METHODS = {"ach": "eft", "ccd": "eft", "ccd+": "eft", "ctx": "eft", "fedwire": "wire"}


class Payment(AccountEvent):
    """Money from a REP. An EFT or wire counts when received, a check when it clears."""

    type: Literal["payment"]
    amount: Money
    method: Literal["eft", "wire", "check"]
    received_on: Day
    cleared_on: Day | None = None
    invoice: Id | None = None
    trace: Id | None = Field(None, description="The bank's trace number.")
    allocations: tuple[Allocation, ...] = Field((), description="What goes to which invoice. The rest goes as usual.")
    advice_received_on: Day | None = Field(None, description="When its remittance advice came, if after the money.")
    remitted: tuple[dict[str, str], ...] = Field((), description="The advice's lines, as sent. Kept, never read.")
    bank_trace: Id | None = Field(None, description="The bank's own number for it, where `trace` is the remittance's.")
    distinct_from: tuple[Id, ...] = Field((), description="Like payments that each have a credit of their own.")

    @field_validator("method", mode="before")
    @classmethod
    def _as_the_tariff_calls_it(cls, method: object) -> object:
        return BANK_METHODS.get(method.lower(), method) if isinstance(method, str) else method

    @model_validator(mode="after")
    def _allocates_no_more_than_it_pays(self) -> Self:
        if self.allocations and self.invoice:
            raise ValueError("give invoice or allocations, not both")
        if (allocated := sum(part.amount for part in self.allocations)) > self.amount:
            raise ValueError(f"the allocations add up to {allocated}, which is more than the amount, {self.amount}")
        return self

    @model_validator(mode="after")
    def _clears_after_receipt(self) -> Self:
        if self.cleared_on and self.cleared_on < self.received_on:
            raise ValueError(f"cleared_on {self.cleared_on} is before received_on {self.received_on}")
        return self

    @property
    def counts_on(self) -> date | None:
        return self.cleared_on if self.method == "check" else self.received_on


class Dated(AccountEvent):
    date: Day
    note: Note | None = None


class PaymentReturned(Dated):
    """The bank took a payment back. It is as if it had never been received."""

    type: Literal["payment_returned"]
    payment: Id


class PaymentCleared(Dated):
    """A check cleared on this date, and counts from it."""

    type: Literal["payment_cleared"]
    payment: Id


class PaymentAccepted(Dated):
    """A payment that looked like a repeat of another is a real one."""

    type: Literal["payment_accepted"]
    payment: Id


class NoticeSent(Dated):
    """A written notice went out to the REP, so it is no longer to be done."""

    type: Literal["notice_sent"]
    notice: Literal["delinquency", "default", "rebilling"] | None = Field(
        None, description="By default, the first two."
    )


class PenaltyWaived(Dated):
    """The utility waives an invoice's penalty, or `amount` of it."""

    type: Literal["penalty_waived"]
    invoice: Id
    amount: Money | None = None


class BalanceWrittenOff(Dated):
    """The utility gives up an amount that it is owed: on the invoice named, or else oldest first."""

    type: Literal["balance_written_off"]
    amount: Money
    invoice: Id | None = None


class CreditMemo(Dated):
    """The utility gives a credit that is no correction of a read. It pays the invoice named, or else as money does."""

    type: Literal["credit_memo"]
    amount: Money
    reason: Id = Field(description="Why it is given. The REP sees this.")
    invoice: Id | None = None
    premise: Id | None = None


class CreditRecovered(Dated):
    """Credit that the account holds pays what was written off, oldest first."""

    type: Literal["credit_recovered"]
    amount: Money


class Refund(Dated):
    """The utility pays back credit that the account holds."""

    type: Literal["refund"]
    amount: Money


class Voided(Event):
    """An account event, a service charge or a rate change that was entered by mistake counts as never sent."""

    rep: Name | None = Field(None, description="Left out for a rate change.")
    date: Day
    note: Note | None = None
    type: Literal["voided"]
    event: Id
    past_limit: PastLimit = None


class RepRegistered(Dated):
    """Opens an account on purpose, and names it for pages and documents."""

    type: Literal["rep_registered"]
    name: Id | None = None
    duns: Annotated[str, Field(pattern=r"^[0-9]{9}([0-9A-Za-z]{4})?$")] | None = Field(
        None, description="The DUNS number: 9 digits, or 13 characters with its suffix."
    )


class CreditRating(Dated):
    """A long-term unsecured rating of the REP, or of a provider of its credit support."""

    type: Literal["credit_rating"]
    agency: Agency
    rating: str
    provider: Id | None = None

    @model_validator(mode="after")
    def _is_on_the_scale(self) -> Self:
        if self.rating not in (scale := SCALES[self.agency] + UNRATED):
            raise ValueError(f"rating {self.rating[:40]!r} is not one of {self.agency}'s: {' '.join(scale)}")
        return self


class Support(Dated):
    kind: SupportKind
    amount: Money
    provider: Id | None = None

    @model_validator(mode="after")
    def _names_its_provider(self) -> Self:
        if self.kind != "cash" and not self.provider:
            raise ValueError(f"a {self.kind} needs its provider, whose ratings decide if it counts")
        return self


class CreditSupport(Support):
    """Adds to the REP's deposit or other support."""

    type: Literal["credit_support"]


class SupportReleased(Support):
    """Support went back to the REP or its provider."""

    type: Literal["support_released"]


class DepositEarnings(Dated):
    """Investment earnings, which become part of the cash deposit."""

    type: Literal["deposit_earnings"]
    amount: Money


class DepositReview(Dated):
    """The agreed size of the deposit, from a review."""

    type: Literal["deposit_review"]
    required: Money


class BondsRetired(Dated):
    """The term of the transition bonds ended, so no deposit is required any more."""

    type: Literal["bonds_retired"]


class Recourse(Dated):
    """A draw on the deposit or other support, once the REP is in default. Cash first, unless named."""

    type: Literal["recourse"]
    amount: Money
    kind: SupportKind | None = None
    provider: Id | None = None


class RemedySelected(Dated):
    """A REP in default takes one of the options that its terms give."""

    type: Literal["remedy_selected"]
    option: Remedy


class RemedyFailed(Dated):
    """The REP chose no option, or did not keep to it: only the provider of last resort is left."""

    type: Literal["remedy_failed"]


class LockBoxReceipt(Dated):
    """Customers' money in the lock-box. It pays what is owed, transition charges first. The rest is the REP's."""

    type: Literal["lock_box_receipt"]
    amount: Money


class PolrAppointed(Dated):
    """The commission named this REP provider of last resort or, with `ended`, named another."""

    type: Literal["polr_appointed"]
    ended: Flag = False


class ServicerBilling(Dated):
    """The servicer took over billing from a provider of last resort that defaulted or is ineligible."""

    type: Literal["servicer_billing"]
    ineligible: Flag = False


class DebtAssumed(Dated):
    """`rep` takes over charges of `from_rep`: `amount` of them, oldest first, or all that are overdue."""

    type: Literal["debt_assumed"]
    from_rep: Name
    amount: Money | None = None
    not_yet_due: Flag = Field(False, description="With no amount: also every invoice that is not yet due.")

    @model_validator(mode="after")
    def _is_between_two(self) -> Self:
        if self.from_rep == self.rep:
            raise ValueError("from_rep must be another REP")
        return self


class ChargeOffRate(Dated):
    """The share of each later invoice's transition charges that the REP may hold back."""

    type: Literal["charge_off_rate"]
    rate: Share


class WriteOff(Dated):
    """Transition charges that the REP wrote off for one customer."""

    type: Literal["write_off"]
    premise: Id
    amount: Money
    terminated: Flag
    whole_account: Flag


class ChargeOffReconciliation(Dated):
    """The annual setting of what was held back against what was written off."""

    type: Literal["charge_off_reconciliation"]


class RatesAdjusted(Dated):
    """The adjusted transition charge rates took effect, and with them any reconciliation credit."""

    type: Literal["rates_adjusted"]


class DisputeOpened(Dated):
    """The REP disputes an amount. It must still pay on time, unless the terms let it withhold."""

    type: Literal["dispute_opened"]
    about: Subject = "charges"
    amount: Money
    invoice: Id | None = None
    payment: Id | None = None
    paid_on: Day | None = Field(None, description="For a receipt date or a deposit: when the amount was paid.")
    withheld: Flag | Money = Field(False, description="The part that the REP withholds. As true, all of it.")
    receivable: Receivable | None = Field(None, description="Which kind of charges, on an account that has both.")

    @model_validator(mode="after")
    def _names_its_subject(self) -> Self:
        if self.about in ("charges", "penalty") and not self.invoice:
            raise ValueError(f"a dispute about {self.about} needs the invoice")
        if self.about == "receipt_date" and not self.payment:
            raise ValueError("a dispute about a receipt date needs the payment")
        if self.withheld and (self.about != "charges" or self.amount_withheld > self.amount):
            raise ValueError("only charges can be withheld, and no more of them than is disputed")
        if self.withheld and self.receivable == "transition":
            raise ValueError("transition charges cannot be withheld")
        if self.paid_on and self.paid_on > self.date:
            raise ValueError("paid_on is after the dispute's date")
        return self

    @property
    def amount_withheld(self) -> Decimal:
        return self.amount if self.withheld is True else Decimal(self.withheld)


class ComplaintFiled(Dated):
    """A dispute went to the commission."""

    type: Literal["complaint_filed"]
    dispute: Id


class DisputeResolved(Dated):
    """How a dispute ended for the REP."""

    type: Literal["dispute_resolved"]
    dispute: Id
    outcome: Literal["won", "lost"]
    amount: Money | None = Field(None, description="What was won, if less than was disputed.")
    interest_rate: Share | None = Field(
        None, description="A year, as a fraction: the rate that the terms name for disputes."
    )
    metering_fault: Flag = Field(
        False, description="Another entity's metering was wrong: transition charges then earn no interest."
    )
    unfounded: Flag = Field(False, description="The servicer's claim was clearly unfounded.")
    received_on: Day | None = Field(None, description="The receipt date that was established.")

    @model_validator(mode="after")
    def _gives_the_rate(self) -> Self:
        if self.outcome == "won" and self.interest_rate is None and not self.metering_fault:
            raise ValueError("a won dispute needs interest_rate, the rate that the terms name for disputes")
        if self.received_on and self.received_on > self.date:
            raise ValueError("received_on is after the resolution's date")
        return self


class PayerClassified(Dated):
    """What kind of payer this account is, for invoices from this date."""

    type: Literal["payer_classified"]
    kind: Payer
    due_days: Annotated[int, Field(strict=True, ge=1, le=365)] | None = None

    @model_validator(mode="after")
    def _gives_unstated_terms(self) -> Self:
        if (self.kind == "self_generator") != (self.due_days is not None):
            raise ValueError("due_days is for a self_generator, which needs it: the sheets state none")
        return self


Fact = (
    Payment
    | PaymentReturned
    | PaymentCleared
    | PaymentAccepted
    | NoticeSent
    | PenaltyWaived
    | BalanceWrittenOff
    | CreditMemo
    | CreditRecovered
    | Refund
    | Voided
    | RepRegistered
    | CreditRating
    | CreditSupport
    | SupportReleased
    | DepositEarnings
    | DepositReview
    | BondsRetired
    | Recourse
    | RemedySelected
    | RemedyFailed
    | LockBoxReceipt
    | PolrAppointed
    | ServicerBilling
    | DebtAssumed
    | ChargeOffRate
    | WriteOff
    | ChargeOffReconciliation
    | RatesAdjusted
    | DisputeOpened
    | ComplaintFiled
    | DisputeResolved
    | PayerClassified
)


def date_of(fact: Fact) -> date:
    """The day from which a fact counts, unless the terms wait for a payment's advice."""
    return (fact.counts_on or fact.received_on) if isinstance(fact, Payment) else fact.date


E = TypeVar("E", bound=Event)


def voided_ids(events: Iterable[Event]) -> set[str]:
    """Of the events that these take back. Voiding a void brings its event back."""
    voids: dict[str, list[str]] = defaultdict(list)
    for event in events:
        if isinstance(event, Voided):
            voids[event.event].append(event.id)

    def is_void(name: str) -> bool:
        return any(not is_void(void) for void in voids.get(name, ()))  # a void comes after its event, so this ends

    return set(filter(is_void, voids))


def without_voided(events: Iterable[E]) -> list[E]:
    """Each once, without those that were voided."""
    known = {event.id: event for event in events}
    voided = voided_ids(known.values())
    return [event for event in known.values() if event.id not in voided]
