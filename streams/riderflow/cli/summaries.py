"""What more than one command prints."""

from collections.abc import Callable, Sequence
from typing import Any

from riderflow.amounts import counted, dollars
from riderflow.cli import output
from riderflow.deciding.outcome import Outcome
from riderflow.desk.previews import Change, Preview
from riderflow.engine.core import Engine

REJECTIONS_SHOWN = 20


def accounts(rows: Sequence[dict[str, Any]]) -> None:
    days = ", ".join(sorted({str(row["as_of"]) for row in rows}))
    columns = ["utility", "rep", "status", "balance", "overdue", "penalties", "default_since"]
    output.table(rows, columns, f"Accounts at the end of {days}" if rows else "", "No REP has been billed yet.")


def preview(found: Preview) -> None:
    """The bills that it changes, and then the accounts."""
    report, forgone = found.impact.report(), found.impact.forgone
    riders = list(dict.fromkeys(rider for row in report["reps"] for rider in row["riders"]))
    title = f"{counted(report['reads'], 'read')} touched, {dollars(report['amount'])} in all"
    columns = ["utility", "rep", "reads", *riders, "amount", *(["forgone"] if forgone else [])]
    output.table([{**row, **row["riders"]} for row in report["reps"]], columns, title, "No bill changes.")
    if days := sorted({day for row in report["reps"] for day in row["billed_on"]}):
        output.say(f"Billed on {days[0]}." if len(days) == 1 else f"Billed from {days[0]} to {days[-1]}.")
    if forgone > 0:
        output.say(
            f"{dollars(forgone)} more is forgone, as the time to bill it has passed. A reason in past_limit bills it."
        )
    elif forgone < 0:
        output.say(f"{dollars(-forgone)} that was forgone is so no longer.")
    for (rider, reason), count in found.impact.unpriced.items():
        output.say(f"{rider} is left unpriced on {counted(count, 'charge')}: {reason}.")
    if report["paid"]:
        output.table(report["paid"], ["utility", "rep", "payments", "amount"], "Who paid what")
    if rows := [_before_and_after(change) for change in found.changes]:
        output.table(rows, ["utility", "rep", "as_of", "status", "balance", "overdue", "penalties"], "Accounts")
    for notice in (*report["notices"], *report["notes"]):
        output.say(notice)


def _before_and_after(change: Change) -> dict[str, Any]:
    shown = {name: now if was in (None, now) else f"{was} to {now}" for name, (was, now) in change.figures.items()}
    return {"utility": change.utility, "rep": change.rep, "as_of": change.as_of, "penalties": "same", **shown}


def preview_fields(found: Preview) -> dict[str, Any]:
    return {"impact": found.impact.report(), "accounts": [change.report() for change in found.changes]}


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
