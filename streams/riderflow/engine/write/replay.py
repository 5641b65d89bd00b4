"""Re-rating after the book changed. A replay's row moves in the same transaction as the charges that it makes, so a
kill neither skips nor doubles a read."""

from collections.abc import Sequence
from datetime import date

import orjson

from riderflow.engine.histories import pasts_afresh
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import Biller
from riderflow.rating.time_limit import Waiver
from riderflow.store import reads, replays
from riderflow.store.reads import StoredRead
from riderflow.store.replays import Replay

STEP = "replay_step"
READS_PER_STEP = 2000  # beside a worker, which bills new reads between the steps
READS_PER_LONG_STEP = 10_000


def start(batch: Batch, replay: Replay) -> None:
    batch.flush()
    replay.at_day, replay.total = replay.first_day, reads.count_awaiting(batch.db, replay)
    if replay.total:
        replays.save(batch.db, replay)


def waiver_of(replay: Replay) -> Waiver:
    return Waiver(replay.past_limit, tuple((replay.past_limit_rider or "").split()))


def _awaits(replay: Replay, read: StoredRead) -> bool:
    usage = read.usage
    return (
        read.account.utility == replay.utility
        and read.pos < replay.cause_pos
        and replay.first_day <= usage.period_end <= replay.last_day
        and (replay.at_day, replay.at_pos) < (usage.period_end, read.pos)
        and (replay.classes is None or usage.rate_class in replay.classes.split() or bool(read.past.recovery_class))
    )


def awaiting(others: Sequence[Replay], read: StoredRead, day: date, waiver: Waiver) -> tuple[date, Waiver]:
    """A read is re-rated under every change so far. So it is billed no sooner than any that still awaits it, and
    past the time limit if any has a reason to be."""
    for replay in others:
        if _awaits(replay, read):
            day, waiver = max(day, replay.issued_on), waiver if waiver.reason else Waiver(replay.past_limit)
    return day, waiver


def step(batch: Batch, limit: int, of_utility: str | None) -> Replay | None:
    """Moves a utility's oldest unfinished replay on, and returns it. Earlier releases' steps name no utility."""
    db = batch.db
    if not (unfinished := replays.unfinished(db, of_utility)):
        return None
    batch.note(STEP, orjson.dumps({"limit": limit, "utility": of_utility}))
    replay, *others = unfinished
    utility, biller, page = batch.utility(replay.utility), Biller(batch), reads.next_awaiting(db, replay, limit)
    biller.fetch(page)
    waiver = waiver_of(replay)
    pasts = pasts_afresh(db, utility.book, page) if replay.classes is None else [read.past for read in page]
    for read, past in zip(page, pasts, strict=True):
        if moved := past != read.past:
            read.past = past
        issued_on, own_waiver = awaiting(others, read, replay.issued_on, waiver)
        rebilled = biller.rerate(utility, read, issued_on, replay.cause, own_waiver)
        replay.rebilled += rebilled
        if rebilled or moved:
            biller.save(read)
    replay.scanned += len(page)
    replay.done = len(page) < limit
    if page:
        replay.at_day, replay.at_pos = page[-1].usage.period_end, page[-1].pos
    replays.save(db, replay)
    return replay
