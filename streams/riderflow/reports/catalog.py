"""The reports by name, for the command and the console."""

from riderflow.engine.tariffs import Tariffs
from riderflow.reports import status
from riderflow.reports.deadlines import DEADLINES
from riderflow.reports.month_end import JOURNAL, REVENUE
from riderflow.reports.provisional import PROVISIONAL
from riderflow.reports.receivables import AGING, EXPOSURE, FORGONE, STATEMENT, TRUSTEE
from riderflow.reports.report import Report, Request, Row, Scope
from riderflow.store.transaction import Transaction

REPORTS = (AGING, STATEMENT, EXPOSURE, TRUSTEE, DEADLINES, PROVISIONAL, FORGONE, REVENUE, JOURNAL)
BY_NAME = {report.name: report for report in REPORTS} | {alias: each for each in REPORTS for alias in each.aliases}


def rows(db: Transaction, tariffs: Tariffs, report: Report, request: Request) -> list[Row]:
    subjects = list(status.subjects(db, tariffs, request.as_of, request.rep, request.utility))
    return list(report.rows(Scope(db, tariffs, request, subjects)))
