"""The work lists: rejected input, suspect and held reads, and events that wait."""

from fastapi import APIRouter, Response

from riderflow.desk import dead_letters, results
from riderflow.errors import Refused
from riderflow.events.codec import decode
from riderflow.reconciliation import findings, reviews
from riderflow.reports import work_lists
from riderflow.web import event_pages, mending
from riderflow.web.access import Actor, Form, Operator, Visit
from riderflow.web.api import After
from riderflow.web.pages import go_to, render, with_typed

ROWS_PER_PAGE = 50
TICKED = "ticked."  # then a rejection's id
router = APIRouter()


def _page(visit: Visit, name: str, after: int = 0, said: str = "") -> Response:
    with visit.engine.reading() as db:
        if name == "rejected":
            rows = work_lists.rejections(db, False, after, ROWS_PER_PAGE + 1)
        else:
            rows = (work_lists.suspect_reads if name == "suspect" else work_lists.waiting_events)(
                db, after, ROWS_PER_PAGE + 1
            )
        counts = findings.work_counts(db, reviews.current(db, visit.engine.tariffs))
        last = work_lists.last_rejection(db)
    shown = rows[:ROWS_PER_PAGE]
    following = shown[-1]["pos"] if len(rows) > len(shown) else None
    return render("work.html", visit, name=name, rows=shown, counts=counts, following=following, said=said, last=last)


@router.get("/rejected")
def rejected(visit: Operator, after: After = 0) -> Response:
    return _page(visit, "rejected", after)


@router.post("/rejected")
def work_rejections(visit: Actor, form: Form) -> Response:
    if name := form.get("retry"):
        return _retry(visit, name, form.get("seen"))
    if through := form.get("dismiss_through", ""):
        with visit.engine.reading() as db:
            rows = work_lists.rejections(db)
        rows = [row for row in rows if not row["lost"] and through.isdecimal() and row["pos"] <= int(through[:18])]
        if "confirmed" not in form:
            return render("dismiss_all.html", visit, groups=work_lists.by_origin(rows), through=through)
        names = [row["id"] for row in rows]
    elif name := form.get("dismiss"):
        names = [name]
    elif not (names := [key.removeprefix(TICKED) for key in form if key.startswith(TICKED)]):
        raise Refused("nothing was dismissed: tick the rows first")
    dead_letters.dismiss(visit.engine, names, visit.holder.signature)
    return go_to("rejected", done="dismissed")


def _retry(visit: Visit, name: str, seen: str | None) -> Response:
    """Without the `seen` of its preview, or if that is outdated, it is only previewed."""
    kept, found = dead_letters.preview_retry(visit.engine, name, seen or "")
    if found.outcome.rejections:
        return _page(visit, "rejected", said=f"Still rejected: {found.outcome.rejections[0]['reason']}")
    event = decode(kept.input)
    if seen and (found.seen == seen or found.outcome.duplicates):
        outcome = dead_letters.retry(visit.engine, name, visit.holder.signature)
        if outcome.rejections:
            raise Refused(outcome.rejections[0]["reason"])
        return go_to("rejected", done=results.of_event(visit.engine, event, outcome))
    if seen:
        _, found = dead_letters.preview_retry(visit.engine, name)
    return event_pages.confirmation(visit, event, found, "/rejected", {"retry": name}, "/rejected", again=bool(seen))


@router.get("/rejected/mend")
def mend_form(visit: Actor, rejection: str) -> Response:
    found = mending.of(visit, rejection, visit.query)
    if found.form is None:
        return render("mend_kind.html", visit, mending=found, kinds=mending.KINDS)
    return event_pages.form_page(visit, found.form, visit.typed_over(found.form.defaults), mending=found)


@router.post("/rejected/mend")
def mend_preview(visit: Actor, form: Form, rejection: str, kind_of_event: str = "") -> Response:
    found = mending.of(visit, rejection, form | {"kind_of_event": kind_of_event})
    if found.form is None:
        raise Refused("choose which kind of event it is")
    try:
        event = mending.event(found.form, form)
        return event_pages.preview_page(visit, event, with_typed(found.form.address, form), found.form, rejection)
    except Refused as why:
        return event_pages.form_page(visit, found.form, form, str(why), mending=found)


@router.get("/suspect")
def suspect(visit: Operator, after: After = 0) -> Response:
    return _page(visit, "suspect", after)


@router.get("/repeats")
def repeats(visit: Operator) -> Response:
    with visit.engine.reading() as db:
        cash = reviews.current(db, visit.engine.tariffs)
        rows, counts = findings.likely_repeats(cash), findings.work_counts(db, cash)
    return render("work.html", visit, name="repeats", rows=rows[:ROWS_PER_PAGE], counts=counts, following=None, said="")


@router.get("/waiting")
def waiting(visit: Operator, after: After = 0) -> Response:
    return _page(visit, "waiting", after)


@router.post("/waiting")
def stop_waiting(visit: Actor, form: Form) -> Response:
    dead_letters.stop_waiting(
        visit.engine, form.get("id", ""), visit.holder.signature, form.get("utility"), form.get("rep")
    )
    return go_to("waiting", done="dismissed")
