"""The workers' notes: how far they have consumed and published, and the day closes that wait in line."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import orjson

from riderflow.events.codec import Message, decode
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction


class Offset(NamedTuple):
    topic: str
    partition: int
    position: int  # the next to consume
    last_offset: int | None = None  # of the last record taken
    last_digest: str | None = None


class Move(NamedTuple):
    """From the position that the store is expected to have."""

    expected: int | None
    to: Offset


class Rewound(Exception):
    """The store has not the position that was last saved: it failed over, or another worker has the partition."""


class WaitingClose(NamedTuple):
    message: Message
    ends: list[tuple[str, int, int]]  # topic, partition and end, when it came

    @property
    def utility(self) -> str:
        return decode(self.message.raw).utility


def offsets(db: Transaction) -> dict[tuple[str, int], Offset]:
    return {(row.topic, row.partition): Offset(**row._asdict()) for row in db.rows(t.offsets)}


def check_offsets(db: Transaction, moves: Sequence[Move]) -> None:
    stored = offsets(db) if moves else {}
    for expected, to in moves:
        found = stored.get((to.topic, to.partition))
        if (position := found.position if found else None) != expected:
            raise Rewound(f"the store is at {position} in {to.topic}, partition {to.partition}, not at {expected}")


def save_offsets(db: Transaction, moves: Sequence[Move]) -> None:
    bulk.upsert(db, t.offsets, [move.to._asdict() for move in moves])


def forget_partitions(db: Transaction, is_kept: Callable[[str, int], bool]) -> None:
    """Their positions, and the ends that closes wait for."""
    c = t.offsets.c
    for topic, partition in (place for place in offsets(db) if not is_kept(*place)):
        db.write(t.offsets.delete().where(c.topic == topic, c.partition == partition))
    closes = waiting_closes(db)
    save_closes(db, [close._replace(ends=[end for end in close.ends if is_kept(*end[:2])]) for close in closes])


def cursors(db: Transaction) -> dict[str, int]:
    return {row.name: row.pos for row in db.rows(t.cursors)}


def save_cursors(db: Transaction, moved: Mapping[str, int], gone: Iterable[str] = ()) -> None:
    bulk.upsert(db, t.cursors, [{"name": name, "pos": pos} for name, pos in moved.items()])
    if names := list(gone):
        db.write(t.cursors.delete().where(t.cursors.c.name.in_(names)))


def waiting_closes(db: Transaction) -> list[WaitingClose]:
    c = t.waiting_closes.c
    return [
        WaitingClose(Message(row.body, row.origin, row.position), [tuple(end) for end in orjson.loads(row.offsets)])
        for row in db.rows(t.waiting_closes, order=[c.origin, c.position])
    ]


def save_closes(db: Transaction, closes: Iterable[WaitingClose]) -> None:
    rows = [
        {"origin": m.origin, "position": m.position, "body": m.raw, "offsets": orjson.dumps(ends).decode()}
        for m, ends in closes
    ]
    bulk.upsert(db, t.waiting_closes, rows)


def drop_close(db: Transaction, message: Message) -> None:
    c = t.waiting_closes.c
    db.write(t.waiting_closes.delete().where(c.origin == message.origin, c.position == message.position))
