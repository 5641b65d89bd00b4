"""Moving money on an account, and the entries that tell of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from riderflow.amounts import ZERO, money, rounded
from riderflow.events.facts import Payment
from riderflow.events.fields import RECEIVABLES, Event
from riderflow.ledger.account import Account, Debt
from riderflow.tariff.book import Book
from riderflow.tariff.terms import CreditTerms

Part = Literal["charges", "penalty", "withheld"]


class Entry(NamedTuple):
    """Something that the facts imply. (type, date, key) names it within its account."""

    type: str
    date: date
    key: str
    fields: dict[str, Any]


class Forbidden(Exception):
    """The terms forbid a fact. Raised before the fact has changed anything."""

    def __init__(self, paragraph: str, reason: str) -> None:
        self.paragraph, self.reason = paragraph, reason


@dataclass
class Ledger:
    """An account being brought forward, and the entries so far."""

    account: Account
    book: Book
    disputed: frozenset[str] = frozenset()  # invoices whose payment dates a dispute or a correction will need
    waived: frozenset[str] = frozenset()  # invoices whose penalties a waiver will need
    entries: list[Entry] = field(default_factory=list)

    @property
    def credit_terms(self) -> CreditTerms:
        if self.book.credit is None:
            raise Forbidden("none", f"the {self.book.utility} book has no credit terms")
        return self.book.credit

    def tell(self, kind: str, key: str, /, **fields: Any) -> None:
        told = {k: money(v) if isinstance(v, Decimal) else v for k, v in fields.items() if v is not None}
        self.entries.append(Entry(kind, self.account.day, key, told))

    def record(self, fact: Event, reason: str) -> None:
        self.tell("fact_recorded", fact.id, fact=fact.id, reason=reason)

    def adjust(self, fact: Event, kind: str, amount: Decimal, part: str = "", /, **fields: Any) -> None:
        """`part` tells apart several adjustments of one kind for one fact."""
        if amount:
            self.account.adjusted += amount
            key = f"{kind}:{fact.id}{f':{part}' if part else ''}"
            self.tell("account_adjusted", key, amount=amount, kind=kind, fact=fact.id, **fields)


class Claim(NamedTuple):
    """The charges, or the penalty, of one invoice."""

    invoice: str
    part: Part
    debts: list[Debt]


class Paid(NamedTuple):
    invoice: str
    part: Part
    amounts: dict[str, Decimal]  # by receivable

    @property
    def total(self) -> Decimal:
        return sum(self.amounts.values(), ZERO)


def owing(debt: Debt, part: Part) -> Decimal:
    if part == "charges":
        return debt.unpaid - debt.withheld
    return debt.penalty_unpaid if part == "penalty" else debt.withheld


def claims(debts: Iterable[Debt], part: Part) -> Iterator[Claim]:
    by_invoice: dict[str, list[Debt]] = {}
    for debt in debts:
        if owing(debt, part):
            by_invoice.setdefault(debt.invoice, []).append(debt)
    return (Claim(invoice, part, group) for invoice, group in by_invoice.items())


def in_order(debts: list[Debt], day: date, named: str | None = None) -> Iterator[Claim]:
    """The invoice named; charges already due, oldest first; penalties; charges not yet due; what is withheld."""
    if named:
        yield from of_invoice(debts, named)
    yield from claims((debt for debt in debts if debt.due_on <= day), "charges")
    yield from claims(debts, "penalty")
    yield from claims((debt for debt in debts if debt.due_on > day), "charges")
    yield from claims(debts, "withheld")


def of_invoice(debts: list[Debt], invoice: str) -> Iterator[Claim]:
    for part in ("charges", "penalty", "withheld"):
        yield from claims((debt for debt in debts if debt.invoice == invoice), part)


def settle(amount: Decimal, queue: Iterable[Claim], earlier: Iterable[Paid] = ()) -> tuple[list[Paid], Decimal]:
    """Spends `amount` down the queue, pro rata within a claim. Returns where it and `earlier` went, and the rest."""
    paid = {(each.invoice, each.part): each for each in earlier}
    for invoice, part, debts in queue:
        if not amount:
            break
        total = sum((owing(debt, part) for debt in debts), ZERO)
        share = min(amount, total)
        amount -= share
        to: Part = "penalty" if part == "penalty" else "charges"
        spent = paid.setdefault((invoice, to), Paid(invoice, to, dict.fromkeys(RECEIVABLES, ZERO)))
        for debt in debts:
            # Each takes its share of what is left, so the last takes the odd cent.
            owed = owing(debt, part)
            portion = owed if share == total else rounded(Fraction(share) * Fraction(owed) / Fraction(total))
            share, total = share - portion, total - owed
            spent.amounts[debt.receivable] += portion
            if part == "penalty":
                debt.penalty_unpaid -= portion
            else:
                debt.unpaid -= portion
                debt.withheld -= portion if part == "withheld" else ZERO
    return list(paid.values()), amount


def _apply(ledger: Ledger, kind: str, key: str, amount: Decimal, queue: Iterable[Claim], **fields: str) -> Decimal:
    spent, left = settle(amount, queue)
    _tell_applied(ledger, kind, key, spent, **fields)
    return left


def _tell_applied(ledger: Ledger, kind: str, key: str, spent: Iterable[Paid], **fields: str | None) -> None:
    account = ledger.account
    for paid in spent:
        where = f"{paid.part}:{paid.invoice}"
        ledger.tell(
            kind, f"{where}:{key}", amount=paid.total, invoice=paid.invoice, to=paid.part, **paid.amounts, **fields
        )
        if paid.invoice in ledger.disputed:
            account.disputed_payments.setdefault(where, []).append((account.day, paid.total))


def receive(ledger: Ledger, payment: str, method: str, amount: Decimal, queue: Iterable[Claim]) -> Decimal:
    """Applies money that came in, and returns what the queue did not take."""
    left = _apply(ledger, "payment_applied", payment, amount, queue, payment=payment, method=method)
    ledger.account.paid += amount - left
    return left


def pay(ledger: Ledger, payment: Payment) -> None:
    """Each allocation goes to its own invoice. What an invoice does not take joins the rest, which goes in order."""
    account, spent, left = ledger.account, list[Paid](), payment.amount
    for allocation in payment.allocations:
        spent, untaken = settle(allocation.amount, of_invoice(account.debts, allocation.invoice), spent)
        left -= allocation.amount - untaken
    spent, left = settle(left, in_order(account.debts, account.day, payment.invoice), spent)
    fields = {"payment": payment.id, "method": payment.method, "trace": payment.trace}
    _tell_applied(ledger, "payment_applied", payment.id, spent, **fields)
    account.paid += payment.amount
    if left:
        account.credit += left
        ledger.tell("payment_applied", f"credit:{payment.id}", amount=left, to="credit", **fields)


def by_receivable(spent: Iterable[Paid]) -> dict[str, Decimal]:
    spent = list(spent)
    return {name: sum((paid.amounts[name] for paid in spent), ZERO) for name in RECEIVABLES}


def take_last_paid(account: Account, part: Part, invoice: str | None, amount: Decimal) -> list[tuple[date, Decimal]]:
    """When the last `amount` paid on an invoice came in. Those payments no longer count as its own."""
    payments, taken = account.disputed_payments.get(f"{part}:{invoice}", []), []
    while amount and payments:
        day, paid = payments.pop()
        if paid > amount:
            payments.append((day, paid - amount))
        taken.append((day, min(paid, amount)))
        amount -= min(paid, amount)
    return taken


def use_credit(ledger: Ledger, moment: str) -> None:
    account, held = ledger.account, ledger.account.holdback
    if held.credit:
        queue = claims((debt for debt in account.debts if debt.receivable == "transition"), "charges")
        source = "charge_off_credit"
        held.credit = _apply(ledger, "credit_applied", f"{source}:{moment}", held.credit, queue, source=source)
    if account.credit:
        queue = in_order(account.debts, account.day)
        account.credit = _apply(ledger, "credit_applied", moment, account.credit, queue, source="credit")
