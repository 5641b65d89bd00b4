"""The reports by name, for the command and the console."""

from riderflow.engine.tariffs import Tariffs
from riderflow.reports import status
from riderflow.reports.deadlines import DEADLINES
from riderflow.reports.month_end import JOURNAL, REVENUE
from riderflow.reports.provisional import PROVISIONAL
from riderflow.reports.receivables import AGING, EXPOSURE, FORGONE, STATEMENT, TRUSTEE
from riderflow.reports.report import Report, Request, Row, Scope, check_period
from riderflow.store.transaction import Transaction

REPORTS = (AGING, STATEMENT, EXPOSURE, TRUSTEE, DEADLINES, PROVISIONAL, FORGONE, REVENUE, JOURNAL)
BY_NAME = {report.name: report for report in REPORTS} | {alias: each for each in REPORTS for alias in each.aliases}


def scope(db: Transaction, tariffs: Tariffs, report: Report, request: Request) -> Scope:
    subjects = list(status.subjects(db, tariffs, request.as_of, request.rep, request.utility, now=request.now))
    if report.has_first_day and subjects and (request.as_of or report is STATEMENT):
        check_period(report.name, request.since, max(subject.day for subject in subjects))
    return Scope(db, tariffs, request, subjects)


def rows(db: Transaction, tariffs: Tariffs, report: Report, request: Request) -> list[Row]:
    return list(report.rows(scope(db, tariffs, report, request)))
