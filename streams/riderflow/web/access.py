"""Who is asking, and what they may see. Every route gets at accounts through a `Visit`."""

import hmac
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from riderflow.engine.core import Engine
from riderflow.events.fields import iso_day
from riderflow.reports import status
from riderflow.reports.status import Subject
from riderflow.store import accounts
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.web import tokens
from riderflow.web.tokens import Holder

SESSION_COOKIE = "riderflow_session"
TYPED = "typed"
_bearer = HTTPBearer(auto_error=False, description="From `riderflow token create`.")


@dataclass
class Visit:
    engine: Engine
    holder: Holder
    secret: str
    by_cookie: bool
    query: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_operator(self) -> bool:
        return self.holder.rep is None

    @property
    def may_act(self) -> bool:
        return self.is_operator and not self.holder.read_only

    @property
    def csrf(self) -> str:
        return hmac.new(self.secret.encode(), b"csrf", "sha256").hexdigest()

    @property
    def today(self) -> date:
        """At the utility where it is earliest."""
        zones = {book.zone for book in self.engine.tariffs.books.values()} or {"UTC"}
        return min(map(self.engine.today, zones))

    def typed_over(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """A form's values. An address that is marked as typed has all of them, so a field left empty stays empty."""
        given = {name: value for name, value in self.query.items() if name != "nonce"}
        return given if TYPED in given else {**defaults, **given}

    def visible(self, db: Transaction) -> list[AccountRef]:
        return accounts.refs(db, self.holder.rep)

    def ref(self, db: Transaction, rep: str, utility: str | None) -> AccountRef | None:
        """None if nothing has been billed to the REP yet."""
        if self.holder.rep not in (None, rep):
            raise HTTPException(403, "this token is another REP's")
        found = accounts.refs(db, rep, utility)
        if len(found) > 1:
            names = " and ".join(ref.utility for ref in found)
            raise HTTPException(400, f"{rep} has accounts at {names}. Add ?utility=")
        return found[0] if found else None

    @contextmanager
    def account(
        self, rep: str, utility: str | None, as_of: date | None = None, now: bool = False
    ) -> Iterator[tuple[Transaction, Subject]]:
        with self.engine.reading() as db:
            if (ref := self.ref(db, rep, utility)) is None:
                raise HTTPException(404, "there is no such account")
            yield db, next(status.subjects(db, self.engine.tariffs, as_of, ref.rep, ref.utility, live=True, now=now))


def _visit(request: Request, bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]) -> Visit:
    engine: Engine = request.app.state.engine
    cookie = request.cookies.get(SESSION_COOKIE)
    if bearer and (holder := tokens.by_token(engine.store, bearer.credentials)):
        return Visit(engine, holder, bearer.credentials, by_cookie=False, query=request.query_params)
    # The API takes no cookie, so no other site can make a browser call it.
    may_use_cookie = not bearer and not request.url.path.startswith("/v1/")
    if may_use_cookie and cookie and (holder := tokens.by_session(engine.store, cookie)):
        return Visit(engine, holder, cookie, by_cookie=True, query=request.query_params)
    raise HTTPException(401, "this needs a valid bearer token", {"WWW-Authenticate": "Bearer"})


Visitor = Annotated[Visit, Depends(_visit)]


def _operator(visit: Visitor) -> Visit:
    if not visit.is_operator:
        raise HTTPException(403, "this needs an operator's token")
    return visit


Operator = Annotated[Visit, Depends(_operator)]


def _actor(visit: Operator) -> Visit:
    if not visit.may_act:
        raise HTTPException(403, "this token is read-only")
    return visit


Actor = Annotated[Visit, Depends(_actor)]


def same(one: str, other: str) -> bool:
    return bool(one) and hmac.compare_digest(one.encode(errors="replace"), other.encode(errors="replace"))


async def _form(request: Request, visit: Visitor) -> dict[str, str]:
    fields = {name: value.strip() for name, value in (await request.form()).items() if isinstance(value, str)}
    if visit.by_cookie and not same(fields.pop("csrf", ""), visit.csrf):
        raise HTTPException(
            403, "this form is from an earlier sign-in, and was not saved. Go back, reload it, and send it again"
        )
    return fields


Form = Annotated[dict[str, str], Depends(_form)]


def day_of(text: str) -> date:
    try:
        return iso_day(text)
    except ValueError as why:
        raise HTTPException(400, str(why)) from None


def _as_of(as_of: Annotated[str, Query(description="Any date, past or future.")] = "") -> date | None:
    return day_of(as_of) if as_of else None


AsOf = Annotated[date | None, Depends(_as_of)]
