"""reconcile: the bank's statement beside the payments."""

import sys
from pathlib import Path
from typing import Annotated, Any

import orjson
from typer import Argument, Exit, Option

from riderflow import csvout
from riderflow.amounts import counted
from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.engine import reconciling
from riderflow.engine.core import Engine
from riderflow.files.bank import statements
from riderflow.files.sources import opened


def reconcile(
    file: Annotated[
        Path | None, Argument(help="BAI2, CSV or xlsx. Without it, the unclaimed credits are listed.", allow_dash=True)
    ] = None,
    db: o.Db = o.DEFAULT_DB,
    rep: Annotated[str | None, Option(help="Propose the credits with no payment as this REP's.")] = None,
    dismiss: Annotated[list[str] | None, Option(metavar="ID", help="A credit that is no REP's payment.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Put nothing on the board.")] = False,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
    csv: Annotated[bool, Option("--csv", help="Print the findings as CSV.")] = False,
    events: Annotated[bool, Option("--events", help="Print the proposed events, for `riderflow run -`.")] = False,
) -> None:
    """Match a bank statement to the payments, and propose an event for each finding. It books nothing."""
    engine = o.stored(db)
    for name in dismiss or ():
        reconciling.dismiss(engine, name, engine.by)
    if file is None:
        raise Exit(1 if _list_unclaimed(engine, json) and not dismiss else 0)
    with opened(file) as source:
        statement = statements.read(source, o.read_options(encoding, dates, decimal))
    result = reconciling.reconcile(engine, statement, not dry_run, rep)
    for words in reconciling.remarks(statement):
        output.warn(words)
    findings = result.findings
    if json:
        about: dict[str, Any] = {"first": min(statement.days, default=None), "last": max(statement.days, default=None)}
        about |= {"test": statement.is_test, "problems": statement.problems, "other_debits": statement.other_debits}
        output.as_json(
            {"ok": not (findings or statement.problems), **about, "findings": findings, "matched": result.matched}
        )
    elif csv:
        rows = [{**row, "proposed": row["proposed"] and orjson.dumps(row["proposed"]).decode()} for row in findings]
        sys.stdout.buffer.writelines(line.encode() for line in csvout.lines(reconciling.COLUMNS, rows))
    elif events:
        _print_events(findings)
    else:
        rows = [
            {
                **row,
                "finding": reconciling.WORDS[row["finding"]],
                "proposed": row["proposed"] and row["proposed"]["type"],
            }
            for row in findings
        ]
        output.table(
            rows, ["finding", "date", "amount", "rep", "payment", "text", "proposed"], empty="Nothing differs."
        )
        output.say(
            f"{counted(len(result.matched), 'line')} matched, {counted(len(findings), 'finding')}, "
            f"{counted(statement.other_debits, 'other debit')} left out."
        )
        if any(row["proposed"] for row in findings):
            output.note(
                "Nothing was booked. --events prints the proposed events, to check and pipe to `riderflow run -`."
            )
    raise Exit(1 if findings or statement.problems else 0)


def _print_events(findings: list[dict[str, Any]]) -> None:
    for row in findings:
        if row["proposed"] and "rep" in row["proposed"]:
            output.write(orjson.dumps(row["proposed"]) + b"\n")
        else:
            why = (
                "nothing tells whose it is. Pass --rep, or claim it in the console"
                if row["proposed"]
                else reconciling.WORDS[row["finding"]]
            )
            output.warn(f"no event for {row['amount']} on {row['date']}: {why}")


def _list_unclaimed(engine: Engine, json: bool) -> bool:
    with engine.reading() as db:
        rows = [reconciling.shown(line) for line in reconciling.unclaimed(db)]
    output.listing(rows, json, ["id", "date", "amount", "bank_account", "text"], "No credit is unclaimed.")
    return bool(rows)
