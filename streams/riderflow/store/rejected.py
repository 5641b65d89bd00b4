"""Input that could not be used, as it came."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import orjson
import sqlalchemy as sa

from riderflow.events.codec import Message
from riderflow.events.rejected_input import NAMING_BYTES
from riderflow.events.rejected_payments import StatedPayment
from riderflow.rating.selection import Options
from riderflow.store import tables as t
from riderflow.store.transaction import Condition, Transaction, among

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
    choices: Options | None = None  # None: an earlier release rejected it
    payment: StatedPayment | None = None
    identity: str | None = None  # by which its mended event is known. Kept only while it is open

    @property
    def message(self) -> Message:
        return Message(self.input, self.origin, self.position)


def _row(rejection: Rejection) -> dict[str, Any]:
    texts = {name: getattr(rejection, name) for name in ("choices", "payment")}
    return rejection._asdict() | {name: value and orjson.dumps(list(value)).decode() for name, value in texts.items()}


def _rejection(row: Any) -> Rejection:
    choices = row.choices and Options(*orjson.loads(row.choices))
    payment = row.payment and StatedPayment(*orjson.loads(row.payment))
    return Rejection(**row._asdict() | {"input": bytes(row.input or b""), "choices": choices, "payment": payment})


def add(db: Transaction, rejection: Rejection) -> None:
    db.write(t.rejected.insert(), [_row(rejection)])


def find(db: Transaction, name: str) -> Rejection | None:
    rows = db.rows(t.rejected, _c.id == name)
    return _rejection(rows[0]) if rows else None


def reopen(db: Transaction, name: str, reason: str, identity: str | None) -> None:
    db.write(t.rejected.update().where(_c.id == name).values(reason=reason, resolved=False, identity=identity))


def resolve(db: Transaction, name: str) -> None:
    db.write(t.rejected.update().where(_c.id == name).values(resolved=True, identity=None))


def from_the_places_of(db: Transaction, messages: Sequence[Message]) -> set[tuple[str, int, bytes]]:
    positions = defaultdict(list)
    for message in messages:
        positions[message.origin].append(message.position)
    ranges = [(_c.origin == origin) & _c.position.between(min(at), max(at)) for origin, at in positions.items()]
    rows = db.rows(t.rejected, sa.or_(*ranges), only=[_c.origin, _c.position, _c.input]) if ranges else ()
    return {(row.origin, row.position, row.input) for row in rows}


def listed(
    db: Transaction, everything: bool, after: int, limit: int | None, length: int = START_BYTES
) -> list[Rejection]:
    return _starts(db, _c.pos > after, sa.true() if everything else ~_c.resolved, limit=limit, length=length)


def any_may_be_mended(db: Transaction) -> bool:
    return bool(db.rows(t.rejected, _c.identity.is_not(None), limit=1, only=[_c.identity]))


def known_as(db: Transaction, identities: Collection[str]) -> list[Rejection]:
    own = _c.identity.is_not(None), among(_c.identity, identities)
    return _starts(db, *own, length=NAMING_BYTES) if identities else []


def last_position(db: Transaction) -> int:
    return db.last(_c.pos)


def open_payments(db: Transaction) -> list[Rejection]:
    return _starts(db, _c.payment.is_not(None), ~_c.resolved)


def _starts(db: Transaction, *where: Condition, limit: int | None = None, length: int = START_BYTES) -> list[Rejection]:
    """With only the start of each input."""
    only = [*(c for c in t.rejected.c if c is not _c.input), sa.func.substr(_c.input, 1, length).label("input")]
    return list(map(_rejection, db.rows(t.rejected, *where, order=[_c.pos], limit=limit, only=only)))


def open_count(db: Transaction, origin_start: str = "", reason_start: str = "") -> int:
    starts = [(_c.origin, origin_start), (_c.reason, reason_start)]
    return db.count(t.rejected, ~_c.resolved, *[c.startswith(start, autoescape=True) for c, start in starts if start])
