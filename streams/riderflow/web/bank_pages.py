"""What the bank's statements leave open, and confirming what a reconciliation proposes."""

from fastapi import APIRouter, HTTPException, Response

from riderflow.bank.lines import MONEY_IN
from riderflow.errors import Refused
from riderflow.events.codec import from_fields, parse_json
from riderflow.reconciliation import findings, reviews, statements
from riderflow.reports import status
from riderflow.store import accounts
from riderflow.web.access import Actor, Form, Operator, Visit
from riderflow.web.event_pages import preview_page
from riderflow.web.pages import go_to, render

LISTED = 200
router = APIRouter(prefix="/bank")


@router.get("")
def unclaimed(visit: Operator) -> Response:
    with visit.engine.reading() as db:
        result, refs = reviews.current(db, visit.engine.tariffs), accounts.refs(db)
        whose = findings.payers(db, visit.engine.tariffs, result)
    credits = [each for each in result.findings if each.is_unclaimed]
    others = [each for each in findings.still_open(result) if not each.is_unclaimed]
    page = {
        "rows": findings.rows(credits[:LISTED], whose, result),
        "count": len(credits),
        "others": findings.rows(others[:LISTED], whose, result),
        "other_count": len(others),
    }
    return render("bank.html", visit, refs=refs, words=findings.WORDS, **page)


@router.post("")
def act(visit: Actor, form: Form) -> Response:
    if "dismiss" in form:
        return _dismiss(visit, form["dismiss"], "confirmed" in form)
    if "line" in form:
        utility, _, rep = form.get("account", "").partition(" ")
        if not rep:
            raise Refused("choose whose payment it is")
        with visit.engine.reading() as db:
            fields = findings.claim(reviews.current(db, visit.engine.tariffs), form["line"], (utility, rep))
        return preview_page(visit, from_fields(fields), "/bank")
    if not isinstance(fields := parse_json(form.get("event", "").encode(errors="replace")), dict):
        raise HTTPException(400, "that is no event")
    if "account" in form:
        fields["utility"], _, fields["rep"] = form["account"].partition(" ")
    if not fields.get("rep"):
        raise Refused("choose whose payment it is")
    return preview_page(visit, from_fields(fields), "/bank")


def _dismiss(visit: Visit, name: str, is_confirmed: bool) -> Response:
    with visit.engine.reading() as db:
        found = reviews.current(db, visit.engine.tariffs).findings
        line = next((each.line for each in found if each.line and each.line.id == name), None)
        if line is None:
            raise Refused("that line is no longer open: it has been claimed or set aside. Nothing was changed")
        accounts_now = status.statuses(db, status.subjects(db, visit.engine.tariffs, now=True))
    if not is_confirmed:
        is_a_debit = line.kind not in MONEY_IN
        alike = [row for row in accounts_now if not is_a_debit and findings.like_what_is_owed([line], row)]
        return render("no_reps.html", visit, line=findings.shown(line), alike=alike, is_a_debit=is_a_debit)
    statements.dismiss(visit.engine, name, visit.holder.signature)
    return go_to("bank", done="dismissed")
