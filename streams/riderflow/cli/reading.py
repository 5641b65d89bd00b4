"""import, audit and template: the commands that work on files alone."""

import shutil
import sys
from contextlib import ExitStack
from dataclasses import replace
from datetime import date
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated, Any

from typer import Argument, Exit, Option

from riderflow import csvout
from riderflow.amounts import counted, dollars
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.engine.core import today_in
from riderflow.errors import Refused, unknown
from riderflow.events.codec import encode
from riderflow.files import bill_lines, bills, event_rows
from riderflow.files.books import load_books
from riderflow.files.saving import save
from riderflow.files.sources import opened
from riderflow.files.usage import importing, x12
from riderflow.files.usage.request import Request, premise_table
from riderflow.files.usage.x12_events import Refusal
from riderflow.reports import status
from riderflow.reports.billed_here import BilledHere
from riderflow.store import accounts, database

FINDINGS_SHOWN = 50
File = Annotated[Path, Argument(help="- is standard input.", allow_dash=True)]


class Template(StrEnum):
    reads = "reads"
    payments = "payments"
    rate_changes = "rate-changes"
    bill = "bill"


def import_usage(
    file: File,
    rep: Annotated[str | None, Option(help="The REP. For an 867, by default the one registered with its DUNS.")] = None,
    rate_class: Annotated[str | None, Option(help="Such as residential, or R.")] = None,
    premises: Annotated[Path | None, Option(metavar="FILE", help="A table of each premise's class and flags.")] = None,
    allow_test: Annotated[bool, Option("--allow-test", help="Take an 867 that is marked as a test.")] = False,
    keep_refused: Annotated[
        bool, Option("--keep-refused", help="Print each refused 867 too, so that `run` puts it on the work list.")
    ] = False,
    db: o.Db = o.DEFAULT_DB,
    utility: Annotated[str | None, Option(help="By default, that of the ESI ID, or else of the class.")] = None,
    premise: Annotated[str | None, Option(help="Names the file's one premise, or picks one of several.")] = None,
    read_day: Annotated[int, Option(min=1, max=31, help="Periods run from this day of the month to the next.")] = 1,
    first_day: Annotated[date | None, o.day("--from", "The first day on which the REP served the premise.")] = None,
    until: Annotated[date | None, o.day("--until", "The day after the last on which it did.")] = None,
    allow_gaps: Annotated[bool, Option("--allow-gaps", help="Keep periods that miss over 1%.")] = False,
    default_service: Annotated[bool, Option("--default-service", help="On PECO's default service.")] = False,
    flags: Annotated[list[str] | None, Option("--flag", help="Set another flag of the reads, such as sesco.")] = None,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: Annotated[bool, Option("--json", hidden=True)] = False,
) -> None:
    """Print X12 867s, or a Smart Meter Texas, Green Button or PECO download, as events."""
    if not (rate_class or premises):
        raise Refused("usage files have no rate class. Pass --rate-class, or --premises")
    books, options, printed, refused = load_books(rates), o.read_options(encoding, dates, decimal), 0, 0
    marks = list(flags or ())
    if default_service:
        marks.append("default_service")

    def refuse(refusal: Refusal) -> None:
        nonlocal refused
        refused += 1
        output.note(refusal.why)
        if keep_refused:
            lines.write(refusal.as_line())

    with ExitStack() as stack:
        table = None
        if premises:
            table = stack.enter_context(premise_table(stack.enter_context(opened(premises)), books, utility, options))
        request = Request(
            rep, rate_class, utility, premise, read_day, allow_gaps, marks, first_day, until, allow_test, table
        )
        if not rep and database.exists(db):
            with o.stored(db).reading() as connection:
                request = replace(request, registered=status.registered(connection))
        # Nothing is printed before the whole file has passed, so a pipe never bills half of a bad one.
        source, lines = stack.enter_context(opened(file)), stack.enter_context(TemporaryFile())
        is_x12 = x12.recognizes(source, options)
        for event in importing.events(source, books, request, options, refuse):
            lines.write(encode(event) + b"\n")
            printed += 1
        lines.seek(0)
        shutil.copyfileobj(lines, sys.stdout.buffer)
    if refused:
        output.note(f"{counted(refused, 'transaction')} refused, and {counted(printed, 'event')} printed.")
    elif not printed:
        mend = "" if is_x12 else " See --from, --until, --read-day and --allow-gaps."
        output.note(f"{source.name} has no whole period to bill.{mend}")
    raise Exit(1 if refused or not printed else 0)


def audit(
    file: File,
    out: Annotated[Path | None, Option(help="The CSV to send back. By default NAME-disputed.csv, here.")] = None,
    as_of: Annotated[date | None, o.day("--as-of", "The day on which you would dispute. By default today.")] = None,
    utility: o.Utility = None,
    db: Annotated[
        str | None, Option("--db", help="Use this store's factors, and what it has corrected since. By default none.")
    ] = None,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
) -> None:
    """Check the lines that a utility billed against the books."""
    if out and out.exists() and file.exists() and out.samefile(file):
        raise Refused("--out is the bill itself. Name another file")
    options, day = o.read_options(encoding, dates, decimal), as_of or today_in("America/Chicago")
    books, store = dict(load_books(rates)), None
    with ExitStack() as stack:
        if db:
            engine = o.stored(db)
            books |= engine.books_in_force()
            connection = stack.enter_context(engine.reading())
            store = BilledHere(connection, engine.tariffs, accounts.refs(connection))
        report = bills.audit(stack.enter_context(opened(file)), books, utility, options, day, store).report()
    differences = [found for found in report["findings"] if found["kind"] != "unpriced"]
    if json:
        output.as_json(report)
    else:
        _show_audit(report, differences)
    if differences or out:
        target = out or Path(f"{'bill' if str(file) == '-' else file.stem}-disputed.csv")
        save(target, "".join(csvout.lines(bills.COLUMNS, differences)).encode("utf-8-sig"))
        output.note(f"Wrote {counted(len(differences), 'difference')} to {target}.")
    raise Exit(1 if differences else 0)


def _show_audit(report: dict[str, Any], differences: list[dict[str, Any]]) -> None:
    lines, reads = counted(report["lines"], "line"), counted(report["reads"], "read")
    output.say(f"{lines} on {reads}, {dollars(report['billed'])} billed.")
    output.say(f"Judged by the book of {' and of '.join(report['utilities'].values())}.")
    for note in report["notes"]:
        output.say(note)
    output.say()
    shown = (differences + [found for found in report["findings"] if found["kind"] == "unpriced"])[:FINDINGS_SHOWN]
    columns = ["row", "premise", "rider", "kind", "billed", "expected", "cause"]
    if differences:
        columns.append("dispute_by")
    output.table(shown, columns, empty="Every line is right.")
    if not differences:
        if unpriced := len(report["findings"]):
            rest = "Every other line is right." if unpriced < report["lines"] else "Nothing was checked."
            output.say(f"{counted(unpriced, 'line')} cannot be priced. {rest}")
        return
    output.table(report["by_cause"], ["cause", "lines", "difference"], "By cause")
    counts = ", ".join(f"{count:,} {kind}" for kind, count in report["counts"].items())
    cut_short = f" The first {FINDINGS_SHOWN} are shown." if len(report["findings"]) > len(shown) else ""
    output.say(f"Found {counts}.{cut_short}")
    output.say(f"In dispute: {dollars(report['in_dispute'])}. Billed too little: {dollars(report['underbilled'])}.")
    inside, past = (sum(found["disputable"] is side for found in differences) for side in (True, False))
    if inside or past:
        output.say(
            f"On {report['as_of']}, {counted(inside, 'finding')} can still be disputed "
            f"({dollars(report['still_disputable'])} overbilled). For {past:,} the time has passed."
        )


def template(
    name: Template,
    rider: Annotated[str, Option(help="For rate-changes: whose columns.")] = "TCRF",
    utility: Annotated[str, Option(help="For rate-changes: whose book.")] = "oncor",
    rates: o.Rates = None,
) -> None:
    """Print the header of a CSV to fill in."""
    columns = (bill_lines.TEMPLATE if name is Template.bill else event_rows.TEMPLATES[name.value]).split()
    if name is Template.rate_changes:
        books = load_books(rates)
        if utility not in books:
            raise unknown("utility", utility, books)
        columns += books[utility].rider(rider).columns
    output.write("".join(csvout.lines(columns, [])).encode())
