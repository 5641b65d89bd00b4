"""reconcile: the bank's statement beside the payments."""

import sys
from pathlib import Path
from typing import Annotated

import orjson
from typer import Argument, Exit, Option

from riderflow import csvout
from riderflow.amounts import counted
from riderflow.bank.lines import Statement
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.engine.core import Engine
from riderflow.files.bank import statements as files
from riderflow.files.sources import opened
from riderflow.reconciliation import findings, reviews, statements
from riderflow.reconciliation.findings import Row
from riderflow.reconciliation.statements import Reconciliation


def reconcile(
    file: Annotated[
        Path | None, Argument(help="BAI2, OFX, CSV or xlsx. Without it, what is still open is listed.", allow_dash=True)
    ] = None,
    db: o.Db = o.DEFAULT_DB,
    rep: Annotated[str | None, Option(help="Propose the credits with no payment as this REP's.")] = None,
    dismiss: Annotated[list[str] | None, Option(metavar="ID", help="A line that is no REP's money.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Put nothing on the board.")] = False,
    columns: Annotated[
        str | None, Option(help="Names for a file with no header, like date,amount,-,check,description.")
    ] = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
    csv: Annotated[bool, Option("--csv", help="Print the findings as CSV.")] = False,
    events: Annotated[bool, Option("--events", help="Print the proposed events, for `riderflow run -`.")] = False,
) -> None:
    """Match a bank statement to the payments, and propose the events that it proves. It books nothing."""
    engine = o.stored(db)
    for name in dismiss or ():
        statements.dismiss(engine, name, engine.by)
    if file is None:
        has_unclaimed = _list_open(engine, rep, json, csv, events)
        raise Exit(1 if has_unclaimed and not dismiss else 0)
    with opened(file) as source:
        statement = files.read(source, o.read_options(encoding, dates, decimal), columns)
    result = statements.reconcile(engine, statement, not dry_run, rep)
    for words in result.remarks:
        output.warn(words)
    if json:
        output.as_json(_as_json(statement, result))
    elif csv:
        _print_csv(result.findings)
    elif events:
        _print_events(result.findings)
    else:
        _print_table(result.findings, "Nothing differs.")
        for row in result.in_transit:
            output.say(f"In transit: payment {row['payment']} of {row['rep']}, {row['amount']} on {row['date']}.")
        output.say(
            f"{counted(len(result.matched), 'line')} matched, {counted(len(result.findings), 'finding')}, "
            f"{counted(result.other_debits, 'other debit')} left out."
        )
    raise Exit(1 if result.findings or statement.problems else 0)


def _as_json(statement: Statement, result: Reconciliation) -> Row:
    return {
        "ok": not (result.findings or statement.problems),
        "first": min(statement.days, default=None),
        "last": max(statement.days, default=None),
        "test": statement.is_test,
        "problems": statement.problems,
        "remarks": result.remarks,
        "other_debits": result.other_debits,
        "left_out": statement.left_out,
        "findings": result.findings,
        "matched": result.matched,
        "in_transit": result.in_transit,
    }


def _print_table(rows: list[Row], empty: str) -> None:
    worded = [
        {**row, "finding": findings.WORDS[row["finding"]], "proposed": row["proposed"] and row["proposed"]["type"]}
        for row in rows
    ]
    output.table(worded, ["finding", "date", "amount", "rep", "payment", "text", "proposed"], empty=empty)
    if any(row["proposed"] for row in rows):
        output.note("Nothing was booked. --events prints the proposed events, to check and pipe to `riderflow run -`.")


def _print_csv(rows: list[Row]) -> None:
    flat = [{**row, "proposed": row["proposed"] and orjson.dumps(row["proposed"]).decode()} for row in rows]
    sys.stdout.buffer.writelines(line.encode() for line in csvout.lines(findings.COLUMNS, flat))


def _print_events(rows: list[Row]) -> None:
    for row in rows:
        if row["proposed"] and "rep" in row["proposed"]:
            output.write(orjson.dumps(row["proposed"]) + b"\n")
        else:
            why = (
                "nothing tells whose it is. Pass --rep, or claim it in the console"
                if row["proposed"]
                else findings.WORDS[row["finding"]]
            )
            output.warn(f"no event for {row['amount']} on {row['date']}: {why}")


def _list_open(engine: Engine, rep: str | None, json: bool, csv: bool, events: bool) -> bool:
    """Returns whether any credit is unclaimed."""
    with engine.reading() as db:
        result = reviews.current(db, engine.tariffs)
        rows = findings.rows(findings.still_open(result), findings.payers(db, engine.tariffs, result, rep), result)
    unclaimed = {line.id for line in findings.unclaimed(result)}
    if csv and not json:
        _print_csv(rows)
    elif events and not json:
        _print_events(rows)
    else:
        credits = [row for row in rows if row["id"] in unclaimed]
        output.listing(credits, json, ["id", "date", "amount", "bank_account", "text"], "No credit is unclaimed.")
        if not json and (others := [row for row in rows if row["id"] not in unclaimed]):
            worded = [{**row, "finding": findings.WORDS[row["finding"]]} for row in others]
            output.table(worded, ["finding", "id", "date", "amount", "rep", "payment", "text"], "Also open")
    return bool(unclaimed)
