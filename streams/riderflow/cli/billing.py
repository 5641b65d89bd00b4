"""run, demo and rejected: the commands that feed the engine from files."""

import gc
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from datetime import date
from decimal import Decimal
from pathlib import Path
from shlex import quote
from typing import Annotated

from typer import Argument, Exit, Option, Typer

from riderflow.amounts import counted, dollars, money
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.engine import demo as market
from riderflow.engine import rejections, standing
from riderflow.engine.core import Engine, day_close, own
from riderflow.engine.impact import Impact, Totals
from riderflow.engine.intake import Outcome
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.files import event_files
from riderflow.files.sources import Habits, check_readable, opened
from riderflow.tariff.book import Book

Files = Annotated[list[Path], Argument(help="JSON Lines, CSV, TSV or xlsx. - is standard input.", allow_dash=True)]
rejected = Typer(help="Work the dead letters.", no_args_is_help=True)


def messages_of(
    files: list[Path], books: dict[str, Book], habits: Habits, show: Callable[[str, int, int | None], None]
) -> Iterator[Message]:
    for path in files:
        size = path.stat().st_size if path.is_file() else None
        with opened(path) as source:
            for message in event_files.messages(source, books, habits):
                if not message.position % 1000:
                    show(source.name, source.bytes_read, size)
                yield message


def run(
    files: Files,
    db: o.Db = o.DEFAULT_DB,
    as_of: Annotated[date | None, o.day("--as-of", "Afterwards, close the days through this one.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Write nothing; show what would change.")] = False,
    carry_forward: o.CarryForward = False,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
) -> None:
    """Bill the events in the files, in order."""
    for path in files:
        check_readable(path)
    real = o.billing(db, rates, carry_forward, create=not dry_run, in_bulk=True)
    if as_of and all(as_of > real.today(book.zone) for book in real.shelf.books.values()):
        raise Refused(f"--as-of {as_of} is in the future, so it cannot be closed. `status --as-of` looks ahead")
    # A batch makes many objects and no cycles, so the collector would only slow it.
    gc.freeze()
    gc.set_threshold(200_000)
    totals = Impact() if dry_run else Totals()
    with real.rehearsal() if dry_run else nullcontext(real) as engine, output.progress() as show:
        engine.on_told = totals.add
        summaries.watch_replays(engine, show)
        with engine.reading() as connection:
            books = {**engine.shelf.books, **{n: u.book for n, u in engine.shelf.recorded(connection).items()}}
        outcome = engine.run(messages_of(files, books, o.habits(encoding, dates, decimal), show))
        if as_of:
            outcome.add(_close(engine, as_of))
        with engine.reading() as connection:
            accounts = standing.statuses(connection, standing.subjects(connection, engine.shelf, as_of))
    real.store.close()
    _complain(outcome, totals)
    if json:
        output.as_json(
            {
                "dry_run": dry_run,
                "accepted": outcome.accepted.total(),
                "duplicates": outcome.duplicates,
                "rejected": outcome.rejected,
                "charges": totals.told["charge"],
                "amount": money(totals.amount),
                "told": totals.told,
                "unpriced": [
                    {"rider": r, "reason": why, "charges": n} for (r, why), n in totals.unpriced_riders().items()
                ],
                "rejections": outcome.rejections,
                "flagged": list(totals.flags.values()),
                "warnings": outcome.warnings,
                **({"impact": totals.report()} if isinstance(totals, Impact) else {}),
            }
        )
    else:
        output.say(
            f"{'Dry run, nothing written: ' * dry_run}{counted(outcome.accepted.total(), 'event')} accepted, "
            f"{counted(outcome.duplicates, 'duplicate')}, {outcome.rejected:,} rejected. "
            f"{counted(totals.told['charge'], 'charge')}, {dollars(totals.amount)}."
        )
        output.say()
        if isinstance(totals, Impact):
            summaries.impact(totals)
        summaries.accounts(accounts)
    raise Exit(1 if outcome.rejected or totals.flags else 0)


def _close(engine: Engine, day: date) -> Outcome:
    with engine.reading() as db:
        still_open = [name for name, utility in engine.shelf.recorded(db).items() if utility.first_open_day <= day]
    outcome = engine.run(own((day_close(name, day) for name in still_open), "--as-of"))
    outcome.accepted.clear()  # the count is of the user's events
    return outcome


def _complain(outcome: Outcome, totals: Totals) -> None:
    summaries.complaints(outcome)
    for flag in totals.flags.values():
        output.note(f"{flag['fact']} has no effect: {flag['reason']} (paragraph {flag['paragraph']})")
    unpriced = totals.unpriced_riders()
    for (rider, reason), count in unpriced.items():
        output.warn(f"{rider} is unpriced on {counted(count, 'charge')}: {reason}")
    if unpriced:
        output.note("Unpriced riders are billed by replay once `riderflow rates set` gives them a factor.")


def demo(
    db: o.Db = "riderflow-demo.db",
    serve: Annotated[bool, Option("--serve", help="Then open the console on it.")] = False,
    port: Annotated[int, Option(min=1, max=65535, help="The console's port.")] = 8000,
    json: o.Json = False,
) -> None:
    """Bill a made-up 2010 market, end to end."""
    engine = o.billing(db, None)
    market.generate(engine)
    with engine.reading() as connection:
        accounts = standing.statuses(connection, standing.subjects(connection, engine.shelf))
        correction = market.correction(connection)
    if json:
        output.as_json(accounts)
    else:
        billed = sum(map(Decimal, (row["billed"] for row in accounts)), Decimal(0))
        output.say(f"A made-up market under Oncor's real 2010 factors: {market.PREMISES} premises, January to August.")
        output.say(f"{len(accounts)} REPs were billed {dollars(billed)} in riders.")
        output.say()
        summaries.accounts(accounts)
        for rep, story in market.STORIES.items():
            output.say(f"  {rep} {story}.")
        output.say()
        output.say(
            f"On July 1 a made-up order corrected the residential TCRF from March: {correction[0]:,} reads were "
            f"cancelled and rebilled, for {dollars(correction[1])} more."
        )
        output.say()
        output.say("Next, try:")
        where = "$RIDERFLOW_DB" if engine.store.postgres else quote(db)
        for command in (
            "report deadlines",
            "explain oncor:DEMO-B:2010-03-14",
            "explain demo-0-4",
            "events --rep DEMO-D --type status_changed",
            "verify",
            "demo --serve",
        ):
            output.say(f"  riderflow {command} --db {where}")
    if serve:
        from riderflow.cli.serving import serve_demo

        serve_demo(engine, port)


@rejected.command("list")
def list_rejected(
    db: o.Db = o.DEFAULT_DB,
    everything: Annotated[bool, Option("--all", help="Also those since accepted or dismissed.")] = False,
    json: o.Json = False,
) -> None:
    """What was rejected, where it came from, and why."""
    with o.stored(db).reading() as connection:
        rows = rejections.listed(connection, everything)
    if json:
        output.as_json(rows)
    else:
        output.table(rows, ["id", "source", "reason", *["resolved"] * everything], empty="Nothing is rejected.")


@rejected.command("show")
def show_rejected(id: str, db: o.Db = o.DEFAULT_DB) -> None:
    """Print a rejected input whole, byte for byte, to mend and send again."""
    with o.stored(db).reading() as connection:
        output.write(rejections.kept(connection, id).raw + b"\n")


@rejected.command("retry")
def retry_rejected(
    ids: Annotated[list[str] | None, Argument(help="By default, all that are open.")] = None,
    db: o.Db = o.DEFAULT_DB,
    carry_forward: o.CarryForward = False,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Process rejected events again, now that what they lacked may be there."""
    o.stored(db)
    engine, outcome = o.billing(db, rates, carry_forward), Outcome()
    with engine.reading() as connection:
        names = ids or [row["id"] for row in rejections.listed(connection)]
    for name in names:
        outcome.add(engine.retry(name))
        engine.finish_replays()
    summaries.complaints(outcome)
    counts = {"accepted": outcome.accepted.total(), "duplicates": outcome.duplicates, "rejected": outcome.rejected}
    if json:
        output.as_json({**counts, "rejections": outcome.rejections})
    else:
        duplicates = counted(outcome.duplicates, "duplicate")
        output.say(f"{counts['accepted']:,} accepted, {duplicates}, {outcome.rejected:,} still rejected.")
    raise Exit(1 if outcome.rejected else 0)


@rejected.command("dismiss")
def dismiss_rejected(ids: list[str], db: o.Db = o.DEFAULT_DB) -> None:
    """Take rejections off the open list. They stay in the store."""
    engine = o.stored(db)
    for name in ids:
        engine.dismiss(name)
    output.note(f"{len(ids)} dismissed.")
