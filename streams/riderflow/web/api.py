"""Accounts, invoices, explanations and events in, under /v1."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from itertools import islice
from typing import Annotated, Any, Literal

import orjson
from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse

from riderflow import csvout
from riderflow.accounting import accounts
from riderflow.amounts import money
from riderflow.dates import DAY
from riderflow.desk import rep_disputes
from riderflow.desk.rep_disputes import DisputeRequest
from riderflow.errors import Refused
from riderflow.events.codec import MAX_EVENT_BYTES, Message, parse_json, split_array, validated
from riderflow.events.facts import invoice_id
from riderflow.reports import explain, feeds, status
from riderflow.reports.invoices import INVOICE_COLUMNS, invoices_of
from riderflow.reports.status import Subject
from riderflow.store import accounts as stored
from riderflow.store import outbox, utilities
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.web import answers
from riderflow.web.access import Actor, AsOf, Visit, Visitor, day_of

BATCH_EVENTS = 5000
MAX_PAGE = 1000

router = APIRouter(prefix="/v1")
After = Annotated[int, Query(ge=0, le=outbox.MAX_POSITION - 1, description="The last seq that you have.")]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
Utility = Annotated[str | None, Query(description="Needed only where the REP has accounts at several.")]
Format = Annotated[Literal["json", "csv"], Query()]
Now = Annotated[
    bool,
    Query(description="Count every accepted event, whatever its date. No deadline falls on a day that is not closed."),
]
_EVENTS_IN = {
    "application/json": {"schema": {"anyOf": [{"type": "object"}, {"type": "array", "items": {"type": "object"}}]}},
    "application/x-ndjson": {"schema": {"type": "string"}},
}
_OR_CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}


def as_json(value: object, code: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(value, default=str), code, headers, "application/json")


def as_csv(name: str, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> Response:
    """`name` is made of a stored REP's name and our own words, so it is safe in a header."""
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(csvout.lines(columns, rows), media_type="text/csv", headers=headers)


def check_reaches(visit: Visit, rep: str) -> None:
    if visit.holder.rep not in (None, rep):
        raise HTTPException(403, "this token is another REP's")


def _check_one_day(as_of: date | None, now: bool) -> None:
    if as_of and now:
        raise HTTPException(400, "give as_of or now, not both")


def _account(db: Transaction, subject: Subject) -> dict[str, Any]:
    ref, found = subject.ref, status.described(db, subject, accounts.account_on(db, *subject))
    own = stored.invoices(
        db, ref.account, min([subject.day, *(i["billed_on"] for i in found["invoices"])]) - DAY, date.max
    )
    billed = {invoice_id(ref.utility, ref.rep, each.billed_on): money(each.transition + each.delivery) for each in own}
    for row in found["invoices"]:
        row |= {"amount_payable": row["amount"], "amount_billed": billed.get(row["invoice"])}
    closed_through, stated = utilities.states(db)[ref.utility].closed_through, feeds.last_stated(db, ref)
    return found | {
        "ahead_of_feed": feeds.is_ahead_of_feed(db, ref, found, closed_through),
        "stated_balance": stated and stated["balance"],
        "seq": outbox.last_seq_dated_through(db, ref.account, subject.day),
        "closed_through": closed_through,
        "later_events_through": status.later_events(db, subject),
    }


@router.get("/reps", response_model=list[answers.Account])
def list_accounts(visit: Visitor, as_of: AsOf, now: Now = False) -> Response:
    """Every account that the token reaches."""
    _check_one_day(as_of, now)
    with visit.engine.reading() as db:
        if not visit.visible(db):
            return as_json([])
        chosen = status.subjects(db, visit.engine.tariffs, as_of, visit.holder.rep, live=True, now=now)
        return as_json([_account(db, subject) for subject in chosen])


@router.get("/reps/{rep}/account", response_model=answers.Account)
def get_account(visit: Visitor, rep: str, as_of: AsOf, now: Now = False, utility: Utility = None) -> Response:
    """Status, balance, open invoices, credit standing and deadlines."""
    _check_one_day(as_of, now)
    with visit.account(rep, utility, as_of, now) as (db, subject):
        return as_json(_account(db, subject))


@router.get("/reps/{rep}/invoices", response_model=answers.Invoices, responses=_OR_CSV)
def list_invoices(
    visit: Visitor,
    rep: str,
    as_of: AsOf,
    now: Now = False,
    since: str = "",
    utility: Utility = None,
    format: Format = "json",
) -> Response:
    """The invoices billed from `since`, with what was paid of each."""
    _check_one_day(as_of, now)
    with visit.account(rep, utility, as_of, now) as (db, subject):
        rows, later = invoices_of(db, subject, day_of(since) if since else date.min), status.later_events(db, subject)
    if format == "csv":
        first = day_of(since) if since else rows[0]["billed_on"] if rows else subject.day
        return as_csv(f"{subject.ref.rep}-invoices-{first}-to-{subject.day}", INVOICE_COLUMNS, rows)
    return as_json(
        {"invoices": [row | {"amount_billed": row["amount"]} for row in rows], "later_events_through": later}
    )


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


@router.get("/reps/{rep}/invoices/{billed_on}", response_model=answers.ChargePage, responses=_OR_CSV)
def get_invoice(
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


@router.post(
    "/reps/{rep}/disputes",
    status_code=201,
    response_model=answers.DisputeOpened,
    responses={200: {"model": answers.DisputeOpened, "description": "It was opened before."}}
    | answers.problems(409, 413),
    openapi_extra={
        "requestBody": {
            "required": True,
            "content": {"application/json": {"schema": DisputeRequest.model_json_schema()}},
        }
    },
)
async def open_dispute(request: Request, visit: Visitor, rep: str) -> Response:
    """Disputes part of one of the REP's own invoices, as of today. 422 if the terms forbid it."""
    check_reaches(visit, rep)
    if visit.holder.read_only:
        raise HTTPException(403, "this token is read-only")
    if len(body := await request.body()) > MAX_EVENT_BYTES:
        raise HTTPException(413, "a dispute is at most 64 KiB")
    return await asyncio.get_running_loop().run_in_executor(request.app.state.writer, _dispute, visit, rep, body)


def _dispute(visit: Visit, rep: str, body: bytes) -> Response:
    try:
        asked = validated(DisputeRequest, parse_json(body))  # which reads numbers as decimals, as FastAPI would not
        dispute, outcome, is_new = rep_disputes.open_dispute(visit.engine, rep, asked, visit.holder.signature)
    except explain.NotFound:
        raise
    except Refused as why:
        raise HTTPException(409 if isinstance(why, rep_disputes.IdInUse) else 422, str(why)) from None
    opened = {"dispute": dispute.id, "invoice": dispute.invoice, "opened_on": dispute.date, "outcome": outcome}
    return as_json(opened, 201 if is_new else 200)


@router.get("/explain/{id:path}", response_model=answers.Explanation)
def explain_id(
    visit: Visitor, id: str, utility: str | None = None, rep: str | None = None, now: Now = False
) -> Response:
    """Why a charge, read, invoice, penalty or account event is what it is.

    Where several senders have used the id, give `utility`, and for an account event `rep`.
    """
    with visit.engine.reading() as db:
        return as_json(
            explain.explain(db, visit.engine.tariffs, id, visit.visible(db), visit.is_operator, utility, rep, now=now)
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
    response_model=answers.Taken,
    responses={422: {"model": answers.Taken, "description": "Some were rejected."}} | answers.problems(413),
    openapi_extra={"requestBody": {"required": True, "content": _EVENTS_IN}},
)
async def take_events(request: Request, visit: Actor) -> Response:
    """One event, an array of them, or JSON Lines. 422 if any was rejected; the others still count."""
    body = await request.body()
    # One at a time, on a thread of its own: posts that wait for the writers' lock must not use up the pages' threads.
    return await asyncio.get_running_loop().run_in_executor(request.app.state.writer, _take, visit, body)
