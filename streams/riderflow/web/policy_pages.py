"""A utility's billing policy, and changing it."""

from typing import Any

from fastapi import APIRouter, Response

from riderflow.desk import corrections
from riderflow.errors import Refused
from riderflow.reports import rates
from riderflow.tariff import changes, policy
from riderflow.web.access import Actor, Form, Operator, Visit
from riderflow.web.pages import render, with_typed
from riderflow.web.rate_pages import chosen_schedule, preview_page

router = APIRouter()
_VALUES = {"True": True, "False": False, "book": "book"}


def _page(visit: Visit, utility: str, form: dict[str, str], problem: str = "") -> Response:
    schedule, names = chosen_schedule(visit, utility)
    page = {"book": schedule.book, "names": names, "today": visit.engine.today(schedule.book.zone)}
    with visit.engine.reading() as db:
        page["entered_by"] = rates.entered_by(db, schedule)
    page |= {"rows": rates.policies(schedule), "changes": schedule.policy.events[::-1], "describe": changes.described}
    return render("policy.html", visit, 400 if problem else 200, words=policy.WORDS, form=form, problem=problem, **page)


@router.get("/policy")
def show(visit: Operator, utility: str = "") -> Response:
    return _page(visit, utility, visit.typed_over({}))


@router.post("/policy")
def preview(visit: Actor, form: Form) -> Response:
    fields: dict[str, Any] = {name: _VALUES.get(form.get(name, "")) for name in policy.WORDS}
    fields |= {name: form.get(name) or None for name in ("effective", "issued_on", "past_limit", "note")}
    try:
        made = corrections.build_policy(
            visit.engine, form.get("utility"), fields | {"entered_by": visit.holder.signature}
        )
        return preview_page(visit, made, changes.described(made), with_typed("/policy", form))
    except Refused as why:
        return _page(visit, form.get("utility", ""), form, str(why))
