"""factor: a rider's formula, its working, and the rate change that it leads to."""

from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.cli.offering import IssuedOn
from riderflow.cli.rates import schedules
from riderflow.errors import Refused
from riderflow.events.codec import encode, parse_json
from riderflow.files.sources import opened
from riderflow.tariff.book import only_or_default
from riderflow.tariff.changes import made_change
from riderflow.tariff.formulas import catalog
from riderflow.tariff.formulas.working import Working, shown
from riderflow.tariff.schedule import Schedule

MAX_INPUT_CHARACTERS = 2**22


def factor(
    name: Annotated[str, Argument(help=f"One of {', '.join(catalog.FORMULAS)}.")],
    file: Annotated[Path | None, Argument(help="The inputs, as JSON.", allow_dash=True)] = None,
    template: Annotated[bool, Option("--template", help="Print an input to fill in.")] = False,
    effective: Annotated[date | None, o.day("--effective", "Print the rate_change for this date instead.")] = None,
    issued_on: IssuedOn = None,
    against: Annotated[date | None, o.day("--against", "Compare with the book on this date.")] = None,
    rider: Annotated[str | None, Option(help="The rider that the factors are for, such as TC2.")] = None,
    utility: o.Utility = None,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Compute a rider's factors from its sheet's formula."""
    formula, name = catalog.formula(name), name.lower()
    if template:
        output.as_json(catalog.template(name))
        return
    if file is None:
        raise Refused("give a file of inputs, or --template to print one")
    engine, utility = o.billing(db, rates, create=False), utility or formula.utility
    wanted = rider or formula.riders[0]
    having = [s for s in schedules(engine, utility) if utility or wanted in s.book.riders]
    # Of several books with the rider: the one that the store has recorded, or else the default one.
    with engine.reading() as connection:
        recorded = engine.tariffs.recorded(connection)
    book = only_or_default([s.book for s in having if s.book.utility in recorded] or [s.book for s in having])
    schedule = next((s for s in having if s.book is book), None)
    work = _compute(name, file, schedule, rider, effective)
    for note in work.notes:
        output.warn(note)
    compared: list[dict[str, Any]] = []
    if effective or against:
        if schedule is None:
            raise Refused(f"{len(having)} books have a rider {wanted}. Name one with --utility")
        placed, homeless = catalog.columns(name, work, schedule.book, rider)
        if not placed:
            raise Refused(f"{wanted} has no column for {', '.join(homeless)}")
        if homeless:
            mend = "; give its split" if name in ("tc", "tc-true-up") else ""
            output.warn(f"{wanted} has no column for {', '.join(homeless)}: left out{mend}")
        if name in ("tc", "tc-true-up") and not rider:
            output.warn("these factors are taken to be TC1's. Pass --rider TC2 if they are not")
        if against:
            compared = _compared(schedule, placed, against)
        for each, factors in placed.items() if effective else ():
            fields = {"utility": schedule.book.utility, "rider": each, "effective": effective, "factors": factors}
            fields |= {
                "issued_on": issued_on or engine.today(schedule.book.zone),
                "reference": f"computed by the {name} formula",
            }
            output.write(encode(made_change("factor", None, fields)) + b"\n")
    differing = [row for row in compared if row["difference"] is None or Decimal(row["difference"])]
    if effective:
        for row in differing:
            output.note("{rider} {column}: computed {computed}, the book has {book}".format(**row))
    else:
        _show(name, work, compared, json)
    raise Exit(1 if differing else 0)


def _compute(name: str, file: Path, schedule: Schedule | None, rider: str | None, effective: date | None) -> Working:
    with opened(file) as source:
        text = ""
        for line in source.lines(o.read_options(), MAX_INPUT_CHARACTERS):
            if len(text := text + line) >= MAX_INPUT_CHARACTERS:
                raise Refused(f"{source.name} is over {MAX_INPUT_CHARACTERS:,} characters, the limit")
    try:
        inputs = catalog.without_blanks(parse_json(text.encode(errors="surrogateescape")))
        if name == "tc-true-up" and effective and isinstance(inputs, dict):
            inputs.setdefault("true_up_on", effective)
        work = catalog.compute(name, inputs, schedule.book if schedule else None, rider)
    except (Refused, RecursionError) as why:
        raise Refused(f"{source.name}: {why}") from None
    if work.file_by and work.triggered:
        work.notes.append(f"the non-standard true-up must be filed by {work.file_by}")
    return work


def _compared(schedule: Schedule, placed: dict[str, dict[str, Decimal]], day: date) -> list[dict[str, Any]]:
    rows = []
    for rider, factors in placed.items():
        for column, computed in factors.items():
            found = schedule.find(schedule.book.riders[rider], column, day)
            book = found.factor if found.state == "priced" else None
            row = {"rider": rider, "column": column, "unit": found.unit, "computed": f"{computed:f}"}
            if book is None:
                rows.append(row | {"book": None, "difference": None, "reason": found.why_not()})
            else:
                rows.append(row | {"book": f"{book:f}", "difference": f"{computed - book:f}", "reason": None})
    return rows


def _show(name: str, work: Working, compared: list[dict[str, Any]], json: bool) -> None:
    factors = {rate_class: f"{value:f}" for rate_class, value in work.factors.items()}
    terms = [{"class": t.rate_class, "term": t.symbol, "how": t.how, "value": shown(t.value)} for t in work.terms]
    if json:
        extra = {} if work.triggered is None else {"triggered": work.triggered, "file_by": work.file_by}
        extra_rows = {"against": compared} if compared else {}
        output.as_json(
            {"formula": name, "factors": factors, **extra, **extra_rows, "working": terms, "notes": work.notes}
        )
        return
    output.table(terms, ["class", "term", "how", "value"], "Working (shown to ten places; only the factor is rounded)")
    output.table([{"class": key, "factor": value} for key, value in factors.items()], ["class", "factor"], "Factors")
    if compared:
        output.table(compared, list(compared[0]), "Against the book")
