"""Waivers and write-offs. Relief applies up to what is owed. Only what was paid ever comes back as credit."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES, Receivable
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt, Relief
from riderflow.ledger.claims import (
    Paid,
    Part,
    Spent,
    by_receivable,
    claims,
    in_order,
    of_invoice,
    settle,
    take_last_paid,
)
from riderflow.ledger.ledger import Forbidden, Ledger

WRITTEN_OFF_PARTS: tuple[Part, ...] = ("charges", "penalty")


def capped(applied: Decimal, asked: Decimal | None) -> str:
    return dollars(applied) + (f", of the {dollars(asked)} asked," if asked and asked > applied else "")


def write_off(ledger: Ledger, fact: facts.BalanceWrittenOff) -> None:
    account, day = ledger.account, ledger.account.day
    queue = of_invoice(account.debts, fact.invoice, day) if fact.invoice else in_order(account.debts, day)
    spent, left = settle(fact.amount, queue)
    if not spent:
        raise Forbidden(None, f"nothing is unpaid on {fact.invoice or 'the account'}")
    for paid in spent:
        relief = account.relief.setdefault(paid.invoice, Relief())
        relief.write_off = fact.id
        if ledger.version.recoveries:
            _note_dates(relief, [debt for debt in account.debts if debt.invoice == paid.invoice])
        for key, amount in ((f"{paid.part}:{name}", amount) for name, amount in paid.amounts.items() if amount):
            relief.written_off[key] = relief.written_off.get(key, ZERO) + amount
        credit.excuse_default(ledger, paid.invoice, paid.part, paid.amounts["delivery"])
    for invoice in dict.fromkeys(paid.invoice for paid in spent):
        parts = {name: -part for name, part in by_receivable(p for p in spent if p.invoice == invoice).items()}
        ledger.adjust(fact.id, "balance_written_off", sum(parts.values(), ZERO), invoice, invoice=invoice, **parts)
    ledger.has_paid_off = True
    ledger.record(fact, f"{capped(fact.amount - left, fact.amount)} is written off")


def _note_dates(relief: Relief, debts: Sequence[Debt]) -> None:
    relief.due_on = min(debt.due_on for debt in debts)
    relief.recourse_on = min([relief.recourse_on, *(d.default_on for d in debts if d.recourse and d.default_on)])


def undo_write_off(
    ledger: Ledger, invoice: str, part: Part, most: Decimal | Mapping[Any, Decimal], by: str, cause: str
) -> dict[str, Decimal]:
    """Up to `most` in all, or of each receivable. `by` is what undoes it, and `cause` that one's id."""
    undone: dict[str, Decimal] = dict.fromkeys(RECEIVABLES, ZERO)
    if (relief := ledger.account.relief.get(invoice)) is None:
        return undone
    for name in RECEIVABLES:
        room = most - sum(undone.values()) if isinstance(most, Decimal) else most[name]
        if amount := min(room, relief.written_off.get(f"{part}:{name}", ZERO)):
            relief.written_off[f"{part}:{name}"] -= amount
            undone[name] = amount
    key, total = f"{invoice}:{part}:{cause}", sum(undone.values(), ZERO)
    ledger.adjust(relief.write_off, "balance_written_off", total, key, invoice=invoice, **undone, undone_by=by)
    return undone


def recover(
    ledger: Ledger, name: str, invoice: str, amount: Decimal, earlier: list[Paid], only: Receivable | None = None
) -> Spent:
    """The money of the fact of that name pays what was written off of an invoice, or of `only` one receivable of it."""
    spent = list(earlier)
    for part in WRITTEN_OFF_PARTS if invoice in ledger.account.relief else ():
        same = next((paid for paid in spent if (paid.invoice, paid.part) == (invoice, part)), None)
        most = amount if only is None else {**dict.fromkeys(RECEIVABLES, ZERO), only: amount}
        undone = undo_write_off(ledger, invoice, part, most, "recovery", f"{name}:{same.total if same else 0}")
        amount -= sum(undone.values())
        if same:
            same.amounts.update({each: same.amounts[each] + undone[each] for each in RECEIVABLES})
        elif any(undone.values()):
            spent.append(Paid(invoice, part, undone))
    return spent, amount


def recover_oldest(
    ledger: Ledger, name: str, amount: Decimal, spent: list[Paid], only: Receivable | None = None
) -> Spent:
    """Of every invoice, the one that fell due first before the others."""
    relief = ledger.account.relief
    for invoice in sorted(relief, key=lambda invoice: relief[invoice].due_on):
        spent, amount = recover(ledger, name, invoice, amount, spent, only)
    return spent, amount


def give_back(account: Account, part: Part, invoice: str, amount: Decimal) -> list[tuple[date, Decimal]]:
    """Makes credit of the last `amount` that was paid on an invoice, or of all there is. Returns when it came."""
    paid = take_last_paid(account, part, invoice, amount)
    left = sum((each for _, each in paid), ZERO)
    account.credit += left
    if part == "penalty":
        pool = account.unallocated_on_penalties
        for day in sorted(pool, reverse=True):
            pool[day], left = max(pool[day] - left, ZERO), max(left - pool[day], ZERO)
    else:
        for debt in (debt for debt in account.debts if debt.invoice == invoice):
            debt.unallocated, left = max(debt.unallocated - left, ZERO), max(left - debt.unallocated, ZERO)
    return paid


def waive(ledger: Ledger, fact: facts.PenaltyWaived) -> None:
    """What is unpaid of the penalty goes first, then what was written off. What was paid of it comes back as credit."""
    account, assessed = ledger.account, ledger.account.waivable.get(fact.invoice, {})
    own = (debt for debt in account.debts if debt.invoice == fact.invoice)
    spent, left = settle(fact.amount or sum(assessed.values(), ZERO), claims(own, "penalty"))
    dropped = by_receivable(spent)
    undone = undo_write_off(ledger, fact.invoice, "penalty", left, "waiver", fact.id)
    paid = sum((each for _, each in give_back(account, "penalty", fact.invoice, left - sum(undone.values()))), ZERO)
    parts = {name: dropped[name] + undone[name] for name in RECEIVABLES}
    if not (amount := sum(parts.values(), paid)):
        raise Forbidden(None, f"no penalty stands on {fact.invoice}")
    for name in RECEIVABLES:
        back = min(paid, assessed[name] - parts[name])
        parts[name], paid = parts[name] + back, paid - back
        assessed[name] -= parts[name]
    account.penalties, ledger.has_paid_off = account.penalties - amount, True
    ledger.emit("penalty_reversed", fact.id, amount=amount, invoice=fact.invoice, **parts, fact=fact.id)
    ledger.record(fact, f"{capped(amount, fact.amount)} of the penalty on {fact.invoice} is waived")
    credit.excuse_default(ledger, fact.invoice, "penalty", parts["delivery"] - undone["delivery"])
