"""A REP's feed over HTTP: in pages, and as server-sent events."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import Annotated, Any

import orjson
from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from riderflow.events.cursors import Place, place_of
from riderflow.reports import cursors
from riderflow.reports.cursors import Conflict, Digests, Page
from riderflow.store import accounts
from riderflow.web import answers, tokens
from riderflow.web.access import Visit, Visitor
from riderflow.web.api import MAX_PAGE, After, Limit, Utility, as_json, check_reaches

STREAMS_PER_TOKEN = 20
POLL_SECONDS = 0.25
POLLS_PER_KEEP_ALIVE = 60
EVENT_STREAM = "text/event-stream"

router = APIRouter(prefix="/v1/reps/{rep}")
Cursor = Annotated[str | None, Query(description="From the last page. An empty one is the feed's start.")]
LastId = Annotated[
    str | None,
    Header(pattern=r"^[0-9]{1,18}(-[0-9a-f]{32})?$", description="Where a stream resumes: its last event's id."),
]
_STREAM = {EVENT_STREAM: {"schema": {"type": "string"}}}
_REFUSALS: dict[int | str, dict[str, Any]] = answers.problems(429) | {
    409: {"model": answers.FeedConflict, "description": "The store no longer holds what was served. Read it all again."}
}


def conflict_fields(conflict: Conflict) -> dict[str, object]:
    return {"detail": str(conflict), "last_seq": conflict.last_seq}


def _start(after: int, cursor: str | None) -> Place | int:
    if cursor is None:
        return after
    if after not in (0, (place := place_of(cursor)).seq):
        raise HTTPException(400, "after and cursor name different places. Give only cursor")
    return place


def _page(visit: Visit, rep: str, utility: str | None, start: Place | int, limit: int) -> Page:
    digests, began = Digests(), time.monotonic()
    try:
        with visit.engine.reading() as db:
            return cursors.page(db, digests, visit.ref(db, rep, utility), start, limit)
    finally:  # waiting for a writer is worth as long as it would take to work the marks out again
        digests.save_marks(visit.engine.store, time.monotonic() - began)


@router.get("/feeds", response_model=answers.Feeds)
def list_feeds(visit: Visitor, rep: str) -> Response:
    """The utilities at which the REP has a feed, and where each ends."""
    check_reaches(visit, rep)
    with visit.engine.reading() as db:
        own = sorted((ref.utility, seq) for ref, seq in accounts.last_seqs(db).items() if ref.rep == rep)
    return as_json({"feeds": [{"utility": utility, "seq": seq} for utility, seq in own]})


@router.get("/events", response_model=answers.EventPage, responses={200: {"content": _STREAM}, **_REFUSALS})
async def list_events(
    request: Request,
    visit: Visitor,
    rep: str,
    after: After = 0,
    cursor: Cursor = None,
    limit: Limit = 100,
    utility: Utility = None,
    last_event_id: LastId = None,
) -> Response:
    """A page of the feed. Ask again with its `cursor`. With `Accept: text/event-stream`, a stream."""
    if EVENT_STREAM in request.headers.get("accept", ""):
        return await stream_events(request, visit, rep, after, cursor, utility, last_event_id)
    events, end = await asyncio.to_thread(_page, visit, rep, utility, _start(after, cursor), limit)
    if len(events) == limit:
        request.app.state.last_full_page = time.monotonic()
    bodies = b",".join([body for _, body in events])
    page = b'{"events":[%b],"next":%d,"cursor":"%b"}' % (bodies, end.seq, end.cursor.encode())
    return Response(page, media_type="application/json")


class _Stream(StreamingResponse):
    """Gives its place back however it ends, even before its first byte."""

    def __init__(self, content: AsyncIterator[bytes], places: Counter[str], token: str) -> None:
        super().__init__(content, media_type=EVENT_STREAM, headers={"X-Accel-Buffering": "no"})
        self.places, self.token = places, token
        places[token] += 1

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self.places[self.token] -= 1


@router.get("/events/stream", response_class=Response, responses={200: {"content": _STREAM}, **_REFUSALS})
async def stream_events(
    request: Request,
    visit: Visitor,
    rep: str,
    after: After = 0,
    cursor: Cursor = None,
    utility: Utility = None,
    last_event_id: LastId = None,
) -> Response:
    """The same events as server-sent events, which `Last-Event-ID` resumes.

    Opened with `cursor`, even an empty one, each event's id is a cursor. Otherwise it is its seq.
    If the feed changes under an open stream, the stream ends with an event named `conflict`.
    """
    state, start = request.app.state, _start(after, cursor)
    if last_event_id is not None:
        start = int(last_event_id) if last_event_id.isdecimal() else place_of(last_event_id)
    ids_are_cursors = cursor is not None or isinstance(start, Place)
    _, place = await asyncio.to_thread(_page, visit, rep, utility, start, 0)
    if state.streams.total() >= state.settings.max_streams or state.streams[visit.holder.token] >= STREAMS_PER_TOKEN:
        limits = f"{STREAMS_PER_TOKEN} for a token and {state.settings.max_streams} in all"
        raise HTTPException(429, f"too many streams are open. The limits are {limits}", {"Retry-After": "5"})

    def poll(place: Place, thorough: bool) -> Page | None:
        """A feed that has not moved is checked only now and then."""
        if tokens.by_token(visit.engine.store, visit.secret) is None:
            return None
        try:
            with visit.engine.reading() as db:
                has_moved = cursors.last_seq(db, visit.ref(db, rep, utility)) != place.seq
            return _page(visit, rep, utility, place, MAX_PAGE) if has_moved or thorough else Page([], place)
        except HTTPException:
            return None  # the REP has gained a second utility; reconnecting tells the client so

    def message(place: Place, body: bytes) -> bytes:
        return b"id: %b\ndata: %b\n\n" % ((place.cursor if ids_are_cursors else str(place.seq)).encode(), body)

    async def messages(place: Place) -> AsyncIterator[bytes]:
        yield b"retry: 1000\n\n"
        idle = 1
        try:
            while not state.closing():
                if (page := await asyncio.to_thread(poll, place, not idle % POLLS_PER_KEEP_ALIVE)) is None:
                    return
                if page.events:
                    place = page.end
                    yield b"".join([message(*each) for each in page.events])
                    continue
                if not idle % POLLS_PER_KEEP_ALIVE:
                    yield b": keep-alive\n\n"
                idle += 1
                await asyncio.sleep(POLL_SECONDS)
        except Conflict as conflict:
            yield b"event: conflict\ndata: %b\n\n" % orjson.dumps(conflict_fields(conflict))

    return _Stream(messages(place), state.streams, visit.holder.token)
