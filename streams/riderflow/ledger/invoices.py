"""Invoices, due dates and the late penalty (2.D.2; 4.4.5 and 4.4.6)."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date
from decimal import Decimal

from riderflow.amounts import ZERO, to_cents
from riderflow.dates import DAY, days_after
from riderflow.events.facts import Fact, PayerClassified, invoice_id
from riderflow.events.fields import RECEIVABLES, Receivable
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt, Invoice, Reduction
from riderflow.ledger.claims import shares
from riderflow.ledger.ledger import Ledger
from riderflow.ledger.versions import version_of
from riderflow.tariff.book import Book
from riderflow.tariff.terms import Terms

TermsByReceivable = dict[Receivable, Terms]
_NO_REDUCTION = Reduction(date.min, date.min, ZERO, ZERO)


def terms_on(book: Book, facts: Collection[Fact], day: date) -> TermsByReceivable:
    """The terms for what an account is billed on a day. It is a REP's until a fact says otherwise."""
    reps: TermsByReceivable = {
        "transition": book.rep_terms("transition", day),
        "delivery": book.rep_terms("delivery", day),
    }
    known = [fact for fact in facts if isinstance(fact, PayerClassified) and fact.date <= day] if facts else []
    if not known:
        return reps
    payer = max(known, key=lambda fact: (fact.date, fact.id))
    if payer.due_days:
        return dict.fromkeys(RECEIVABLES, Terms(due_days=payer.due_days))
    return {r: book.terms_for(payer.kind, r, day) or Terms(due_days=reps[r].due_days) for r in RECEIVABLES}


def terms_of(ledger: Ledger, day: date) -> TermsByReceivable:
    return terms_on(ledger.book, ledger.payers, day)


def due_date(book: Book, terms: Terms, billed_on: date) -> date:
    due = days_after(billed_on, terms.due_days)
    return book.calendar.payable_on(due) if terms.due_date_moves else due


def due_on(book: Book, terms: TermsByReceivable, billed_on: date, billed: Collection[Receivable]) -> date:
    """The earliest of the receivables' due dates. Where a date may move, one that is not `billed` does not count."""
    counted = (billed or ["delivery"]) if any(each.due_date_moves for each in terms.values()) else RECEIVABLES
    return min(due_date(book, terms[receivable], billed_on) for receivable in counted)


def new_debt(
    book: Book, invoice: str, receivable: Receivable, day: date, amount: Decimal, terms: Terms, due: date | None = None
) -> Debt:
    due = due or due_date(book, terms, day)
    default = None if terms.grace_days is None else days_after(due, terms.grace_days + 1)
    penalty_default = default and days_after(default, terms.penalty_grace_days)
    return Debt(
        invoice, receivable, day, due, default, penalty_default, terms.penalty_rate, terms.recourse, amount, amount
    )


def issue(ledger: Ledger, invoice: Invoice, terms: TermsByReceivable, reductions: Sequence[Reduction]) -> None:
    """`reductions` are those billed on this day, which belong to earlier invoices, and later ones of this invoice."""
    account, book, day = ledger.account, ledger.book, invoice.billed_on
    name, total = invoice_id(account.utility, account.rep, day), invoice.transition + invoice.delivery
    credited = excused = _NO_REDUCTION
    for each in reductions:
        credited = credited.plus(each if each.day == day else None)
        excused = excused.plus(each if each.invoice_day == day else None)
    own = total + credited.transition + credited.delivery
    # A negative receivable first offsets the other; what is still negative is a credit.
    transition = max(min(invoice.transition + credited.transition, own), ZERO)
    delivery = max(own - transition, ZERO)
    held = to_cents(transition * account.holdback.rate) if transition else ZERO
    if own < 0:
        account.credit -= own
    account.billed += total
    account.holdback.held += held
    credit.note_billing(ledger, invoice, terms["delivery"])
    owed: dict[Receivable, Decimal] = {"transition": transition - held, "delivery": delivery}
    for receivable, amount in owed.items():
        if amount or getattr(excused, receivable):
            ledger.owe(debt := new_debt(book, name, receivable, day, amount, terms[receivable]))
            debt.excused = getattr(excused, receivable)
    if not ledger.emitting:
        return
    billed = [receivable for receivable, amount in owed.items() if amount]
    due, delivery_due = due_on(book, terms, day, billed), due_date(book, terms["delivery"], day)
    ledger.emit(
        "invoice_issued",
        "",
        amount=total,
        invoice=name,
        transition=invoice.transition,
        delivery=invoice.delivery,
        due_on=due.isoformat(),
        held_back=held or None,
        delivery_due_on=delivery_due.isoformat() if terms["delivery"].due_date_moves and delivery_due > due else None,
        credited=own - total or None,
    )


def delinquent(account: Account, debt: Debt, book: Book) -> Decimal:
    """What a debt's penalty is on. Unallocated money that went to earlier penalties counts against charges first."""
    if not account.unallocated_on_penalties:
        return debt.charges_due
    together = [debt]
    if version_of(book).shelter_is_pro_rata:
        together = [other for other in account.debts if (other.invoice, other.due_on) == (debt.invoice, debt.due_on)]
    spare = sum(account.unallocated_on_penalties.values(), ZERO)
    for other in sorted(account.debts, key=lambda other: other.due_on):
        if other is together[0] or (spare := spare - other.charges_due) <= 0:
            break
    owed = [each.charges_due for each in together]
    met = shares(min(max(spare, ZERO), sum(owed, ZERO)), owed)
    return debt.charges_due - next(share for each, share in zip(together, met, strict=True) if each is debt)


def assess_penalties(ledger: Ledger, debts: Iterable[Debt]) -> None:
    """Once, on what was due and unpaid when the due date ended."""
    account = ledger.account
    yesterday = account.day - DAY
    assessed: dict[str, dict[str, Decimal]] = {}
    for debt in debts:
        if (
            debt.due_on == yesterday
            and debt.unpaid
            and (penalty := to_cents(delinquent(account, debt, ledger.book) * debt.penalty_rate))
        ):
            debt.penalty_unpaid = penalty
            account.penalties += penalty
            assessed.setdefault(debt.invoice, dict.fromkeys(RECEIVABLES, ZERO))[debt.receivable] += penalty
    for invoice, parts in assessed.items():
        if ledger.emitting:
            key = invoice.removeprefix(f"{account.utility}:{account.rep}:")
            ledger.emit("penalty_assessed", key, amount=sum(parts.values()), invoice=invoice, **parts)
        if invoice in ledger.waived:
            earlier = account.waivable.get(invoice, {})
            account.waivable[invoice] = {name: part + earlier.get(name, ZERO) for name, part in parts.items()}
