"""Forms, built from the events' models."""

import re
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from decimal import Decimal
from hashlib import sha256
from typing import Any, Literal, NamedTuple, get_args, get_origin

import orjson

from riderflow.amounts import dollars
from riderflow.errors import Refused
from riderflow.events.codec import MODELS, Incoming, from_fields
from riderflow.events.facts import Fact
from riderflow.files.event_rows import plain_types
from riderflow.tariff.book import Book
from riderflow.web.wording import label

ALLOCATION = "allocation."  # then the invoice
FACTOR = "factor."  # then the column
_SET_BY_IMPORT = {"supersedes", "revised_at", "formerly", "transaction", "x12_purpose"}
NEVER_ASKED = {"type", "id", "entered_by", "meta", "remitted", "bank_trace", "distinct_from", "units", *_SET_BY_IMPORT}
# The console always names the read.
_OF_A_PERIOD = {"period_start", "period_end", "kwh", "estimated", "demand", "power_factor"}
_GROUPED = re.compile(r"[0-9]{1,3}(,[0-9]{3})+(\.[0-9]*)?")
ACCOUNT_EVENTS = [*(name for name, model in MODELS.items() if model in get_args(Fact)), "service_charge"]


class Field(NamedTuple):
    name: str
    input: Literal["text", "number", "whole", "date", "choice", "flag", "allocations"]
    required: bool
    help: str
    choices: tuple[str, ...] = ()


def about(kind: str) -> str:
    return " ".join((MODELS[kind].__doc__ or "").partition("\n\n")[0].split())


def fields(kind: str, fixed: Collection[str], book: Book | None = None, rider: str | None = None) -> Iterator[Field]:
    """Those that a person fills in: the required ones first, and the note last."""
    declared = MODELS[kind].model_fields
    for name in sorted(declared, key=lambda name: (name == "note", not declared[name].is_required())):
        if name in (*NEVER_ASKED, *fixed, "factors") or (kind == "read_cancelled" and name in _OF_A_PERIOD):
            continue
        types, required = list(plain_types(declared[name].annotation)), declared[name].is_required()
        choices = get_args(types[0]) if get_origin(types[0]) is Literal else ()
        if book:
            choices = {"rate_class": book.classes, "recovery_class": book.recovery_classes}.get(name, choices)
        kinds: dict[Any, Any] = {Decimal: "number", int: "whole", date: "date", bool: "flag"}
        input: Any = next((each for plain, each in kinds.items() if plain in types), "text")
        input = "allocations" if name == "allocations" else "choice" if choices else input
        yield Field(name, input, required and input != "flag", declared[name].description or "", choices)
    if book and kind == "meter_read":
        yield from (Field(name, "number", False, each.about) for name, each in book.determinants.items())
        yield from (Field(name, "flag", False, words) for name, words in book.flags.items())
    if book and kind == "rate_change" and rider in book.riders:
        yield from (Field(f"{FACTOR}{column}", "number", False, "") for column in book.riders[rider].columns)


def plain_number(text: str) -> str:
    text = text.removeprefix("$").strip()
    return text.replace(",", "") if _GROUPED.fullmatch(text) else text


def values(asked: Collection[Field], form: Mapping[str, str]) -> dict[str, Any]:
    given: dict[str, Any] = {}
    for name, input, _, _, _ in asked:
        text = form.get(name, "")
        if input == "flag":
            given[name] = bool(text)
        elif input == "allocations":
            parts = {key.removeprefix(ALLOCATION): v for key, v in form.items() if key.startswith(ALLOCATION) and v}
            given[name] = [{"invoice": invoice, "amount": plain_number(amount)} for invoice, amount in parts.items()]
        elif name.startswith(FACTOR) and text:
            given.setdefault("factors", {})[name.removeprefix(FACTOR)] = text
        elif input == "whole" and text.isascii() and text.isdecimal() and len(text) < 10:
            given[name] = int(text)
        elif text:
            given[name] = plain_number(text) if input == "number" else text
    return given


def new_id(kind: str, given: Mapping[str, Any], nonce: str) -> str:
    """It follows from the form and what is in it, so that one sent twice counts once."""
    content = orjson.dumps([nonce, kind, given], default=str, option=orjson.OPT_SORT_KEYS)
    return f"console-{sha256(content).hexdigest()[:16]}"


def event(kind: str, given: Mapping[str, Any], nonce: str, by: str) -> Incoming:
    if not nonce:
        raise Refused("this form is incomplete. Open it again")
    return from_fields({**given, "type": kind, "id": new_id(kind, given, nonce), "entered_by": by})


def shown(event: Mapping[str, Any], picks: Mapping[str, Mapping[str, str]] = {}) -> list[tuple[str, str]]:
    """An event's JSON fields, each with its label and in words."""
    choices = {field.name for field in fields(event["type"], ()) if field.choices}
    rows = []
    for name, value in event.items():
        if name == "allocations":
            rows += [(f"To the invoice of {part['invoice'][-10:]}", dollars(part["amount"])) for part in value]
        elif name == "factors":
            rows += [(label(column), factor) for column, factor in value.items()]
        elif name == "meta":
            rows += [(f"Its sender's {key}", str(own)) for key, own in value.items()]
        elif name == "remitted":
            rows.append(("Lines of its advice", f"{len(value):,}"))
        elif name not in ("type", "id", "entered_by", "replaces", "read") and value is not False:
            rows.append((label(name), _in_words(name, value, picks.get(name, {}), name in choices)))
    return rows


def _in_words(name: str, value: Any, picks: Mapping[str, str], is_a_choice: bool) -> str:
    if value is True:
        return "yes"
    if isinstance(value, list):
        return ", ".join(map(str, value))
    if name in ("amount", "required", "withheld"):
        return dollars(value)
    if name == "invoice":
        return f"of {value[-10:]}"
    return picks.get(str(value)) or (label(value) if is_a_choice or name == "rate_class" else str(value))
