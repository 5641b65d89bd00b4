"""What time alone does to an account."""

from datetime import date

from riderflow.amounts import ZERO
from riderflow.dates import DAY
from riderflow.ledger import credit, invoices, status_changes
from riderflow.ledger.ledger import Ledger


def cover(ledger: Ledger) -> None:
    debts = ledger.account.debts
    spare = sum((max(debt.excused - debt.unpaid, ZERO) for debt in debts if debt.excused), ZERO)
    for debt in sorted(debts, key=lambda debt: debt.due_on) if spare else debts:
        debt.covered = ZERO
        if spare:
            debt.covered = min(spare, debt.due)
            spare -= debt.covered


def next_turn(ledger: Ledger) -> date:
    account = ledger.account
    days = [day for debt in account.debts for day in (debt.due_on + DAY, debt.default_on, debt.penalty_default_on)]
    days += [day + DAY for day in (account.security.cure_by, account.security.default_deposit_until) if day]
    return min((day for day in days if day and day > account.day), default=date.max)


def _default_reason(ledger: Ledger) -> str | None:
    day = ledger.account.day
    for debt in ledger.account.debts:
        if debt.charges_due and debt.default_on and debt.default_on <= day:
            return status_changes.why_in_default(debt, "charges")
        if debt.penalty_unpaid and debt.due and debt.penalty_default_on and debt.penalty_default_on <= day:
            return status_changes.why_in_default(debt, "penalty")
    return status_changes.why_support_defaults(ledger.account)


def open_day(ledger: Ledger) -> None:
    account = ledger.account
    credit.open_day(ledger)
    invoices.assess_penalties(ledger, account.debts)
    cover(ledger)
    status_changes.become_late(ledger, "start")
    if account.status != "default" and (reason := _default_reason(ledger)):
        status_changes.become(ledger, "default", reason, "start")
    for debt in account.debts:
        defaults = (debt.default_on == account.day and debt.charges_due) or (
            debt.penalty_default_on == account.day and debt.due
        )
        if defaults and debt.receivable == "delivery":
            credit.require_deposit(ledger, ledger.book.rep_terms("delivery", debt.billed_on))


def close_day(ledger: Ledger) -> None:
    cover(ledger)
    ledger.account.debts = [debt for debt in ledger.account.debts if debt.owed or debt.excused]
    status_changes.become_current(ledger)
