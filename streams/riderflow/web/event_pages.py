"""Entering an event: its form, what it would change, and its confirmation."""

import secrets
from collections.abc import Mapping
from typing import Any

from fastapi import APIRouter, Response

from riderflow.desk import dead_letters, previews, results
from riderflow.desk.results import Result
from riderflow.engine.core import Engine, own
from riderflow.errors import Refused
from riderflow.events.billing import PeriodClosed, ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming, amended, decode, encode, json_fields, validated
from riderflow.events.facts import Payment
from riderflow.events.ids import reps_of
from riderflow.events.reads import MeterRead
from riderflow.reconciliation import findings
from riderflow.web import event_forms, forms
from riderflow.web.access import Actor, Form, Visit
from riderflow.web.event_forms import EventForm
from riderflow.web.pages import go_to, link, local, render, with_typed
from riderflow.web.wording import label

router = APIRouter()


def form_page(visit: Visit, entry: EventForm, given: Mapping[str, Any], problem: str = "", **more: Any) -> Response:
    page = {"entry": entry, "about": forms.about(entry.kind), "given": given, "problem": problem, "mending": None}
    nonce = given.get("nonce") or secrets.token_hex(8)
    return render("form.html", visit, 400 if problem else 200, nonce=nonce, **page | more)


def _open(visit: Visit, entry: EventForm) -> Response:
    return form_page(visit, entry, visit.typed_over(entry.defaults))


def _preview(visit: Visit, entry: EventForm, form: dict[str, str]) -> Response:
    try:
        given = forms.values(entry.fields, form) | entry.fixed
        event = forms.event(entry.kind, given, form.get("nonce", ""), visit.holder.signature)
        return preview_page(visit, event, with_typed(entry.address, form), entry)
    except Refused as why:
        return form_page(visit, entry, form, str(why))


def _previewed(engine: Engine, event: Incoming, seen: str = "") -> previews.Preview:
    reps = [(event.utility, rep) for rep in reps_of(event)]
    return previews.of_messages(engine, own([event], "this form"), reps, seen)


def preview_page(
    visit: Visit, event: Incoming, back: str, entry: EventForm | None = None, mends: str = "", again: bool = False
) -> Response:
    """`back` is where it can be changed. `mends` is a rejection. With `again`, an earlier preview is outdated."""
    found = _previewed(_engine(visit, mends), event)
    if found.outcome.rejections:
        raise Refused(found.outcome.rejections[0]["reason"])
    hidden = {"event": encode(event).decode(), "mends": mends}
    return confirmation(visit, event, found, link("confirm", back=back), hidden, back, entry, again)


def confirmation(
    visit: Visit,
    event: Incoming,
    found: previews.Preview,
    action: str,
    hidden: Mapping[str, str],
    back: str,
    entry: EventForm | None = None,
    again: bool = False,
) -> Response:
    page = {
        "title": entry.title if entry else label(event.type),
        "subject": entry.subject if entry else "",
        "shown": forms.shown(json_fields(event), entry.picks if entry else {}),
        "uncleared": isinstance(event, Payment) and event.counts_on is None,
        "closes_nothing": results.closes_nothing(visit.engine, event),
        "with_deadlines": event.type not in ("day_closed", "period_closed"),
        "hidden": {**hidden, "seen": found.seen},
        "links": {"action": action, "back": back, "cancel": entry.back if entry else "/"},
    }
    status = 409 if again else 200
    return render("confirm.html", visit, status, again=again, preview=found, impact=found.impact.report(), **page)


def _engine(visit: Visit, mends: str) -> Engine:
    return dead_letters.as_first_sent(visit.engine, mends) if mends else visit.engine


@router.get("/reps/{utility}/{rep}/enter/{kind}")
def account_form(visit: Actor, utility: str, rep: str, kind: str) -> Response:
    return _open(visit, event_forms.of_account(visit, utility, rep, kind))


@router.post("/reps/{utility}/{rep}/enter/{kind}")
def account_preview(visit: Actor, form: Form, utility: str, rep: str, kind: str) -> Response:
    return _preview(visit, event_forms.of_account(visit, utility, rep, kind), form)


@router.get("/reads/{action}")
def read_form(visit: Actor, action: str, id: str, utility: str = "") -> Response:
    return _open(visit, event_forms.of_read(visit, action, id, utility))


@router.post("/reads/{action}")
def read_preview(visit: Actor, form: Form, action: str, id: str, utility: str = "") -> Response:
    return _preview(visit, event_forms.of_read(visit, action, id, utility), form)


@router.get("/enter/{what}")
def utility_form(visit: Actor, what: str) -> Response:
    return _open(visit, event_forms.of_utility(visit, what))


@router.post("/enter/{what}")
def utility_preview(visit: Actor, form: Form, what: str) -> Response:
    return _preview(visit, event_forms.of_utility(visit, what), form)


@router.post("/confirm")
def confirm(visit: Actor, form: Form, back: str = "") -> Response:
    event, by = decode(form.get("event", "").encode(errors="replace")), visit.holder.signature
    engine = _engine(visit, mends := form.get("mends", ""))
    if not mends:  # a mended event stays its sender's. The journal notes who sent it again
        event = amended(event, entered_by=by)
    if isinstance(event, Payment):
        with engine.reading() as db:
            findings.check_claim(db, engine.tariffs, event)
    is_a_lock = isinstance(event, PeriodClosed)  # its preview also rests on bank statements, which are not journaled
    if (seen := form.get("seen")) and (is_a_lock or not previews.is_unchanged(engine, seen)):
        now = _previewed(engine, event, seen)
        if now.seen != seen and not now.outcome.duplicates:  # a second click changes nothing
            return preview_page(visit, event, local(back), mends=mends, again=True)
    result = dead_letters.mend(engine, mends, event, by) if mends else results.apply(engine, event, by)
    return go_to("rejected", done=result) if mends else _page_after(event, result)


def _page_after(event: Incoming, result: Result) -> Response:
    if result == "waiting":
        return go_to("waiting", done=result)
    if isinstance(event, MeterRead | ReadCancelled | ReadReleased):
        return go_to("search", premise=event.premise, done=result)
    if rep := getattr(event, "rep", None):
        return go_to("reps", event.utility, rep, done=result)
    return go_to(utility=event.utility, done=result)


@router.post("/reps/{utility}/{rep}/payments")
def record_payment(visit: Actor, form: Form, utility: str, rep: str) -> Response:
    """At once, with no preview."""
    with visit.account(rep, utility):
        given = forms.values(list(forms.fields("payment", ["utility", "rep"])), form)
    named = {"type": "payment", "id": f"console-{form.get('nonce', '')}", "utility": utility, "rep": rep}
    payment = validated(Payment, {**given, **named, "entered_by": visit.holder.signature})
    if payment.counts_on is None:
        raise Refused("a check counts only once it clears. Record it then, with that date")
    return _page_after(payment, results.apply(visit.engine, payment, visit.holder.signature))
