"""Events that came before the one that they name."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import orjson

from riderflow.events.codec import Incoming, Message
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.journal import Entry, SentWith
from riderflow.store.transaction import Condition, Transaction, among

_c = t.waiting.c


class Waiting(NamedTuple):
    id: str
    pos: int  # in the journal, of the note that it began to wait
    awaits: str
    reason: str
    message: Message
    sent_with: SentWith

    def event(self) -> Incoming:
        return Entry("", self.sent_with, self.message.raw).event()


def _select(db: Transaction, *where: Condition, limit: int | None = None) -> list[Waiting]:
    db.copy(t.waiting, once="all")
    return [
        Waiting(
            r.id,
            r.pos,
            r.awaits,
            r.reason,
            Message(r.body, r.origin, r.position),
            SentWith.of(orjson.loads(r.sent_with)),
        )
        for r in db.rows(t.waiting, *where, order=[_c.pos], limit=limit, copied=True)
    ]


def listed(db: Transaction, after: int = 0, limit: int | None = None) -> list[Waiting]:
    return _select(db, _c.pos > after, limit=limit)


def concerning(db: Transaction, keys: Collection[str]) -> list[Waiting]:
    """Those that await one of these, or have one as their own id."""
    return _select(db, among(_c.awaits, keys) | among(_c.id, keys))


def count(db: Transaction) -> int:
    db.copy(t.waiting, once="all")
    return db.count(t.waiting, copied=True)


def save(db: Transaction, changed: Mapping[int, Waiting | None]) -> None:
    """By position. None for one that waits no longer."""
    if gone := [pos for pos, event in changed.items() if event is None]:
        db.write(t.waiting.delete().where(among(_c.pos, gone)))
    bulk.upsert(db, t.waiting, [_row(event) for event in changed.values() if event])


def _row(event: Waiting) -> dict[str, Any]:
    message, sent_with = event.message, orjson.dumps(event.sent_with.fields()).decode()
    place = {"origin": message.origin, "position": message.position, "body": message.raw, "sent_with": sent_with}
    return {"id": event.id, "pos": event.pos, "awaits": event.awaits, "reason": event.reason, **place}
