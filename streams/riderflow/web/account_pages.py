"""From a REP, or a premise, down to one charge."""

from datetime import date
from typing import Annotated

from fastapi import APIRouter, Query, Response

from riderflow.dates import DAY
from riderflow.desk.outlook import overview
from riderflow.errors import printable
from riderflow.events.facts import invoice_id
from riderflow.reports import explain, feeds, history, receivables, search, status
from riderflow.reports.invoices import invoices_of
from riderflow.store import accounts as stored
from riderflow.store import outbox
from riderflow.web import api, charts, forms
from riderflow.web.access import AsOf, Visitor, day_of
from riderflow.web.api import After
from riderflow.web.pages import go_to, render

INVOICES_PER_PAGE = 25
CHARGES_PER_PAGE = 50
LATEST_EVENTS, EVENTS_PER_PAGE = 8, 50
router = APIRouter()


@router.get("/reps/{utility}/{rep}")
def rep_page(visit: Visitor, utility: str, rep: str, as_of: AsOf, before: str = "") -> Response:
    with visit.account(rep, utility, as_of, now=True) as (db, subject):
        end = min(day_of(before), subject.day + DAY) if before else subject.day + DAY
        days = stored.invoice_days(db, subject.ref.account, end, INVOICES_PER_PAGE + 1)
        shown = days[:INVOICES_PER_PAGE]
        invoices = [row for row in invoices_of(db, subject, shown[-1])[::-1] if row["billed_on"] < end] if shown else []
        late = receivables.after_the_lock(db, subject)
        return render(
            "rep.html",
            visit,
            account=overview(db, subject),
            invoices=[
                row | {"timeline": charts.timeline(row, subject.day)}
                for row in history.of_invoices(db, subject, invoices)
            ],
            older=shown[-1] if len(days) > len(shown) else None,
            flags=history.flags(db, subject),
            events=history.events(db, subject, 0, LATEST_EVENTS),
            after_the_lock=late and receivables.after_the_lock_in_words(late),
            dateline=status.dateline(db, [subject]),
            kinds=forms.ACCOUNT_EVENTS,
        )


@router.get("/reps/{utility}/{rep}/events")
def events_page(
    visit: Visitor, utility: str, rep: str, as_of: AsOf, page: Annotated[int, Query(ge=1, le=10**6)] = 1
) -> Response:
    with visit.account(rep, utility, as_of, now=True) as (db, subject):
        found = history.events(db, subject, (page - 1) * EVENTS_PER_PAGE, EVENTS_PER_PAGE + 1)
        dateline = status.dateline(db, [subject])
    paging = {"page": page, "has_older": len(found) > EVENTS_PER_PAGE}
    return render("events.html", visit, ref=subject.ref, events=found[:EVENTS_PER_PAGE], dateline=dateline, **paging)


@router.get("/reps/{utility}/{rep}/invoices/{billed_on}")
def invoice_page(
    visit: Visitor, utility: str, rep: str, billed_on: str, as_of: AsOf, after: After = 0, format: str = ""
) -> Response:
    with visit.account(rep, utility, as_of, now=True) as (db, subject):
        name = invoice_id(utility, rep, day := day_of(billed_on))
        found = explain.explain(db, visit.engine.tariffs, name, [subject.ref], as_of=as_of, now=True)
        if format == "csv":
            lines = api.invoice_lines(visit, subject.ref, day)
            lines.headers["Content-Disposition"] = f'attachment; filename="invoice-{utility}-{rep}-{day}.csv"'
            return lines
        charges = feeds.as_published(outbox.invoice_page(db, subject.ref.account, day, after, CHARGES_PER_PAGE + 1))
        dateline = status.dateline(db, [subject])
    shown = charges[:CHARGES_PER_PAGE]
    paging = {"after": after, "following": shown[-1]["seq"] if len(charges) > len(shown) else None}
    line = charts.timeline(found, found["as_of"])
    return render("invoice.html", visit, invoice=found, timeline=line, charges=shown, dateline=dateline, **paging)


@router.get("/explain")
def explanation(visit: Visitor, id: str, as_of: AsOf, utility: str | None = None, rep: str | None = None) -> Response:
    tariffs = visit.engine.tariffs
    with visit.engine.reading() as db:
        found = explain.explain(db, tariffs, id, visit.visible(db), visit.is_operator, utility, rep, as_of, now=True)
        whose = found.get("charge", found)
        dateline = status.dateline(db, status.subjects(db, tariffs, as_of, whose["rep"], whose["utility"], now=True))
    if found["about"] == "invoice":
        return go_to("reps", found["utility"], found["rep"], "invoices", found["billed_on"], as_of=as_of)
    if found["about"] == "event":
        return render("event.html", visit, found=found, shown=forms.shown(found["event"]), dateline=dateline)
    return render("charge.html", visit, found=found, charge=found["charge"], dateline=dateline)


@router.get("/search")
def find(visit: Visitor, as_of: AsOf, premise: str = "") -> Response:
    """The premise with exactly this id, or else all that has it in its id."""
    text = printable(premise.strip().removeprefix("'"))
    with visit.engine.reading() as db:
        visible = visit.visible(db)
        charges, reads = feeds.premise_charges(db, text, visible), search.at_premise(db, text, visible)
        if charges or any(reads):
            charges = [each for each in charges if date.fromisoformat(each["billed_on"]) <= (as_of or date.max)]
            dateline = [f"At the end of {as_of}."] if as_of else []
            return render("premise.html", visit, premise=text, charges=charges, reads=reads, dateline=dateline)
        found = search.matches(db, text, visible if text else [])
    if (
        len(found.premises) == 1
        and not (found.accounts or found.invoices or found.events)
        and found.premises[0] != text
    ):
        return go_to("search", premise=found.premises[0], as_of=as_of)
    return render("search.html", visit, text=text, found=found, listed=search.LISTED)
