"""Re-rating after the book changed. A replay is a row that says how far it has got, moved in the same
transaction as the charges it makes, so a kill neither skips nor doubles a read."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.engine.batch import Batch
from riderflow.engine.charges import Biller, Stored, load, reads_of, select_reads
from riderflow.rating.demand import past_of
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.tariff.changes import Stretch

STEP = "replay_step"
READS_PER_STEP = 2000


@dataclass
class Replay:
    replay: int
    utility: str
    cause: str
    cause_pos: int  # reads after this were rated under the changed book
    issued_on: date
    first_day: date
    last_day: date
    classes: str | None
    at_day: date = date.min
    at_pos: int = 0
    total: int = 0
    scanned: int = 0
    rebilled: int = 0
    done: bool = False

    def covers(self, read: Stored) -> bool:
        return (
            read.utility == self.utility
            and read.pos < self.cause_pos
            and self.first_day <= read.period_end <= self.last_day
            and (self.classes is None or read.rate_class in self.classes.split() or read.past_class is not None)
        )

    def remaining(self) -> list[sa.ColumnElement[bool]]:
        c = t.reads.c
        wanted = [c.utility == self.utility, c.pos < self.cause_pos, c.ended_by.is_(None)]
        if self.classes is not None:
            wanted.append(c.rate_class.in_(self.classes.split()) | c.past_class.is_not(None))
        return wanted


def over(utility: str, cause: str, cause_pos: int, issued_on: date, stretch: Stretch | None) -> Replay:
    """With no stretch, every read."""
    if stretch is None:
        return Replay(0, utility, cause, cause_pos, issued_on, date.min, date.max, None)
    classes = " ".join(sorted(stretch.classes))
    return Replay(0, utility, cause, cause_pos, issued_on, stretch.first, stretch.last, classes, stretch.first)


def start(batch: Batch, replay: Replay) -> None:
    batch.flush()
    days = t.reads.c.period_end.between(replay.first_day, replay.last_day)
    replay.total = batch.db.scalar(sa.select(sa.func.count()).where(days, *replay.remaining())) or 0
    if replay.total:
        replay.replay = bulk.last(batch.db, t.replays.c.replay) + 1
        bulk.upsert(batch.db, t.replays, [asdict(replay)])


def unfinished(db: sa.Connection) -> list[Replay]:
    return [Replay(*row) for row in db.execute(sa.select(t.replays).where(~t.replays.c.done).order_by("replay"))]


def latest(db: sa.Connection, limit: int) -> list[Replay]:
    return [Replay(*row) for row in db.execute(sa.select(t.replays).order_by(t.replays.c.replay.desc()).limit(limit))]


def latest_issue(replays: Sequence[Replay], read: Stored, day: date) -> date:
    """A read is re-rated under every change so far, so it is billed no sooner than any that still awaits it."""
    return max(
        [day, *(r.issued_on for r in replays if r.covers(read) and (r.at_day, r.at_pos) < (read.period_end, read.pos))]
    )


def step(batch: Batch, limit: int = READS_PER_STEP) -> Replay | None:
    """Moves the oldest unfinished replay on, and returns it."""
    replays = unfinished(batch.db)
    if not replays:
        return None
    batch.note(STEP, orjson.dumps({"limit": limit}))
    rerate_next(Biller(batch), replays[0], limit, replays[1:])
    bulk.upsert(batch.db, t.replays, [asdict(replays[0])])
    return replays[0]


def _next_reads(db: sa.Connection, replay: Replay, limit: int) -> list[Stored]:
    """The rest of the day that it stopped in, then later days: each is one range of the index."""
    c = t.reads.c
    query: sa.Select[Any] = sa.select(t.reads).where(*replay.remaining()).order_by(c.period_end, c.pos)
    reads = select_reads(db, query.where(c.period_end == replay.at_day, c.pos > replay.at_pos).limit(limit))
    if len(reads) < limit:
        later = query.where(c.period_end > replay.at_day, c.period_end <= replay.last_day)
        reads += select_reads(db, later.limit(limit - len(reads)))
    return reads


def rerate_next(biller: Biller, replay: Replay, limit: int, others: Sequence[Replay] = ()) -> None:
    db, utility = biller.batch.db, biller.batch.utility(replay.utility)
    reads = _next_reads(db, replay, limit)
    load(db, reads)
    history: dict[str, list[Stored]] = defaultdict(list)
    if replay.classes is None and reads:
        for read in reads_of(db, {read.premise for read in reads}, t.reads.c.ended_by.is_(None)):
            if read.utility == replay.utility:
                history[read.premise].append(read)
    for read in reads:
        moved = False
        if history and (past := past_of(read, history[read.premise], utility.book)) != read.past:
            (read.past_class, read.past_peak_kw), moved = past, True
        issued_on = latest_issue(others, read, replay.issued_on) if others else replay.issued_on
        rebilled = biller.rerate(utility, read, issued_on, replay.cause)
        replay.rebilled += rebilled
        if rebilled or moved:
            biller.save(read)
    replay.scanned += len(reads)
    replay.done = len(reads) < limit
    if reads:
        replay.at_day, replay.at_pos = reads[-1].period_end, reads[-1].pos
