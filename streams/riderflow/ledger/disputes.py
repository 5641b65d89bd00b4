"""Disputes: paid under protest or withheld, and settled with interest (2.D.7; 4.4.8)."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.dates import add_months
from riderflow.events import facts
from riderflow.ledger import corrections, credit, invoices, relief
from riderflow.ledger.account import Dispute, Relief
from riderflow.ledger.claims import Part, by_receivable, claims, settle
from riderflow.ledger.interest import note_interest_not_computed, simple_interest
from riderflow.ledger.ledger import Forbidden, Ledger, Objection
from riderflow.tariff.terms import CreditTerms, Terms

Won = tuple[Decimal, list[tuple[date, Decimal]]]  # what comes off the account, and when its paid part was paid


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


def part_of(dispute: Dispute) -> Part | None:
    return dispute.about if dispute.about == "charges" or dispute.about == "penalty" else None


def against_opening(ledger: Ledger, fact: facts.DisputeOpened) -> Objection | None:
    account, terms = (
        ledger.account,
        _delivery_terms(ledger, Dispute(fact.about, ZERO, fact.invoice, fact.date, fact.date)),
    )
    if terms.dispute_months and fact.invoice:
        last = add_months(invoices.due_date(ledger.book, terms, _billed_on(fact.invoice)), terms.dispute_months)
        if fact.date > last:
            return (
                "dispute_limit",
                f"the invoice has been conclusive since {last}, {terms.dispute_months} months after it was due",
            )
    if (part := fact.about) in ("charges", "penalty"):
        debts = [debt for debt in account.debts if debt.invoice == fact.invoice]
        billed = sum((amount for _, amount in account.disputed_payments.get(f"{part}:{fact.invoice}", [])), ZERO)
        billed += sum(debt.unpaid if part == "charges" else debt.penalty_unpaid for debt in debts)
        billed -= sum(d.amount for d in account.disputes.values() if (d.about, d.invoice) == (part, fact.invoice))
        if fact.amount > billed:
            return "dispute", f"only {dollars(billed)} of this invoice's {part} is billed and undisputed"
    return None


def open_dispute(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    """One that the terms forbid is opened all the same, so that a win is not lost."""
    objection = against_opening(ledger, fact)
    too_late = objection and objection[0] == "dispute_limit"
    register(ledger, fact.model_copy(update={"withheld": False}) if too_late else fact)
    if objection:
        ledger.flag(fact, *objection)
    if fact.invoice:
        corrections.excuse(ledger, fact.invoice)


def register(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    account = ledger.account
    dispute = Dispute(fact.about, fact.amount, fact.invoice, fact.date, fact.paid_on or fact.date)
    ends, terms = window_ends(dispute, ledger.credit_terms), _delivery_terms(ledger, dispute)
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


def _billed_on(invoice: str) -> date:
    return date.fromisoformat(invoice[-10:])


def _delivery_terms(ledger: Ledger, dispute: Dispute) -> Terms:
    return ledger.book.rep_terms("delivery", _billed_on(dispute.invoice) if dispute.invoice else dispute.opened_on)


def find(ledger: Ledger, name: str) -> Dispute:
    if name not in ledger.account.disputes:
        raise Forbidden("dispute", f"no dispute {name!r} is open")
    return ledger.account.disputes[name]


def complain(ledger: Ledger, fact: facts.ComplaintFiled) -> None:
    dispute = find(ledger, fact.dispute)
    if fact.date <= (ends := window_ends(dispute, ledger.credit_terms)):
        raise Forbidden("complaint", f"the parties must try to settle informally through {ends}")
    dispute.complaint_on = fact.date
    ledger.record(fact, f"dispute {fact.dispute} is before the commission")


def _take_off(ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute, part: Part, won: Decimal) -> Won:
    """The disputed dollars are the last to be paid: those still unpaid are dropped, and those paid come back."""
    account, invoice = ledger.account, dispute.invoice or ""
    debts, amount = [debt for debt in account.debts if debt.invoice == invoice], max(won - dispute.corrected, ZERO)
    dispute.withheld -= (withheld := min(amount, dispute.withheld))
    spent, left = settle(withheld, claims(debts, "withheld"))
    spent, left = settle(amount - withheld + left, claims(debts, part), spent)
    left -= sum(relief.undo_write_off(ledger, invoice, part, left, "dispute", fact.id).values())
    paid = relief.give_back(account, part, invoice, left)
    taken = amount - left + sum(each for _, each in paid)
    if part == "charges" and taken:
        own = account.relief.setdefault(invoice, Relief())
        own.won, own.resolution = own.won + taken, fact.id
    credit.excuse_default(ledger, invoice, part, by_receivable(spent)["delivery"] + sum(each for _, each in paid))
    return taken, paid


def claim_withheld(ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute) -> str:
    """What was withheld and not won is due in one business day, with interest from the invoice's due date."""
    account, book, terms = ledger.account, ledger.book, _delivery_terms(ledger, dispute)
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


def resolve(ledger: Ledger, fact: facts.DisputeResolved) -> None:
    invoice = find(ledger, fact.dispute).invoice
    end(ledger, fact, _take_off)
    if invoice:
        corrections.excuse(ledger, invoice)


def end(
    ledger: Ledger,
    fact: facts.DisputeResolved,
    take_off: Callable[[Ledger, facts.DisputeResolved, Dispute, Part, Decimal], Won],
) -> None:
    account, dispute = ledger.account, find(ledger, fact.dispute)
    del account.disputes[fact.dispute]
    if fact.outcome == "lost":
        ledger.record(fact, f"dispute {fact.dispute} was lost{claim_withheld(ledger, fact, dispute)}")
        return
    amount = min(fact.amount or dispute.amount, dispute.amount)
    outcome, paid = f"dispute {fact.dispute} was won for {dollars(amount)}", [(dispute.paid_on, amount)]
    if part := part_of(dispute):
        taken, paid = take_off(ledger, fact, dispute, part, amount)
        ledger.adjust(fact.id, "dispute_refund", -taken, invoice=dispute.invoice)
        outcome += f", of which {dollars(taken)} was still to be credited" * (taken < amount)
        outcome += claim_withheld(ledger, fact, dispute)
    elif dispute.about == "deposit":
        required = max(credit.needed(account, ledger.credit_terms) - amount, ZERO)
        outcome += f"; {credit.agree(ledger, required)}"
    if fact.interest_rate and not fact.metering_fault:
        interest = simple_interest(ledger, fact.interest_rate, paid, dispute.corrected_dollar_days)
        account.credit += interest
        ledger.adjust(fact.id, "dispute_interest", -interest, invoice=dispute.invoice, recoverable=not fact.unfounded)
    ledger.record(fact, outcome)
