"""Entering an event: its form, what it would change, and its confirmation."""

import secrets
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

from fastapi import APIRouter, HTTPException, Request, Response

from riderflow.accounting import accounts
from riderflow.dates import DAY
from riderflow.desk import previews
from riderflow.engine.core import own
from riderflow.errors import Refused
from riderflow.events.billing import (
    DayClosed,
    PeriodClosed,
    ReadCancelled,
    ReadReleased,
    ServiceCharge,
)
from riderflow.events.codec import Incoming, amended, decode, encode, json_fields, validated
from riderflow.events.facts import SCALES, UNRATED, Payment, date_of
from riderflow.events.ids import reps_of
from riderflow.events.reads import MeterRead
from riderflow.reconciliation import findings
from riderflow.reports import explain, status
from riderflow.store import account_facts
from riderflow.store import accounts as stored
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Undoable
from riderflow.web import forms
from riderflow.web.access import Actor, Form, Visit
from riderflow.web.pages import go_to, link, render

SUGGESTED_DAYS = 400
_OF_A_READ = {"replace": "meter_read", "cancel": "read_cancelled", "release": "read_released"}
router = APIRouter()


class _EventForm(NamedTuple):
    """A form for one kind of event."""

    kind: str
    title: str
    subject: str
    back: str
    fixed: dict[str, Any]
    defaults: dict[str, Any]
    suggestions: Mapping[str, Mapping[str, str]] = {}  # by field: values, with what each is
    book: Book | None = None

    @property
    def fields(self) -> list[forms.Field]:
        return list(forms.fields(self.kind, self.fixed, self.book))


def first_open_day(visit: Visit, subject: status.Subject) -> date:
    with visit.engine.reading() as db:
        closed = visit.engine.tariffs.utility(db, subject.ref.utility).closed_through
    return min(closed + DAY if closed else date.max, visit.engine.today(subject.book.zone))


def _of_account(visit: Visit, utility: str, rep: str, kind: str) -> _EventForm:
    if kind not in forms.ACCOUNT_EVENTS:
        raise HTTPException(404, "there is no such kind of account event")
    with visit.account(rep, utility) as (db, subject):
        account = accounts.account_on(db, *subject)
        summary = status.described(db, subject, account)
        facts = account_facts.facts_of_days(db, subject.ref.account, subject.day - DAY * SUGGESTED_DAYS, date.max)[
            ::-1
        ][:200]
        others = [ref.rep for ref in stored.refs(db, utility=utility) if ref.rep != rep]
    events = {
        fact.id: f"{forms.label(fact.type)}, {date_of(fact)} {getattr(fact, 'amount', '') or ''}" for fact in facts
    }
    suggestions: dict[str, dict[str, str]] = {
        "invoice": {
            row["invoice"]: f"{row['unpaid']} unpaid, {row['penalty_unpaid']} penalty"
            for row in summary["invoices"]
            if row["invoice"].startswith(f"{utility}:")
        },
        "event": events,
        "payment": {fact.id: events[fact.id] for fact in facts if isinstance(fact, Payment)},
        "dispute": {row["dispute"]: f"{row['amount']}, {row['opened_on']}" for row in summary["disputes"]},
        "provider": {holding.provider: holding.kind for holding in account.security.holdings if holding.provider},
        "from_rep": dict.fromkeys(others, ""),
        "rating": dict.fromkeys([*SCALES["sp"], *SCALES["moodys"], *UNRATED], ""),
    }
    defaults = {"received_on" if kind == "payment" else "date": first_open_day(visit, subject)}
    fixed, back = {"utility": utility, "rep": rep}, link("reps", utility, rep)
    return _EventForm(kind, forms.label(kind), f"{rep} at {utility}", back, fixed, defaults, suggestions)


def _of_read(visit: Visit, action: str, name: str, utility: str) -> _EventForm:
    with visit.engine.reading() as db:
        refs = [ref for ref in visit.visible(db) if utility in ("", ref.utility)]
        read = explain.find_read(db, name, refs) if "\0" not in name else None
        if read is None or read.role == "service" or action not in _OF_A_READ:
            raise HTTPException(404, "there is no such read, or no such thing to do with one")
        subject = next(status.subjects(db, visit.engine.tariffs, None, read.account.rep, read.account.utility))
    day, premise = max(first_open_day(visit, subject), read.usage.period_end), read.usage.premise
    fixed: dict[str, Any] = {"utility": read.account.utility, "premise": premise}
    if action == "replace":
        fixed["replaces"] = name
        defaults = json_fields(read.event) | {"billed_on": day, "past_limit": None}
    else:
        fixed["read"], defaults = name, {"issued_on": day}
    about, back = f"read {name} of premise {premise}", link("search", premise=premise)
    return _EventForm(
        _OF_A_READ[action], f"{action.capitalize()} a read", about, back, fixed, defaults, {}, subject.book
    )


def _of_utility(visit: Visit, what: str) -> _EventForm:
    with visit.engine.reading() as db:
        names, recorded = visit.engine.tariffs.names(db), visit.engine.tariffs.recorded(db)
    if what == "register":
        defaults = {"date": min(visit.engine.today(book.zone) for book in visit.engine.books_in_force().values())}
        return _EventForm(
            "rep_registered", "Register a REP", "", "/", {}, defaults, {"utility": dict.fromkeys(names, "")}
        )
    if what == "lock":
        locked = {name: f"locked through {each.locked_through or 'no day'}" for name, each in recorded.items()}
        return _EventForm("period_closed", "Close and lock a period", "", "/reports", {}, {}, {"utility": locked})
    if what != "close":
        raise HTTPException(404, "there is no such form")
    closed = {name: f"closed through {each.closed_through or 'no day'}" for name, each in recorded.items()}
    return _EventForm("day_closed", "Close days", "", "/reports", {}, {}, {"utility": closed})


def _form(visit: Visit, entry: _EventForm, given: Mapping[str, Any], problem: str = "") -> Response:
    page = {"entry": entry, "about": forms.about(entry.kind), "given": given, "problem": problem}
    return render("form.html", visit, 400 if problem else 200, nonce=given.get("nonce") or secrets.token_hex(8), **page)


def _open(request: Request, visit: Visit, entry: _EventForm) -> Response:
    return _form(visit, entry, entry.defaults | {k: v for k, v in request.query_params.items() if k != "nonce"})


def _day_of(event: Incoming) -> date | None:
    """On which it bears on an account."""
    if isinstance(event, MeterRead):
        return event.asks_for
    if isinstance(event, ReadCancelled | ReadReleased):
        return event.issued_on
    if isinstance(event, DayClosed | PeriodClosed | Undoable):
        return None
    return event.date if isinstance(event, ServiceCharge) else date_of(event)


def _preview(visit: Visit, entry: _EventForm, form: dict[str, str]) -> Response:
    if form.pop("edit", ""):
        return _form(visit, entry, form)
    try:
        given = forms.values(entry.fields, form) | entry.fixed
        event = forms.event(entry.kind, given, form.get("nonce", ""), visit.holder.signature)
        return _confirmation(visit, entry, event, given, form)
    except Refused as why:
        return _form(visit, entry, form, str(why))


def preview_of_made(visit: Visit, event: Incoming, back: str, again: bool = False) -> Response:
    """For an event that has no form: one that riderflow proposed or, `again`, one whose preview is outdated."""
    entry = _EventForm(event.type, forms.label(event.type), getattr(event, "rep", ""), back, {"type": event.type}, {})
    return _confirmation(visit, entry, event, json_fields(event), {}, again)


def _previewed(visit: Visit, event: Incoming, seen: str = "") -> previews.Preview:
    reps = [(event.utility, rep) for rep in reps_of(event)]
    return previews.of_messages(visit.engine, own([event], "this form"), reps, seen)


def _confirmation(
    visit: Visit,
    entry: _EventForm,
    event: Incoming,
    given: Mapping[str, Any],
    form: dict[str, str],
    again: bool = False,
) -> Response:
    found = _previewed(visit, event)
    if found.outcome.rejections:
        raise Refused(found.outcome.rejections[0]["reason"])
    uncleared = isinstance(event, Payment) and event.counts_on is None
    shown = {name: value for name, value in given.items() if value and name not in entry.fixed}
    page = {"entry": entry, "form": form, "shown": shown, "event": encode(event).decode(), "uncleared": uncleared}
    return render(
        "confirm.html", visit, 409 if again else 200, again=again, preview=found, impact=found.impact.report(), **page
    )


@router.get("/reps/{utility}/{rep}/enter/{kind}")
def account_form(request: Request, visit: Actor, utility: str, rep: str, kind: str) -> Response:
    return _open(request, visit, _of_account(visit, utility, rep, kind))


@router.post("/reps/{utility}/{rep}/enter/{kind}")
def account_preview(visit: Actor, form: Form, utility: str, rep: str, kind: str) -> Response:
    return _preview(visit, _of_account(visit, utility, rep, kind), form)


@router.get("/reads/{action}")
def read_form(request: Request, visit: Actor, action: str, id: str, utility: str = "") -> Response:
    return _open(request, visit, _of_read(visit, action, id, utility))


@router.post("/reads/{action}")
def read_preview(visit: Actor, form: Form, action: str, id: str, utility: str = "") -> Response:
    return _preview(visit, _of_read(visit, action, id, utility), form)


@router.get("/enter/{what}")
def utility_form(request: Request, visit: Actor, what: str) -> Response:
    return _open(request, visit, _of_utility(visit, what))


@router.post("/enter/{what}")
def utility_preview(visit: Actor, form: Form, what: str) -> Response:
    return _preview(visit, _of_utility(visit, what), form)


@router.post("/confirm")
def confirm(visit: Actor, form: Form) -> Response:
    event = decode(form.get("event", "").encode(errors="replace"))
    event = amended(event, entered_by=visit.holder.signature)
    if isinstance(event, Payment):
        with visit.engine.reading() as db:
            findings.check_claim(db, visit.engine.tariffs, event)
    if (seen := form.get("seen")) and not previews.is_unchanged(visit.engine, seen):
        now = _previewed(visit, event, seen)
        if now.seen != seen and not now.outcome.duplicates:  # a second click changes nothing
            return preview_of_made(visit, event, "/", again=True)
    if rejections := visit.engine.post(own([event], "console"), visit.holder.signature).rejections:
        raise Refused(rejections[0]["reason"])
    if isinstance(event, MeterRead | ReadCancelled | ReadReleased):
        return go_to("search", premise=event.premise, done=1)
    if not (rep := getattr(event, "rep", None)):
        return go_to(utility=event.utility)
    with visit.account(rep, event.utility) as (_, subject):
        day = _day_of(event)
        return go_to("reps", event.utility, rep, done=1, as_of=day and day > subject.day and day)


@router.post("/reps/{utility}/{rep}/payments")
def record_payment(visit: Actor, form: Form, utility: str, rep: str) -> Response:
    """At once, with no preview."""
    with visit.account(rep, utility) as (_, subject):
        given = forms.values(list(forms.fields("payment", ["utility", "rep"])), form)
    named = {"type": "payment", "id": f"console-{form.get('nonce', '')}", "utility": utility, "rep": rep}
    payment = validated(Payment, {**given, **named, "entered_by": visit.holder.signature})
    if payment.counts_on is None:
        raise Refused("a check counts only once it clears. Record it then, with that date")
    if rejections := visit.engine.post(own([payment], "console")).rejections:
        raise Refused(rejections[0]["reason"])
    return go_to("reps", utility, rep, done=1, as_of=date_of(payment) > subject.day and date_of(payment))
