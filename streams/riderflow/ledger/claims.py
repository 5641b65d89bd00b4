"""What money can be spent on, in which order, and spending it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from operator import attrgetter
from typing import Literal, NamedTuple

from riderflow.amounts import ZERO, rounded
from riderflow.dates import DAY
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.ledger import Ledger

Part = Literal["charges", "penalty", "withheld"]
due_date = attrgetter("due_on")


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


Spent = tuple[list[Paid], Decimal]  # where money went, and what is left of it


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


def in_order(debts: Iterable[Debt], day: date) -> Iterator[Claim]:
    """Charges already due, earliest first; penalties; charges not yet due, earliest first; what is withheld.

    An invoice's receivables share a payment pro rata (4.4.7), except while one of them is due sooner than the other.
    """
    ordered = sorted([debt for debt in debts if debt.unpaid or debt.penalty_unpaid], key=due_date)
    yield from claims((debt for debt in ordered if debt.due_on < day), "charges")
    yield from claims((debt for debt in ordered if debt.due_on == day), "charges")
    yield from claims(ordered, "penalty")
    for due_on, same in groupby(ordered, due_date):
        yield from claims(same if due_on > day else (), "charges")
    yield from claims(ordered, "withheld")


def of_invoice(debts: Iterable[Debt], invoice: str, day: date) -> Iterator[Claim]:
    """All of its charges before its penalty."""
    own = sorted([debt for debt in debts if debt.invoice == invoice], key=due_date)
    for _, same in groupby(own, lambda debt: max(debt.due_on, day - DAY)):
        yield from claims(same, "charges")
    yield from claims(own, "penalty")
    yield from claims(own, "withheld")


def shares(amount: Decimal, owed: Sequence[Decimal]) -> Iterator[Decimal]:
    """Pro rata. Each takes its share of what is left, so the last takes the odd cent."""
    total = sum(owed, ZERO)
    for each in owed:
        share = (
            each
            if amount == total
            else amount
            if each == total
            else rounded(Fraction(amount) * Fraction(each) / Fraction(total))
        )
        amount, total = amount - share, total - each
        yield share


def settle(
    amount: Decimal,
    queue: Iterable[Claim],
    earlier: Iterable[Paid] = (),
    on_paid: Callable[[Debt, Part, Decimal], None] | None = None,
) -> Spent:
    """Spends `amount` down the queue, pro rata within a claim. Returns where it and `earlier` went, and the rest."""
    paid = {(each.invoice, each.part): each for each in earlier}
    for invoice, part, debts in queue if amount else ():
        owed = [owing(debt, part) for debt in debts]
        share = min(amount, sum(owed, ZERO))
        to: Part = "penalty" if part == "penalty" else "charges"
        spent = paid.setdefault((invoice, to), Paid(invoice, to, dict.fromkeys(RECEIVABLES, ZERO)))
        for debt, portion in zip(debts, shares(share, owed), strict=True):
            spent.amounts[debt.receivable] += portion
            if part == "penalty":
                debt.penalty_unpaid -= portion
            else:
                debt.unpaid -= portion
                debt.withheld -= portion if part == "withheld" else ZERO
            if on_paid:
                on_paid(debt, part, portion)
        if not (amount := amount - share):
            break
    return list(paid.values()), amount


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


def emit_applied(ledger: Ledger, kind: str, key: str, spent: Iterable[Paid], **fields: str | None) -> None:
    account = ledger.account
    for paid in spent:
        where, ledger.has_paid_off = f"{paid.part}:{paid.invoice}", True
        ledger.emit(
            kind, f"{where}:{key}", amount=paid.total, invoice=paid.invoice, to=paid.part, **paid.amounts, **fields
        )
        if paid.invoice in ledger.dated:
            account.disputed_payments.setdefault(where, []).append((account.day, paid.total))


def lower_unpaid(ledger: Ledger, invoice: str, amounts: dict[str, Decimal]) -> None:
    """Takes as much of each receivable's amount as is unpaid, off both the invoice and `amounts`."""
    lowered: dict[str, Decimal] = dict.fromkeys(RECEIVABLES, ZERO)
    for debt in (debt for debt in ledger.account.debts if debt.invoice == invoice):
        part = min(debt.unpaid, amounts[debt.receivable])
        debt.unpaid -= part
        debt.withheld = min(debt.withheld, debt.unpaid)
        lowered[debt.receivable] += part
        amounts[debt.receivable] -= part
    if amount := sum(lowered.values()):
        key = f"charges:{invoice}:correction"
        ledger.emit("credit_applied", key, amount=amount, invoice=invoice, to="charges", **lowered, source="correction")
