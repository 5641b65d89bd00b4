"""The work lists: rejected input, suspect and held reads, and events that wait."""

from fastapi import APIRouter, Response

from riderflow.desk import dead_letters
from riderflow.reconciliation import findings, reviews
from riderflow.reports import work_lists
from riderflow.web.access import Actor, Form, Operator, Visit
from riderflow.web.api import After
from riderflow.web.pages import render

ROWS_PER_PAGE = 50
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
    shown = rows[:ROWS_PER_PAGE]
    following = shown[-1]["pos"] if len(rows) > len(shown) else None
    return render("work.html", visit, name=name, rows=shown, counts=counts, following=following, said=said)


@router.get("/rejected")
def rejected(visit: Operator, after: After = 0) -> Response:
    return _page(visit, "rejected", after)


@router.post("/rejected")
def work_rejection(visit: Actor, form: Form) -> Response:
    if form.get("action") == "dismiss":
        dead_letters.dismiss(visit.engine, form.get("id", ""), visit.holder.signature)
        return _page(visit, "rejected", said="Dismissed. It stays in the store.")
    again = dead_letters.retry(visit.engine, form.get("id", ""), visit.holder.signature).rejections
    return _page(visit, "rejected", said=f"Still rejected: {again[0]['reason']}" if again else "Accepted.")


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
    return _page(visit, "waiting", said="Dismissed. It stays in the store, among the dismissed rejections.")
