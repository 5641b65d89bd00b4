"""Current, late or in default (2.D.2 to 2.D.4; 4.4.6 and 4.6), and the deadlines that lead there."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from riderflow.amounts import ZERO
from riderflow.dates import DAY
from riderflow.events.fields import Status
from riderflow.ledger import credit, disputes
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.posting import Ledger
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


def _default_reason(account: Account) -> str | None:
    day = account.day
    for debt in account.debts:
        if debt.charges_due and debt.default_on and debt.default_on <= day:
            return f"charges of {debt.invoice} were unpaid when the grace period ended on {debt.default_on - DAY}"
        if debt.penalty_unpaid and debt.due and debt.penalty_default_on and debt.penalty_default_on <= day:
            return f"the penalty on {debt.invoice} was unpaid at the end of {debt.penalty_default_on - DAY}"
    if (cure_by := account.security.cure_by) and cure_by < day:
        return f"the credit requirements were not met by {cure_by}"
    return None


def _become(ledger: Ledger, status: Status, reason: str, moment: str) -> None:
    account = ledger.account
    account.status = status
    account.default_since = account.day if status == "default" else None
    if status == "current":
        account.remedy, account.remedy_failed = None, False
    ledger.tell("status_changed", f"{moment}:{status}", status=status, reason=reason)


def open_day(ledger: Ledger) -> None:
    """Deadlines fall before the day's money counts, so no state is skipped."""
    account = ledger.account
    if account.status == "current":
        late = next((debt for debt in account.debts if debt.due_on < account.day and debt.due), None)
        if late:
            _become(ledger, "late", f"{late.invoice} was unpaid when it fell due on {late.due_on}", "start")
    if account.status != "default" and (reason := _default_reason(account)):
        _become(ledger, "default", reason, "start")
    for debt in account.debts:
        defaults = (debt.default_on == account.day and debt.charges_due) or (
            debt.penalty_default_on == account.day and debt.due
        )
        if defaults and debt.receivable == "delivery":
            credit.require_deposit(ledger, ledger.book.rep_terms("delivery", debt.billed_on))


def close_day(ledger: Ledger) -> None:
    account = ledger.account
    account.debts = [debt for debt in account.debts if debt.owed or debt.excused]
    if account.status == "current" or account.overdue:
        return
    if credit.standing(account, ledger.book.credit) != "short":
        _become(ledger, "current", "nothing is past due, and no credit requirement is unmet", "end")


def next_turn(account: Account) -> date:
    """The next day on which time alone can change the account."""
    days = [day for debt in account.debts for day in (debt.due_on + DAY, debt.default_on, debt.penalty_default_on)]
    days += [day + DAY for day in (account.security.cure_by, account.security.default_deposit_until) if day]
    return min((day for day in days if day and day > account.day), default=date.max)


def deadlines(account: Account, book: Book) -> list[Deadline]:
    """Those that fall on the account's day or later, soonest first. The servicer's own stay until met."""
    sums: dict[tuple[date, DeadlineKind, str], Decimal] = {}
    for last_day, kind, subject, amount in _each_deadline(account, book):
        if last_day >= account.day or kind in ("return_excess", "release_deposit"):
            sums[last_day, kind, subject] = sums.get((last_day, kind, subject), ZERO) + amount
    return sorted(Deadline(*key, amount) for key, amount in sums.items())


def _each_deadline(account: Account, book: Book) -> Iterator[Deadline]:
    for debt in account.debts:
        if due := debt.charges_due:
            yield Deadline(debt.due_on, "penalty" if debt.penalty_rate else "late", debt.invoice, due)
        if due and debt.default_on:
            yield Deadline(debt.default_on - DAY, "default", debt.invoice, due)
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


def delinquencies(account: Account, book: Book) -> list[Debt]:
    """The debts for which the terms call for a written notice: past due, and not yet in default (4.4.6)."""
    late = (debt for debt in account.debts if debt.due_on < account.day and debt.charges_due)
    return [
        debt
        for debt in late
        if debt.default_on
        and account.day < debt.default_on
        and book.rep_terms(debt.receivable, debt.billed_on).delinquency_notice
    ]
