"""Recomputes a store from its journal, in a scratch file, and compares the two row by row."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import islice

from riderflow.engine.core import Engine
from riderflow.engine.replaying import READS_PER_STEP
from riderflow.errors import Refused
from riderflow.rating.rebill import is_right
from riderflow.recomputing.redoing import Numbered, Runs, as_arrival, never_today, redo_events, redo_steps
from riderflow.store import journal, outbox, reads
from riderflow.store.comparing import Comparison
from riderflow.store.database import Database, Unreachable, scratch
from riderflow.store.histories import pasts_afresh
from riderflow.store.transaction import Transaction

DIFFERENCES_NAMED = 10
TRIES = 4
Reading = Callable[[], AbstractContextManager[Transaction]]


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
        engine, runs = Engine(recomputed, {}, today=never_today), Runs()
        for tries_left in reversed(range(TRIES)):
            try:
                _recompute(engine, runs, store.reading, verdict, progress)
                with store.reading() as stored:
                    _recompute(engine, runs, lambda: nullcontext(stored), verdict, progress)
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


def _recompute(engine: Engine, runs: Runs, reading: Reading, verdict: Verdict, progress: Callable[[int], None]) -> None:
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
        for kind, run in runs.of(entries(verdict.journal_entries)):
            with engine.writing() as writer:
                if kind:
                    with reading() if kind == journal.REJECTED else nullcontext(writer.db) as stored:
                        found = redo_steps(writer, stored, run)
                else:
                    rejected = redo_events(writer, [as_arrival(*each) for each in run]).rejections
                    found = [f"{each['source']} no longer stands: {each['reason']}" for each in rejected]
            verdict.differences += found[: max(DIFFERENCES_NAMED - len(verdict.differences), 0)]
            verdict.journal_entries = run[-1][0]
            progress(verdict.journal_entries)
    except Refused as why:
        verdict.differences.append(str(why))


def _misbilled(engine: Engine, db: Transaction) -> Iterator[str]:
    """The invariant itself: rating a live read afresh, under the final book, must change nothing.

    One that came after the last change to any book, and that no other read can move, has just been so rated.
    """
    utilities, after = engine.tariffs.recorded(db), 0
    last_change = max((utility.revision for utility in utilities.values()), default=0)
    while page := reads.next_rated_before_a_change(db, last_change, after, READS_PER_STEP):
        after = page[-1].pos
        for name, utility in utilities.items():
            own = [read for read in page if read.is_billed and read.account.utility == name]
            last = outbox.at(db, [read.charges[-1] for read in own], {read.pos: read.usage for read in own})
            stands = {event.read_pos: event.charge.priced for event in last}
            for read, past in zip(own, pasts_afresh(db, utility.book, own), strict=True):
                fresh = utility.rater.rate_again(read.event, past, read.options)
                if not is_right(stands[read.pos], fresh, utility.schedule.confirmed_on(read.usage.period_end)):
                    yield f"read {read.usage.read}: its lines are not the final book's, which total {fresh.total}"
