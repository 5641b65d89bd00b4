"""Bearer tokens and console sign-ins. Both are random, so a plain hash is enough to store them safely."""

import re
import secrets
import time
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, NamedTuple

import sqlalchemy as sa

from riderflow.errors import Refused
from riderflow.events.fields import NAME_PATTERN
from riderflow.store import tables as t
from riderflow.store.database import Database

SESSION_SECONDS = 12 * 3600
_HOLDER = sa.select(t.tokens.c.id, t.tokens.c.name, t.tokens.c.rep).where(~t.tokens.c.revoked)


class Holder(NamedTuple):
    token: str  # its id
    name: str
    rep: str | None  # None: an operator

    @property
    def signature(self) -> str:
        return f"{self.name} (token {self.token})"


def _digest(secret: str) -> str:
    return sha256(secret.encode(errors="replace")).hexdigest()


def check_rep(rep: str | None) -> None:
    if rep is not None and not re.fullmatch(NAME_PATTERN, rep):
        raise Refused(f"a REP is 1 to 64 of A-Z a-z 0-9 _ -, which {rep!r} is not")


def create(store: Database, rep: str | None, name: str) -> str:
    check_rep(rep)
    if not name.isprintable() or len(name) > 100:
        raise Refused("a token's name is at most 100 printable characters")
    number = secrets.token_hex(4)
    secret = f"rf_{number}_{secrets.token_urlsafe(32)}"
    with store.writing() as db:
        db.execute(t.tokens.insert().values((number, _digest(secret), name, rep, int(time.time()), False)))
    return secret


def listed(store: Database) -> list[dict[str, Any]]:
    with store.reading() as db:
        return [
            {
                "id": row.id,
                "name": row.name,
                "role": "rep" if row.rep else "operator",
                "rep": row.rep,
                "created": datetime.fromtimestamp(row.created_at, UTC).date(),
                "revoked": row.revoked,
            }
            for row in db.execute(sa.select(t.tokens).order_by(t.tokens.c.created_at, t.tokens.c.id))
        ]


def revoke(store: Database, name: str) -> None:
    with store.writing() as db:
        named = (t.tokens.c.id == name) | (t.tokens.c.digest == _digest(name))
        if not db.execute(t.tokens.update().where(named).values(revoked=True)).rowcount:
            raise Refused("there is no such token. `riderflow token list` shows the ids")


def _holder(store: Database, *wanted: sa.ColumnElement[bool]) -> Holder | None:
    with store.reading() as db:
        row = db.execute(_HOLDER.where(*wanted)).first()
    return Holder(*row) if row else None


def by_token(store: Database, secret: str) -> Holder | None:
    return _holder(store, t.tokens.c.digest == _digest(secret))


def by_session(store: Database, secret: str) -> Holder | None:
    c = t.sessions.c
    return _holder(store, c.digest == _digest(secret), c.token == t.tokens.c.id, c.expires_at > int(time.time()))


def sign_in(store: Database, holder: Holder) -> str:
    secret, now = secrets.token_urlsafe(32), int(time.time())
    with store.writing() as db:
        db.execute(t.sessions.delete().where(t.sessions.c.expires_at <= now))
        db.execute(t.sessions.insert().values((_digest(secret), holder.token, now + SESSION_SECONDS)))
    return secret


def sign_out(store: Database, secret: str) -> None:
    with store.writing() as db:
        db.execute(t.sessions.delete().where(t.sessions.c.digest == _digest(secret)))
