"""From an event's id to its place in the journal, by a short hash of the id.

Ids come in no order, so a batch's keys would change every page of one large index, and SQLite's commit writes each
changed page whole. There, new keys go to a small table. As the journal grows, that is swept into the large one, a
narrow range of hashes at a time. So a commit writes few pages, however old the store.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import repeat
from zlib import crc32

import sqlalchemy as sa

from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

HASHES = 2**31
RANGES = 128
POSITIONS_PER_RANGE = 2048  # so every key has been swept within a quarter of a million events
EVERY = sa.union_all(sa.select(t.event_keys), sa.select(t.new_event_keys)).subquery()


def _hashes(ids: Iterable[str]) -> list[int]:
    return [crc >> 1 for crc in map(crc32, map(str.encode, ids, repeat("utf-8"), repeat("replace")))]


def add(db: Transaction, after: int, ids: Sequence[str | None]) -> None:
    """For the journal's entries that follow a position. The engine's own have no id."""
    hashes, positions = _hashes(filter(None, ids)), [pos for pos, name in enumerate(ids, after + 1) if name]
    order = sorted(range(len(hashes)), key=hashes.__getitem__)
    columns: dict[str, Sequence[int]] = {"hash": sorted(hashes), "pos": [positions[at] for at in order]}
    bulk.append(db, bulk.Rows(t.event_keys if db.postgres else t.new_event_keys, columns))
    if not db.postgres and not db.origin:
        for turn in range(after // POSITIONS_PER_RANGE, (after + len(ids)) // POSITIONS_PER_RANGE):
            _sweep(db, turn % RANGES)


def _sweep(db: Transaction, number: int) -> None:
    width = HASHES // RANGES
    in_range = t.new_event_keys.c.hash.between(number * width, (number + 1) * width - 1)
    db.write(t.event_keys.insert().from_select(["hash", "pos"], sa.select(t.new_event_keys).where(in_range)))
    db.write(t.new_event_keys.delete().where(in_range))


def positions(db: Transaction, ids: Collection[str]) -> set[int]:
    """Of the events with these ids, and of the few others whose ids have the same hash."""
    hashes = sorted(_hashes(ids))
    tables = [t.event_keys] if db.postgres else [t.event_keys, t.new_event_keys]
    return {
        pos for table in tables for (pos,) in db.rows(table, among(table.c.hash, hashes), only=[table.c.pos], raw=True)
    }
