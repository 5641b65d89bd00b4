"""rejected, suspect, waiting and repeats: what needs a person."""

from datetime import date
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from riderflow.amounts import counted
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.deciding.outcome import Outcome
from riderflow.desk import corrections, dead_letters
from riderflow.engine import rejections
from riderflow.engine.core import own
from riderflow.errors import Refused
from riderflow.events.codec import from_fields
from riderflow.rating.selection import Options
from riderflow.reconciliation import findings, reviews
from riderflow.reports import work_lists
from riderflow.store import journal

rejected = Typer(help="Work the dead letters.", no_args_is_help=True)
suspect = Typer(help="Reads that look wrong, billed or held.", no_args_is_help=True)
waiting = Typer(help="Events that came before the one that they name.", no_args_is_help=True)
repeats = Typer(
    help="Payments and fees that look like an earlier one sent again. They are booked.", no_args_is_help=True
)


@rejected.command("list")
def list_rejected(
    db: o.Db = o.DEFAULT_DB,
    everything: Annotated[bool, Option("--all", help="Also those since accepted or dismissed.")] = False,
    json: o.Json = False,
) -> None:
    """What was rejected, where it came from, and why."""
    with o.stored(db).reading() as connection:
        rows = work_lists.rejections(connection, everything)
    columns = ["id", "source", "reason", "resolved"] if everything else ["id", "source", "reason"]
    output.listing(rows, json, columns, "Nothing is rejected.")


@rejected.command("show")
def show_rejected(id: str, db: o.Db = o.DEFAULT_DB) -> None:
    """Print a rejected input, byte for byte, to mend and send again."""
    with o.stored(db).reading() as connection:
        output.write(rejections.kept(connection, id).input + b"\n")


@rejected.command("retry")
def retry_rejected(
    ids: Annotated[list[str] | None, Argument(help="By default, all that are open.")] = None,
    db: o.Db = o.DEFAULT_DB,
    with_base: o.WithBase = False,
    carry_forward: o.CarryForward = None,
    hold_suspect: o.HoldSuspect = False,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Process rejected events again, now that what they lacked may be there."""
    o.stored(db)
    engine, outcome = o.billing(db, rates, Options.chosen(carry_forward, with_base, hold_suspect)), Outcome()
    with engine.reading() as connection:
        rows = work_lists.rejections(connection)
    for name in ids or [row["id"] for row in rows if not row["lost"]]:
        outcome.add(dead_letters.retry(engine, name, engine.by))
        engine.finish_replays()
    summaries.complaints(outcome)
    if json:
        output.as_json({**outcome.counts(), "rejections": outcome.rejections})
    else:
        duplicates = counted(outcome.duplicates, "duplicate")
        output.say(f"{outcome.accepted.total():,} accepted, {duplicates}, {outcome.rejected:,} still rejected.")
    raise Exit(1 if outcome.rejected else 0)


@rejected.command("dismiss")
def dismiss_rejected(ids: list[str], db: o.Db = o.DEFAULT_DB) -> None:
    """Take rejections off the open list. They stay in the store."""
    engine = o.stored(db)
    dead_letters.dismiss(engine, ids, engine.by)
    output.note(f"{len(ids)} dismissed.")


@suspect.command("list")
def list_suspect(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """The suspect reads that nobody has released, replaced or canceled."""
    with o.stored(db).reading() as connection:
        rows = work_lists.suspect_reads(connection)
    output.listing(
        rows, json, ["read", "utility", "rep", "premise", "period_end", "kwh", "state", "reason"], "No read is suspect."
    )


@suspect.command("release")
def release_suspect(
    reads: list[str],
    issued_on: Annotated[date | None, o.day("--issued-on", "When a held read is billed. By default today.")] = None,
    note: Annotated[str | None, Option(help="Why it is right.")] = None,
    past_limit: o.PastLimit = None,
    forgo: Annotated[bool, Option("--forgo", help="Give up a read that is past the time limit.")] = False,
    utility: o.IdsUtility = None,
    db: o.Db = o.DEFAULT_DB,
) -> None:
    """Say that suspect reads are right. Those that were held are billed."""
    engine, given = o.stored(db), {"note": note, "past_limit": past_limit, "forgo": forgo}
    outcome = engine.run(
        own([corrections.release(engine, name, issued_on, utility, **given) for name in reads], "suspect release")
    )
    summaries.complaints(outcome)
    output.note(f"{outcome.accepted.total() + outcome.duplicates} released.")
    raise Exit(1 if outcome.rejected else 0)


@waiting.command("list")
def list_waiting(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """What waits, and for what. Each takes effect by itself when that comes."""
    with o.stored(db).reading() as connection:
        rows = work_lists.waiting_events(connection)
    output.listing(rows, json, ["id", "utility", "rep", "source", "reason"], "Nothing is waiting.")


@waiting.command("dismiss")
def dismiss_waiting(
    ids: list[str], utility: o.IdsUtility = None, rep: o.IdsRep = None, db: o.Db = o.DEFAULT_DB
) -> None:
    """Stop waiting. The events are kept among the dismissed rejections."""
    engine = o.stored(db)
    for name in ids:
        dead_letters.stop_waiting(engine, name, engine.by, utility, rep)
    output.note(f"{len(ids)} dismissed.")


@repeats.command("list")
def list_repeats(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """The payments and fees that may be an earlier one sent again."""
    engine = o.stored(db)
    with engine.reading() as connection:
        rows = findings.likely_repeats(reviews.current(connection, engine.tariffs))
    columns = ["id", "rep", "date", "amount", "trace", "repeats", "reason"]
    output.listing(rows, json, columns, "No payment looks like a repeat.")


@repeats.command("accept")
def accept_repeats(ids: list[str], db: o.Db = o.DEFAULT_DB, rep: o.Rep = None, utility: o.Utility = None) -> None:
    """Say that the money did come twice, or that the fee is owed twice."""
    _settle_repeats(ids, db, rep, utility, "payment_accepted", "payment")


@repeats.command("void")
def void_repeats(ids: list[str], db: o.Db = o.DEFAULT_DB, rep: o.Rep = None, utility: o.Utility = None) -> None:
    """Take the repeats back, as never sent."""
    _settle_repeats(ids, db, rep, utility, "voided", "event")


def _settle_repeats(ids: list[str], db: str, rep: str | None, utility: str | None, kind: str, naming: str) -> None:
    engine, events = o.stored(db), []
    with engine.reading() as connection:
        rows = findings.likely_repeats(reviews.current(connection, engine.tariffs))
        after = journal.last_position(connection)
    rows = [row for row in rows if rep in (None, row["rep"]) and utility in (None, row["utility"])]
    for number, name in enumerate(dict.fromkeys(ids)):
        if not (found := [row for row in rows if row["id"] == name]):
            raise Refused(f"{name!r} is not a likely repeat. `riderflow repeats list` shows the ids")
        if len(found) > 1:
            whose = ", ".join(f"{row['rep']} at {row['utility']}" for row in found)
            raise Refused(f"{name!r} is a likely repeat of each of {whose}. Pass --rep or --utility")
        fields = {field: found[0][field] for field in ("utility", "rep", "date")}
        events.append(from_fields({"type": kind, "id": f"repeat-{after}-{number}", naming: name, **fields}))
    outcome = engine.run(own(events, "repeats"))
    summaries.complaints(outcome)
    output.note(f"{outcome.accepted.total()} done.")
    raise Exit(1 if outcome.rejected else 0)
