"""Debt that changes hands (2.D.2; 4.4.9). The first REP's penalties stay with it."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from itertools import groupby

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger.account import REFUND
from riderflow.ledger.claims import due_date, shares
from riderflow.ledger.invoices import new_debt, terms_of
from riderflow.ledger.ledger import Entry, Fields, Forbidden, Ledger


def transferred(entries: Iterable[Entry], fact: facts.DebtAssumed) -> list[Fields]:
    """From the first REP's entries, what the new REP takes on."""
    return [e.fields for e in entries if e.fields.get("kind") == "debt_transferred" and e.fields["fact"] == fact.id]


def hand_over(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    """The first REP's side: earliest due first, and no more than is owed. An invoice not yet due keeps its date."""
    account, moved = ledger.account, dict[tuple[str | None, date | None], dict[str, Decimal]]()
    ahead = fact.amount or fact.not_yet_due
    debts = sorted((d for d in account.debts if d.charges_due and (ahead or d.due_on < account.day)), key=due_date)
    if ledger.version.refunds_stay:
        debts = [debt for debt in debts if not debt.invoice.startswith(REFUND)]
    if not debts:
        raise Forbidden(
            "assumption", f"{fact.from_rep} has no {'unpaid' if ahead else 'overdue'} charges to be assumed"
        )
    left = fact.amount or sum((debt.charges_due for debt in debts), ZERO)
    for (invoice, due_on), group in groupby(debts, lambda debt: (debt.invoice, debt.due_on)):
        same = list(group)
        owed = [debt.charges_due for debt in same]
        left -= (amount := min(left, sum(owed, ZERO)))
        key = (None, None) if due_on < account.day else (invoice, due_on)
        for debt, share in zip(same, shares(amount, owed), strict=True):
            debt.unpaid -= share
            moved.setdefault(key, dict.fromkeys(RECEIVABLES, ZERO))[debt.receivable] -= share
    ledger.has_paid_off = True
    for (name, kept), parts in moved.items():
        total, part = sum(parts.values(), ZERO), f"{name}:{kept}" if name else ""
        ledger.adjust(fact.id, "debt_transferred", total, part, invoice=name, due_on=kept and str(kept), **parts)
    delivery = -sum((parts["delivery"] for parts in moved.values()), ZERO)
    if delivery and not ledger.book.rep_terms("delivery", account.day).assumption_relieves:
        words = f"{fact.from_rep} stays liable for {dollars(delivery)} of delivery charges that {fact.rep} assumes"
        ledger.record(fact, f"{words}, should they go unpaid{ledger.citation('assumption')}")


def take_over(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    """The new REP's side. What was overdue has a new due date, and bears no second penalty."""
    if not (handed := ledger.assumed.get(fact.id)):
        raise Forbidden("assumption", f"{fact.from_rep} had no such charges to be assumed")
    terms = terms_of(ledger, fact.date)
    for fields in handed:
        kept, parts = fields.get("due_on"), {name: abs(Decimal(fields[name])) for name in RECEIVABLES}
        name, due_on = (
            f"assumed:{fact.id}:{kept}" if kept else f"assumed:{fact.id}",
            date.fromisoformat(kept) if kept else None,
        )
        for receivable in (receivable for receivable in RECEIVABLES if parts[receivable]):
            debt = new_debt(ledger.book, name, receivable, fact.date, parts[receivable], terms[receivable], due_on)
            debt.penalty_rate = debt.penalty_rate if kept else ZERO
            ledger.owe(debt)
        part = f"{fields['invoice']}:{kept}" if kept else ""
        ledger.adjust(fact.id, "debt_assumed", sum(parts.values(), ZERO), part, invoice=name, due_on=kept, **parts)


def assume(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    (take_over if fact.rep == ledger.account.rep else hand_over)(ledger, fact)
