"""Decoding a read that is written plainly, as nearly all are. What it accepts follows from the read's JSON Schema."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, NotRequired, TypedDict

import msgspec

from riderflow.events.fields import DAY_PATTERN
from riderflow.events.reads import MeterRead, ReadModel


def plain_read(raw: bytes, accepted: bool = False) -> MeterRead | None:
    """None for any other event, and for a read that needs pydantic: to take a rarer form, or to say what is wrong.

    Of one that was `accepted` before, only the numbers are checked again, since they alone have rarer forms.
    """
    try:
        fields = _decoder(accepted)(raw)
        # A key that came twice, or one that is not plain, leaves a colon over.
        over = raw.count(b":") - len(fields)
        if over and (b"\\" in raw or over != sum(text.count(":") for text in fields.values() if isinstance(text, str))):
            return None
        return msgspec.convert(fields, MeterRead)
    except (ValueError, RecursionError):
        return None


@cache
def _decoder(accepted: bool) -> Callable[[bytes], dict[str, Any]]:
    schema, types = ReadModel.model_json_schema(), {}
    for name, field in schema["properties"].items():
        own = field.get("anyOf", [field])[0]
        if plain := str if accepted and own["type"] == "string" else _plain_type(own):
            types[name] = plain if name in schema["required"] else NotRequired[plain]
    return msgspec.json.Decoder(TypedDict("PlainRead", types)).decode  # type: ignore[operator]


def _plain_type(field: dict[str, Any]) -> Any:
    if pattern := DAY_PATTERN if field.get("format") == "date" else field.get("pattern"):
        exact = pattern.removesuffix("$") + r"\Z"  # Python's $ would let a final newline through
        return Annotated[str, msgspec.Meta(pattern=exact, max_length=field.get("maxLength"))]
    if "const" in field:
        return Literal[field["const"]]
    return bool if field["type"] == "boolean" else None
