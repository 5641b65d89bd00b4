"""Recomputes a store from its journal, in a scratch file, and compares the two row by row."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby, islice

import orjson

from riderflow.engine.core import Engine
from riderflow.engine.histories import pasts_afresh
from riderflow.engine.tariffs import EDITION
from riderflow.engine.write import editions, rejections, replay
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.intake import Item, decoded, take_in
from riderflow.errors import Refused
from riderflow.events.codec import MODELS, Message
from riderflow.rating.rebill import is_right
from riderflow.store import journal, outbox, reads
from riderflow.store.comparing import Comparison
from riderflow.store.database import Database, Unreachable, scratch
from riderflow.store.journal import Entry, SentWith
from riderflow.store.transaction import Transaction

DIFFERENCES_NAMED = 10
BATCH_ENTRIES = 10_000
TRIES = 4
Reading = Callable[[], AbstractContextManager[Transaction]]
Numbered = tuple[int, Entry]


@dataclass
class Verdict:
    journal_entries: int = 0
    rows_compared: int = 0
    replays_unfinished: int = 0
    differences: list[str] = field(default_factory=list)


def verify(store: Database, progress: Callable[[int], None] = lambda done: None) -> Verdict:
    """A replica cancels a long transaction. So the journal is read in short ones, and only the comparison needs one
    view of the store. If that is canceled, it alone is done again."""
    verdict = Verdict()
    with scratch() as recomputed:
        engine = Engine(recomputed, {}, today=lambda zone: date.max)
        for tries_left in reversed(range(TRIES)):
            try:
                _recompute(engine, store.reading, verdict, progress)
                with store.reading() as stored:
                    _recompute(engine, lambda: nullcontext(stored), verdict, progress)
                    _compare(engine, stored, verdict)
                break
            except Unreachable as error:
                if "recovery" not in str(error.orig):
                    raise
                if not tries_left:
                    raise Refused(
                        f"the replica canceled the comparison {TRIES} times, to keep up with its primary. "
                        "Set hot_standby_feedback = on there, or raise max_standby_streaming_delay"
                    ) from None
    verdict.differences = list(dict.fromkeys(verdict.differences))[:DIFFERENCES_NAMED]
    return verdict


def _compare(engine: Engine, stored: Transaction, verdict: Verdict) -> None:
    verdict.replays_unfinished = len(engine.replays())
    with engine.reading() as fresh:
        comparison = Comparison(stored, fresh)
        for of_table in comparison.differences():
            verdict.differences += islice(of_table, DIFFERENCES_NAMED)
        verdict.rows_compared = comparison.rows
        if not verdict.replays_unfinished:
            verdict.differences += islice(_misbilled(engine, fresh), DIFFERENCES_NAMED)


def runs(entries: Iterable[Numbered]) -> Iterator[tuple[str | None, SentWith, list[Numbered]]]:
    """A journal in batches: of events that were sent alike, or of one kind of the engine's own steps."""

    def kind_of(numbered: Numbered) -> tuple[str | None, SentWith]:
        entry = numbered[1]
        return None if entry.type in MODELS else entry.type, entry.sent_with

    for (step, sent_with), run in groupby(entries, kind_of):
        while batch := list(islice(run, 1 if step == replay.STEP else BATCH_ENTRIES)):
            yield step, sent_with, batch


def _recompute(engine: Engine, reading: Reading, verdict: Verdict, progress: Callable[[int], None]) -> None:
    """From where it left off."""

    def entries(after: int) -> Iterator[Numbered]:
        while True:
            with reading() as db:
                page = journal.page(db, after)
            if not page:
                return
            yield from page
            after = page[-1][0]

    try:
        for step, sent_with, run in runs(entries(verdict.journal_entries)):
            with engine.batch() as batch:
                if step:
                    with reading() if step == rejections.REJECTED else nullcontext(batch.db) as stored:
                        found = redo_steps(batch, stored, run)
                else:
                    found = _redo_events(batch, run, sent_with)
            verdict.differences += found[:DIFFERENCES_NAMED] * (len(verdict.differences) < DIFFERENCES_NAMED)
            verdict.journal_entries = run[-1][0]
            progress(verdict.journal_entries)
    except Refused as why:
        verdict.differences.append(str(why))


def as_item(pos: int, entry: Entry) -> Item:
    message = Message(entry.body, "journal, entry", pos)
    return Item(message, entry.event()) if entry.sent_with.by_source else decoded(message)


def _redo_events(batch: Batch, entries: list[tuple[int, Entry]], sent_with: SentWith) -> list[str]:
    outcome = take_in(
        batch, [as_item(pos, entry) for pos, entry in entries], lambda zone: date.max, sent_with, admitted=True
    )
    return [f"{found['source']} no longer stands: {found['reason']}" for found in outcome.rejections]


def redo_steps(batch: Batch, stored: Transaction, entries: list[tuple[int, Entry]]) -> list[str]:
    for pos, entry in entries:
        try:
            if entry.type == EDITION:
                editions.record(batch, entry.body)
            elif entry.type == replay.STEP:
                noted = orjson.loads(entry.body)
                replay.step(batch, noted["limit"], noted.get("utility"))
            elif entry.type == rejections.REJECTED:
                noted = orjson.loads(entry.body)
                kept = rejections.kept(stored, noted["id"])
                rejections.reject(batch, kept.message, noted["reason"], kept.choices)
            else:
                batch.note(entry.type, entry.body)
        except (ValueError, KeyError) as why:
            return [f"journal, entry {pos} cannot be redone: {why}"]
    return []


def _misbilled(engine: Engine, db: Transaction) -> Iterator[str]:
    """The invariant itself: rating a live read afresh, under the final book, must change nothing.

    One that came after the last change to any book, and that no other read can move, has just been so rated.
    """
    utilities, after = engine.tariffs.recorded(db), 0
    last_change = max((utility.revision for utility in utilities.values()), default=0)
    while page := reads.next_rated_before_a_change(db, last_change, after, replay.READS_PER_STEP):
        after = page[-1].pos
        for name, utility in utilities.items():
            own = [read for read in page if read.is_billed and read.account.utility == name]
            last = outbox.at(db, [read.charges[-1] for read in own], {read.pos: read.usage for read in own})
            stands = {event.read_pos: event.charge.priced for event in last}
            for read, past in zip(own, pasts_afresh(db, utility.book, own), strict=True):
                fresh = utility.rater.rate_again(read.event, past, read.options)
                if not is_right(stands[read.pos], fresh, utility.schedule.confirmed_on(read.usage.period_end)):
                    yield f"read {read.usage.read}: its lines are not the final book's, which total {fresh.total}"
