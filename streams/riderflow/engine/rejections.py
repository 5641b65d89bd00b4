"""Input that could not be used: kept whole, told once, and open to a retry."""

from base64 import b64encode
from collections import defaultdict
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.engine.batch import Batch
from riderflow.errors import Refused
from riderflow.events.codec import MAX_EVENT_BYTES, Message
from riderflow.store import tables as t

REJECTED, RESOLVED = "rejected", "rejection_resolved"
MAX_TOLD_BYTES = 900_000  # under a Kafka broker's default limit


def rejection_id(message: Message) -> str:
    return f"rejected:{sha256(printable(message.place).encode() + b'|' + message.raw).hexdigest()[:24]}"


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def reject(batch: Batch, message: Message, reason: str) -> None:
    db, name, reason = batch.db, rejection_id(message), printable(reason)
    if db.scalar(sa.select(t.rejected.c.pos).where(t.rejected.c.id == name)):
        db.execute(t.rejected.update().where(t.rejected.c.id == name).values(reason=reason, resolved=False))
        return
    event = {"type": REJECTED, "id": name, "reason": reason, "source": printable(message.place)}
    body = orjson.dumps({**event, **_shown(message.raw[:MAX_TOLD_BYTES])})
    if len(body) > MAX_TOLD_BYTES:
        body = orjson.dumps({**event, **_shown(message.raw[:MAX_EVENT_BYTES]), "truncated": True})
    batch.note(REJECTED, orjson.dumps({"id": name, "reason": reason}))
    batch.outbox_pos += 1
    batch.pending.outbox.append((batch.outbox_pos, None, None, REJECTED, None, body.decode()))
    row = name, batch.outbox_pos, printable(message.origin), message.position, reason, message.raw, False
    db.execute(t.rejected.insert().values(row))


def _shown(raw: bytes) -> dict[str, str]:
    try:
        return {"input": raw.decode()}
    except UnicodeDecodeError:
        return {"input": raw.decode(errors="replace"), "input_base64": b64encode(raw).decode()}


def already_rejected(db: sa.Connection, messages: Sequence[Message]) -> set[tuple[str, int, bytes]]:
    """A redelivered message must not get a second try: what refused it may since have gone."""
    positions = defaultdict(list)
    for message in messages:
        positions[message.origin].append(message.position)
    c = t.rejected.c
    ranges = [(c.origin == origin) & c.position.between(min(at), max(at)) for origin, at in positions.items()]
    return {(o, p, raw) for o, p, raw in db.execute(sa.select(c.origin, c.position, c.input).where(sa.or_(*ranges)))}


def resolve(batch: Batch, name: str, how: str) -> None:
    batch.note(RESOLVED, orjson.dumps({"id": name, "how": how}))
    batch.db.execute(t.rejected.update().where(t.rejected.c.id == name).values(resolved=True))


def kept(db: sa.Connection, name: str) -> Message:
    c = t.rejected.c
    row = db.execute(sa.select(c.input, c.origin, c.position).where(c.id == printable(name))).first()
    if row is None:
        raise Refused(f"nothing was rejected with the id {name!r}. `riderflow rejected list` shows the ids")
    return Message(*row)


def listed(
    db: sa.Connection, everything: bool = False, after: int = 0, limit: int | None = None
) -> list[dict[str, Any]]:
    c = t.rejected.c
    query = sa.select(c.id, c.pos, c.origin, c.position, c.reason, c.resolved, sa.func.substr(c.input, 1, 500))
    query = query.where(c.pos > after, sa.true() if everything else ~c.resolved).order_by(c.pos).limit(limit)
    return [
        {
            "id": name,
            "pos": pos,
            "source": f"{origin} {position}",
            "reason": reason,
            "resolved": resolved,
            "input_start": printable(bytes(start or b"").decode(errors="replace")),
        }
        for name, pos, origin, position, reason, resolved, start in db.execute(query)
    ]


def open_count(db: sa.Connection) -> int:
    return db.scalar(sa.select(sa.func.count()).where(~t.rejected.c.resolved)) or 0
