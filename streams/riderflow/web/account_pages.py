"""From a REP, or a premise, down to one charge."""

from fastapi import APIRouter, Response

from riderflow.dates import DAY
from riderflow.desk.outlook import overview
from riderflow.events.facts import date_of, invoice_id
from riderflow.reports import explain, feeds
from riderflow.reports.invoices import invoices_of
from riderflow.store import account_facts, outbox
from riderflow.store import accounts as stored
from riderflow.web import api, charts, forms
from riderflow.web.access import AsOf, Visitor, day_of
from riderflow.web.api import After
from riderflow.web.pages import go_to, render

INVOICES_PER_PAGE = 25
CHARGES_PER_PAGE = 50
FACTS_SHOWN, FACT_DAYS = 8, 92
router = APIRouter()


@router.get("/reps/{utility}/{rep}")
def rep_page(visit: Visitor, utility: str, rep: str, as_of: AsOf, before: str = "", done: str = "") -> Response:
    with visit.account(rep, utility, as_of) as (db, subject):
        end = min(day_of(before), subject.day + DAY) if before else subject.day + DAY
        days = stored.invoice_days(db, subject.ref.account, end, INVOICES_PER_PAGE + 1)
        shown = days[:INVOICES_PER_PAGE]
        invoices = [row for row in invoices_of(db, subject, shown[-1])[::-1] if row["billed_on"] < end] if shown else []
        account = overview(db, subject)
        facts = account_facts.facts_of_days(db, subject.ref.account, subject.day - DAY * FACT_DAYS, subject.day)
        flags = feeds.flags(db, subject.ref, subject.day)
    return render(
        "rep.html",
        visit,
        account=account,
        invoices=[{**row, "timeline": charts.timeline(row, subject.day)} for row in invoices],
        older=shown[-1] if len(days) > len(shown) else None,
        flags=flags,
        facts=[(date_of(fact), fact) for fact in facts[::-1] if fact.rep == rep][:FACTS_SHOWN],
        as_of=as_of,
        done=bool(done),
        events=forms.ACCOUNT_EVENTS,
    )


@router.get("/reps/{utility}/{rep}/invoices/{billed_on}")
def invoice_page(
    visit: Visitor, utility: str, rep: str, billed_on: str, after: After = 0, format: str = ""
) -> Response:
    with visit.account(rep, utility) as (db, subject):
        day = day_of(billed_on)
        found = explain.explain(db, visit.engine.tariffs, invoice_id(utility, rep, day), [subject.ref])
        if format == "csv":
            return api.invoice_lines(visit, subject.ref, day)
        charges = feeds.as_published(outbox.invoice_page(db, subject.ref.account, day, after, CHARGES_PER_PAGE + 1))
    shown = charges[:CHARGES_PER_PAGE]
    following = shown[-1]["seq"] if len(charges) > len(shown) else None
    line = charts.timeline(found, found["as_of"])
    return render("invoice.html", visit, invoice=found, timeline=line, charges=shown, after=after, following=following)


@router.get("/explain")
def explanation(visit: Visitor, id: str, utility: str | None = None, rep: str | None = None) -> Response:
    with visit.engine.reading() as db:
        found = explain.explain(db, visit.engine.tariffs, id, visit.visible(db), visit.is_operator, utility, rep)
    if found["about"] == "invoice":
        return go_to("reps", found["utility"], found["rep"], "invoices", found["billed_on"])
    if found["about"] == "event":
        return render("event.html", visit, found=found)
    return render("charge.html", visit, found=found, charge=found["charge"])


@router.get("/search")
def search(visit: Visitor, premise: str = "", done: str = "") -> Response:
    premise = premise.strip().removeprefix("'")
    with visit.engine.reading() as db:
        visible = visit.visible(db)
        charges, reads = (
            find(db, premise.replace("\0", ""), visible) for find in (feeds.premise_charges, feeds.premise_reads)
        )
    return render("search.html", visit, premise=premise, charges=charges, reads=reads, done=bool(done))
