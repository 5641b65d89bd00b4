"""Payments, reductions, relief, refunds and assumed debt."""

from collections.abc import Iterable, Iterator
from datetime import date
from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.facts import invoice_id
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import assuming, credit, holdback
from riderflow.ledger.account import Debt, Reduction
from riderflow.ledger.claims import (
    Claim,
    Paid,
    by_receivable,
    claims,
    emit_applied,
    lower_unpaid,
    settle,
    take_last_paid,
)
from riderflow.ledger.interest import pay_overcharge_interest
from riderflow.ledger.ledger import Forbidden, Ledger
from riderflow.ledger.superseded.days import cover
from riderflow.tariff.terms import Terms


def in_order(debts: list[Debt], day: date, named: str | None = None) -> Iterator[Claim]:
    """The invoice named; charges already due, oldest first; penalties; charges not yet due; what is withheld."""
    if named:
        yield from _of_invoice(debts, named)
    yield from claims((debt for debt in debts if debt.due_on <= day), "charges")
    yield from claims(debts, "penalty")
    yield from claims((debt for debt in debts if debt.due_on > day), "charges")
    yield from claims(debts, "withheld")


def _of_invoice(debts: list[Debt], invoice: str) -> Iterator[Claim]:
    for part in ("charges", "penalty", "withheld"):
        yield from claims((debt for debt in debts if debt.invoice == invoice), part)


def receive(ledger: Ledger, name: str, method: str, amount: Decimal, queue: Iterable[Claim]) -> Decimal:
    spent, left = settle(amount, queue)
    emit_applied(ledger, "payment_applied", name, spent, payment=name, method=method)
    ledger.account.paid += amount - left
    return left


def pay(ledger: Ledger, payment: facts.Payment) -> None:
    account, spent, left = ledger.account, list[Paid](), payment.amount
    for allocation in payment.allocations:
        spent, untaken = settle(allocation.amount, _of_invoice(account.debts, allocation.invoice), spent)
        left -= allocation.amount - untaken
    spent, left = settle(left, in_order(account.debts, account.day, payment.invoice), spent)
    fields = {"payment": payment.id, "method": payment.method, "trace": payment.trace}
    emit_applied(ledger, "payment_applied", payment.id, spent, **fields)
    account.paid += payment.amount
    if left:
        account.credit += left
        ledger.emit("payment_applied", f"credit:{payment.id}", amount=left, to="credit", **fields)


def use_credit(ledger: Ledger, moment: str) -> None:
    account = ledger.account
    holdback.use_credit(ledger, moment)
    spent, account.credit = settle(account.credit, in_order(account.debts, account.day))
    emit_applied(ledger, "credit_applied", moment, spent, source="credit")


def reduce(ledger: Ledger, reduction: Reduction, terms: Terms) -> None:
    account = ledger.account
    invoice = invoice_id(account.utility, account.rep, reduction.invoice_day)
    for debt in (debt for debt in account.debts if debt.invoice == invoice):
        debt.excused = max(debt.excused - getattr(reduction, debt.receivable), ZERO)
    overpaid: dict[str, Decimal] = {name: getattr(reduction, name) for name in RECEIVABLES}
    lower_unpaid(ledger, invoice, overpaid)
    account.credit += sum(overpaid.values())
    paid = take_last_paid(account, "charges", invoice, overpaid["delivery"])
    pay_overcharge_interest(ledger, reduction, paid, terms)


def _excuse_default(ledger: Ledger) -> None:
    account = ledger.account
    cover(ledger)
    if account.status == "default" and account.security.default_deposit and not account.overdue:
        credit.end_default_deposit(ledger)


def waive(ledger: Ledger, fact: facts.PenaltyWaived) -> None:
    account = ledger.account
    assessed = account.waivable.get(fact.invoice, {})
    waivable = sum(assessed.values(), ZERO)
    if not waivable or (amount := fact.amount or waivable) > waivable:
        raise Forbidden(None, f"only {dollars(waivable)} of penalty stands on {fact.invoice}")
    spent, paid = settle(amount, claims((debt for debt in account.debts if debt.invoice == fact.invoice), "penalty"))
    parts = by_receivable(spent)
    account.credit += paid
    account.penalties -= amount
    for name in RECEIVABLES:
        back = min(paid, assessed[name] - parts[name])
        parts[name], paid = parts[name] + back, paid - back
        assessed[name] -= parts[name]
    ledger.emit("penalty_reversed", fact.id, amount=amount, invoice=fact.invoice, **parts, fact=fact.id)
    ledger.record(fact, f"{dollars(amount)} of the penalty on {fact.invoice} is waived")
    if spent:
        _excuse_default(ledger)


def write_off(ledger: Ledger, fact: facts.BalanceWrittenOff) -> None:
    account = ledger.account
    owed = sum((debt.owed for debt in account.debts if fact.invoice in (None, debt.invoice)), ZERO)
    if fact.amount > owed:
        raise Forbidden(None, f"only {dollars(owed)} is unpaid on {fact.invoice or 'the account'}")
    queue = _of_invoice(account.debts, fact.invoice) if fact.invoice else in_order(account.debts, account.day)
    spent, _ = settle(fact.amount, queue)
    for invoice in dict.fromkeys(paid.invoice for paid in spent):
        parts = {name: -part for name, part in by_receivable(p for p in spent if p.invoice == invoice).items()}
        ledger.adjust(fact.id, "balance_written_off", sum(parts.values(), ZERO), invoice, invoice=invoice, **parts)
    ledger.record(fact, f"{dollars(fact.amount)} is written off")
    _excuse_default(ledger)


def refund(ledger: Ledger, fact: facts.Refund) -> None:
    account = ledger.account
    if fact.amount > account.credit:
        raise Forbidden(None, f"the account holds only {dollars(account.credit)} of credit")
    account.credit -= fact.amount
    ledger.adjust(fact.id, "refund", fact.amount)
    ledger.record(fact, f"{dollars(fact.amount)} of credit is paid back")


def assume(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    account = ledger.account
    if fact.rep == account.rep:
        if not ledger.assumed.get(fact.id):
            raise Forbidden("assumption", f"only overdue charges can be assumed, and {fact.from_rep} had not that much")
        assuming.take_over(ledger, fact)
        return
    overdue = [debt for debt in account.debts if debt.due_on < account.day and debt.charges_due]
    owed = sum((debt.charges_due for debt in overdue), ZERO)
    amount = fact.amount or owed
    if not owed or amount > owed:
        raise Forbidden("assumption", f"only overdue charges can be assumed, and these are {dollars(owed)}")
    spent, _ = settle(amount, claims(overdue, "charges"))
    parts = {name: -part for name, part in by_receivable(spent).items()}
    ledger.adjust(fact.id, "debt_transferred", -amount, **parts)
