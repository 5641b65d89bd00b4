"""Changing an account's status, and saying why."""

from datetime import date

from riderflow.dates import DAY
from riderflow.events.fields import Status
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.ledger import Ledger


def become(ledger: Ledger, status: Status, reason: str, moment: str) -> None:
    account = ledger.account
    account.status = status
    account.default_since = account.day if status == "default" else None
    if status == "current":
        account.remedy, account.remedy_failed = None, False
    ledger.emit("status_changed", f"{moment}:{status}", status=status, reason=reason)


def why_in_default(debt: Debt, part: str) -> str:
    if part == "charges" and debt.default_on:
        return f"charges of {debt.invoice} were unpaid when the grace period ended on {debt.default_on - DAY}"
    return f"the penalty on {debt.invoice} was unpaid at the end of {(debt.penalty_default_on or date.max) - DAY}"


def why_support_defaults(account: Account) -> str | None:
    cure_by = account.security.cure_by
    return f"the credit requirements were not met by {cure_by}" if cure_by and cure_by < account.day else None


def become_late(ledger: Ledger, moment: str) -> None:
    account = ledger.account
    for debt in account.debts if account.status == "current" else ():
        if debt.due_on < account.day and debt.due:
            become(ledger, "late", f"{debt.invoice} was unpaid when it fell due on {debt.due_on}", moment)
            return


def become_current(ledger: Ledger) -> None:
    account = ledger.account
    if account.status == "current":
        return
    day = min(account.day, ledger.judged_through)
    for debt in account.debts:
        if debt.due_on < day and debt.due:
            return
    if credit.standing(account, ledger.book.credit) != "short":
        become(ledger, "current", "nothing is past due, and no credit requirement is unmet", "end")
