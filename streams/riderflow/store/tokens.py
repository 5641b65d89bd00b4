"""Access tokens and console sign-ins, by their digests."""

from typing import NamedTuple

from riderflow.store import tables as t
from riderflow.store.transaction import Condition, Transaction

_c, _sessions = t.tokens.c, t.sessions.c


class Token(NamedTuple):
    id: str
    digest: str
    name: str
    rep: str | None  # None: an operator
    created_at: int
    revoked: bool = False
    read_only: bool | None = None


def add(db: Transaction, token: Token) -> None:
    db.write(t.tokens.insert(), [token._asdict()])


def listed(db: Transaction, *where: Condition) -> list[Token]:
    return [Token(**row._asdict()) for row in db.rows(t.tokens, *where, order=[_c.created_at, _c.id])]


def revoke(db: Transaction, name: str, digest: str) -> bool:
    return bool(db.write(t.tokens.update().where((_c.id == name) | (_c.digest == digest)).values(revoked=True)))


def with_digest(db: Transaction, digest: str) -> Token | None:
    return next(iter(listed(db, ~_c.revoked, _c.digest == digest)), None)


def of_session(db: Transaction, digest: str, now: int) -> Token | None:
    rows = db.rows(t.sessions, _sessions.digest == digest, _sessions.expires_at > now)
    return next(iter(listed(db, ~_c.revoked, _c.id == rows[0].token)), None) if rows else None


def start_session(db: Transaction, digest: str, token: str, now: int, expires_at: int) -> None:
    db.write(t.sessions.delete().where(_sessions.expires_at <= now))
    db.write(t.sessions.insert(), [{"digest": digest, "token": token, "expires_at": expires_at}])


def end_session(db: Transaction, digest: str) -> None:
    db.write(t.sessions.delete().where(_sessions.digest == digest))
