"""Disputes: paid under protest, refunded with interest on a win (2.D.7)."""

from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction

from riderflow.amounts import ZERO, dollars, rounded
from riderflow.events import facts
from riderflow.ledger import credit
from riderflow.ledger.account import Dispute
from riderflow.ledger.posting import Forbidden, Ledger, Part, claims, owing, settle
from riderflow.tariff.book import CreditTerms


def window_ends(dispute: Dispute, terms: CreditTerms) -> date:
    return dispute.opened_on + timedelta(terms.dispute_days)


def receipt_dates(known: Sequence[facts.Fact]) -> dict[str, date]:
    """The payments whose date of receipt a won dispute has moved."""
    opened = {f.id: f for f in known if isinstance(f, facts.DisputeOpened) and f.about == "receipt_date"}
    moved = {}
    for end in sorted((f for f in known if isinstance(f, facts.DisputeResolved)), key=lambda f: (f.date, f.id)):
        if (dispute := opened.get(end.dispute)) and dispute.date <= end.date:
            del opened[end.dispute]
            if end.outcome == "won" and end.received_on and dispute.payment:
                moved[dispute.payment] = end.received_on
    return moved


def _part(dispute: Dispute) -> Part | None:
    return dispute.about if dispute.about == "charges" or dispute.about == "penalty" else None


def open_dispute(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    account = ledger.account
    dispute = Dispute(fact.about, fact.amount, fact.invoice, fact.date, fact.paid_on or fact.date)
    ends = window_ends(dispute, ledger.credit_terms)
    if part := _part(dispute):
        paid = account.disputed_payments.get(f"{part}:{fact.invoice}", [])
        billed = sum((amount for _, amount in paid), ZERO)
        billed += sum(owing(debt, part) for debt in account.debts if debt.invoice == fact.invoice)
        billed -= sum(d.amount for d in account.disputes.values() if (d.about, d.invoice) == (part, fact.invoice))
        if fact.amount > billed:
            raise Forbidden("2.D.7", f"only {dollars(billed)} of this invoice's {part} is billed and undisputed")
    account.disputes[fact.id] = dispute
    ledger.record(fact, f"{dollars(fact.amount)} is disputed and still to be paid; informal through {ends}")


def _find(ledger: Ledger, name: str) -> Dispute:
    if name not in ledger.account.disputes:
        raise Forbidden("2.D.7", f"no dispute {name!r} is open")
    return ledger.account.disputes[name]


def complain(ledger: Ledger, fact: facts.ComplaintFiled) -> None:
    dispute = _find(ledger, fact.dispute)
    if fact.date <= (ends := window_ends(dispute, ledger.credit_terms)):
        raise Forbidden("2.D.7", f"the parties must try to settle informally through {ends}")
    dispute.complaint_on = fact.date
    ledger.record(fact, f"dispute {fact.dispute} is before the commission")


def _refund(ledger: Ledger, dispute: Dispute, part: Part, amount: Decimal) -> list[tuple[date, Decimal]]:
    """The disputed dollars are the last to be paid: those still unpaid are dropped, the rest come back."""
    account = ledger.account
    _, left = settle(amount, claims((debt for debt in account.debts if debt.invoice == dispute.invoice), part))
    account.credit += left
    payments, refunded = account.disputed_payments.get(f"{part}:{dispute.invoice}", []), []
    while left and payments:
        day, paid = payments.pop()
        if paid > left:
            payments.append((day, paid - left))
        refunded.append((day, min(paid, left)))
        left -= min(paid, left)
    return refunded


def resolve(ledger: Ledger, fact: facts.DisputeResolved) -> None:
    account, dispute = ledger.account, _find(ledger, fact.dispute)
    del account.disputes[fact.dispute]
    if fact.outcome == "lost":
        ledger.record(fact, f"dispute {fact.dispute} was lost")
        return
    amount = min(fact.amount or dispute.amount, dispute.amount)
    outcome, paid = f"dispute {fact.dispute} was won for {dollars(amount)}", [(dispute.paid_on, amount)]
    if part := _part(dispute):
        paid = _refund(ledger, dispute, part, amount)
        ledger.adjust(fact, "dispute_refund", -amount, invoice=dispute.invoice)
    elif dispute.about == "deposit":
        required = max(credit.needed(account, ledger.credit_terms) - amount, ZERO)
        outcome += f"; {credit.agree(ledger, required)}"
    if fact.interest_rate and not fact.metering_fault:
        dollar_days = sum(Fraction(sum_paid) * (fact.date - day).days for day, sum_paid in paid)
        interest = rounded(dollar_days * Fraction(fact.interest_rate) / ledger.credit_terms.interest_year_days)
        account.credit += interest
        ledger.adjust(fact, "dispute_interest", -interest, invoice=dispute.invoice, recoverable=not fact.unfounded)
    ledger.record(fact, outcome)
