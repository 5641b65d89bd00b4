"""Cash at the bank that nobody has claimed, and confirming what a reconciliation proposes."""

from fastapi import APIRouter, HTTPException, Response

from riderflow.engine import reconciling
from riderflow.engine.read import status
from riderflow.errors import Refused
from riderflow.events.codec import from_fields, parse_json
from riderflow.store import accounts
from riderflow.web.access import Actor, Form, Operator
from riderflow.web.event_pages import preview_of_made
from riderflow.web.pages import go_to, render

LISTED = 200
router = APIRouter(prefix="/bank")


@router.get("")
def unclaimed(visit: Operator) -> Response:
    with visit.engine.reading() as db:
        lines, refs = reconciling.unclaimed(db), accounts.refs(db)
        summaries = status.statuses(db, status.subjects(db, visit.engine.tariffs)) if lines else []
    rows = [
        reconciling.shown(line)
        | {"finding": "no_payment", "proposed": reconciling.payment_for(line)}
        | {name: (reconciling.payer_of(line, summaries) or {}).get(name) for name in ("utility", "rep")}
        for line in lines[:LISTED]
    ]
    return render("bank.html", visit, rows=rows, count=len(lines), refs=refs, words=reconciling.WORDS)


@router.post("")
def act(visit: Actor, form: Form) -> Response:
    if "dismiss" in form:
        reconciling.dismiss(visit.engine, form["dismiss"], visit.holder.signature)
        return go_to("bank")
    if not isinstance(fields := parse_json(form.get("event", "").encode(errors="replace")), dict):
        raise HTTPException(400, "that is no event")
    if "account" in form:
        fields["utility"], _, fields["rep"] = form["account"].partition(" ")
    if not fields.get("rep"):
        raise Refused("choose whose payment it is")
    return preview_of_made(visit, from_fields(fields), "/bank")
