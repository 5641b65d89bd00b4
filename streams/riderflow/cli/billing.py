"""run: billing the events in files."""

from collections.abc import Callable, Iterator, Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, cast

from typer import Argument, Exit, Option

from riderflow.amounts import counted, dollars, money
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.deciding.outcome import Outcome
from riderflow.desk import previews
from riderflow.engine import pipeline
from riderflow.engine.core import Engine, collect_seldom, day_close, own
from riderflow.engine.totals import Totals
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.files import event_files
from riderflow.files.sources import ReadOptions, check_readable, opened
from riderflow.rating.selection import Options
from riderflow.reports import status
from riderflow.tariff.book import Book

Files = Annotated[list[Path], Argument(help="JSON Lines, CSV, TSV or xlsx. - is standard input.", allow_dash=True)]


def messages_of(
    files: list[Path], books: Mapping[str, Book], options: ReadOptions, show: Callable[[str, int, int | None], None]
) -> Iterator[Message]:
    for path in files:
        size = path.stat().st_size if path.is_file() else None
        with opened(path) as source:
            for message in event_files.messages(source, books, options):
                if not message.position % 1000:
                    show(source.name, source.bytes_read, size)
                yield message


def run(
    files: Files,
    db: o.Db = o.DEFAULT_DB,
    as_of: Annotated[date | None, o.day("--as-of", "Afterward, close the days through this one.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Write nothing; show what would change.")] = False,
    with_base: o.WithBase = False,
    carry_forward: o.CarryForward = None,
    hold_suspect: o.HoldSuspect = False,
    rates: o.Rates = None,
    encoding: o.Encoding = None,
    dates: o.Dates = None,
    decimal: o.Mark = None,
    json: o.Json = False,
) -> None:
    """Bill the events in the files, in order."""
    for path in files:
        check_readable(path)
    engine = o.billing(
        db,
        rates,
        Options.chosen(carry_forward, with_base, hold_suspect),
        create=not dry_run,
        in_bulk=True,
        writer=not dry_run,
    )
    if as_of and all(as_of > engine.today(book.zone) for book in engine.tariffs.books.values()):
        raise Refused(f"--as-of {as_of} is in the future, so it cannot be closed. `status --as-of` looks ahead")
    collect_seldom()
    with output.progress() as show:
        summaries.watch_replays(engine, show)
        messages = messages_of(files, engine.books_in_force(), o.read_options(encoding, dates, decimal), show)
        if dry_run:
            found = previews.preview(
                engine, lambda trial: _closed(trial, trial.run(messages, last_replays=False), as_of)
            )
            outcome, totals = found.outcome, cast(Totals, found.impact)
        else:
            engine.on_written = (totals := Totals()).add
            outcome = _closed(engine, pipeline.run(engine, messages, totals), as_of)
            with engine.reading() as connection:
                accounts = status.headlines(connection, status.subjects(connection, engine.tariffs, as_of))
    engine.store.close()
    _complain(outcome, totals)
    if json:
        output.as_json(
            {
                "dry_run": dry_run,
                **outcome.counts(),
                "charges": totals.events["charge"],
                "amount": money(totals.amount),
                "forgone": money(totals.forgone),
                "told": totals.events,
                "unpriced": [{**entry._asdict(), "charges": count} for entry, count in totals.unpriced.items()],
                "provisional": totals.provisional,
                "rejections": outcome.rejections,
                "flagged": list(totals.flags.values()),
                "warnings": outcome.warnings + outcome.suspects,
                **(summaries.preview_fields(found) if dry_run else {}),
            }
        )
    else:
        counts = outcome.counts()
        others = "".join(f", {counts[name]:,} {name}" for name in ("waiting", "suspect", "held") if counts[name])
        output.say(
            f"{'Dry run, nothing written: ' if dry_run else ''}{counted(counts['accepted'], 'event')} accepted, "
            f"{counted(outcome.duplicates, 'duplicate')}, {outcome.rejected:,} rejected{others}. "
            f"{counted(totals.events['charge'], 'charge')}, {dollars(totals.amount)}."
        )
        output.say()
        if dry_run:
            summaries.preview(found)
        else:
            summaries.accounts(accounts)
    raise Exit(1 if outcome.rejected or totals.flags else 0)


def _closed(engine: Engine, outcome: Outcome, day: date | None) -> Outcome:
    """`outcome`, after closing every utility's days through `day`."""
    with engine.reading() as db:
        still_open = [
            name for name, utility in engine.tariffs.recorded(db).items() if day and utility.first_open_day <= day
        ]
    if day and still_open:
        closes = engine.run(own((day_close(name, day) for name in still_open), "--as-of"))
        closes.accepted.clear()  # the count is of the user's events
        outcome.add(closes)
    return outcome


def _complain(outcome: Outcome, totals: Totals) -> None:
    summaries.complaints(outcome)
    for flag in totals.flags.values():
        cited = "" if flag["paragraph"] == "none" else f" (paragraph {flag['paragraph']})"
        output.note(
            f"{flag['fact']} {'is booked, but' if flag.get('booked') else 'has no effect:'} {flag['reason']}{cited}"
        )
    for (rider, reason), count in totals.unpriced.items():
        output.warn(f"{rider} is unpriced on {counted(count, 'charge')}: {reason}")
    if totals.unpriced:
        output.note("Unpriced riders are billed by replay once `riderflow rates set` gives them a factor.")
    if totals.provisional:
        output.warn(
            f"{', '.join(totals.provisional)}: billed provisionally, past the last day that the factor is known for, "
            f"on up to {counted(max(totals.provisional.values()), 'charge')}. See `riderflow report provisional`"
        )
    if totals.forgone > 0:
        output.warn(
            f"{dollars(totals.forgone)} is forgone, as the time to bill it has passed. See `riderflow report forgone`"
        )
