"""Money that comes in or goes out. It is booked in full, whatever the terms or a later correction say of it.

Money that names no invoice is "unallocated". It is booked like any other, and the account remembers where it went,
so that where it went can never cost the REP a penalty or a default: see `status`.
"""

from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from functools import partial
from typing import Any

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import holdback, invoices, relief
from riderflow.ledger.account import REFUND, Account, Debt
from riderflow.ledger.claims import (
    Paid,
    Part,
    Spent,
    due_date,
    emit_applied,
    in_order,
    of_invoice,
    settle,
    take_last_paid,
)
from riderflow.ledger.ledger import Forbidden, Ledger


def _note_unallocated(ledger: Ledger, debt: Debt, part: Part, amount: Decimal) -> None:
    account = ledger.account
    if part != "penalty":
        debt.unallocated += amount
        account.prepaid_through = max(account.prepaid_through, debt.due_on)
    elif amount:
        ends = debt.penalty_default_on or date.max
        ends = ends if ends > account.day else date.min
        account.unallocated_on_penalties[ends] = account.unallocated_on_penalties.get(ends, ZERO) + amount
        ledger.agenda.add(ends)


def _note_named(ledger: Ledger, debt: Debt, part: Part, amount: Decimal) -> None:
    """Had it come first, it would have paid the charges, and left as much unallocated money for the penalty."""
    if part == "penalty" and (freed := min(amount, debt.unallocated)):
        debt.unallocated -= freed
        _note_unallocated(ledger, debt, part, freed)


def _spend(ledger: Ledger, name: str, amount: Decimal, named: Iterable[tuple[str, Decimal]]) -> Spent:
    """Each named amount goes to its own invoice. What an invoice does not take joins the rest, which goes in order."""
    account, spent, left = ledger.account, list[Paid](), amount
    for invoice, share in named:
        queue = of_invoice(account.debts, invoice, account.day)
        spent, untaken = settle(share, queue, spent, partial(_note_named, ledger))
        spent, untaken = relief.recover(ledger, name, invoice, untaken, spent)
        left -= share - untaken
    return settle(left, in_order(account.debts, account.day), spent, partial(_note_unallocated, ledger))


def pay(ledger: Ledger, payment: facts.Payment) -> None:
    allocated = [(each.invoice, each.amount) for each in payment.allocations]
    named = [(payment.invoice, payment.amount)] if payment.invoice else allocated
    spent, left = _spend(ledger, payment.id, payment.amount, named)
    book(ledger, payment.id, payment.amount, spent, left, method=payment.method, trace=payment.trace)


def give_credit(ledger: Ledger, memo: facts.CreditMemo) -> None:
    """It counts from its date, as a payment does, so a penalty from before then stands."""
    ledger.adjust(memo.id, "credit_memo", -memo.amount, invoice=memo.invoice, premise=memo.premise, reason=memo.reason)
    spent, left = _spend(ledger, memo.id, memo.amount, [(memo.invoice, memo.amount)] if memo.invoice else [])
    emit_applied(ledger, "credit_applied", f"memo:{memo.id}", spent, source="credit")
    ledger.account.credit += left
    whose = f" for premise {memo.premise}" if memo.premise else ""
    ledger.record(memo, f"{dollars(memo.amount)} is credited{whose}: {memo.reason}")


def recover_credit(ledger: Ledger, fact: facts.CreditRecovered) -> None:
    account = ledger.account
    spent, _ = relief.recover_oldest(ledger, fact.id, min(fact.amount, account.credit), [])
    if not (amount := sum((paid.total for paid in spent), ZERO)):
        raise Forbidden(None, "nothing is written off" if account.credit else "the account holds no credit")
    account.credit -= amount
    emit_applied(ledger, "credit_applied", f"recovery:{fact.id}", spent, source="credit")
    ledger.record(fact, f"{relief.capped(amount, fact.amount)} of credit pays what was written off")


def book(ledger: Ledger, name: str, amount: Decimal, spent: list[Paid], left: Decimal, **fields: str | None) -> None:
    emit_applied(ledger, "payment_applied", name, spent, payment=name, **fields)
    ledger.account.paid += amount
    if left:
        ledger.account.credit += left
        ledger.emit("payment_applied", f"credit:{name}", amount=left, to="credit", payment=name, **fields)


def refund(ledger: Ledger, fact: facts.Refund) -> None:
    account = ledger.account
    held, outcome = account.credit, f"{dollars(fact.amount)} of credit is paid back"
    account.credit = max(held - fact.amount, ZERO)
    ledger.adjust(fact.id, "refund", fact.amount)
    objections = []
    if (beyond := fact.amount - held) > 0:
        terms = invoices.terms_of(ledger, fact.date)["delivery"]
        debt = invoices.new_debt(ledger.book, f"{REFUND}{fact.id}", "delivery", fact.date, beyond, terms)
        debt.penalty_rate = ZERO
        ledger.owe(debt)
        outcome = f"{dollars(fact.amount)} is paid back, and {dollars(beyond)} of it is owed again by {debt.due_on}"
        objections.append(f"the account held only {dollars(held)} of credit")
    if ledger.version.recoveries and (written_off := account.written_off):
        objections.append(f"{dollars(written_off)} is written off, which credit could have recovered")
    if objections:
        ledger.flag(fact, None, ", and ".join(objections))
    ledger.record(fact, outcome)


def use_credit(ledger: Ledger, moment: str) -> None:
    account = ledger.account
    holdback.use_credit(ledger, moment)
    if ledger.out_of_order:
        _take_back_prepaid(ledger, moment)
    if account.credit:
        queue = in_order(account.debts, account.day)
        spent, account.credit = settle(account.credit, queue, (), partial(_note_unallocated, ledger))
        emit_applied(ledger, "credit_applied", moment, spent, source="credit")


def _take_back_prepaid(ledger: Ledger, moment: str) -> None:
    """A new debt may fall due before one that unallocated money has paid ahead. Then the money moves to it."""
    account, ledger.out_of_order = ledger.account, False
    ordered, taken = sorted(account.debts, key=due_date), dict[str, dict[str, Decimal]]()
    for debt in reversed(ordered):
        if debt.unallocated and debt.due_on > account.day:
            sooner = sum((other.unpaid - other.withheld for other in ordered if other.due_on < debt.due_on), ZERO)
            if (amount := min(debt.unallocated, sooner - account.credit)) > 0:
                _take_back(account, debt, amount)
                taken.setdefault(debt.invoice, dict.fromkeys(RECEIVABLES, ZERO))[debt.receivable] -= amount
    for invoice, parts in taken.items():
        _emit_taken_back(ledger, invoice, moment, parts)


def free_for_withholding(ledger: Ledger, name: str, debt: Debt, most: Decimal) -> None:
    """Unallocated money may have paid ahead what the REP now withholds. What other debts can use moves to them."""
    account = ledger.account
    others = sum((other.owed - other.withheld for other in account.debts if other is not debt), ZERO)
    if debt.due_on >= account.day and (amount := min(most, debt.unallocated, others - account.credit)) > 0:
        _take_back(account, debt, amount)
        _emit_taken_back(ledger, debt.invoice, name, {**dict.fromkeys(RECEIVABLES, ZERO), debt.receivable: -amount})


def _take_back(account: Account, debt: Debt, amount: Decimal) -> None:
    debt.unallocated, debt.unpaid = debt.unallocated - amount, debt.unpaid + amount
    account.credit += amount
    take_last_paid(account, "charges", debt.invoice, amount)


def _emit_taken_back(ledger: Ledger, invoice: str, moment: str, parts: Mapping[Any, Decimal]) -> None:
    key, amount = f"charges:{invoice}:back:{moment}", sum(parts.values(), ZERO)
    ledger.emit("credit_applied", key, amount=amount, invoice=invoice, to="charges", **parts, source="credit")
