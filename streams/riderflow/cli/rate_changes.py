"""rates set, undo, confirm, sync and import: changing the books. Each previews before it applies."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from riderflow.amounts import counted
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.cli.offering import CHANGED, Asked, DryRun, IssuedOn, Yes, apply, finish_replays, offer
from riderflow.cli.rates import app, schedule_with, schedules
from riderflow.deciding.outcome import Outcome
from riderflow.desk import corrections, previews
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.files import cells
from riderflow.files.sources import opened
from riderflow.tariff.changes import described

__all__ = ["app", "undo"]

LISTED_IN_FULL = 12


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
    source: Annotated[str | None, Option(help="primary for the tariff itself, secondary for a transcription.")] = None,
    past_limit: o.PastLimit = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Build a rate change, preview it, and apply it."""
    engine = o.billing(db, rates, create=False)
    book = schedule_with(engine, rider, utility).book
    fields = {
        "utility": book.utility,
        "rider": cells.one_of(rider, book.riders),
        "effective": None if effective == "undated" else effective,
        "issued_on": issued_on,
        "factors": o.pairs(factors, "residential=0.000600"),
        "units": o.pairs(units, "--unit residential=kwh"),
        "known_through": known_through,
        "reference": reference,
        "source": source,
        "withdrawn": withdraw,
        "ends": ends,
        "past_limit": past_limit,
    }
    change = corrections.build_change(engine, fields)
    title = f"{change.rider} at {book.name}, from {effective}"
    offer(engine, change, title, "rates set", Asked(db, rates, yes, dry_run, json))


@app.command()
def undo(
    id: Annotated[str, Argument(help="The id of a rate change, a confirmation or a policy.")],
    utility: o.IdsUtility = None,
    issued_on: IssuedOn = None,
    past_limit: o.PastLimit = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Take back a change, as if it had never been sent."""
    void, subject = corrections.undoing(o.stored(db), id, issued_on, past_limit, utility)
    engine, asked = o.billing(db, rates, create=False, drift=False), Asked(db, rates, yes, dry_run, json)
    offer(engine, void, f"Undo {id}: {described(subject)}", "rates undo", asked)


@app.command()
def confirm(
    utility: Annotated[str, Option(help="Whose tariff was checked, such as oncor.")],
    through: Annotated[date, o.day("--through", "The last read date that its factors stand for.")],
    riders: Annotated[list[str] | None, Argument(metavar="[RIDER]...", help="By default, all.")] = None,
    note: Annotated[str | None, Option(help="What was checked, such as a sheet's revision.")] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Record that you checked the tariff and found no change. Reads through that date are then not provisional."""
    engine = o.billing(db, rates, create=False, drift=False)
    (schedule,) = schedules(engine, utility)
    named = [cells.one_of(rider, schedule.book.riders) for rider in riders or ()]
    made = corrections.confirmation(engine, utility, through, named, note)
    title = f"{schedule.book.name}: {described(made)}"
    offer(engine, made, title, "rates confirm", Asked(db, rates, yes, dry_run, json))


@app.command()
def sync(
    issued_on: IssuedOn = None,
    past_limit: o.PastLimit = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Preview the difference between the books on disk and those recorded, and apply it as rate changes."""
    o.stored(db)
    engine = o.billing(db, rates, drift=False)
    found: dict[str, Any] = {}

    def synced(trial: Engine) -> Outcome:
        found.update(corrections.sync(trial, issued_on, past_limit))
        return Outcome()

    previewed = previews.preview(engine, synced)
    impact, found["warnings"] = previewed.impact, previewed.outcome.warnings + found["warnings"]
    differs = bool(found["rules"] or found["changes"])
    if not json and not differs:
        output.say("The recorded books are those on disk.")
    elif not json:
        _summarize_rules(found["rules"])
        _summarize_rows(found["changes"], found["corrected"])
        summaries.preview(previewed)
        if others := ", ".join(f"{count:,} {kind}" for kind, count in impact.events.items() if kind != "charge"):
            output.say(f"It also publishes these events: {others}.")
    for warning in found["warnings"][:LISTED_IN_FULL]:
        output.warn(warning)
    if more := found["warnings"][LISTED_IN_FULL:]:
        output.note(f"and {counted(len(more), 'more warning')}, which --json lists")
    if applied := differs and Asked(db, rates, yes, dry_run, json).agrees():
        if not (
            yes
            or previews.is_unchanged(engine, previewed.seen)
            or previews.preview(engine, synced, seen=previewed.seen).seen == previewed.seen
        ):
            raise Refused(CHANGED)
        corrections.sync(engine, issued_on, past_limit)
        output.note("Applied.")
        finish_replays(engine)
    if json:
        output.as_json({"applied": applied, **found, **summaries.preview_fields(previewed), "told": impact.events})


def _summarize_rules(rules: Sequence[str]) -> None:
    """Each is like "oncor TCRF.toml: codes"."""
    for utility, own_rules in groupby(rules, lambda rule: rule.partition(" ")[0]):
        by_what: dict[str, list[str]] = {}
        for where, _, what in (rule.partition(" ")[2].partition(": ") for rule in own_rules):
            if where == "book.toml":
                by_what.setdefault("Settings changed", []).append(what)
            else:
                title = f"Riders {what}" if what in ("added", "removed") else "Riders whose rules changed"
                by_what.setdefault(title, []).append(where.removesuffix(".toml"))
        for title, names in by_what.items():
            output.say(f"{title} at {utility}: {', '.join(dict.fromkeys(names))}.")
    output.say()


def _summarize_rows(changes: Sequence[dict[str, Any]], corrected: Sequence[dict[str, Any]]) -> None:
    rows = []
    for (utility, rider), group in groupby(changes, lambda change: (change["utility"], change["rider"])):
        own_changes = list(group)
        days = sorted({change.get("effective") or "undated" for change in own_changes})
        ends = [change["effective"] for change in own_changes if change.get("ends")]
        rows.append(
            {
                "utility": utility,
                "rider": rider,
                "rows": len(days),
                "first": days[0],
                "last": days[-1],
                "ends": " ".join(ends),
            }
        )
    if rows:
        output.table(rows, list(rows[0]), "Rows added or changed")
    if corrected:
        more = f" (the first {LISTED_IN_FULL} of {len(corrected):,})" if len(corrected) > LISTED_IN_FULL else ""
        output.table(corrected[:LISTED_IN_FULL], list(corrected[0]), f"Factors corrected{more}")


@app.command("import")
def import_tariff(
    file: Annotated[Path, Argument(help="The tariff as a PDF, or text copied from one.", allow_dash=True)],
    utility: Annotated[str, Option(help="Whose tariff it is, such as oncor.")],
    issued_on: IssuedOn = None,
    past_limit: o.PastLimit = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    json: o.Json = False,
) -> None:
    """Read the factor tables in a utility's tariff, and preview what is new or differs as rate changes."""
    from riderflow.files import tariff_text

    engine = o.billing(db, rates, create=False)
    (schedule,) = schedules(engine, utility)
    with opened(file) as source:
        tables = tariff_text.read(source, schedule.book, o.read_options(encoding))
    proposed, compared = corrections.from_tariff(
        engine, utility, tables.rows, Path(source.name).name, issued_on, past_limit
    )
    previewed = corrections.offer(engine, proposed).preview
    warnings = previewed.outcome.warnings
    for words in (*tables.left_out, *warnings):
        output.warn(words)
    if not json:
        read = ", ".join(f"{counted(count, 'row')} of {rider}" for rider, count in tables.counts().items())
        output.say(f"Read {read}. {len(proposed):,} new or different.")
        if proposed:
            output.say()
            output.table(compared, ["rider", "effective", "column", "book", "tariff", "unit"])
            summaries.preview(previewed)
    asked = Asked(db, rates, yes, dry_run, json)
    if applied := bool(proposed) and asked.agrees():
        apply(proposed, previewed.seen, "rates import", f"Applied {counted(len(proposed), 'rate change')}.", asked)
    if json:
        made = [change.model_dump(mode="json", exclude_defaults=True) for change in proposed]
        found = {"read": tables.counts(), "left_out": tables.left_out, "warnings": warnings}
        output.as_json({"applied": applied, "changes": made, **found, **summaries.preview_fields(previewed)})
