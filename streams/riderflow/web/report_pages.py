"""Reports and documents."""

import re
from datetime import date
from typing import Literal

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse

from riderflow.desk import corrections
from riderflow.documents import content, page
from riderflow.errors import Refused
from riderflow.events.codec import decode
from riderflow.reports import catalog, receivables, status
from riderflow.reports.report import Report
from riderflow.reports.report import Request as ReportRequest
from riderflow.web import api
from riderflow.web.access import Actor, AsOf, Form, Operator, Visit, day_of
from riderflow.web.pages import link, render

ROWS_SHOWN = 500
router = APIRouter()


def _day(text: str) -> date | None:
    return day_of(text) if text else None


def _saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


@router.get("/reports")
def report(
    request: Request,
    visit: Operator,
    as_of: AsOf,
    name: str = "aging",
    since: str = "",
    utility: str = "",
    rep: str = "",
    restated: str = "",
    format: Literal["", "csv", "json", "beancount"] = "",
) -> Response:
    found = catalog.BY_NAME.get(name)
    if found is None or format not in ("", "csv", "json", *found.exports):
        raise HTTPException(404, "there is no such report")
    names = request.app.state.settings.ledger_names
    with visit.engine.reading() as db:
        utilities = sorted({ref.utility for ref in visit.visible(db)})
        whose = rep or None, utility or None
        asked = ReportRequest(as_of, _day(since), *whose, accounts=names, restated=bool(restated), now=True)
        scope = catalog.scope(db, visit.engine.tariffs, found, asked) if utilities else None
        rows, subjects = (list(found.rows(scope)), scope.subjects) if scope else ([], [])
        late = {each.ref: receivables.after_the_lock(db, each) for each in (subjects if not restated else ())}
        dateline = status.dateline(db, subjects)
        locks = {
            name: each.locked_through for name, each in visit.engine.tariffs.recorded(db).items() if each.locked_through
        }
    saved_as = _with_period(found, asked, max((subject.day for subject in subjects), default=as_of or visit.today))
    if format in found.exports:
        return PlainTextResponse("".join(found.exports[format](rows)), headers=_saved_as(f"{saved_as}.{format}"))
    if format == "csv":
        return api.as_csv(saved_as, found.columns, rows)
    if format:
        return api.as_json(rows, headers=_saved_as(f"{saved_as}.json"))
    columns = [c for c in found.columns if c != "belongs_to" or any(row[c] for row in rows)]
    shown = {"rows": rows[:ROWS_SHOWN], "count": len(rows), "columns": columns, "totals": found.totals(rows)}
    chosen = {"since": since, "as_of": as_of, "utility": utility, "rep": rep, "restated": restated}
    choices = {"reports": catalog.REPORTS, "utilities": utilities, "locks": locks, "chosen": chosen}
    after_the_lock = {ref: receivables.after_the_lock_in_words(own) for ref, own in late.items() if own}
    return render("report.html", visit, report=found, dateline=dateline, late=after_the_lock, **choices, **shown)


def _with_period(report: Report, asked: ReportRequest, through: date) -> str:
    """A download's name."""
    period = f"{asked.since}-to-{through}" if asked.since else f"through-{through}"
    parts = report.name, asked.utility, asked.rep, period if report.has_first_day else str(through)
    return re.sub("[^A-Za-z0-9_-]", "", "-".join(filter(None, parts)))


def _document(
    request: Request, visit: Visit, utility: str, rep: str, asked: content.Request, as_of: date | None, format: str
) -> Response:
    with visit.account(rep, utility, as_of, now=True) as (db, subject):
        made = content.document(db, subject, asked, request.app.state.settings.templates)
    if format == "pdf":
        from riderflow.documents.pdf import pdf  # slow to import

        return Response(pdf(made), media_type="application/pdf", headers=_saved_as(f"{made.name}.pdf"))
    links = {f"Back to {rep}": link("reps", utility, rep, as_of=visit.query.get("as_of"))}
    if request.method != "GET":
        return HTMLResponse(page.html(made, links))
    chosen = {name: visit.query.get(name) for name in ("as_of", "since", "billed_on", "restated")}
    address = link("reps", utility, rep, "documents", asked.kind, **chosen, cure_by=asked.cure_by, format="pdf")
    return HTMLResponse(page.html(made, links | {"Download as PDF": address}, chosen))


def _today_at(visit: Visit, utility: str) -> date:
    book = visit.engine.books_in_force().get(utility)
    return visit.engine.today(book.zone) if book else visit.today


@router.get("/reps/{utility}/{rep}/documents/{document}")
def document(
    request: Request,
    visit: Operator,
    utility: str,
    rep: str,
    document: str,
    as_of: AsOf,
    since: str = "",
    billed_on: str = "",
    cure_by: str = "",
    restated: str = "",
    format: str = "",
) -> Response:
    if document not in content.KINDS:
        raise HTTPException(404, "there is no such document")
    asked = content.Request(
        document,
        _today_at(visit, utility),
        _day(since),
        _day(billed_on),
        _day(cure_by),
        restated=bool(restated),
    )
    is_a_demand = document in ("delinquency", "default")  # it is dated today, so it has today's figures
    return _document(request, visit, utility, rep, asked, None if is_a_demand else as_of, format)


@router.post("/reps/{utility}/{rep}/rebilling-notice")
def rebilling_notice(request: Request, visit: Actor, form: Form, utility: str, rep: str, format: str = "") -> Response:
    """Of the correction in the form, which is not applied."""
    event = decode(form.get("event", "").encode(errors="replace"))
    if event.utility != utility:
        raise Refused("that correction is another utility's")
    impact = corrections.offer(visit.engine, [event]).preview.impact
    rebilling = content.rebilling_in(impact.report(), utility, rep, getattr(event, "reference", None) or "")
    asked = content.Request(
        "rebilling",
        _today_at(visit, utility),
        billed_on=getattr(event, "issued_on", None),
        rebilling=rebilling,
    )
    return _document(request, visit, utility, rep, asked, asked.today, format)
