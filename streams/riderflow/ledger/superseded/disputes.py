"""Disputes."""

from datetime import date, timedelta
from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.dates import add_months
from riderflow.events import facts
from riderflow.ledger import credit, invoices
from riderflow.ledger.account import Account, Dispute
from riderflow.ledger.claims import Part, claims, settle, take_last_paid
from riderflow.ledger.interest import note_interest_not_computed, simple_interest
from riderflow.ledger.ledger import Forbidden, Ledger
from riderflow.tariff.terms import Terms


def _billed_on(invoice: str) -> date:
    return date.fromisoformat(invoice[-10:])


def _terms(ledger: Ledger, invoice: str | None, opened_on: date) -> Terms:
    return ledger.book.rep_terms("delivery", _billed_on(invoice) if invoice else opened_on)


def _find(ledger: Ledger, name: str) -> Dispute:
    if name not in ledger.account.disputes:
        raise Forbidden("dispute", f"no dispute {name!r} is open")
    return ledger.account.disputes[name]


def _check(ledger: Ledger, fact: facts.DisputeOpened, terms: Terms) -> None:
    account, months = ledger.account, terms.dispute_months
    if months and fact.invoice:
        last = add_months(invoices.due_date(ledger.book, terms, _billed_on(fact.invoice)), months)
        if fact.date > last:
            why = f"the invoice has been conclusive since {last}, {months} months after it was due"
            raise Forbidden("dispute_limit", why)
    if (part := fact.about) in ("charges", "penalty"):
        debts = [debt for debt in account.debts if debt.invoice == fact.invoice]
        billed = sum((amount for _, amount in account.disputed_payments.get(f"{part}:{fact.invoice}", [])), ZERO)
        billed += sum(debt.unpaid if part == "charges" else debt.penalty_unpaid for debt in debts)
        billed -= sum(d.amount for d in account.disputes.values() if (d.about, d.invoice) == (part, fact.invoice))
        if fact.amount > billed:
            raise Forbidden("dispute", f"only {dollars(billed)} of this invoice's {part} is billed and undisputed")


def open_dispute(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    account = ledger.account
    dispute = Dispute(fact.about, fact.amount, fact.invoice, fact.date, fact.paid_on or fact.date)
    ends, terms = fact.date + timedelta(ledger.credit_terms.dispute_days), _terms(ledger, fact.invoice, fact.date)
    _check(ledger, fact, terms)
    account.disputes[fact.id] = dispute
    if terms.dispute_answer_business_days:
        dispute.answer_by = ledger.book.calendar.business_days_after(fact.date, terms.dispute_answer_business_days)
    for debt in account.debts if terms.may_withhold else ():
        if debt.invoice == fact.invoice and debt.receivable == "delivery":
            part_withheld = min(fact.amount_withheld - dispute.withheld, debt.unpaid - debt.withheld)
            debt.withheld += part_withheld
            dispute.withheld += part_withheld
    outcome = f", and {dollars(dispute.withheld)} of it is withheld" if dispute.withheld else " and still to be paid"
    if fact.amount_withheld > dispute.withheld:
        outcome += " (only unpaid delivery charges may be withheld, and only under terms that allow it)"
    ledger.record(fact, f"{dollars(fact.amount)} is disputed{outcome}; informal through {ends}")


def complain(ledger: Ledger, fact: facts.ComplaintFiled) -> None:
    dispute = _find(ledger, fact.dispute)
    if fact.date <= (ends := dispute.opened_on + timedelta(ledger.credit_terms.dispute_days)):
        raise Forbidden("complaint", f"the parties must try to settle informally through {ends}")
    dispute.complaint_on = fact.date
    ledger.record(fact, f"dispute {fact.dispute} is before the commission")


def _claim_withheld(ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute) -> str:
    """What was withheld and not won is due in one business day, with interest from the invoice's due date."""
    account, book, terms = ledger.account, ledger.book, _terms(ledger, dispute.invoice, dispute.opened_on)
    debt = next((debt for debt in account.debts if debt.invoice == dispute.invoice and debt.withheld), None)
    if debt is None or not (amount := min(dispute.withheld, debt.withheld)):
        return ""
    debt.withheld -= amount
    if fact.date < debt.due_on:
        return f"; the {dollars(amount)} withheld is due with the invoice, on {debt.due_on}"
    debt.unpaid, debt.amount = debt.unpaid - amount, debt.amount - amount
    due = book.calendar.payable_on(book.calendar.business_days_after(fact.date, 1))
    ledger.owe(owed := invoices.new_debt(book, debt.invoice, "delivery", debt.billed_on, amount, terms, due))
    owed.excused = min(max(debt.excused - debt.unpaid, ZERO), amount)
    debt.excused -= owed.excused
    rates = [rate for day, rate in sorted(book.interest_rates.items()) if day <= debt.due_on]
    if (rate := fact.interest_rate if fact.interest_rate is not None or not rates else rates[-1]) is None:
        words = f"interest is owed by the REP on {dollars(amount)} withheld from {debt.invoice} since {debt.due_on}"
        note_interest_not_computed(
            ledger, fact.id, f"{words}, and is not computed: no rate was given{ledger.citation('withholding')}"
        )
    elif interest := simple_interest(ledger, rate, [(debt.due_on, amount)]):
        ledger.owe(invoices.new_debt(book, debt.invoice, "delivery", debt.billed_on, interest, terms, due))
        ledger.adjust(fact.id, "dispute_interest", interest, "withheld", invoice=debt.invoice)
    return f"; the {dollars(amount)} withheld is due on {due}"


def _take_off(account: Account, dispute: Dispute, part: Part, amount: Decimal) -> list[tuple[date, Decimal]]:
    debts = [debt for debt in account.debts if debt.invoice == dispute.invoice]
    dropped = min(amount, dispute.withheld)
    left = settle(dropped, claims(debts, "withheld"))[1]
    dispute.withheld -= dropped
    left = settle(amount - dropped + left, claims(debts, part))[1]
    account.credit += left
    return take_last_paid(account, part, dispute.invoice, left)


def resolve(ledger: Ledger, fact: facts.DisputeResolved) -> None:
    account, dispute = ledger.account, _find(ledger, fact.dispute)
    del account.disputes[fact.dispute]
    if fact.outcome == "lost":
        ledger.record(fact, f"dispute {fact.dispute} was lost{_claim_withheld(ledger, fact, dispute)}")
        return
    amount = min(fact.amount or dispute.amount, dispute.amount)
    outcome, paid = f"dispute {fact.dispute} was won for {dollars(amount)}", [(dispute.paid_on, amount)]
    if dispute.about == "charges" or dispute.about == "penalty":
        paid = _take_off(account, dispute, dispute.about, amount)
        ledger.adjust(fact.id, "dispute_refund", -amount, invoice=dispute.invoice)
        outcome += _claim_withheld(ledger, fact, dispute)
    elif dispute.about == "deposit":
        outcome += f"; {credit.agree(ledger, max(credit.needed(account, ledger.credit_terms) - amount, ZERO))}"
    if fact.interest_rate and not fact.metering_fault:
        interest = simple_interest(ledger, fact.interest_rate, paid)
        account.credit += interest
        ledger.adjust(fact.id, "dispute_interest", -interest, invoice=dispute.invoice, recoverable=not fact.unfounded)
    ledger.record(fact, outcome)
