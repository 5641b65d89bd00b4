"""Replays: each is a row that says how far it has got."""

from collections import Counter
from dataclasses import asdict, dataclass
from datetime import date

from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

_c = t.replays.c
Place = tuple[date, int]  # the read date and the position of the last read that a replay has reached


@dataclass
class Replay:
    utility: str
    cause: str
    cause_pos: int  # reads after this were rated under the changed book
    issued_on: date
    first_day: date = date.min
    last_day: date = date.max
    classes: str | None = None  # None: every class, with each read's past worked out again
    past_limit: str | None = None
    past_limit_rider: str | None = None  # with spaces between: what was forgone on them is billed too
    replay: int = 0
    at_day: date = date.min
    at_pos: int = 0
    total: int = 0
    scanned: int = 0
    rebilled: int = 0
    done: bool = False

    @property
    def place(self) -> Place:
        return self.at_day, self.at_pos


def save(db: Transaction, replay: Replay) -> None:
    replay.replay = replay.replay or db.last(_c.replay) + 1
    bulk.upsert(db, t.replays, [asdict(replay)])


def unfinished(db: Transaction, utility: str | None = None) -> list[Replay]:
    """Oldest first."""
    rows = db.rows(t.replays, ~_c.done, order=[_c.replay])
    return [Replay(**row._asdict()) for row in rows if utility in (None, row.utility)]


def reads_left(db: Transaction) -> Counter[str]:
    """By utility, for those with an unfinished replay."""
    left = Counter[str]()
    for replay in unfinished(db):
        left[replay.utility] += max(replay.total - replay.scanned, 0)
    return left


def latest(db: Transaction, limit: int) -> list[Replay]:
    return [Replay(**row._asdict()) for row in db.rows(t.replays, order=[_c.replay.desc()], limit=limit)]
