"""The board: what needs doing today, and every account by its urgency."""

from datetime import date
from decimal import Decimal

from fastapi import APIRouter, Response

from riderflow.accounting import movements
from riderflow.amounts import ZERO
from riderflow.desk.outlook import overview
from riderflow.reconciliation import findings, reviews
from riderflow.reports import feeds, holds, provisional, status, work_lists
from riderflow.store.transaction import Transaction
from riderflow.web import api, charts
from riderflow.web.access import AsOf, Visit, Visitor
from riderflow.web.pages import render

ACCOUNTS_SHOWN, TASKS_SHOWN = 40, 8
router = APIRouter()
_TODAY = {"unpriced": "Reads of today lack a factor for", "provisional": "Reads of today are billed provisionally for"}
_AHEAD = {
    "factor_known": "Check the tariff, then confirm or enter the factors. After {} nothing is known of",
    "provisional": "After {} the oldest provisional lines can no longer be raised, for",
    "unpriced": "After {} the oldest unpriced reads can no longer be billed, for",
}


def _of_books(visit: Visit, db: Transaction, chosen: str, as_of: date | None) -> list[tuple[str, str, list[str]]]:
    """What the books need: each utility, what to say, and of which riders."""
    found: dict[tuple[str, str], list[str]] = {}
    for name, utility in visit.engine.tariffs.recorded(db).items():
        if chosen in ("", name):
            day = as_of or visit.engine.today(utility.book.zone)
            said = [(_TODAY[state], rider) for rider, state in provisional.lacking(db, utility, day).items()]
            said += [(_AHEAD[d.kind].format(d.last_day), d.rider) for d in provisional.deadlines(db, utility, day)]
            for words, rider in said:
                found.setdefault((name, words), []).append(rider)
    return [(name, words, riders) for (name, words), riders in found.items()]


@router.get("/")
def board(visit: Visitor, as_of: AsOf, utility: str = "", rep: str = "", all: str = "") -> Response:
    with visit.engine.reading() as db:
        utilities = sorted({ref.utility for ref in visit.visible(db)})
        everyone = status.subjects(db, visit.engine.tariffs, as_of, visit.holder.rep, now=True) if utilities else ()
        subjects = [subject for subject in everyone if utility in ("", subject.ref.utility)]
        rows, dateline = [overview(db, subject) for subject in subjects], status.dateline(db, subjects)
        cash = reviews.current(db, visit.engine.tariffs) if visit.is_operator else None
        work = findings.work_counts(db, cash) if cash else {}
        books = _of_books(visit, db, utility, as_of) if visit.is_operator else []
        held = holds.now(db) if visit.is_operator else {}
        credits = findings.unclaimed(cash) if cash else []
        payments = work_lists.rejected_payments(db) if visit.is_operator else []
    for row in rows:
        row["rejected_payments"] = work_lists.of_account(payments, row)
        row["unclaimed"] = findings.like_what_is_owed(credits, row)
    rows = [row for row in rows if rep.casefold() in f"{row['rep']} {row['name'] or ''}".casefold()]
    rows.sort(key=lambda row: (row["urgency"], -Decimal(row["overdue"])))
    page = {
        "rows": rows,
        "credits": credits,
        "returns": findings.unbooked_returns(cash) if cash else [],
        "held": held,
        "dateline": dateline,
        "rejected_payments": len(payments),
        "riders_to_check": len({(name, rider) for name, _, riders in books for rider in riders}),
        "shown": len(rows) if all else ACCOUNTS_SHOWN,
        "tasks": sorted((row for row in rows if row["advice"]), key=lambda row: -Decimal(row["overdue"])),
        "tasks_shown": len(rows) if all else TASKS_SHOWN,
        "totals": {name: sum((Decimal(row[name]) for row in rows), ZERO) for name in ("balance", "overdue")},
        "bars": charts.bars({name: sum((row["ages"][name] for row in rows), ZERO) for name in movements.AGES}),
    }
    chosen = {"as_of": as_of, "utility": utility, "rep": rep}
    return render("board.html", visit, work=work, books=books, utilities=utilities, chosen=chosen, **page)


@router.get("/changes")
def changes(visit: Visitor) -> Response:
    """Changes whenever a page that this visitor can see might have."""
    with visit.engine.reading() as db:
        return api.as_json(feeds.version(db, visit.holder.rep))
