"""What more than one command prints."""

from collections.abc import Callable, Sequence
from typing import Any

from riderflow.amounts import counted, dollars
from riderflow.cli import output
from riderflow.engine.core import Engine
from riderflow.engine.write.impact import Impact
from riderflow.engine.write.outcome import Outcome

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
    output.table(
        rows,
        ["utility", "rep", "reads", *riders, "amount", *["forgone"] * bool(found.forgone)],
        title,
        "No bill changes.",
    )
    if found.forgone:
        output.say(
            f"{dollars(found.forgone)} more is forgone, as the time to bill it has passed. A reason in "
            "past_limit bills it."
        )
    for notice in (*report["notices"], *report["notes"]):
        output.say(notice)


def complaints(outcome: Outcome) -> None:
    for rejection in outcome.rejections[:REJECTIONS_SHOWN]:
        output.note(f"{rejection['source']}: {rejection['reason']}")
    if outcome.rejected > REJECTIONS_SHOWN:
        output.note(f"and {outcome.rejected - REJECTIONS_SHOWN:,} more rejected: see `riderflow rejected list`")
    for warning in outcome.warnings:
        output.warn(warning)
    for name, listed, count in (
        ("suspect", outcome.suspects, outcome.suspect.total()),
        ("waiting", list(outcome.waiting.values()), len(outcome.waiting)),
    ):
        for words in listed[:REJECTIONS_SHOWN]:
            output.warn(words)
        if count:
            output.note(f"{count:,} {name} in all: see `riderflow {name} list`")


def watch_replays(engine: Engine, show: Callable[[str, int, int | None], None]) -> None:
    engine.on_replay = lambda replay: show(f"replaying {replay.cause} ({replay.replay})", replay.scanned, replay.total)
