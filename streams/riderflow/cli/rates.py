"""rates: look at the books, check them, and change them."""

import sys
from datetime import date
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.engine import corrections
from riderflow.engine import rates as views
from riderflow.engine.core import Engine, own
from riderflow.engine.impact import Impact
from riderflow.engine.tariffs import recorded_names
from riderflow.errors import Refused, unknown
from riderflow.files import cells
from riderflow.files.books import load_books
from riderflow.tariff import checks
from riderflow.tariff.schedule import Schedule

app = Typer(help="Look at the books, check them, and change them.", no_args_is_help=True)
Yes = Annotated[bool, Option("--yes", "-y", help="Apply it without asking.")]
DryRun = Annotated[bool, Option("--dry-run", help="Only preview it.")]
IssuedOn = Annotated[
    date | None, o.day("--issued-on", "The order's date, on which rebills are billed. By default today.")
]


def schedules(engine: Engine, utility: str | None = None) -> list[Schedule]:
    with engine.reading() as db:
        names = [utility] if utility else sorted({*engine.shelf.books, *recorded_names(db)})
        return [engine.shelf.utility(db, name).schedule for name in names]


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
            output.table(_condensed(own_rows), ["rider", "column", "factor", "unit", "effective", "note"], title)
    if json:
        output.as_json(rows)


def _condensed(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A rider with no factor at all takes one line."""
    shown = []
    for name in dict.fromkeys(row["rider"] for row in rows):
        own_rows = [row for row in rows if row["rider"] == name]
        for row in own_rows:
            words = ": ".join(filter(None, [row["state"].replace("_", " ").removeprefix("priced"), row.get("reason")]))
            row["note"] = words or ", ".join(filter(None, ["assumed" * row["assumed"], row["change"]]))
        silent = all(row["factor"] is None and row["note"] == own_rows[0]["note"] for row in own_rows)
        shown += [{"rider": name, "note": own_rows[0]["note"]}] if silent else own_rows
    return shown


@app.command()
def check(db: o.Db = o.DEFAULT_DB, rates: o.Rates = None, json: o.Json = False) -> None:
    """Check the books on disk, and say which dates they cover."""
    try:
        books = load_books(rates, o.habits())
    except Refused as why:
        if rates and not rates.is_dir():
            raise
        problems, covered = [str(why)], []
    else:
        engine = o.billing(db, rates, create=False, drift=False)
        problems = [f"{name}: {problem}" for name, book in books.items() for problem in checks.problems(book)]
        with engine.reading() as connection:
            problems += engine.shelf.drift(connection)
        covered = [row for book in books.values() for row in views.coverage(Schedule(book))]
    if json:
        output.as_json({"ok": not problems, "problems": problems, "riders": covered})
    elif covered:
        output.table(covered, ["utility", "rider", "factors", "first", "known_through"])
    for problem in problems:
        output.note(problem)
    if not (problems or json):
        output.say(f"{sum(row['factors'] for row in covered)} factors checked, and no problem found.")
    raise Exit(1 if problems else 0)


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


def _pairs(texts: list[str] | None, example: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or ()]
    if not all(sign for _, sign, _ in pairs) or len({name for name, _, _ in pairs}) < len(pairs):
        raise Refused(f"give each column once, like {example}")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _agreed(yes: bool, dry_run: bool, json: bool) -> bool:
    if yes or dry_run:
        return not dry_run
    if json or not sys.stdin.isatty():
        output.note("This was a preview. Add --yes to apply it.")
        return False
    print("Apply it? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


@app.command("set")
def set_rate(
    rider: Annotated[str, Argument(help="Such as TCRF.")],
    effective: Annotated[str, Option(metavar="DATE", help="The row's date, or `undated`.")],
    factors: Annotated[
        list[str] | None, Argument(metavar="COLUMN=FACTOR...", help="Such as residential=0.0006.")
    ] = None,
    utility: o.Utility = None,
    issued_on: IssuedOn = None,
    known_through: Annotated[date | None, o.day("--known-through", "The last read date that it is known for.")] = None,
    units: Annotated[
        list[str] | None, Option("--unit", metavar="COLUMN=UNIT", help="A new basis for a column.")
    ] = None,
    reference: Annotated[str | None, Option(help="The sheet or docket that it comes from.")] = None,
    withdraw: Annotated[bool, Option("--withdraw", help="Take the row back.")] = False,
    ends: Annotated[bool, Option("--ends", help="Put the rider out of force from this date.")] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Build a rate change, preview it, and apply it."""
    engine = o.billing(db, rates, create=False)
    books = [schedule.book for schedule in schedules(engine, utility)]
    rider = cells.one_of(rider, names := {name for book in books for name in book.riders})
    if len(having := [book.utility for book in books if rider in book.riders]) != 1:
        raise (
            Refused(f"{' and '.join(having)} each have {rider}. Pass --utility")
            if having
            else unknown("rider", rider, names)
        )
    fields = {
        "utility": having[0],
        "rider": rider,
        "effective": None if effective == "undated" else effective,
        "issued_on": issued_on,
        "factors": _pairs(factors, "residential=0.000600"),
        "units": _pairs(units, "--unit residential=kwh"),
        "known_through": known_through,
        "reference": reference,
        "withdrawn": withdraw,
        "ends": ends,
    }
    change = corrections.build_change(engine, fields)
    impact, warnings = corrections.preview(engine, change)
    if not json:
        summaries.impact(impact)
    for warning in warnings:
        output.warn(warning)
    if applied := _agreed(yes, dry_run, json):
        engine = o.billing(db, rates, drift=False)
        with output.progress() as bars:
            summaries.watch_replays(engine, bars)
            outcome = engine.run(own([change], "rates set"))
        if outcome.rejections:
            raise Refused(outcome.rejections[0]["reason"])
        output.note(f"Applied as {change.id}.")
    if json:
        made = change.model_dump(mode="json", exclude_defaults=True)
        output.as_json({"applied": applied, "change": made, "warnings": warnings, "impact": impact.report()})


@app.command()
def sync(
    issued_on: IssuedOn = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Preview the difference between the books on disk and those recorded, and apply it as rate changes."""
    o.stored(db)
    engine, impact = o.billing(db, rates, drift=False), Impact()
    with engine.rehearsal() as twin:
        twin.on_told = impact.add
        found = corrections.sync(twin, issued_on)
    differs = bool(found["rules"] or found["changes"])
    if not json and not differs:
        output.say("The recorded books are those on disk.")
    elif not json:
        for rule in found["rules"]:
            output.say(f"Rule changed: {rule}")
        rows = [{**c, "factors": " ".join(map("=".join, c.get("factors", {}).items()))} for c in found["changes"]]
        output.table(rows, ["utility", "rider", "effective", "known_through", "withdrawn", "ends", "factors"], empty="")
        summaries.impact(impact)
        for kind, count in impact.told.items():
            if kind != "charge":
                output.say(f"It also tells {count:,} {kind} events.")
    for warning in found["warnings"]:
        output.warn(warning)
    if applied := differs and _agreed(yes, dry_run, json):
        with output.progress() as bars:
            summaries.watch_replays(engine, bars)
            corrections.sync(engine, issued_on)
        output.note("Applied.")
    if json:
        output.as_json({"applied": applied, **found, "impact": impact.report(), "told": impact.told})
