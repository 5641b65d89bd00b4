"""The books' histories, quotes, and entering, previewing and applying a correction."""

from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response

from riderflow.desk import corrections, quotes
from riderflow.desk.corrections import Offer
from riderflow.engine.core import own
from riderflow.errors import Refused
from riderflow.events.codec import decode, encode
from riderflow.events.facts import Voided
from riderflow.rating.selection import Options
from riderflow.reports import rates
from riderflow.store import replays as stored
from riderflow.store.transaction import Transaction
from riderflow.tariff import changes
from riderflow.tariff.book import only_or_default
from riderflow.tariff.schedule import Schedule, TariffEvent, issued_on
from riderflow.web import charts, forms
from riderflow.web.access import Actor, Form, Operator, Visit, Visitor
from riderflow.web.pages import go_to, render

router = APIRouter()


def _schedule(visit: Visit, db: Transaction, utility: str) -> Schedule:
    if utility not in visit.engine.tariffs.names(db):
        raise HTTPException(404, "there is no such book")
    return visit.engine.tariffs.utility(db, utility).schedule


def chosen_schedule(visit: Visit, utility: str) -> tuple[Schedule, list[str]]:
    """By default a book that bills here, and of several the default one."""
    with visit.engine.reading() as db:
        names, recorded = list(visit.engine.tariffs.names(db)), visit.engine.tariffs.recorded(db)
        if not utility:
            own = [name for name in names if name in recorded] or names
            usual = only_or_default([_schedule(visit, db, name).book for name in own])
            utility = usual.utility if usual else own[0]
        return _schedule(visit, db, utility), names


@router.get("/rates")
def books(visit: Visitor, utility: str = "") -> Response:
    schedule, names = chosen_schedule(visit, utility)
    today, riders = visit.engine.today(schedule.book.zone), []
    states = rates.states(schedule, today)
    for row in rates.coverage(schedule):
        column = next(iter(schedule.book.riders[row["rider"]].columns), None)
        chart = column and charts.steps(schedule.timelines[row["rider"], column], today)
        now = column and schedule.find(schedule.book.riders[row["rider"]], column, today)
        riders.append({**row, "column": column, "chart": chart, "state": states[row["rider"]], "now": now})
    return render(
        "rates.html",
        visit,
        book=schedule.book,
        riders=riders,
        names=names,
        today=today,
        confirmable=corrections.confirmable(schedule),
    )


@router.get("/quote")
def quote(request: Request, visit: Visitor, utility: str = "") -> Response:
    (schedule, names), given = chosen_schedule(visit, utility), dict(request.query_params)
    book, problem, priced = schedule.book, "", None
    fixed = ("utility", "premise", "rep", "replaces", "billed_on", "estimated", "past_limit")
    fields = list(forms.fields("meter_read", fixed, book))
    if "kwh" in given:
        try:
            priced = quotes.quote(schedule, forms.values(fields, given), Options(with_base="with_base" in given))
        except Refused as why:
            problem = str(why)
    else:
        period = quotes.period(visit.engine.today(book.zone))
        given |= {name: str(day) for name, day in period.items()} | {"with_base": "on"}
    page = {"book": book, "names": names, "fields": fields, "given": given, "problem": problem, "priced": priced}
    return render("quote.html", visit, 400 if problem else 200, lines=priced and quotes.sourced_lines(priced), **page)


def _rider_page(visit: Visit, utility: str, name: str, column: str = "", status: int = 200, **values: Any) -> Response:
    with visit.engine.reading() as db:
        schedule = _schedule(visit, db, utility)
    rider, today = schedule.book.rider(name), visit.engine.today(schedule.book.zone)
    column = column if column in rider.columns else next(iter(rider.columns), "")
    cells = schedule.timelines.get((name, column), [])
    page = {"book": schedule.book, "rider": rider, "column": column, "cells": cells[::-1], "today": today}
    page |= {"changes": schedule.events_of(name)[::-1] if visit.is_operator else [], "describe": changes.described}
    return render(
        "rider.html", visit, status, chart=charts.steps(cells, today), **{**page, "form": {}, "problem": "", **values}
    )


@router.get("/rates/{utility}/{rider}")
def rider_page(visit: Visitor, utility: str, rider: str, column: str = "") -> Response:
    return _rider_page(visit, utility, rider, column)


@router.post("/rates/{utility}/{rider}/preview")
def preview(visit: Actor, form: Form, utility: str, rider: str) -> Response:
    fields = {
        "utility": utility,
        "rider": rider,
        "effective": form.get("effective", ""),
        "factors": {name[7:]: value for name, value in form.items() if name.startswith("factor.") and value},
        "withdrawn": form.get("action") == "withdraw",
        "ends": form.get("action") == "end",
        **{name: form.get(name) or None for name in ("issued_on", "known_through", "reference", "past_limit")},
        "entered_by": visit.holder.signature,
    }
    try:
        change = corrections.build_change(visit.engine, fields)
        verb = "withdraw " if change.withdrawn else "end " if change.ends else ""
        return preview_page(visit, change, f"{verb}{change.rider} from {change.effective}")
    except Refused as why:
        return _rider_page(visit, utility, rider, status=400, form=form, problem=str(why))


def preview_page(visit: Visit, change: TariffEvent, title: str, again: Offer | None = None) -> Response:
    """`again` is a new offer, in place of one that was confirmed after the store had changed."""
    found, no_effect = again or corrections.offer(visit.engine, [change])
    page = {"title": title, "issued_on": issued_on(change), "factors": getattr(change, "factors", {})}
    page |= {"change": change, "event": encode(change).decode(), "no_effect": no_effect, "again": bool(again)}
    return render("preview.html", visit, 409 if again else 200, preview=found, impact=found.impact.report(), **page)


@router.post("/rates/confirm")
def confirm(visit: Actor, form: Form) -> Response:
    if not (riders := [name.removeprefix("rider.") for name in form if name.startswith("rider.")]):
        raise Refused("tick the riders that you checked")
    made = corrections.confirmation(
        visit.engine, form.get("utility", ""), form.get("through", ""), riders, form.get("note") or None
    )
    return preview_page(visit, made, changes.described(made))


@router.post("/rates/undo")
def undo(visit: Actor, form: Form) -> Response:
    void, subject = corrections.undoing(
        visit.engine, form.get("id", ""), None, form.get("past_limit") or None, form.get("utility")
    )
    return preview_page(visit, void, f"undo {subject.id}: {changes.described(subject)}")


@router.post("/rates/apply")
def apply(visit: Actor, form: Form) -> Response:
    change = decode(form.get("event", "").encode(errors="replace"))
    if not isinstance(change, TariffEvent) or getattr(change, "rep", None):
        raise Refused("that is not a rate change")
    with visit.engine.reading() as db:
        schedule = visit.engine.tariffs.utility(db, change.utility).schedule
    is_new = not schedule.has(change.id)  # a second click changes nothing
    if is_new and form.get("seen") and (again := corrections.offer_if_changed(visit.engine, [change], form["seen"])):
        title = changes.described(schedule.subject_of(change))
        return preview_page(visit, change, f"undo {title}" if isinstance(change, Voided) else title, again)
    outcome = visit.engine.post(own([change.model_copy(update={"entered_by": visit.holder.signature})], "console"))
    if outcome.rejections:
        raise Refused(outcome.rejections[0]["reason"])
    return go_to("replays", applied=1)


@router.get("/replays")
def replays(visit: Operator, applied: str = "") -> Response:
    with visit.engine.reading() as db:
        return render("replays.html", visit, replays=stored.latest(db, 50), applied=bool(applied))
