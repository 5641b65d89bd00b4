"""Bytes to events and back. All input passes through `decode`."""

import json
import re
from base64 import b64decode
from decimal import Decimal, InvalidOperation
from hashlib import sha256
from typing import Any, NoReturn, TypeVar, cast, get_args

import msgspec
import orjson
from pydantic import BaseModel, ValidationError

from riderflow.errors import Refused, unknown, unknown_field
from riderflow.events import billing, reads
from riderflow.events.facts import Fact, Payment
from riderflow.events.fields import NAME_PATTERN, TEXT_PATTERN
from riderflow.events.plain_reads import plain_read
from riderflow.events.reads import MeterRead, ReadModel

MAX_EVENT_BYTES = 64 * 1024
MAX_PAYMENT_BYTES = 32 * 2**20  # with the lines of its remittance advice
ENVELOPE = "specversion"  # the field that marks a CloudEvent
UNREADABLE = "unreadable_row"  # marks a table's row that is kept as it was typed, and so can never be an event

OtherEvent = (
    billing.ReadCancelled
    | billing.ReadReleased
    | billing.ServiceCharge
    | billing.RateChange
    | billing.RatesConfirmed
    | billing.BillingPolicy
    | billing.DayClosed
    | billing.PeriodClosed
    | Fact
)
Incoming = MeterRead | OtherEvent
MODELS: dict[str, type[BaseModel]] = {
    get_args(model.model_fields["type"].annotation)[0]: model for model in (ReadModel, *get_args(OtherEvent))
}
E = TypeVar("E", bound=Incoming)
M = TypeVar("M", bound=BaseModel)

_PATTERNS = {
    NAME_PATTERN: "must be 1 to 64 of A-Z a-z 0-9 _ -",
    TEXT_PATTERN: "must be text with no control characters and no space at either end",
}


class Message(msgspec.Struct, frozen=True, gc=False):
    """One event as it arrived. Its place reads `origin position`: "reads.csv, line" 14."""

    raw: bytes
    origin: str
    position: int
    problem: str | None = None  # set by a reader that could not make an event of it

    @property
    def place(self) -> str:
        return f"{self.origin} {self.position}"


def decode(raw: bytes, accepted: bool = False) -> Incoming:
    """`accepted` says that it comes from the journal."""
    if len(raw) <= MAX_EVENT_BYTES:
        return plain_read(raw, accepted) or from_fields(parse_json(raw))
    if len(raw) <= MAX_PAYMENT_BYTES and b'"remitted"' in raw:
        event = from_fields(parse_json(raw))
        if isinstance(event, Payment) and len(encode(amended(event, remitted=()))) <= MAX_EVENT_BYTES:
            return event
    raise Refused(f"the message is {len(raw):,} bytes. The limit is 64 KiB")


def from_fields(fields: Any) -> Incoming:
    if not isinstance(fields, dict):
        raise Refused('an event is a JSON object, like {"type": "meter_read", ...}')
    if UNREADABLE in fields:
        raise Refused(f"{str(fields[UNREADABLE])[:500]}. Mend the file and run it again")
    if ENVELOPE in fields:
        fields = unwrapped(fields)
    if "type" not in fields:
        raise Refused("type is missing")
    if (model := MODELS.get(str(fields["type"]))) is None:
        raise unknown("type", str(fields["type"]), MODELS)
    return meter_read(fields) if model is ReadModel else cast(OtherEvent, validated(model, fields))


def meter_read(fields: Any) -> MeterRead:
    return reads.from_model(validated(ReadModel, fields))


def unwrapped(envelope: dict[str, Any]) -> dict[str, Any]:
    """A CloudEvent's data. It takes the envelope's id, and the last word of its type, where it has none of its own."""
    data = envelope.get("data")
    if isinstance(encoded := envelope.get("data_base64"), str):
        try:
            data = parse_json(b64decode(encoded, validate=True))
        except ValueError as why:
            raise Refused(f"the CloudEvent's data_base64 is not JSON in base64: {why}") from None
    elif isinstance(data, str):
        data = parse_json(data.encode(errors="replace"))
    if not isinstance(data, dict):
        raise Refused("this CloudEvent has no JSON object as its data")
    defaults = {"id": envelope.get("id"), "type": str(envelope.get("type", "")).rpartition(".")[2]}
    return {name: value for name, value in defaults.items() if value} | data


def source_of(raw: bytes) -> str | None:
    """Of a CloudEvent that takes its id from its envelope, where the id alone does not tell it from another's."""
    if ENVELOPE.encode() not in raw or ENVELOPE not in (envelope := parse_json(raw)):
        return None
    return None if "id" in unwrapped({**envelope, "id": None}) else str(envelope.get("source") or "")


def with_source_in_id(event: E, raw: bytes) -> E:
    return amended(
        event, id=f"{event.id[:180]}@{sha256(f'{source_of(raw)} {event.id}'.encode(errors='replace')).hexdigest()[:12]}"
    )


def premises_named_by(event: Incoming) -> tuple[str, ...]:
    if isinstance(event, MeterRead):
        return (event.premise, *event.formerly) if event.formerly else (event.premise,)
    return (name,) if (name := vars(event).get("premise")) else ()


def json_fields(event: Incoming) -> dict[str, Any]:
    """Without those at their defaults."""
    model = reads.as_model(event) if isinstance(event, MeterRead) else event
    return {"type": event.type, **model.model_dump(mode="json", exclude_defaults=True)}


def encode(event: Incoming) -> bytes:
    return orjson.dumps(json_fields(event))


def amended(event: E, **fields: Any) -> E:
    if isinstance(event, MeterRead):
        return cast(E, msgspec.structs.replace(event, **fields))
    return cast(E, event.model_copy(update=fields))


def parse_json(raw: bytes) -> Any:
    """JSON with its numbers as decimals, never floats."""
    try:
        return _EXACTLY.decode(raw.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise Refused(f"byte {error.start + 1} (0x{raw[error.start]:02x}) is not UTF-8. Send UTF-8") from None
    except json.JSONDecodeError as error:
        line = f"line {error.lineno}, " if error.lineno > 1 else ""
        raise Refused(f"broken JSON at {line}column {error.colno}: {error.msg}") from None
    except RecursionError:
        raise Refused("the JSON is nested too deeply") from None
    except Refused:
        raise
    except (InvalidOperation, ValueError):
        raise Refused("a number is too large to read") from None


def split_array(raw: bytes, most: int) -> list[bytes]:
    """Up to `most` elements of a JSON array, each as it was written, so that its numbers stay exact."""
    scanner, space, elements = json.JSONDecoder(parse_float=str, parse_int=str), re.compile(r"\s*"), list[bytes]()

    def after_space(at: int) -> int:
        return found.end() if (found := space.match(text, at)) else at

    try:
        text = raw.decode().strip()
        at = after_space(1)
        while text[at : at + 1] != "]" or elements:
            end = scanner.raw_decode(text, at)[1]
            elements.append(text[at:end].encode())
            if len(elements) == most:
                return elements
            if text[(at := after_space(end)) : at + 1] != ",":
                break
            at = after_space(at + 1)
        if text[at:] != "]":
            raise ValueError(f"a comma or the closing bracket is missing at character {at + 1}")
    except (ValueError, RecursionError) as error:
        raise Refused(f"this is not a JSON array: {error}") from None
    return elements


def validated(model: type[M], fields: Any) -> M:
    """`fields` as a `model`, or a refusal in plain words."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        causes = [_in_words(model, found) for found in error.errors()[:5]]
        if model is ReadModel and isinstance(fields, dict):  # a misspelled field is why another is missing
            missing = [str(found["loc"][0]) for found in error.errors() if found["type"] == "missing"]
            hints = (unknown_field(str(name), missing) for name in fields if name not in model.model_fields)
            causes += [hint for hint in hints if hint.endswith("?")]
        raise Refused("; ".join(causes)) from None


def _in_words(model: type[BaseModel], error: Any) -> str:
    field = ".".join(str(part)[:64] for part in error["loc"] if part != "[key]")
    if error["type"] == "missing":
        return f"{field} is missing"
    if error["type"] == "extra_forbidden":
        if len(error["loc"]) > 1:
            return f"unknown field {field!r}"
        known = model.model_fields
        return unknown_field(field, known) if "meta" in known else str(unknown("field", field, known))
    if error["type"] == "string_pattern_mismatch":
        cause = f"{error['input'][:80]!r} {_PATTERNS.get(error['ctx']['pattern'], 'is not in the right form')}"
    else:
        cause = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
    return f"{field}: {cause}" if field else cause


def _not_a_number(word: str) -> NoReturn:
    raise Refused(f"{word} is not a number that can be billed")


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise Refused(f"the key {key[:64]!r} is given twice")
        fields[key] = value
    return fields


_EXACTLY = json.JSONDecoder(parse_float=Decimal, parse_constant=_not_a_number, object_pairs_hook=_no_repeats)
