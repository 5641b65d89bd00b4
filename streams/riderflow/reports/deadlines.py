"""The report of the deadlines to come."""

from collections.abc import Iterable
from datetime import timedelta

from riderflow.accounting.accounts import account_on
from riderflow.amounts import money
from riderflow.reports import provisional, status
from riderflow.reports.report import Amount, Report, Row, Scope
from riderflow.reports.status import Subject
from riderflow.store.transaction import Transaction


def of_accounts(db: Transaction, chosen: Iterable[Subject], days: int) -> list[Row]:
    rows = [
        DEADLINES.row(*subject.ref[1:], last, (last - subject.judged_on).days, kind, about, money(amount))
        for subject in chosen
        for last, kind, about, amount in status.deadlines(db, subject, account_on(db, *subject), days)
        if last <= subject.day + timedelta(days)
    ]
    return sorted(rows, key=lambda row: row["last_day"])


def _deadlines(scope: Scope) -> list[Row]:
    """Those of the accounts and, unless one REP was asked for, those of the books."""
    rows = of_accounts(scope.db, scope.subjects, scope.request.days)
    if not scope.request.rep:
        rows += [
            DEADLINES.row(utility.name, "", last, (last - day).days, *about)
            for utility, day in scope.utilities()
            for last, *about in provisional.deadlines(scope.db, utility, day, scope.request.days)
        ]
    return sorted(rows, key=lambda row: row["last_day"])


DEADLINES = Report(
    "deadlines",
    ["utility", "rep", "last_day", "days_left", "kind", "subject", Amount("amount")],
    _deadlines,
    has_first_day=False,
)
