"""Input that could not be used, as it came."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from riderflow.events.codec import Message
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

START_BYTES = 500
_c = t.rejected.c


class Rejection(NamedTuple):
    id: str
    pos: int  # in the outbox
    origin: str
    position: int
    reason: str
    resolved: bool
    input: bytes


def add(db: Transaction, rejections: Sequence[Rejection]) -> None:
    if rejections:
        db.write(t.rejected.insert(), [rejection._asdict() for rejection in rejections])


def find(db: Transaction, name: str) -> Rejection | None:
    rows = db.rows(t.rejected, _c.id == name)
    return Rejection(**rows[0]._asdict()) if rows else None


def reopen(db: Transaction, name: str, reason: str) -> None:
    db.write(t.rejected.update().where(_c.id == name).values(reason=reason, resolved=False))


def resolve(db: Transaction, name: str) -> None:
    db.write(t.rejected.update().where(_c.id == name).values(resolved=True))


def from_the_places_of(db: Transaction, messages: Sequence[Message]) -> set[tuple[str, int, bytes]]:
    positions = defaultdict(list)
    for message in messages:
        positions[message.origin].append(message.position)
    ranges = [(_c.origin == origin) & _c.position.between(min(at), max(at)) for origin, at in positions.items()]
    rows = db.rows(t.rejected, sa.or_(*ranges), only=[_c.origin, _c.position, _c.input]) if ranges else ()
    return {(row.origin, row.position, row.input) for row in rows}


def listed(db: Transaction, everything: bool, after: int, limit: int | None) -> list[Rejection]:
    """With only the start of each input."""
    only = [*(c for c in t.rejected.c if c is not _c.input), sa.func.substr(_c.input, 1, START_BYTES).label("input")]
    rows = db.rows(
        t.rejected, _c.pos > after, *[~_c.resolved] * (not everything), order=[_c.pos], limit=limit, only=only
    )
    return [Rejection(**{**row._asdict(), "input": bytes(row.input or b"")}) for row in rows]


def open_count(db: Transaction, origin_start: str = "", reason_start: str = "") -> int:
    starts = [(_c.origin, origin_start), (_c.reason, reason_start)]
    return db.count(t.rejected, ~_c.resolved, *[c.startswith(start, autoescape=True) for c, start in starts if start])
