"""Recording a payment, and working rejected events."""

import re

from fastapi import APIRouter, Response

from riderflow.engine.core import own
from riderflow.engine.read import work_lists
from riderflow.errors import Refused
from riderflow.events.codec import validated
from riderflow.events.facts import Payment, date_of
from riderflow.store import rejected as stored
from riderflow.web.access import Actor, Form, Operator, Visit
from riderflow.web.api import After
from riderflow.web.pages import go_to, render

REJECTIONS_PER_PAGE = 50
_GROUPED = re.compile(r"[0-9]{1,3}(,[0-9]{3})+(\.[0-9]*)?")
router = APIRouter()


@router.post("/reps/{utility}/{rep}/payments")
def record_payment(visit: Actor, form: Form, utility: str, rep: str) -> Response:
    with visit.account(rep, utility) as (_, subject):
        amount = form.get("amount", "").removeprefix("$")
    fields = {
        "type": "payment",
        "id": f"console-{form.get('nonce', '')}",  # of the form, so that sending it twice records it once
        "utility": utility,
        "rep": rep,
        "amount": amount.replace(",", "") if _GROUPED.fullmatch(amount) else amount,
        **{name: form[name] for name in ("method", "received_on", "cleared_on", "invoice") if form.get(name)},
        "entered_by": visit.holder.signature,
    }
    payment = validated(Payment, fields)
    if payment.counts_on is None:
        raise Refused("a check counts only once it clears. Record it then, with that date")
    if outcome := visit.engine.process(own([payment], "console")).rejections:
        raise Refused(outcome[0]["reason"])
    return go_to("reps", utility, rep, paid=1, as_of=date_of(payment) > subject.day and date_of(payment))


def _rejected_page(visit: Visit, after: int = 0, said: str = "") -> Response:
    with visit.engine.reading() as db:
        rows, count = work_lists.rejections(db, False, after, REJECTIONS_PER_PAGE + 1), stored.open_count(db)
    shown = rows[:REJECTIONS_PER_PAGE]
    following = shown[-1]["pos"] if len(rows) > len(shown) else None
    return render("rejected.html", visit, rows=shown, count=count, following=following, said=said)


@router.get("/rejected")
def rejected(visit: Operator, after: After = 0) -> Response:
    return _rejected_page(visit, after)


@router.post("/rejected")
def work_rejection(visit: Actor, form: Form) -> Response:
    if form.get("action") == "dismiss":
        visit.engine.dismiss(form.get("id", ""), visit.holder.signature)
        return _rejected_page(visit, said="Dismissed. It stays in the store.")
    again = visit.engine.retry(form.get("id", ""), visit.holder.signature).rejections
    return _rejected_page(visit, said=f"Still rejected: {again[0]['reason']}" if again else "Accepted.")
