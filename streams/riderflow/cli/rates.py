"""rates show, check and calendar: looking at the books."""

from datetime import date
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option, Typer

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.engine.core import Engine
from riderflow.errors import Refused, unknown
from riderflow.files import cells, published_totals
from riderflow.files.books import load_books
from riderflow.files.sources import opened
from riderflow.reports import rates as views
from riderflow.tariff import checks, totals
from riderflow.tariff.book import only_or_default
from riderflow.tariff.schedule import Schedule

app = Typer(help="Look at the books, check them, and change them.", no_args_is_help=True)


def schedules(engine: Engine, utility: str | None = None) -> list[Schedule]:
    with engine.reading() as db:
        names = [utility] if utility else engine.tariffs.names(db)
        return [engine.tariffs.utility(db, name).schedule for name in names]


@app.command()
def show(
    on: Annotated[date | None, o.day("--on", "The read date. By default today.")] = None,
    known_on: Annotated[date | None, o.day("--known-on", "Leave out rate changes issued after this day.")] = None,
    utility: o.Utility = None,
    rider: Annotated[str | None, Option(help="Only this rider.")] = None,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """The factors in force on a date."""
    engine = o.billing(db, rates, create=False)
    chosen, rows = schedules(engine, utility), []
    if rider and rider not in (names := {name for schedule in chosen for name in schedule.book.riders}):
        raise unknown("rider", rider, names)
    for schedule in chosen:
        day = on or engine.today(schedule.book.zone)
        own_rows = [
            r for r in views.in_force(schedule.known_on(known_on or date.max), day) if rider in (None, r["rider"])
        ]
        rows += own_rows
        if own_rows and not json:
            title = f"{schedule.book.name} on {day}" + (f", as known on {known_on}" if known_on else "")
            output.table(
                _condensed(own_rows), ["rider", "column", "factor", "unit", "effective", "source", "note"], title
            )
    if json:
        output.as_json(rows)


def _note(row: dict[str, Any]) -> str:
    state = row["state"].replace("_", " ").removeprefix("priced")
    if words := ": ".join(filter(None, [state, row.get("reason")])):
        return words
    notes = ["assumed"] if row["assumed"] else []
    if row.get("known_through_assumed") and row["state"] == "priced":
        notes.append(f"assumed through {row['known_through']}")
    if row["change"]:
        notes.append(row["change"])
    return ", ".join(notes)


def _condensed(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A rider with no factor at all takes one line."""
    shown = []
    for name in dict.fromkeys(row["rider"] for row in rows):
        own_rows = [row for row in rows if row["rider"] == name]
        for row in own_rows:
            row["note"] = _note(row)
        silent = all(row["factor"] is None and row["note"] == own_rows[0]["note"] for row in own_rows)
        shown += [{"rider": name, "note": own_rows[0]["note"]}] if silent else own_rows
    return shown


@app.command()
def check(
    against: Annotated[
        Path | None,
        Option(metavar="FILE", help="Compare with a table of published residential totals.", allow_dash=True),
    ] = None,
    utility: o.Utility = None,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
) -> None:
    """Check the books on disk, and say which dates they cover."""
    if against:
        chosen = schedules(o.billing(db, rates, create=False), utility)
        with opened(against) as source:
            published = list(published_totals.read(source, o.read_options(encoding, dates, decimal)))
        if not published:
            raise Refused(f"{source.name} has no totals under its header")
        raise Exit(1 if _differ(chosen, published, bool(utility), json) else 0)
    try:
        books = load_books(rates, o.read_options())
    except Refused as why:
        if rates and not rates.is_dir():
            raise
        problems, covered = [str(why)], []
    else:
        engine = o.billing(db, rates, create=False, drift=False)
        problems = [f"{name}: {problem}" for name, book in books.items() for problem in checks.problems(book)]
        with engine.reading() as connection:
            problems += engine.tariffs.drift(connection)
        covered = [
            row for name, book in books.items() if utility in (None, name) for row in views.coverage(Schedule(book))
        ]
    if json:
        output.as_json({"ok": not problems, "problems": problems, "riders": covered})
    elif covered:
        output.table(covered, ["utility", "rider", "factors", "first", "known_through", "unknown"])
    for problem in problems:
        output.note(problem)
    if not (problems or json):
        output.say(f"{sum(row['factors'] for row in covered)} factors checked, and no problem found.")
    raise Exit(1 if problems else 0)


def _differ(chosen: list[Schedule], published: list[totals.Published], only_those: bool, json: bool) -> bool:
    named = {cells.key(name): each for each in chosen for name in (each.book.utility, each.book.published_as) if name}
    rows = [
        found
        for row in published
        if (schedule := named.get(cells.key(row.utility))) or not only_those
        for found in totals.compared(schedule, row)
    ]
    agreeing, differing, uncovered = (
        [r for r in rows if r["state"] == s] for s in ("agrees", "differs", "not_covered")
    )
    if json:
        output.as_json({"ok": not differing, "differences": differing, "not_covered": uncovered, "agrees": agreeing})
        return bool(differing)
    if uncovered:
        output.table(uncovered, ["utility", "first", "last", "why"], "Not covered, which is no difference")
    if differing:
        columns = ["utility", "first", "last", "per", "book", "published", "difference", "source"]
        output.table(
            [{**row, "source": row["source"].rpartition(", ")[2]} for row in differing], columns, "Differences"
        )
    output.say(
        f"Stretches of dates: {len(agreeing):,} agree, {len(differing):,} differ, {len(uncovered):,} not covered."
    )
    return bool(differing)


@app.command()
def calendar(
    since: Annotated[date | None, o.day("--on", "Look ahead from this day. By default today.")] = None,
    days: Annotated[int, Option(min=0, max=3650, help="How far ahead.")] = 365,
    utility: o.Utility = None,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """The coming filing and effective dates that the sheets state."""
    engine = o.billing(db, rates, create=False)
    rows = [r for s in schedules(engine, utility) for r in views.calendar(s, since or engine.today(s.book.zone), days)]
    rows.sort(key=lambda row: row["file_by"] or row["effective"])
    if json:
        output.as_json(rows)
    else:
        output.table(rows, ["file_by", "effective", "utility", "rider", "what"])


def schedule_with(engine: Engine, rider: str, utility: str | None) -> Schedule:
    """The book named; or the one with the rider, among those that the store bills if it has any; or the default."""
    with engine.reading() as db:
        recorded = engine.tariffs.recorded(db)
    if not utility and len(own := [each.schedule for each in recorded.values() if rider in each.book.riders]) == 1:
        return own[0]  # without reading every other book
    chosen = schedules(engine, utility)
    name = cells.one_of(rider, names := {name for schedule in chosen for name in schedule.book.riders})
    if not (having := [schedule for schedule in chosen if name in schedule.book.riders]):
        raise unknown("rider", rider, names)
    billed = [schedule for schedule in having if schedule.book.utility in recorded]
    book = only_or_default([schedule.book for schedule in billed or having]) if len(billed) < 2 else None
    if book is None:
        raise Refused(
            f"{' and '.join(each.book.utility for each in billed or having)} each have {name}. Pass --utility"
        )
    return next(schedule for schedule in having if schedule.book is book)
