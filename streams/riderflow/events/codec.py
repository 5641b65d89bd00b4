"""Bytes to events and back. All input passes through `decode`."""

import json
import re
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple, NoReturn, TypeVar, get_args

import orjson
from pydantic import BaseModel, ValidationError

from riderflow.errors import Refused, unknown
from riderflow.events.billing import DayClosed, MeterRead, RateChange, ReadCancelled
from riderflow.events.facts import Fact
from riderflow.events.fields import NAME_PATTERN, TEXT_PATTERN

MAX_EVENT_BYTES = 64 * 1024
UNREADABLE = "unreadable_row"  # marks a table's row that is kept as it was typed, and so can never be an event

Incoming = MeterRead | ReadCancelled | RateChange | DayClosed | Fact
MODELS: dict[str, type[Incoming]] = {
    get_args(model.model_fields["type"].annotation)[0]: model for model in get_args(Incoming)
}
M = TypeVar("M", bound=BaseModel)

_PATTERNS = {
    NAME_PATTERN: "must be 1 to 64 of A-Z a-z 0-9 _ -",
    TEXT_PATTERN: "must be text with no control characters and no space at either end",
}

MeterRead.model_rebuild()
_plain_read = MeterRead.__pydantic_validator__.validate_json


class Message(NamedTuple):
    """One event as it arrived. Its place reads `origin position`: "reads.csv, line" 14."""

    raw: bytes
    origin: str
    position: int
    problem: str | None = None  # set by a reader that could not make an event of it

    @property
    def place(self) -> str:
        return f"{self.origin} {self.position}"


def decode(raw: bytes) -> Incoming:
    if len(raw) > MAX_EVENT_BYTES:
        raise Refused(f"the message is {len(raw):,} bytes. The limit is 64 KiB")
    try:
        read: MeterRead = _plain_read(raw)
        # One colon for each field shows that no key came twice, which pydantic would let pass.
        if raw.count(b":") == len(read.__pydantic_fields_set__):
            return read
    except ValidationError:
        pass
    return from_fields(parse_json(raw))


def from_fields(fields: Any) -> Incoming:
    if not isinstance(fields, dict):
        raise Refused('an event is a JSON object, like {"type": "meter_read", ...}')
    if UNREADABLE in fields:
        raise Refused(f"{str(fields[UNREADABLE])[:500]}. Mend the file and run it again")
    if "type" not in fields:
        raise Refused("type is missing")
    if (model := MODELS.get(str(fields["type"]))) is None:
        raise unknown("type", str(fields["type"]), MODELS)
    return validated(model, fields)


def encode(event: Incoming) -> bytes:
    fields = event.model_dump(mode="json", exclude_defaults=True)
    return orjson.dumps({"type": event.type, **fields})


def parse_json(raw: bytes) -> Any:
    """JSON with its numbers as decimals, never floats."""
    try:
        text = raw.decode("utf-8-sig")
        return json.loads(text, parse_float=Decimal, parse_constant=_not_a_number, object_pairs_hook=_no_repeats)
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


def split_array(raw: bytes) -> list[bytes]:
    """Each element of a JSON array as it was written, so that its numbers stay exact."""
    try:
        text, elements = raw.decode().strip(), []
        scanner, gap = json.JSONDecoder(parse_float=str, parse_int=str), re.compile(r"\s*,?\s*")
        count, at = len(scanner.decode(text)), 1
    except (ValueError, RecursionError) as error:
        raise Refused(f"this is not a JSON array: {error}") from None
    for _ in range(count):
        start = between.end() if (between := gap.match(text, at)) else at
        at = scanner.raw_decode(text, start)[1]
        elements.append(text[start:at].encode())
    return elements


def validated(model: type[M], fields: Any) -> M:
    """`fields` as a `model`, or a refusal in plain words."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise Refused("; ".join(_in_words(model, found) for found in error.errors()[:5])) from None


def _in_words(model: type[BaseModel], error: Any) -> str:
    field = ".".join(str(part)[:64] for part in error["loc"] if part != "[key]")
    if error["type"] == "missing":
        return f"{field} is missing"
    if error["type"] == "extra_forbidden":
        if len(error["loc"]) > 1:
            return f"unknown field {field!r}"
        hint = str(unknown("field", field, model.model_fields))
        own = "meta" in model.model_fields and "Did you mean" not in hint
        return f"unknown field {field!r}. Keep your own data under meta" if own else hint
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
