"""The journal: every accepted event byte for byte, and the engine's own steps, compressed some dozens at a time.

A row never crosses a block of 256 positions, so a position tells which rows may hold it. Its `body` is the entries
with a zero byte between them, which no JSON has, under Zstandard. Its `runs` say what each is and how it was sent.
"""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import cramjam
import orjson
from msgspec import Struct

from riderflow.deciding.arrivals import SentWith
from riderflow.errors import Refused
from riderflow.events.codec import Incoming
from riderflow.store import event_keys
from riderflow.store import tables as t
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Transaction, among

BLOCK = 256
ROW = 64  # entries, at most. Several such rows fill a page, where one of a whole block would leave half of it empty
# The engine's own steps:
EDITION, STEP, REFOLDED = "book_recorded", "replay_step", "accounts_refolded"
FEEDS_UPGRADED = "feeds_upgraded"  # by a migration
REJECTED, RESOLVED, WAITING, DISMISSED = "rejected", "rejection_resolved", "waiting", "waiting_dismissed"
_c = t.journal.c


class JournalEntry(Struct, frozen=True, gc=False):
    type: str
    sent_with: SentWith
    body: bytes
    id: str | None = None  # needed to write an event; not read back

    def event(self) -> Incoming:
        return self.sent_with.event_in(self.body)


def last_position(db: Transaction) -> int:
    return db.last(_c.last_pos)


def types_after(db: Transaction, position: int) -> set[str]:
    rows = db.rows(t.journal, _c.last_pos > position, only=[_c.runs], raw=True)
    return {kind for (runs,) in rows for kind, _, _ in orjson.loads(runs)}


def new_rows(after: int, entries: Sequence[JournalEntry]) -> Rows:
    ends = [*range(ROW - after % ROW, len(entries), ROW), len(entries)] if entries else []
    parts = [entries[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    columns: dict[str, Sequence[Any]] = {
        "last_pos": [after + end for end in ends],
        "block": [(after + end - 1) // BLOCK for end in ends],
        "runs": [_runs(part) for part in parts],
        "body": [bytes(cramjam.zstd.compress(b"\0".join([entry.body for entry in part]), level=1)) for part in parts],
    }
    return Rows(t.journal, columns)


def _runs(entries: Sequence[JournalEntry]) -> str:
    runs = groupby(map(attrgetter("type", "sent_with"), entries))
    return orjson.dumps([[kind, len(list(run)), sent_with.fields()] for (kind, sent_with), run in runs]).decode()


def _unpacked(row: Any) -> tuple[list[tuple[str, SentWith]], list[bytes]]:
    try:
        kinds = [kind for name, n, sent in orjson.loads(row.runs) for kind in [(name, SentWith.of(sent))] * n]
        bodies = bytes(cramjam.zstd.decompress(row.body)).split(b"\0")
    except (cramjam.DecompressionError, ValueError, TypeError):
        kinds, bodies = [], [b""]
    if len(kinds) != len(bodies):
        raise Refused(
            f"the journal's batch that ends at entry {row.last_pos} is damaged. Restore the store from a backup"
        )
    return kinds, bodies


def at(db: Transaction, positions: Collection[int]) -> dict[int, JournalEntry]:
    found, wanted = dict[int, JournalEntry](), sorted(positions)
    blocks = {(pos - 1) // BLOCK for pos in wanted}
    for row in db.rows(t.journal, among(_c.block, blocks)) if blocks else ():
        first = row.last_pos + 1 - sum(count for _, count, _ in orjson.loads(row.runs))
        if own := wanted[bisect_left(wanted, first) : bisect_left(wanted, row.last_pos + 1)]:
            kinds, bodies = _unpacked(row)
            found |= {
                pos: JournalEntry(kinds[pos - first][0], kinds[pos - first][1], bodies[pos - first]) for pos in own
            }
    return found


def named(db: Transaction, ids: Collection[str]) -> list[tuple[int, JournalEntry, Incoming]]:
    """Every sender's events with these ids, each with its position and its entry, in the order that they came."""
    entries, wanted = at(db, event_keys.positions(db, ids)) if ids else {}, set(ids)
    found = [(pos, entry, entry.event()) for pos, entry in sorted(entries.items())]
    return [each for each in found if each[2].id in wanted]  # a few others have ids with the same hash


def page(db: Transaction, after: int) -> list[tuple[int, JournalEntry]]:
    """The entries that follow a position, with theirs, up to some thousands."""
    found: list[tuple[int, JournalEntry]] = []
    for row in db.rows(t.journal, _c.last_pos > after, order=[_c.last_pos], limit=400):
        kinds, bodies = _unpacked(row)
        entries = [JournalEntry(kind, sent_with, body) for (kind, sent_with), body in zip(kinds, bodies, strict=True)]
        found += enumerate(entries, row.last_pos + 1 - len(entries))
    return [numbered for numbered in found if numbered[0] > after]


def everything(db: Transaction, after: int = 0) -> Iterator[tuple[int, JournalEntry]]:
    while entries := page(db, after):
        yield from entries
        after = entries[-1][0]
