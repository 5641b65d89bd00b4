"""The reports by name, for the command line and the console."""

from datetime import date
from typing import Any, NamedTuple

from riderflow.engine.read import month_end, reports, status
from riderflow.engine.read.month_end import LedgerAccounts
from riderflow.engine.tariffs import Tariffs
from riderflow.store.transaction import Transaction

TITLES = {
    "aging": "Aging",
    "statement": "Statement",
    "exposure": "Exposure",
    "trustee": "Trustee",
    "deadlines": "Deadlines",
    "forgone": "Forgone",
    "revenue": "Revenue",
    "journal": "Journal",
}
ALIASES = {"ageing": "aging"}
COLUMNS = reports.COLUMNS | month_end.COLUMNS


class Request(NamedTuple):
    as_of: date | None = None
    since: date | None = None
    rep: str | None = None
    utility: str | None = None
    days: int = 14
    accounts: LedgerAccounts | None = None
    restated: bool = False  # locked periods are shown with hindsight


def rows(db: Transaction, tariffs: Tariffs, name: str, request: Request) -> list[dict[str, Any]]:
    chosen, since = status.subjects(db, tariffs, request.as_of, request.rep, request.utility), request.since or date.min
    if name == "deadlines":
        return reports.deadlines(db, chosen, request.days)
    if name == "revenue":
        return month_end.revenue(db, chosen, since, whole_utilities=request.rep is None)
    if name == "journal":
        return list(month_end.journal(db, chosen, since, request.accounts or LedgerAccounts(), request.restated))
    if name in ("aging", "exposure"):
        return list(reports.aging(db, chosen, request.restated) if name == "aging" else reports.exposure(db, chosen))
    if name == "forgone":
        return list(reports.forgone(db, chosen, since))
    return list((reports.statement if name == "statement" else reports.trustee)(db, chosen, since, request.restated))
