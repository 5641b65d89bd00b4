"""Signed webhooks. What an address should hear is queued from the outbox, and sent in order until it is taken.

Each address has a task of its own, so a slow one delays no other.
"""

import asyncio
import hmac
import logging
import random
import secrets
import time
from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress
from email.utils import parsedate_to_datetime
from hashlib import sha256
from typing import Any, NamedTuple

import httpx
import orjson

from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.reports import deadlines
from riderflow.reports.status import Subject
from riderflow.store import accounts, outbox
from riderflow.store import webhooks as stored
from riderflow.store.database import Database
from riderflow.store.webhooks import Webhook
from riderflow.web.tokens import check_rep

TYPES = ("penalty_assessed", "penalty_reversed", "status_changed")
DEADLINE_SECONDS = 10  # for the whole of one call
LONGEST_WAIT_SECONDS = 3600
LONGEST_RETRY_AFTER_SECONDS = 86_400
ROUND_SECONDS = 0.5
SCAN_EVENTS = 200_000
SENT_PER_ROUND = 100

log = logging.getLogger(__name__)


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
    with store.noting() as db:
        stored.add(db, Webhook(secrets.token_hex(4), url, secret, rep, notice_days, outbox.last_position(db)))
    return secret


def listed(store: Database) -> list[dict[str, Any]]:
    with store.reading() as db:
        return [
            {
                "id": hook.id,
                "url": str(httpx.URL(hook.url).copy_with(userinfo=b"")),
                "rep": hook.rep,
                "waiting": stored.queued_count(db, hook.id),
                "failures": hook.failures,
                "last_error": hook.last_error,
                "stopped": bool(hook.gone),
            }
            for hook in stored.listed(db)
        ]


def remove(store: Database, name: str) -> None:
    with store.noting() as db:
        if not stored.remove(db, name):
            raise Refused("there is no such webhook. `riderflow webhook list` shows the ids")


def resume(store: Database, name: str) -> None:
    with store.noting() as db:
        if not stored.update(db, name, gone=None, retry_at=0):
            raise Refused("there is no such webhook. `riderflow webhook list` shows the ids")


def signature(secret: str, name: str, moment: int, body: str) -> str:
    """As the Standard Webhooks scheme has it, so that its libraries can check it."""
    key = b64decode(secret.removeprefix("whsec_"))
    return f"v1,{b64encode(hmac.digest(key, f'{name}.{moment}.{body}'.encode(), 'sha256')).decode()}"


async def dispatch(engine: Engine, stopping: Callable[[], bool]) -> None:
    def hooks() -> list[Webhook]:
        with engine.reading() as db:
            return stored.listed(db)

    tasks: dict[str, asyncio.Task[None]] = {}
    # Redirects are not followed. There is no pool to wait for, so no address can use it up.
    async with httpx.AsyncClient(timeout=None, limits=httpx.Limits(max_connections=None)) as http:
        while not stopping():
            busy = {name for name, task in tasks.items() if not task.done()}  # before their rows are read
            try:
                for hook in await asyncio.to_thread(hooks):
                    if hook.id not in busy and not hook.gone:
                        tasks[hook.id] = asyncio.create_task(_serve(engine, http, hook))
            except Exception:
                log.exception("the webhooks could not be listed")
            await asyncio.sleep(ROUND_SECONDS)
        for task in tasks.values():
            task.cancel()


async def _serve(engine: Engine, http: httpx.AsyncClient, hook: Webhook) -> None:
    try:
        failures = hook.failures
        for name, body in await asyncio.to_thread(_due, engine, hook):
            answer = await _post(http, hook, name, body)
            failures = failures + 1 if answer.error else 0
            await asyncio.to_thread(_note, engine.store, hook, name, answer, failures)
            if answer.error:
                return
    except Exception:
        log.exception("a webhook's round failed, and will be tried again")
        await asyncio.sleep(5)


def _due(engine: Engine, hook: Webhook) -> list[tuple[str, str]]:
    _enqueue(engine, hook)
    with engine.reading() as db:
        return stored.queued(db, hook.id, SENT_PER_ROUND) if hook.retry_at <= time.time() else []


def _enqueue(engine: Engine, hook: Webhook) -> None:
    with engine.reading() as db:
        through, refs = min(outbox.last_position(db), hook.pos + SCAN_EVENTS), accounts.refs(db, hook.rep)
        bodies = [event.json() for event in outbox.between(db, hook.pos, through, TYPES) if event.account in refs]
        closed = {name: u for name, u in engine.tariffs.recorded(db).items() if u.closed_through}
        noticed = " ".join(f"{name}:{utility.closed_through}" for name, utility in closed.items())
        if noticed != hook.noticed:
            chosen = (
                Subject(r, closed[r.utility].book, closed[r.utility].first_open_day)
                for r in refs
                if r.utility in closed
            )
            for row in deadlines.of_accounts(db, chosen, hook.notice_days):
                name = "deadline:{utility}:{rep}:{last_day}:{kind}:{subject}".format(**row)
                bodies.append(orjson.dumps({"type": "deadline_approaching", "id": name, **row}).decode())
    if (through, noticed) != (hook.pos, hook.noticed):
        named = {sha256(orjson.loads(body)["id"].encode()).hexdigest()[:32]: body for body in bodies}
        with engine.store.noting() as db:
            if stored.update(db, hook.id, pos=through, noticed=noticed):
                stored.enqueue(db, hook.id, named)


class _Answer(NamedTuple):
    error: str | None = None
    retry_after: int = 0
    gone: bool = False


def _note(store: Database, hook: Webhook, name: str, answer: _Answer, failures: int) -> None:
    # With jitter, so that addresses that failed together do not all come back together.
    backoff = min(2 ** min(failures, 20), LONGEST_WAIT_SECONDS) * random.uniform(0.5, 1)
    retry_at = int(time.time() + max(backoff, answer.retry_after)) + 1 if answer.error else 0
    with store.noting() as db:
        stored.update(
            db, hook.id, failures=failures, retry_at=retry_at, last_error=answer.error, gone=answer.gone or None
        )
        if answer.error is None:
            stored.mark_delivered(db, hook.id, name)


def _retry_after(text: str) -> int:
    """Seconds, or a date."""
    with suppress(ValueError, OverflowError):
        seconds = int(text) if text.strip().isdecimal() else int(parsedate_to_datetime(text).timestamp() - time.time())
        return min(max(seconds, 0), LONGEST_RETRY_AFTER_SECONDS)
    return 0


async def _post(http: httpx.AsyncClient, hook: Webhook, name: str, body: str) -> _Answer:
    """The answer's body is not read."""
    moment = int(time.time())
    headers = {
        "content-type": "application/json",
        "webhook-id": name,
        "webhook-timestamp": str(moment),
        "webhook-signature": signature(hook.secret, name, moment, body),
    }
    try:
        async with (
            asyncio.timeout(DEADLINE_SECONDS),
            http.stream("POST", hook.url, content=body, headers=headers) as answer,
        ):
            if answer.is_success:
                return _Answer()
            wait = _retry_after(answer.headers.get("retry-after", ""))
            return _Answer(f"HTTP {answer.status_code}", wait, answer.status_code == httpx.codes.GONE)
    except TimeoutError:
        return _Answer(f"no answer within {DEADLINE_SECONDS} seconds")
    except httpx.HTTPError as error:
        return _Answer(type(error).__name__)
