"""The HTTP feed and API, under /v1."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from itertools import islice
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from riderflow import csvout
from riderflow.accounting import accounts
from riderflow.errors import Refused
from riderflow.events.codec import MAX_EVENT_BYTES, Message, parse_json, split_array
from riderflow.reports import explain, feeds, status
from riderflow.reports.invoices import INVOICE_COLUMNS, invoices_of
from riderflow.store import accounts as stored
from riderflow.store import outbox
from riderflow.store.accounts import AccountRef
from riderflow.web import tokens
from riderflow.web.access import Actor, AsOf, Visit, Visitor, day_of

BATCH_EVENTS = 5000
MAX_PAGE = 1000
STREAMS_PER_TOKEN = 20
POLL_SECONDS = 0.25
POLLS_PER_KEEP_ALIVE = 60
EVENT_STREAM = "text/event-stream"

router = APIRouter(prefix="/v1")
After = Annotated[int, Query(ge=0, le=outbox.MAX_POSITION - 1, description="The last seq that you have.")]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
Utility = Annotated[str | None, Query(description="Needed only where the REP has accounts at several.")]
LastId = Annotated[int | None, Header(ge=0, le=outbox.MAX_POSITION - 1, description="Where a stream resumes.")]
Format = Annotated[Literal["json", "csv"], Query()]


def as_json(value: object, code: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(value, default=str), code, headers, "application/json")


def as_csv(name: str, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> Response:
    """`name` is made of a stored REP's name and our own words, so it is safe in a header."""
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(csvout.lines(columns, rows), media_type="text/csv", headers=headers)


def _page(visit: Visit, rep: str, utility: str | None, after: int, limit: int) -> list[tuple[int, str]]:
    with visit.engine.reading() as db:
        ref = visit.ref(db, rep, utility)
        return [(event.seq or 0, event.json()) for event in outbox.page(db, ref.account, after, limit)] if ref else []


@router.get("/reps/{rep}/events")
async def events(
    request: Request,
    visit: Visitor,
    rep: str,
    after: After = 0,
    limit: Limit = 100,
    utility: Utility = None,
    last_event_id: LastId = None,
) -> Response:
    """`{"events": […], "next": SEQ}`: ask again with `after` = `next`. With `Accept: text/event-stream`, a stream."""
    if EVENT_STREAM in request.headers.get("accept", ""):
        return await stream(request, visit, rep, after, utility, last_event_id)
    rows = await asyncio.to_thread(_page, visit, rep, utility, after, limit)
    bodies = ",".join(body for _, body in rows)
    return Response(f'{{"events":[{bodies}],"next":{rows[-1][0] if rows else after}}}', media_type="application/json")


class _Stream(StreamingResponse):
    """Gives its place back however it ends, even before its first byte."""

    def __init__(self, content: AsyncIterator[str], places: Counter[str], token: str) -> None:
        super().__init__(content, media_type=EVENT_STREAM, headers={"X-Accel-Buffering": "no"})
        self.places, self.token = places, token
        places[token] += 1

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self.places[self.token] -= 1


@router.get("/reps/{rep}/events/stream")
async def stream(
    request: Request, visit: Visitor, rep: str, after: After = 0, utility: Utility = None, last_event_id: LastId = None
) -> Response:
    """The same events as server-sent events. Each one's id is its seq, so `Last-Event-ID` resumes."""
    state, seq = request.app.state, after if last_event_id is None else last_event_id
    await asyncio.to_thread(_page, visit, rep, utility, seq, 1)
    if state.streams.total() >= state.settings.max_streams or state.streams[visit.holder.token] >= STREAMS_PER_TOKEN:
        limits = f"{STREAMS_PER_TOKEN} for a token and {state.settings.max_streams} in all"
        raise HTTPException(429, f"too many streams are open. The limits are {limits}", {"Retry-After": "5"})

    def poll(after: int) -> list[tuple[int, str]] | None:
        try:
            revoked = tokens.by_token(visit.engine.store, visit.secret) is None
            return None if revoked else _page(visit, rep, utility, after, MAX_PAGE)
        except HTTPException:
            return None  # the REP has gained a second utility; reconnecting tells the client so

    async def lines(after: int) -> AsyncIterator[str]:
        yield "retry: 1000\n\n"
        idle = 0
        while not state.closing() and (rows := await asyncio.to_thread(poll, after)) is not None:
            if rows:
                after = rows[-1][0]
                yield "".join(f"id: {number}\ndata: {body}\n\n" for number, body in rows)
                continue
            if not (idle := idle + 1) % POLLS_PER_KEEP_ALIVE:
                yield ": keep-alive\n\n"
            await asyncio.sleep(POLL_SECONDS)

    return _Stream(lines(seq), state.streams, visit.holder.token)


@router.get("/reps")
def reps(visit: Visitor, as_of: AsOf) -> Response:
    """Every account that the token reaches, as `riderflow status --json` gives it."""
    with visit.engine.reading() as db:
        chosen = (
            status.subjects(db, visit.engine.tariffs, as_of, visit.holder.rep, live=True)
            if visit.visible(db)
            else iter(())
        )
        return as_json(status.statuses(db, chosen))


@router.get("/reps/{rep}/account")
def account(visit: Visitor, rep: str, as_of: AsOf, utility: Utility = None) -> Response:
    """Status, balance, open invoices, credit standing and deadlines."""
    with visit.account(rep, utility, as_of) as (db, subject):
        return as_json(status.described(db, subject, accounts.account_on(db, *subject)))


@router.get("/reps/{rep}/invoices")
def invoices(
    visit: Visitor, rep: str, as_of: AsOf, since: str = "", utility: Utility = None, format: Format = "json"
) -> Response:
    """The invoices billed from `since`, with what was paid of each."""
    with visit.account(rep, utility, as_of) as (db, subject):
        rows = invoices_of(db, subject, day_of(since) if since else date.min)
    if format == "csv":
        return as_csv(f"{subject.ref.rep}-invoices", INVOICE_COLUMNS, rows)
    return as_json({"invoices": rows})


def invoice_lines(visit: Visit, ref: AccountRef, day: date) -> Response:
    def rows() -> Iterable[dict[str, Any]]:
        after = 0
        while True:
            with visit.engine.reading() as db:
                charges = feeds.as_published(outbox.invoice_page(db, ref.account, day, after, MAX_PAGE))
            if not charges:
                return
            after = charges[-1]["seq"]
            yield from ({**charge, **line} for charge in charges for line in charge["lines"])

    return as_csv(f"{ref.rep}-{day}", feeds.LINE_COLUMNS, rows())


@router.get("/reps/{rep}/invoices/{billed_on}")
def invoice(
    visit: Visitor,
    rep: str,
    billed_on: str,
    after: After = 0,
    limit: Limit = 100,
    utility: Utility = None,
    format: Format = "json",
) -> Response:
    """One invoice's charges, a page at a time; as CSV, all of its lines."""
    with visit.account(rep, utility) as (db, subject):
        if stored.invoice_total(db, subject.ref.account, day := day_of(billed_on)) is None:
            raise HTTPException(404, "nothing was billed on that day")
        if format == "csv":
            return invoice_lines(visit, subject.ref, day)
        charges = feeds.as_published(outbox.invoice_page(db, subject.ref.account, day, after, limit))
    return as_json({"charges": charges, "next": charges[-1]["seq"] if charges else after})


@router.get("/explain/{id:path}")
def explanation(visit: Visitor, id: str, utility: str | None = None, rep: str | None = None) -> Response:
    """Why a charge, read, invoice, penalty or account event is what it is.

    Where several senders have used the id, give `utility`, and for an account event `rep`.
    """
    with visit.engine.reading() as db:
        return as_json(
            explain.explain(db, visit.engine.tariffs, id, visit.visible(db), visit.is_operator, utility, rep)
        )


def _events_in(body: bytes) -> list[bytes]:
    if body.lstrip().startswith(b"["):
        return split_array(body, BATCH_EVENTS + 1)
    if len(body) <= MAX_EVENT_BYTES:
        with suppress(Refused):
            parse_json(body)
            return [body]
    return body.splitlines()


def _take(visit: Visit, body: bytes) -> Response:
    origin, numbered = f"HTTP from {visit.holder.signature}, event", enumerate(_events_in(body), 1)
    messages = list(islice((Message(raw.strip(), origin, n) for n, raw in numbered if raw.strip()), BATCH_EVENTS + 1))
    if not messages or len(messages) > BATCH_EVENTS:
        raise HTTPException(413 if messages else 400, f"send 1 to {BATCH_EVENTS:,} events at a time")
    outcome = visit.engine.post(messages, visit.holder.signature)
    warnings = [*outcome.warnings, *outcome.suspects, *outcome.waiting.values()]
    return as_json(
        {**outcome.counts(), "rejections": outcome.rejections, "warnings": warnings}, 422 if outcome.rejected else 200
    )


@router.post(
    "/events",
    openapi_extra={"requestBody": {"required": True, "content": {"application/json": {}, "application/x-ndjson": {}}}},
)
async def take_events(request: Request, visit: Actor) -> Response:
    """One event, an array of them, or JSON Lines. 422 if any was rejected; the others still count."""
    body = await request.body()
    # One at a time, on a thread of its own: posts that wait for the writers' lock must not use up the pages' threads.
    return await asyncio.get_running_loop().run_in_executor(request.app.state.writer, _take, visit, body)
