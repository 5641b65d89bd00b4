"""Re-rating after the book changed. A replay's row moves in the same transaction as the charges that it makes, so a
kill neither skips nor doubles a read."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

import orjson

from riderflow.engine.tariffs import Utility
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import Biller, load
from riderflow.rating.demand import Past, past_of
from riderflow.store import reads, replays
from riderflow.store.reads import StoredRead
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction

STEP = "replay_step"
READS_PER_STEP = 2000


def start(batch: Batch, replay: Replay) -> None:
    batch.flush()
    replay.at_day, replay.total = replay.first_day, reads.count_awaiting(batch.db, replay)
    if replay.total:
        replays.save(batch.db, replay)


def _awaits(replay: Replay, read: StoredRead) -> bool:
    return (
        read.account.utility == replay.utility
        and read.pos < replay.cause_pos
        and replay.first_day <= read.period_end <= replay.last_day
        and (replay.at_day, replay.at_pos) < (read.period_end, read.pos)
        and (
            replay.classes is None or read.rate_class in replay.classes.split() or read.past.recovery_class is not None
        )
    )


def awaiting(others: Sequence[Replay], read: StoredRead, day: date, past_limit: str | None) -> tuple[date, str | None]:
    """A read is re-rated under every change so far. So it is billed no sooner than any that still awaits it, and
    past the time limit if any has a reason to be."""
    for replay in others:
        if _awaits(replay, read):
            day, past_limit = max(day, replay.issued_on), past_limit or replay.past_limit
    return day, past_limit


def pasts_afresh(db: Transaction, utility: Utility, page: Sequence[StoredRead]) -> list[Past]:
    history: dict[str, list[StoredRead]] = defaultdict(list)
    for read in reads.of_premises(db, {read.usage.premise for read in page}):
        if read.is_billed and read.account.utility == utility.name:
            history[read.usage.premise].append(read)
    return [past_of(read, history[read.usage.premise], utility.book) for read in page]


def step(batch: Batch, limit: int = READS_PER_STEP) -> Replay | None:
    """Moves the oldest unfinished replay on, and returns it."""
    db = batch.db
    if not (unfinished := replays.unfinished(db)):
        return None
    batch.note(STEP, orjson.dumps({"limit": limit}))
    replay, *others = unfinished
    utility, biller, page = batch.utility(replay.utility), Biller(batch), reads.next_awaiting(db, replay, limit)
    load(db, page)
    pasts = pasts_afresh(db, utility, page) if replay.classes is None else [read.past for read in page]
    for read, past in zip(page, pasts, strict=True):
        moved = past != read.past
        if moved:
            read.past = past
        issued_on, past_limit = awaiting(others, read, replay.issued_on, replay.past_limit)
        rebilled = biller.rerate(utility, read, issued_on, replay.cause, past_limit)
        replay.rebilled += rebilled
        if rebilled or moved:
            biller.save(read)
    replay.scanned += len(page)
    replay.done = len(page) < limit
    if page:
        replay.at_day, replay.at_pos = page[-1].period_end, page[-1].pos
    replays.save(db, replay)
    return replay
