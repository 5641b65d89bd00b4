"""Invoices, due dates and the late penalty (2.D.2)."""

from collections.abc import Iterable
from datetime import date, timedelta
from decimal import Decimal

from riderflow.amounts import ZERO, to_cents
from riderflow.dates import DAY
from riderflow.events.facts import Fact, PayerClassified, invoice_id
from riderflow.events.fields import RECEIVABLES, Receivable
from riderflow.ledger import credit
from riderflow.ledger.account import Debt, Invoice
from riderflow.ledger.posting import Ledger
from riderflow.tariff.book import Book, Terms

TermsByReceivable = dict[Receivable, Terms]


def terms_on(book: Book, facts: Iterable[Fact], day: date) -> TermsByReceivable:
    """The terms for what an account is billed on a day. It is a REP's until a fact says otherwise."""
    known = (fact for fact in facts if isinstance(fact, PayerClassified) and fact.date <= day)
    payer = max(known, key=lambda fact: (fact.date, fact.id), default=None)
    found = {}
    for receivable in RECEIVABLES:
        if payer and payer.due_days:
            found[receivable] = Terms(due_days=payer.due_days)
            continue
        reps = book.terms_for("rep", receivable, day)
        assert reps
        own = book.terms_for(payer.kind, receivable, day) if payer else reps
        found[receivable] = own or Terms(due_days=reps.due_days)
    return found


def due_on(terms: TermsByReceivable, billed_on: date) -> date:
    """The earlier of the receivables' due dates."""
    return billed_on + timedelta(min(each.due_days for each in terms.values()))


def new_debt(invoice: str, receivable: Receivable, day: date, amount: Decimal, terms: Terms) -> Debt:
    due = day + timedelta(terms.due_days)
    default = None if terms.grace_days is None else due + timedelta(terms.grace_days) + DAY
    penalty_default = default and default + timedelta(terms.penalty_grace_days)
    return Debt(
        invoice, receivable, day, due, default, penalty_default, terms.penalty_rate, terms.recourse, amount, amount
    )


def issue(ledger: Ledger, invoice: Invoice, terms: TermsByReceivable) -> None:
    account, day = ledger.account, invoice.billed_on
    name, total = invoice_id(account.utility, account.rep, day), invoice.transition + invoice.delivery
    # A negative receivable first offsets the other; what is still negative is a credit.
    transition = max(min(invoice.transition, total), ZERO)
    delivery = max(total - transition, ZERO)
    held = to_cents(transition * account.holdback.rate)
    account.credit += max(-total, ZERO)
    account.billed += total
    account.holdback.held += held
    credit.note_billing(ledger, invoice.transition)
    for receivable, amount in zip(RECEIVABLES, (transition - held, delivery), strict=True):
        if amount:
            account.debts.append(new_debt(name, receivable, day, amount, terms[receivable]))
    ledger.tell(
        "invoice_issued",
        "",
        amount=total,
        invoice=name,
        transition=invoice.transition,
        delivery=invoice.delivery,
        due_on=due_on(terms, day).isoformat(),
        held_back=held or None,
    )


def late_penalty(debt: Debt) -> Decimal:
    """Assessed once, on what was unpaid when the due date ended."""
    return to_cents(debt.unpaid * debt.penalty_rate)


def assess_penalties(ledger: Ledger) -> None:
    account = ledger.account
    yesterday = account.day - DAY
    assessed: dict[str, dict[str, Decimal]] = {}
    for debt in account.debts:
        if debt.due_on == yesterday and (penalty := late_penalty(debt)):
            debt.penalty_unpaid = penalty
            account.penalties += penalty
            assessed.setdefault(debt.invoice, dict.fromkeys(RECEIVABLES, ZERO))[debt.receivable] = penalty
    for invoice, parts in assessed.items():
        key = invoice.removeprefix(f"{account.utility}:{account.rep}:")
        ledger.tell("penalty_assessed", key, amount=sum(parts.values()), invoice=invoice, **parts)
