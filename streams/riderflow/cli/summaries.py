"""What more than one command prints."""

from collections.abc import Callable, Sequence
from typing import Any

from riderflow.amounts import counted, dollars
from riderflow.cli import output
from riderflow.engine.core import Engine
from riderflow.engine.impact import Impact
from riderflow.engine.intake import Outcome

REJECTIONS_SHOWN = 20


def accounts(rows: Sequence[dict[str, Any]]) -> None:
    days = ", ".join(sorted({str(row["as_of"]) for row in rows}))
    columns = ["utility", "rep", "status", "balance", "overdue", "penalties", "default_since"]
    output.table(rows, columns, f"Accounts at the end of {days}" if rows else "", "No REP has been billed yet.")


def impact(found: Impact) -> None:
    report = found.report()
    riders = list(dict.fromkeys(rider for row in report["reps"] for rider in row["riders"]))
    title = f"{counted(report['reads'], 'read')} touched, {dollars(report['amount'])} in all"
    rows = [{**row, **row["riders"]} for row in report["reps"]]
    output.table(rows, ["utility", "rep", "reads", *riders, "amount"], title, "No bill changes.")


def complaints(outcome: Outcome) -> None:
    for rejection in outcome.rejections[:REJECTIONS_SHOWN]:
        output.note(f"{rejection['source']}: {rejection['reason']}")
    if outcome.rejected > REJECTIONS_SHOWN:
        output.note(f"and {outcome.rejected - REJECTIONS_SHOWN:,} more rejected: see `riderflow rejected list`")
    for warning in outcome.warnings:
        output.warn(warning)


def watch_replays(engine: Engine, show: Callable[[str, int, int | None], None]) -> None:
    engine.on_replay = lambda replay: show(f"replaying {replay.cause} ({replay.replay})", replay.scanned, replay.total)
