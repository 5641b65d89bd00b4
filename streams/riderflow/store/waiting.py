"""Events that came before the one that they name."""

from collections.abc import Collection, Mapping
from typing import Any

import orjson

from riderflow.deciding.arrivals import SentWith
from riderflow.deciding.decision import Waiting
from riderflow.events.codec import Message
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Condition, Transaction, among

_c = t.waiting.c


class StoredWaiting(Waiting, frozen=True, eq=False):
    pos: int  # in the journal, of the note that it began to wait


def _select(db: Transaction, *where: Condition, limit: int | None = None) -> list[StoredWaiting]:
    db.copy(t.waiting, once="all")
    found = []
    for row in db.rows(t.waiting, *where, order=[_c.pos], limit=limit, copied=True):
        message, sent_with = Message(row.body, row.origin, row.position), SentWith.of(orjson.loads(row.sent_with))
        found.append(StoredWaiting(message, sent_with.event_in(row.body), sent_with, row.awaits, row.reason, row.pos))
    return found


def listed(db: Transaction, after: int = 0, limit: int | None = None) -> list[StoredWaiting]:
    return _select(db, _c.pos > after, limit=limit)


def concerning(db: Transaction, keys: Collection[str], limit: int | None = None) -> list[StoredWaiting]:
    """Those that await one of these, or have one as their own id."""
    return _select(db, among(_c.awaits, keys) | among(_c.id, keys), limit=limit)


def count(db: Transaction) -> int:
    db.copy(t.waiting, once="all")
    return db.count(t.waiting, copied=True)


def add(db: Transaction, events: Mapping[int, Waiting]) -> None:
    """By position."""
    bulk.upsert(db, t.waiting, [_row(pos, each) for pos, each in events.items()])


def remove(db: Transaction, positions: Collection[int]) -> None:
    if positions:
        db.write(t.waiting.delete().where(among(_c.pos, positions)))


def _row(pos: int, each: Waiting) -> dict[str, Any]:
    message, sent_with = each.message, orjson.dumps(each.sent_with.fields()).decode()
    place = {"origin": message.origin, "position": message.position, "body": message.raw, "sent_with": sent_with}
    return {"pos": pos, "id": each.event.id, "awaits": each.awaits, "reason": each.reason, **place}
