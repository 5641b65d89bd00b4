"""Signed webhooks. What an address should hear is queued from the outbox, and sent in order until it is taken."""

import hmac
import secrets
import time
from base64 import b64decode, b64encode
from hashlib import sha256
from typing import Any

import httpx
import orjson
import sqlalchemy as sa

from riderflow.engine import accounts, feeds, reports
from riderflow.engine.core import Engine
from riderflow.engine.standing import Subject
from riderflow.errors import Refused
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.database import Database
from riderflow.web.tokens import check_rep

TYPES = ("penalty_assessed", "penalty_reversed", "status_changed")
TIMEOUT_SECONDS = 10
LONGEST_WAIT_SECONDS = 3600
SCAN_EVENTS = 200_000
SENT_PER_ROUND = 100

_hooks, _queue = t.webhooks.c, t.deliveries.c


def add(store: Database, url: str, rep: str | None, notice_days: int) -> str:
    """It hears of what happens from now on."""
    check_rep(rep)
    try:
        address = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise Refused(f"that is not a URL: {error}") from None
    if address.scheme not in ("http", "https") or not address.host:
        raise Refused("a webhook's address starts with https:// or http://")
    secret = f"whsec_{b64encode(secrets.token_bytes(32)).decode()}"
    with store.writing() as db:
        row = secrets.token_hex(4), url, secret, rep, notice_days, feeds.last_position(db), "", 0, 0, None
        db.execute(t.webhooks.insert().values(row))
    return secret


def listed(store: Database) -> list[dict[str, Any]]:
    waiting = sa.select(sa.func.count()).where(_queue.webhook == _hooks.id, ~_queue.delivered).scalar_subquery()
    query = sa.select(_hooks.id, _hooks.url, _hooks.rep, waiting.label("waiting"), _hooks.failures, _hooks.last_error)
    with store.reading() as db:
        return [{**row._asdict(), "url": str(httpx.URL(row.url).copy_with(userinfo=b""))} for row in db.execute(query)]


def remove(store: Database, name: str) -> None:
    with store.writing() as db:
        db.execute(t.deliveries.delete().where(_queue.webhook == name))
        if not db.execute(t.webhooks.delete().where(_hooks.id == name)).rowcount:
            raise Refused("there is no such webhook. `riderflow webhook list` shows the ids")


def signature(secret: str, name: str, moment: int, body: str) -> str:
    """As the Standard Webhooks scheme has it, so that its libraries can check it."""
    key = b64decode(secret.removeprefix("whsec_"))
    return f"v1,{b64encode(hmac.digest(key, f'{name}.{moment}.{body}'.encode(), 'sha256')).decode()}"


def dispatch(engine: Engine) -> None:
    """One round over every address."""
    with engine.reading() as db:
        hooks = db.execute(sa.select(t.webhooks)).all()
    for hook in hooks:
        _enqueue(engine, hook)
        if hook.retry_at <= time.time():
            _deliver(engine.store, hook)


def _enqueue(engine: Engine, hook: Any) -> None:
    with engine.reading() as db:
        through = min(feeds.last_position(db), hook.pos + SCAN_EVENTS)
        told = (row for rows in feeds.between(db, hook.pos, through, TYPES) for row in rows)
        bodies = [row.body for row in told if hook.rep in (None, row.rep)]
        closed = {name: u for name, u in engine.shelf.recorded(db).items() if u.closed_through}
        noticed = " ".join(f"{name}:{utility.closed_through}" for name, utility in closed.items())
        if noticed != hook.noticed:
            refs = (ref for ref in accounts.refs(db, hook.rep) if ref.utility in closed)
            chosen = (Subject(ref, closed[ref.utility].book, closed[ref.utility].first_open_day) for ref in refs)
            for row in reports.deadlines(db, chosen, hook.notice_days):
                name = "deadline:{utility}:{rep}:{last_day}:{kind}:{subject}".format(**row)
                bodies.append(orjson.dumps({"type": "deadline_approaching", "id": name, **row}).decode())
    if (through, noticed) == (hook.pos, hook.noticed):
        return
    named = {sha256(orjson.loads(body)["id"].encode()).hexdigest()[:32]: body for body in bodies}
    with engine.store.writing() as db:
        if not db.execute(
            t.webhooks.update().where(_hooks.id == hook.id).values(pos=through, noticed=noticed)
        ).rowcount:
            return
        own = _queue.webhook == hook.id
        queued = set(db.scalars(sa.select(_queue.event).where(own, bulk.among(db, _queue.event, named))))
        rank = db.scalar(sa.select(sa.func.max(_queue.rank)).where(own, ~_queue.delivered)) or 0
        new = [(name, body) for name, body in named.items() if name not in queued]
        bulk.append(db, t.deliveries, [(hook.id, name, rank + n, body, False) for n, (name, body) in enumerate(new, 1)])


def _deliver(store: Database, hook: Any) -> None:
    own, failures = _queue.webhook == hook.id, hook.failures
    with store.reading() as db:
        query = sa.select(_queue.event, _queue.body).where(own, ~_queue.delivered).order_by(_queue.rank)
        waiting = db.execute(query.limit(SENT_PER_ROUND)).all()
    for name, body in waiting:
        error = _post(hook, name, body)
        failures = failures + 1 if error else 0
        retry_at = int(time.time()) + min(2 ** min(failures, 20), LONGEST_WAIT_SECONDS) if error else 0
        with store.writing() as db:
            db.execute(
                t.webhooks.update()
                .where(_hooks.id == hook.id)
                .values(failures=failures, retry_at=retry_at, last_error=error)
            )
            if error is None:
                db.execute(t.deliveries.update().where(own, _queue.event == name).values(delivered=True, body=""))
        if error:
            return


def _post(hook: Any, name: str, body: str) -> str | None:
    """Redirects are not followed, and the answer's body is not read."""
    moment = int(time.time())
    headers = {
        "content-type": "application/json",
        "webhook-id": name,
        "webhook-timestamp": str(moment),
        "webhook-signature": signature(hook.secret, name, moment, body),
    }
    try:
        with httpx.stream("POST", hook.url, content=body, headers=headers, timeout=TIMEOUT_SECONDS) as answer:
            return None if answer.is_success else f"HTTP {answer.status_code}"
    except httpx.HTTPError as error:
        return type(error).__name__
