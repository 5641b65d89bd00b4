"""Bearer tokens and console sign-ins. Both are random, so a plain hash is enough to store them safely."""

import re
import secrets
import time
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, NamedTuple

from riderflow.errors import Refused
from riderflow.events.fields import NAME_PATTERN
from riderflow.store import tokens as stored
from riderflow.store.database import Database
from riderflow.store.tokens import Token

SESSION_SECONDS = 12 * 3600


class Holder(NamedTuple):
    token: str  # its id
    name: str
    rep: str | None  # None: an operator
    read_only: bool

    @property
    def signature(self) -> str:
        return f"{self.name} (token {self.token})"


def _digest(secret: str) -> str:
    return sha256(secret.encode(errors="replace")).hexdigest()


def check_rep(rep: str | None) -> None:
    if rep is not None and not re.fullmatch(NAME_PATTERN, rep):
        raise Refused(f"a REP is 1 to 64 of A-Z a-z 0-9 _ -, which {rep!r} is not")


def create(store: Database, rep: str | None, name: str, read_only: bool = False) -> str:
    check_rep(rep)
    if not name.isprintable() or len(name) > 100:
        raise Refused("a token's name is at most 100 printable characters")
    number = secrets.token_hex(4)
    secret = f"rf_{number}_{secrets.token_urlsafe(32)}"
    with store.noting() as db:
        stored.add(db, Token(number, _digest(secret), name, rep, int(time.time()), read_only=read_only))
    return secret


def listed(store: Database) -> list[dict[str, Any]]:
    with store.reading() as db:
        return [
            {
                "id": token.id,
                "name": token.name,
                "role": "rep" if token.rep else "operator",
                "read_only": bool(token.read_only),
                "rep": token.rep,
                "created": datetime.fromtimestamp(token.created_at, UTC).date(),
                "revoked": token.revoked,
            }
            for token in stored.listed(db)
        ]


def revoke(store: Database, name: str) -> None:
    with store.noting() as db:
        if not stored.revoke(db, name, _digest(name)):
            raise Refused("there is no such token. `riderflow token list` shows the ids")


def _holder(token: Token | None) -> Holder | None:
    return Holder(token.id, token.name, token.rep, bool(token.read_only)) if token else None


def by_token(store: Database, secret: str) -> Holder | None:
    with store.reading() as db:
        return _holder(stored.with_digest(db, _digest(secret)))


def by_session(store: Database, secret: str) -> Holder | None:
    with store.reading() as db:
        return _holder(stored.of_session(db, _digest(secret), int(time.time())))


def sign_in(store: Database, holder: Holder) -> str:
    secret, now = secrets.token_urlsafe(32), int(time.time())
    with store.noting() as db:
        stored.start_session(db, _digest(secret), holder.token, now, now + SESSION_SECONDS)
    return secret


def sign_out(store: Database, secret: str) -> None:
    with store.noting() as db:
        stored.end_session(db, _digest(secret))
