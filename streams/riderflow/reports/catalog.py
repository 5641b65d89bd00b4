"""The reports by name, for the command line and the console."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any, NamedTuple

from riderflow.deciding.utility import Utility
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import Refused
from riderflow.reports import month_end, provisional, reports, status
from riderflow.reports.month_end import LedgerAccounts
from riderflow.store.transaction import Transaction

TITLES = {
    "aging": "Aging",
    "statement": "Statement",
    "exposure": "Exposure",
    "trustee": "Trustee",
    "deadlines": "Deadlines",
    "provisional": "Provisional",
    "forgone": "Forgone",
    "revenue": "Revenue",
    "journal": "Journal",
}
ALIASES = {"ageing": "aging"}
COLUMNS = reports.COLUMNS | month_end.COLUMNS | {"provisional": provisional.COLUMNS}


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
    if name == "provisional":
        if request.rep:
            raise Refused("this report is by utility and rider, and not by REP")
        return [row for utility, day in _utilities(db, tariffs, chosen) for row in provisional.report(db, utility, day)]
    if name == "deadlines":
        return _deadlines(db, tariffs, list(chosen), request)
    if name == "revenue":
        return month_end.revenue(db, chosen, since, whole_utilities=request.rep is None)
    if name == "journal":
        return list(month_end.journal(db, chosen, since, request.accounts or LedgerAccounts(), request.restated))
    if name in ("aging", "exposure"):
        return list(reports.aging(db, chosen, request.restated) if name == "aging" else reports.exposure(db, chosen))
    if name == "forgone":
        return list(reports.forgone(db, chosen, since))
    return list((reports.statement if name == "statement" else reports.trustee)(db, chosen, since, request.restated))


def _utilities(db: Transaction, tariffs: Tariffs, chosen: Iterable[status.Subject]) -> list[tuple[Utility, date]]:
    days = {subject.ref.utility: subject.day for subject in chosen}
    return [(tariffs.utility(db, name), day) for name, day in days.items()]


def _deadlines(
    db: Transaction, tariffs: Tariffs, chosen: Sequence[status.Subject], request: Request
) -> list[dict[str, Any]]:
    """Those of the accounts and, unless one REP was asked for, those of the books."""
    rows = reports.deadlines(db, chosen, request.days)
    for utility, day in () if request.rep else _utilities(db, tariffs, chosen):
        rows += [
            dict(zip(COLUMNS["deadlines"], (utility.name, "", last, (last - day).days, *about), strict=True))
            for last, *about in provisional.deadlines(db, utility, day, request.days)
        ]
    return sorted(rows, key=lambda row: row["last_day"])
