"""An event of a feed as its reader sees it: typed where the proof needs it, and whole in its bytes."""

import re
from datetime import date as Date
from decimal import Decimal
from typing import Any

import msgspec
from msgspec import Struct

from riderflow.errors import Refused

MOST_DIGITS = 16  # before the point. More would not fit in SQLite as cents
# What the proof needs of each type. Any other is passed on unread, as a later release may add types.
_NEEDS = {
    "charge": (
        "kind",
        "read",
        "premise",
        "rate_class",
        "period_start",
        "period_end",
        "kwh",
        "billed_on",
        "invoice",
        "total",
    ),
    "invoice_issued": ("date", "invoice", "amount", "due_on"),
    "payment_applied": ("date", "amount"),
    "credit_applied": ("date", "amount"),
    "penalty_assessed": ("date", "amount"),
    "penalty_reversed": ("date", "amount"),
    "account_adjusted": ("date", "amount"),
    "status_changed": ("date", "status"),
    "balance_stated": ("date", "balance", "overdue", "status"),
    "rate_notice": ("rider", "after"),
}


class FeedChanged(Exception):
    """The utility no longer holds what was read from it: its store was restored or rebuilt."""


class Line(Struct, frozen=True, gc=False):
    rider: str
    quantity: Decimal
    unit: str
    factor: Decimal
    amount: Decimal
    forgone: Decimal | None = None
    standby_days: int | None = None
    period_days: int | None = None
    prorated_days: int | None = None
    month_days: int | None = None


class Due(Struct, frozen=True, gc=False):
    invoice: str
    due_on: Date
    amount: Decimal


class _Head(Struct, frozen=True, gc=False):
    type: str
    id: str
    utility: str
    rep: str
    seq: int


class Event(_Head, frozen=True, gc=False):
    """A field that its type lacks is None or empty. `fields()` has all that was published."""

    raw: bytes = b""
    cursor: str | None = None  # where to go on after it. Over HTTP, only the last event of a page has one
    fault: str | None = None  # why it cannot be read. It then has only the fields above
    date: Date | None = None
    reverses: str | None = None
    invoice: str | None = None
    due_on: Date | None = None
    amount: Decimal | None = None
    transition: Decimal | None = None
    delivery: Decimal | None = None
    # Of a charge:
    kind: str | None = None
    read: str | None = None
    replaces: str | None = None
    premise: str | None = None
    rate_class: str | None = None
    period_start: Date | None = None
    period_end: Date | None = None
    kwh: Decimal | None = None
    billed_on: Date | None = None
    lines_json: msgspec.Raw = msgspec.field(name="lines", default=msgspec.Raw(b"[]"))
    total: Decimal | None = None
    reverses_invoice: str | None = None
    service: bool = False
    # Of an invoice, and of what pays one:
    charges: int | None = None
    credited: Decimal | None = None
    held_back: Decimal | None = None
    to: str | None = None
    # Of a status or a stated balance:
    status: str | None = None
    balance: Decimal | None = None
    overdue: Decimal | None = None
    due: tuple[Due, ...] = ()
    # Of a rate notice:
    rider: str | None = None
    effective: Date | None = None
    after: dict[str, Decimal | None] | None = None
    units: dict[str, str] | None = None
    withdrawn: tuple[str, ...] = ()

    @property
    def lines(self) -> tuple[Line, ...]:
        return parse_lines(bytes(self.lines_json))

    @property
    def read_key(self) -> str:
        """Names a charge's read within its feed. A service fee may have the same id as a read."""
        return f" fee {self.read}" if self.service else self.read or ""

    @property
    def undoes(self) -> str | None:
        """`reverses`. A cancel of an earlier release has none: it undoes its read's charge before it."""
        if self.kind == "cancel" and not self.reverses and (found := re.fullmatch(r"charge:([0-9]+)(.+)", self.id)):
            return f"charge:{int(found[1]) - 1}{found[2]}"
        return self.reverses

    def fields(self) -> dict[str, Any]:
        return msgspec.json.decode(self.raw, type=dict[str, Any])


_HEAD, _EVENT, _LINES = msgspec.json.Decoder(_Head), msgspec.json.Decoder(Event), msgspec.json.Decoder(tuple[Line, ...])


def parse_lines(text: bytes) -> tuple[Line, ...]:
    try:
        return _LINES.decode(text)
    except msgspec.DecodeError as why:
        raise Refused(f"its lines cannot be read: {why}") from None


def parse_event(raw: bytes, cursor: str | None = None) -> Event:
    """Refuses what is no event of a feed at all. One that has a place in the feed, and is malformed, has a `fault`."""
    try:
        event = _EVENT.decode(raw)
        fault = _fault_in(event)
    except msgspec.DecodeError as why:
        fault = str(why)
    if fault is None:
        return msgspec.structs.replace(event, raw=raw, cursor=cursor, fault=None)
    try:
        head = _HEAD.decode(raw)
    except msgspec.DecodeError as why:
        raise Refused(f"{raw[:100]!r} is not an event of a feed: {why}") from None
    return Event(**msgspec.structs.asdict(head), raw=raw, cursor=cursor, fault=fault if head.type in _NEEDS else None)


def _fault_in(event: Event) -> str | None:
    for name in _NEEDS.get(event.type, ()):
        if getattr(event, name) is None:
            return f"it has no {name}"
    figures = [event.total, event.kwh]
    if event.type != "charge":
        figures += [event.amount, event.transition, event.delivery, event.credited, event.held_back, event.balance]
        figures += [event.overdue, *(each.amount for each in event.due), *(event.after or {}).values()]
    for figure in figures:
        if figure is not None and not (figure.is_finite() and figure.adjusted() < MOST_DIGITS):
            return f"{figure} is out of range"
    return None
