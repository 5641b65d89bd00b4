"""An account's history for a person to read, with the payments that no longer count.

The ledger treats a returned payment as never received. These functions put it back beside its return.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from riderflow.accounting import accounts
from riderflow.amounts import ZERO, dollars, money
from riderflow.dates import DAY
from riderflow.events.facts import (
    DisputeOpened,
    Fact,
    Payment,
    PaymentCleared,
    PaymentReturned,
    date_of,
    voided_ids,
    without_voided,
)
from riderflow.reports import feeds
from riderflow.reports.report import Row
from riderflow.reports.status import Subject, history_of
from riderflow.store import account_facts, utilities
from riderflow.store.outbox import MAX_POSITION
from riderflow.store.transaction import Transaction

Mark = Literal[
    "payment", "returned", "return", "credit", "penalty", "waiver", "dispute", "interest", "write_off", "transfer"
]
State = Literal["voided", "returned", "uncleared"]
_ADJUSTMENTS: dict[str, tuple[Mark, str]] = {
    "credit_memo": ("credit", "Credit memo"),
    "dispute_refund": ("dispute", "Dispute won"),
    "dispute_interest": ("interest", "Interest on a dispute"),
    "overcharge_interest": ("interest", "Interest on an overcharge"),
    "balance_written_off": ("write_off", "Written off"),
    "debt_transferred": ("transfer", "Assumed by another REP"),
}


class Returned(NamedTuple):
    payment: Payment
    returns: list[PaymentReturned]  # the earliest first

    @property
    def on(self) -> date:
        return self.returns[0].date


def returned_payments(db: Transaction, account: int, known_at: int = MAX_POSITION) -> list[Returned]:
    """As they stood at a position in the journal. Leaves out a payment or a return that was voided."""
    amending = account_facts.facts_before(db, account, ["payment_returned", "voided"], known_at)
    returns: dict[str, list[PaymentReturned]] = {}
    for fact in without_voided(amending):
        if isinstance(fact, PaymentReturned):
            returns.setdefault(fact.payment, []).append(fact)
    named = account_facts.facts_named(db, account, returns.keys() - voided_ids(amending)) if returns else []
    payments = (fact for fact in named if isinstance(fact, Payment))
    return [Returned(payment, sorted(returns[payment.id], key=date_of)) for payment in payments]


def _step(day: date, mark: Mark, what: str, amount: Decimal | str, event: str | None, entry: Row | None = None) -> Row:
    parts = {name: (entry or {}).get(name) for name in ("transition", "delivery")}
    return {"date": day, "mark": mark, "what": what, "amount": money(Decimal(amount)), "event": event, **parts}


def _of_entry(entry: Row, invoice: Row) -> Row:
    mark: Mark
    if entry["type"] == "penalty_assessed":
        mark, what = "penalty", f"Penalty on what was unpaid at the end of {entry['date'] - DAY}"
    elif entry["type"] == "penalty_reversed":
        mark, what = "waiver", "Penalty waived"
    elif entry["type"] == "payment_applied" and entry["to"] == "charges":
        mark, what = "payment", f"Payment to charges, {'on time' if is_on_time(entry, invoice) else 'late'}"
    elif entry["type"] == "payment_applied":
        mark, what = "payment", "Payment to the penalty"
    elif entry["type"] == "credit_applied":
        is_correction = entry.get("source") == "correction"
        mark, what = "credit", "Lowered by a correction" if is_correction else f"Credit applied to {entry['to']}"
    else:
        mark, what = _ADJUSTMENTS.get(entry.get("kind", ""), ("credit", "Adjustment"))
        what += f", undone by a {entry['undone_by']}" if entry.get("undone_by") else ""
    return _step(entry["date"], mark, what, entry["amount"], entry.get("payment") or entry.get("fact"), entry)


def is_on_time(entry: Row, invoice: Row) -> bool:
    last = invoice.get("delivery_due_on") if not Decimal(entry["transition"]) else None
    return bool(entry["date"] <= date.fromisoformat(last or invoice["due_on"]))


def _had_paid(db: Transaction, subject: Subject, returned: Returned) -> dict[str, Decimal]:
    """What a returned payment had paid of each invoice. For a check that never cleared, what it named."""
    payment, paid = returned.payment, dict[str, Decimal]()
    days = payment.received_on, max(returned.on, date_of(payment), payment.advice_received_on or date.min)
    returns = [each.id for each in returned.returns]
    for entry in accounts.history(db, subject.ref, subject.book, *days, subject.judged_through, returns)[1]:
        if entry.type == "payment_applied" and entry.fields["payment"] == payment.id and "invoice" in entry.fields:
            paid[entry.fields["invoice"]] = paid.get(entry.fields["invoice"], ZERO) + Decimal(entry.fields["amount"])
    named = {payment.invoice: payment.amount} if payment.invoice else {a.invoice: a.amount for a in payment.allocations}
    return paid or named


def _not_in_the_ledger(db: Transaction, subject: Subject, invoices: Sequence[Row]) -> Iterator[tuple[str, Row]]:
    """Each with its invoice."""
    account, first = subject.ref.account, min(invoice["billed_on"] for invoice in invoices)
    for returned in returned_payments(db, account):
        if returned.on >= first and (payment := returned.payment).received_on <= subject.day:
            for invoice, amount in _had_paid(db, subject, returned).items():
                what = f"Payment, returned on {returned.on}"
                yield invoice, _step(payment.received_on, "returned", what, amount, payment.id)
                if returned.on <= subject.day:
                    what = f"The bank returned the payment of {payment.received_on}, so it counts as never received"
                    yield invoice, _step(returned.on, "return", what, -amount, returned.returns[0].id)
    facts = account_facts.facts_of_type(db, ["dispute_opened", "voided"], account).get(account, [])
    for fact in without_voided(facts):
        if isinstance(fact, DisputeOpened) and fact.invoice and fact.date <= subject.day:
            yield fact.invoice, _step(fact.date, "dispute", "Dispute opened", fact.amount, fact.id)


def of_invoices(db: Transaction, subject: Subject, invoices: Sequence[Row]) -> list[Row]:
    """The rows of `invoices_of`, each with its `history`, and two figures by which it adds up.

    `received` is the money and credit that it has kept. `adjusted` is all else that changed what is owed of it.
    """
    steps = {row["invoice"]: [_of_entry(entry, row) for entry in row["entries"]] for row in invoices}
    for invoice, step in _not_in_the_ledger(db, subject, invoices) if invoices else ():
        if invoice in steps:
            steps[invoice].append(step)
    found = []
    for row in invoices:
        lowered = sum((Decimal(e["amount"]) for e in row["entries"] if e.get("source") == "correction"), ZERO)
        received = Decimal(row["paid"]) - lowered
        owed = Decimal(row["unpaid"]) + Decimal(row["penalty_unpaid"])
        adjusted = owed + received - Decimal(row["amount"]) - Decimal(row["penalty"])
        history = sorted(steps[row["invoice"]], key=lambda step: step["date"])
        found.append(row | {"received": money(received), "adjusted": money(adjusted), "history": history})
    return found


def states(db: Transaction, account: int, facts: Sequence[Fact]) -> dict[str, State]:
    """By id, why each of these does not count, if it does not."""
    types = ["voided", "payment_returned", "payment_cleared"]
    amending = account_facts.facts_of_type(db, types, account).get(account, [])
    standing, voided = without_voided(amending), voided_ids(amending)
    returned = {fact.payment for fact in standing if isinstance(fact, PaymentReturned)}
    cleared_on = {fact.payment: fact.date for fact in standing if isinstance(fact, PaymentCleared)}
    found: dict[str, State] = {}
    for fact in facts:
        if fact.id in voided:
            found[fact.id] = "voided"
        elif isinstance(fact, Payment) and fact.id in returned:
            found[fact.id] = "returned"
        elif isinstance(fact, Payment) and not fact.counts_on and cleared_on.get(fact.id, date.min) < fact.received_on:
            found[fact.id] = "uncleared"
    return found


def _in_short(fact: Fact) -> str:
    amount = f", {dollars(amount)}" if (amount := getattr(fact, "amount", None)) else ""
    return f"the {fact.type.replace('_', ' ')} of {date_of(fact)}{amount}"


def _note(fact: Fact, about: Mapping[str, str]) -> str:
    """What it is about, and what its sender said of it."""
    fields = vars(fact)
    subject = about.get(fields.get("payment") or fields.get("event") or "")
    subject = subject or (fields.get("invoice") and f"the invoice of {fields['invoice'][-10:]}")
    said = fields.get("note") or fields.get("reason") or fields.get("trace")
    return ". ".join(filter(None, [subject and f"For {subject}", said]))


def events(db: Transaction, subject: Subject, skip: int, limit: int) -> list[Row]:
    """An account's events through the subject's day, the latest first."""
    facts = account_facts.latest(db, subject.ref.account, subject.day, skip, limit)
    found = states(db, subject.ref.account, facts)
    idle = {flag["fact"] for flag in flags(db, subject) if not flag.get("booked")}
    named = account_facts.facts_named(db, subject.ref.account, accounts.named_events(facts))
    about = {fact.id: _in_short(fact) for fact in named}
    return [
        {
            "id": fact.id,
            "type": fact.type,
            "rep": fact.rep,
            "date": date_of(fact),
            "amount": getattr(fact, "amount", None),
            "note": _note(fact, about) if fact.rep == subject.ref.rep else f"by {fact.rep}",
            "state": found.get(fact.id) or ("no_effect" if fact.id in idle else None),
        }
        for fact in facts
    ]


def flags(db: Transaction, subject: Subject) -> list[Row]:
    """The latest facts that the terms forbid. Those of open days have not been published yet."""
    closed = min(utilities.states(db)[subject.ref.utility].closed_through or date.min, subject.day)
    entries = history_of(db, subject, closed + DAY)[1] if closed < subject.day else []
    unpublished = [{"date": entry.date, **entry.fields} for entry in entries if entry.type == "fact_flagged"]
    return unpublished[::-1] + feeds.flags(db, subject.ref, closed)
