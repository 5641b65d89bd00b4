"""The deadlines that lead to a penalty or a default, and the utility's own."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from riderflow.amounts import ZERO
from riderflow.dates import DAY
from riderflow.ledger import credit, disputes
from riderflow.ledger.account import Account
from riderflow.ledger.invoices import delinquent
from riderflow.tariff.book import Book

DeadlineKind = Literal[
    "penalty",
    "late",
    "default",
    "credit_default",
    "return_excess",
    "release_deposit",
    "dispute",
    "dispute_answer",
    "true_up",
]


class Deadline(NamedTuple):
    """`kind` follows unless `amount` has moved by the end of `last_day`."""

    last_day: date
    kind: DeadlineKind
    subject: str
    amount: Decimal


def deadlines(account: Account, book: Book) -> list[Deadline]:
    """Those that fall on the account's day or later, soonest first. The servicer's own stay until met."""
    sums: dict[tuple[date, DeadlineKind, str], Decimal] = {}
    for last_day, kind, subject, amount in _each_deadline(account, book):
        if last_day >= account.day or kind in ("return_excess", "release_deposit"):
            sums[last_day, kind, subject] = sums.get((last_day, kind, subject), ZERO) + amount
    return sorted(Deadline(*key, amount) for key, amount in sums.items())


def _each_deadline(account: Account, book: Book) -> Iterator[Deadline]:
    shelter = sorted((day, amount) for day, amount in account.unallocated_on_penalties.items() if day > account.day)
    for debt in account.debts:
        if debt.due_on < account.day and (debt.penalty_default_on or date.min) <= account.day:
            continue  # all of its days have passed
        if due := debt.charges_due:
            penalized = debt.penalty_rate and debt.due_on >= account.day and delinquent(account, debt, book)
            yield Deadline(debt.due_on, "penalty" if penalized else "late", debt.invoice, due)
        if due and debt.default_on:  # what it lacks may have paid a penalty, and then it has that penalty's time
            later = [day for at, (day, _) in enumerate(shelter) if sum(each for _, each in shelter[at:]) >= due]
            yield Deadline(max([debt.default_on, *later]) - DAY, "default", debt.invoice, due)
        if debt.penalty_unpaid and debt.due and debt.penalty_default_on:
            yield Deadline(debt.penalty_default_on - DAY, "default", debt.invoice, debt.due)
    if (terms := book.credit) is None:
        return
    security = account.security
    if security.cure_by:
        yield Deadline(security.cure_by, "credit_default", "credit support", credit.shortfall(account, terms))
    if security.return_by:
        yield Deadline(security.return_by, "return_excess", "cash deposit", credit.excess(account, terms))
    if security.release_by:
        yield Deadline(security.release_by, "release_deposit", "cash deposit", credit.cash(security))
    for name, dispute in account.disputes.items():
        if dispute.answer_by:
            yield Deadline(dispute.answer_by, "dispute_answer", name, dispute.amount)
        if not dispute.complaint_on:
            yield Deadline(disputes.window_ends(dispute, terms), "dispute", name, dispute.amount)
