"""Webhook addresses, and what waits to be sent to each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

_hooks, _queue = t.webhooks.c, t.deliveries.c


class Webhook(NamedTuple):
    id: str
    url: str
    secret: str
    rep: str | None
    notice_days: int
    pos: int  # how far the outbox has been looked through
    noticed: str = ""
    failures: int = 0
    retry_at: int = 0
    last_error: str | None = None
    gone: bool | None = None


def add(db: Transaction, hook: Webhook) -> None:
    db.write(t.webhooks.insert(), [hook._asdict()])


def listed(db: Transaction) -> list[Webhook]:
    return [Webhook(**row._asdict()) for row in db.rows(t.webhooks, order=[_hooks.id])]


def update(db: Transaction, name: str, **values: Any) -> bool:
    return bool(db.write(t.webhooks.update().where(_hooks.id == name).values(**values)))


def remove(db: Transaction, name: str) -> bool:
    db.write(t.deliveries.delete().where(_queue.webhook == name))
    return bool(db.write(t.webhooks.delete().where(_hooks.id == name)))


def enqueue(db: Transaction, name: str, bodies: Mapping[str, str]) -> None:
    """Those whose ids it has not been given before."""
    own = _queue.webhook == name
    queued = {row.event for row in db.rows(t.deliveries, own, among(_queue.event, bodies), only=[_queue.event])}
    last = db.rows(t.deliveries, own, ~_queue.delivered, order=[_queue.rank.desc()], limit=1, only=[_queue.rank])
    new = enumerate((event for event in bodies if event not in queued), last[0].rank + 1 if last else 1)
    if rows := [{"webhook": name, "event": e, "rank": rank, "body": bodies[e], "delivered": False} for rank, e in new]:
        db.write(t.deliveries.insert(), rows)


def queued(db: Transaction, name: str, limit: int) -> list[tuple[str, str]]:
    """Each one's id and body, in order."""
    rows = db.rows(t.deliveries, _queue.webhook == name, ~_queue.delivered, order=[_queue.rank], limit=limit)
    return [(row.event, row.body) for row in rows]


def queued_count(db: Transaction, name: str) -> int:
    return db.count(t.deliveries, _queue.webhook == name, ~_queue.delivered)


def mark_delivered(db: Transaction, name: str, event: str) -> None:
    db.write(t.deliveries.update().where(_queue.webhook == name, _queue.event == event).values(delivered=True, body=""))
