"""Forms, built from the events' models."""

import re
from collections.abc import Collection, Iterator, Mapping
from datetime import date
from decimal import Decimal
from hashlib import sha256
from typing import Any, Literal, NamedTuple, get_args, get_origin

import orjson

from riderflow.errors import Refused
from riderflow.events.codec import MODELS, Incoming, from_fields
from riderflow.events.facts import Fact
from riderflow.files.event_rows import plain_types
from riderflow.tariff.book import Book

ALLOCATION = "allocation."  # then the invoice
_SET_BY_IMPORT = {"supersedes", "revised_at", "formerly", "transaction", "x12_purpose"}
_NEVER_ASKED = {"type", "id", "entered_by", "meta", "remitted", "bank_trace", "distinct_from", *_SET_BY_IMPORT}
# The console always names the read.
_OF_A_PERIOD = {"period_start", "period_end", "kwh", "estimated", "demand", "power_factor"}
_GROUPED = re.compile(r"[0-9]{1,3}(,[0-9]{3})+(\.[0-9]*)?")
_WORDS = {
    **{word.lower(): word for word in ("REP", "DUNS", "POLR", "EFT", "NCP", "CP", "PLC", "IDR", "kW", "kWh", "kVA")},
    "sesco": "SESCO",
    "sp": "S&P",
    "moodys": "Moody's",
    "cancelled": "canceled",
}
ACCOUNT_EVENTS = [*(name for name, model in MODELS.items() if model in get_args(Fact)), "service_charge"]


class Field(NamedTuple):
    name: str
    input: Literal["text", "number", "whole", "date", "choice", "flag", "allocations"]
    required: bool
    help: str
    choices: tuple[str, ...] = ()


def label(name: str) -> str:
    first, *rest = name.split("_")
    return " ".join([_WORDS.get(first, first.capitalize()), *(_WORDS.get(word, word) for word in rest)])


def about(kind: str) -> str:
    return " ".join((MODELS[kind].__doc__ or "").partition("\n\n")[0].replace("`", "").split())


def fields(kind: str, fixed: Collection[str], book: Book | None = None) -> Iterator[Field]:
    """Those that a person fills in: the required ones first, and the note last."""
    declared = MODELS[kind].model_fields
    for name in sorted(declared, key=lambda name: (name == "note", not declared[name].is_required())):
        if name in _NEVER_ASKED or name in fixed or (kind == "read_cancelled" and name in _OF_A_PERIOD):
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
        elif input == "whole" and text.isascii() and text.isdecimal() and len(text) < 10:
            given[name] = int(text)
        elif text:
            given[name] = plain_number(text) if input == "number" else text
    return given


def event(kind: str, given: Mapping[str, Any], nonce: str, by: str) -> Incoming:
    """Its id follows from the form and what is in it, so that one sent twice counts once."""
    if not nonce:
        raise Refused("this form is incomplete. Open it again")
    name = sha256(orjson.dumps([nonce, kind, given], default=str, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]
    return from_fields({**given, "type": kind, "id": f"console-{name}", "entered_by": by})
