"""Disputes: paid under protest or withheld, and settled with interest (2.D.7; 4.4.8)."""

from collections.abc import Sequence
from datetime import date, timedelta
from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.dates import add_months
from riderflow.events import facts
from riderflow.events.fields import Receivable
from riderflow.ledger import cash, corrections, credit, invoices, relief
from riderflow.ledger.account import Dispute, Relief
from riderflow.ledger.claims import Part, by_receivable, claims, settle
from riderflow.ledger.governing import governing_receivable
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


def _against_opening(ledger: Ledger, fact: facts.DisputeOpened) -> Objection | None:
    account, terms = ledger.account, _terms(ledger, "delivery", fact.invoice, fact.date)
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
    objection = _against_opening(ledger, fact)
    too_late = objection and objection[0] == "dispute_limit"
    _register(ledger, fact.model_copy(update={"withheld": False}) if too_late else fact)
    if objection:
        ledger.flag(fact, *objection)
    if fact.invoice:
        corrections.excuse(ledger, fact.invoice)


def _register(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    account = ledger.account
    dispute = Dispute(fact.about, fact.amount, fact.invoice, fact.date, fact.paid_on or fact.date)
    ends, terms = window_ends(dispute, ledger.credit_terms), _terms(ledger, "delivery", fact.invoice, fact.date)
    account.disputes[fact.id] = dispute
    if ledger.version.delivery_terms_govern:
        withholds = fact.withheld and terms.may_withhold
        dispute.receivable = fact.receivable or (
            "delivery" if withholds else governing_receivable(account, ledger.book)
        )
    if terms.dispute_answer_business_days:
        dispute.answer_by = ledger.book.calendar.business_days_after(fact.date, terms.dispute_answer_business_days)
    for debt in account.debts if terms.may_withhold else ():
        if debt.invoice == fact.invoice and debt.receivable == "delivery":
            wanted = fact.amount_withheld - dispute.withheld
            if ledger.version.withholding_frees_money:
                cash.free_for_withholding(ledger, fact.id, debt, wanted - (debt.unpaid - debt.withheld))
            part_withheld = min(wanted, debt.unpaid - debt.withheld)
            debt.withheld += part_withheld
            dispute.withheld += part_withheld
    outcome = f", and {dollars(dispute.withheld)} of it is withheld" if dispute.withheld else " and still to be paid"
    if fact.amount_withheld > dispute.withheld:
        outcome += " (only unpaid delivery charges may be withheld, and only under terms that allow it)"
    ledger.record(fact, f"{dollars(fact.amount)} is disputed{outcome}; informal through {ends}")


def _billed_on(invoice: str) -> date:
    return date.fromisoformat(invoice[-10:])


def _terms(ledger: Ledger, receivable: Receivable, invoice: str | None, opened_on: date) -> Terms:
    return ledger.book.rep_terms(receivable, _billed_on(invoice) if invoice else opened_on)


def _own_terms(ledger: Ledger, dispute: Dispute) -> Terms:
    return _terms(ledger, dispute.receivable, dispute.invoice, dispute.opened_on)


def find(ledger: Ledger, name: str) -> Dispute:
    if name not in ledger.account.disputes:
        raise Forbidden("dispute", f"no dispute {name!r} is open")
    return ledger.account.disputes[name]


def complain(ledger: Ledger, fact: facts.ComplaintFiled) -> None:
    dispute = find(ledger, fact.dispute)
    if _own_terms(ledger, dispute).complaint_waits and fact.date <= (ends := window_ends(dispute, ledger.credit_terms)):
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


def _ask_for_rate(ledger: Ledger, fact: facts.DisputeResolved, terms: Terms, owed: str, key: str = "") -> None:
    words = f"interest is owed {owed}, and is not computed: no rate was given{ledger.citation('withholding')}"
    if ledger.version.withholding_has_own_interest:
        words += f". Void {fact.id}, and enter it again with an interest rate: {terms.dispute_rate}"
    note_interest_not_computed(ledger, fact.id, words, key)


def _paid_late(ledger: Ledger, dispute: Dispute, amount: Decimal, due_on: date) -> list[tuple[date, Decimal]]:
    """Of `amount` that is no longer withheld, what was paid after the due date rather than written off."""
    late, own = [], ledger.account.relief.get(dispute.invoice or "", Relief())
    amount = max(amount - own.written_off.get("charges:delivery", ZERO), ZERO)
    for day, paid in reversed(ledger.account.disputed_payments.get(f"charges:{dispute.invoice}", [])):
        if amount and day > due_on and day >= dispute.opened_on:
            late.append((day, min(paid, amount)))
            amount -= min(paid, amount)
    return late


def _claim_withheld(ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute) -> str:
    """What was withheld and not won is due in one business day, with interest from the invoice's due date."""
    if not (dispute.withheld and (invoice := dispute.invoice)):
        return ""
    account, book, terms = ledger.account, ledger.book, _terms(ledger, "delivery", invoice, dispute.opened_on)
    debt = next((debt for debt in account.debts if debt.invoice == invoice and debt.withheld), None)
    amount = min(dispute.withheld, debt.withheld) if debt else ZERO
    was_due = debt.due_on if debt else invoices.due_date(book, terms, _billed_on(invoice))
    due = book.calendar.payable_on(book.calendar.business_days_after(fact.date, 1))
    until = [(fact.date, amount)] if amount else []  # for how long each part was kept back
    if debt:
        debt.withheld -= amount
        if fact.date < was_due:
            return f"; the {dollars(amount)} withheld is due with the invoice, on {was_due}"
        debt.unpaid, debt.amount = debt.unpaid - amount, debt.amount - amount
        ledger.owe(owed := invoices.new_debt(book, invoice, "delivery", debt.billed_on, amount, terms, due))
        owed.excused = min(max(debt.excused - debt.unpaid, ZERO), amount)
        debt.excused -= owed.excused
    if ledger.version.withholding_has_own_interest:
        until += _paid_late(ledger, dispute, dispute.withheld - amount, was_due)
    if until and (interest := _interest_on_withheld(ledger, fact, invoice, was_due, until)):
        ledger.owe(invoices.new_debt(book, invoice, "delivery", _billed_on(invoice), interest, terms, due))
        ledger.adjust(fact.id, "dispute_interest", interest, "withheld", invoice=invoice)
    return f"; the {dollars(amount)} withheld is due on {due}" if amount else ""


def _interest_on_withheld(
    ledger: Ledger, fact: facts.DisputeResolved, invoice: str, since: date, until: Sequence[tuple[date, Decimal]]
) -> Decimal:
    rate = fact.interest_rate
    if rate is None and not ledger.version.withholding_has_own_interest:
        rate = next(
            (rate for day, rate in sorted(ledger.book.interest_rates.items(), reverse=True) if day <= since), None
        )
    if rate is None:
        owed = f"by the REP on {dollars(sum((each for _, each in until), ZERO))} withheld from {invoice} since {since}"
        _ask_for_rate(ledger, fact, _terms(ledger, "delivery", invoice, since), owed)
        return ZERO
    return simple_interest(ledger, rate, [], sum((each * (day - since).days for day, each in until), ZERO))


def _pay_interest(
    ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute, paid: Sequence[tuple[date, Decimal]]
) -> None:
    terms = _own_terms(ledger, dispute)
    if fact.metering_fault and terms.metering_fault_bars_interest:
        return
    if fact.interest_rate is not None:
        interest = simple_interest(ledger, fact.interest_rate, paid, dispute.corrected_dollar_days)
        ledger.account.credit += interest
        recoverable = not fact.unfounded if dispute.receivable == "transition" or not terms.may_withhold else None
        ledger.adjust(fact.id, "dispute_interest", -interest, invoice=dispute.invoice, recoverable=recoverable)
    elif paid or dispute.corrected_dollar_days:
        _ask_for_rate(ledger, fact, terms, f"to the REP on what it paid and won in dispute {fact.dispute}", "won")


def _win(ledger: Ledger, fact: facts.DisputeResolved, dispute: Dispute) -> str:
    amount = min(fact.amount or dispute.amount, dispute.amount)
    outcome, paid = f"won for {dollars(amount)}", [(dispute.paid_on, amount)]
    if part := part_of(dispute):
        taken, paid = _take_off(ledger, fact, dispute, part, amount)
        ledger.adjust(fact.id, "dispute_refund", -taken, invoice=dispute.invoice)
        if taken < amount:
            outcome += f", of which {dollars(taken)} was still to be credited"
        outcome += _claim_withheld(ledger, fact, dispute)
    elif dispute.about == "deposit":
        required = max(credit.needed(ledger.account, ledger.credit_terms) - amount, ZERO)
        outcome += f"; {credit.agree(ledger, required)}"
    _pay_interest(ledger, fact, dispute, paid)
    return outcome


def resolve(ledger: Ledger, fact: facts.DisputeResolved) -> None:
    dispute = find(ledger, fact.dispute)
    del ledger.account.disputes[fact.dispute]
    outcome = _win(ledger, fact, dispute) if fact.outcome == "won" else f"lost{_claim_withheld(ledger, fact, dispute)}"
    ledger.record(fact, f"dispute {fact.dispute} was {outcome}")
    if dispute.invoice:
        corrections.excuse(ledger, dispute.invoice)
