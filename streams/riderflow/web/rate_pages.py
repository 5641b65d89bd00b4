"""The books' histories, quotes, and entering, previewing and applying a correction."""

from collections.abc import Mapping
from datetime import date

from fastapi import APIRouter, HTTPException, Request, Response

from riderflow.desk import corrections, quotes, results
from riderflow.desk.corrections import Offer
from riderflow.errors import Refused
from riderflow.events.billing import BillingPolicy, RateChange
from riderflow.events.codec import amended, decode, encode
from riderflow.events.facts import Voided
from riderflow.rating.selection import Options
from riderflow.reports import rates
from riderflow.store import replays as stored
from riderflow.store.transaction import Transaction
from riderflow.tariff import changes
from riderflow.tariff.book import only_or_default
from riderflow.tariff.schedule import Schedule, TariffEvent, Undoable, issued_on
from riderflow.web import charts, forms
from riderflow.web.access import Actor, AsOf, Form, Operator, Visit, Visitor
from riderflow.web.pages import go_to, link, local, render, with_typed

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
def books(visit: Visitor, as_of: AsOf, utility: str = "") -> Response:
    schedule, names = chosen_schedule(visit, utility)
    today, riders = as_of or visit.engine.today(schedule.book.zone), []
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
        dateline=[f"The factors in force on {today}."],
        form=visit.typed_over({}),
        confirmable=corrections.confirmable(schedule),
    )


@router.get("/quote")
def quote(request: Request, visit: Visitor, utility: str = "") -> Response:
    (schedule, names), given = chosen_schedule(visit, utility), dict(request.query_params)
    book, problem, priced, note = schedule.book, "", None, None
    fixed = ("utility", "premise", "rep", "replaces", "billed_on", "estimated", "past_limit")
    fields = list(forms.fields("meter_read", fixed, book))
    if "kwh" in given:
        try:
            read = forms.values(fields, given)
            priced = quotes.quote(schedule, read, Options(with_base="with_base" in given))
            note = quotes.power_factor_note(schedule, read)
        except Refused as why:
            problem = str(why)
    else:
        period = quotes.period(visit.engine.today(book.zone))
        given |= {name: str(day) for name, day in period.items()} | {"with_base": "on"}
    page = {"book": book, "names": names, "fields": fields, "given": given, "problem": problem, "priced": priced}
    page |= {"lines": priced and quotes.sourced_lines(priced), "note": note}
    return render("quote.html", visit, 400 if problem else 200, **page)


def _rider_page(
    visit: Visit,
    utility: str,
    name: str,
    form: Mapping[str, str],
    problem: str = "",
    column: str = "",
    as_of: date | None = None,
) -> Response:
    with visit.engine.reading() as db:
        schedule = _schedule(visit, db, utility)
        by = rates.entered_by(db, schedule) if visit.is_operator else {}
    rider, today = schedule.book.rider(name), visit.engine.today(schedule.book.zone)
    column, day = column if column in rider.columns else next(iter(rider.columns), ""), as_of or today
    cells = schedule.timelines.get((name, column), [])
    page = {
        "book": schedule.book,
        "rider": rider,
        "column": column,
        "cells": [(cell, rates.confirmed(schedule, name, cell, by)) for cell in reversed(cells)],
        "in_force": schedule.find(rider, column, day) if column else None,
        "dateline": [f"The factor in force on {day}, and its history."],
        "changes": schedule.events_of(name)[::-1] if visit.is_operator else [],
        "describe": changes.described,
        "entered_by": by,
        "chart": charts.steps(cells, day),
    }
    return render("rider.html", visit, 400 if problem else 200, today=today, form=form, problem=problem, **page)


@router.get("/rates/{utility}/{rider}")
def rider_page(visit: Visitor, utility: str, rider: str, as_of: AsOf, column: str = "") -> Response:
    return _rider_page(visit, utility, rider, visit.typed_over({}), "", column, as_of)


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
        back = with_typed(link("rates", utility, rider), form)
        return preview_page(visit, change, f"{verb}{change.rider} from {change.effective}", back)
    except Refused as why:
        return _rider_page(visit, utility, rider, form, str(why))


def preview_page(visit: Visit, change: TariffEvent, title: str, back: str, again: Offer | None = None) -> Response:
    """`back` is where it can be changed. `again` is a new offer, in place of one that is outdated."""
    found, no_effect = again or corrections.offer(visit.engine, [change])
    page = {"title": title, "back": back, "issued_on": issued_on(change), "factors": getattr(change, "factors", {})}
    page |= {"change": change, "event": encode(change).decode(), "no_effect": no_effect, "again": bool(again)}
    return render("preview.html", visit, 409 if again else 200, preview=found, impact=found.impact.report(), **page)


@router.post("/rates/confirm")
def confirm(visit: Actor, form: Form) -> Response:
    if not (riders := [name.removeprefix("rider.") for name in form if name.startswith("rider.")]):
        raise Refused("tick the riders that you checked")
    made = corrections.confirmation(
        visit.engine, form.get("utility", ""), form.get("through", ""), riders, form.get("note") or None
    )
    return preview_page(visit, made, changes.described(made), with_typed("/rates", form))


@router.post("/rates/undo")
def undo(visit: Actor, form: Form) -> Response:
    void, subject = corrections.undoing(
        visit.engine, form.get("id", ""), None, form.get("past_limit") or None, form.get("utility")
    )
    return preview_page(visit, void, f"undo {changes.described(subject)}", with_typed(_page_of(subject), form))


def _title(schedule: Schedule, event: TariffEvent) -> str:
    words = changes.described(schedule.subject_of(event))
    return f"undo {words}" if isinstance(event, Voided) else words


def _page_of(event: Undoable) -> str:
    if isinstance(event, BillingPolicy):
        return link("policy", utility=event.utility)
    return link("rates", event.utility, event.rider if isinstance(event, RateChange) else event.riders[0])


@router.post("/rates/apply")
def apply(visit: Actor, form: Form, back: str = "") -> Response:
    change = decode(form.get("event", "").encode(errors="replace"))
    if not isinstance(change, TariffEvent) or getattr(change, "rep", None):
        raise Refused("that is not a rate change")
    with visit.engine.reading() as db:
        schedule = visit.engine.tariffs.utility(db, change.utility).schedule
    is_new = not schedule.has(change.id)  # a second click changes nothing
    if is_new and form.get("seen") and (again := corrections.offer_if_changed(visit.engine, [change], form["seen"])):
        return preview_page(visit, change, _title(schedule, change), local(back), again)
    by = visit.holder.signature
    return go_to("replays", done=results.apply(visit.engine, amended(change, entered_by=by), by))


@router.get("/replays")
def replays(visit: Operator) -> Response:
    with visit.engine.reading() as db:
        latest, recorded = stored.latest(db, 50), visit.engine.tariffs.recorded(db)
    causes = {
        (name, event.id): _title(each.schedule, event)
        for name, each in recorded.items()
        for event in each.schedule.log
        if any(replay.cause == event.id for replay in latest)
    }
    return render("replays.html", visit, replays=latest, causes=causes)
