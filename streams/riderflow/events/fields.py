"""The field types that events share, and their limits."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, StrictBool
from pydantic_core import CoreSchema, core_schema

from riderflow.amounts import EXACT

NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
DAY_PATTERN = r"^(19|2[0-9])[0-9]{2}-[0-9]{2}-[0-9]{2}$"


def _checked_by(check: Callable[[Any], Any]) -> CoreSchema:
    as_text = core_schema.plain_serializer_function_ser_schema(_text, when_used="json")
    return core_schema.no_info_plain_validator_function(check, serialization=as_text)


def _text(value: Decimal | date) -> str:
    return f"{value:f}" if isinstance(value, Decimal) else value.isoformat()


@dataclass(frozen=True)
class Digits:
    """A decimal with at most `whole` digits before the point and `places` after it."""

    whole: int
    places: int
    signed: bool = False

    @property
    def pattern(self) -> str:
        return rf"^{'-?' if self.signed else ''}[0-9]{{1,{self.whole}}}(\.[0-9]{{1,{self.places}}})?$"

    def check(self, value: object) -> Decimal:
        if isinstance(value, float):
            raise ValueError("is a float, which is not exact. Give a string or a Decimal")
        shown = str(value)[:40]
        if not isinstance(value, str | int | Decimal) or not NUMBER.fullmatch(str(value)):
            raise ValueError(f'{shown!r} is not a number. Write it like "1200.5"')
        try:
            number = Decimal(value)
        except InvalidOperation:
            raise ValueError(f"{shown} has too large an exponent") from None
        if number < 0 and not self.signed:
            raise ValueError(f"{shown} is negative. It must be zero or more")
        if number and number.adjusted() >= self.whole:
            raise ValueError(f"{shown} is too large. The limit is {self.whole} digits before the point")
        places = min(max(-int(number.as_tuple().exponent), 0), self.places)
        plain = EXACT.quantize(number, Decimal(1).scaleb(-places))
        if plain != number:
            raise ValueError(f"{shown} has more than {self.places} decimal places")
        return plain or plain.copy_abs()

    def __get_pydantic_core_schema__(self, *_: Any) -> CoreSchema:
        return _checked_by(self.check)

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        return {"type": ["string", "number"], "pattern": self.pattern}


class _IsoDay:
    @staticmethod
    def check(value: object) -> date:
        text = value.isoformat() if type(value) is date else value
        if isinstance(text, str) and re.fullmatch(DAY_PATTERN, text):
            try:
                return date.fromisoformat(text)
            except ValueError:
                raise ValueError(f"{text} is not a day of the calendar") from None
        raise ValueError(f"{str(value)[:40]!r} is not a date from 1900 to 2999 written like 2010-06-14")

    def __get_pydantic_core_schema__(self, *_: Any) -> CoreSchema:
        return _checked_by(self.check)

    def __get_pydantic_json_schema__(self, *_: Any) -> dict[str, Any]:
        return {"type": "string", "format": "date"}


iso_day = _IsoDay.check
FACTOR = Digits(6, 18, signed=True)
QUANTITY = Digits(12, 18)

Day = Annotated[date, _IsoDay()]
Quantity = Annotated[Decimal, QUANTITY]
Factor = Annotated[Decimal, FACTOR]
Money = Annotated[Decimal, Digits(13, 2)]
Share = Annotated[Decimal, Digits(3, 12), Field(description="A fraction: 0.05 is 5%.")]
Flag = StrictBool

NAME_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
TEXT_PATTERN = r"^[^\x00-\x20\x7f]([^\x00-\x1f\x7f]*[^\x00-\x20\x7f])?$"
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Id = Annotated[str, Field(max_length=200, pattern=TEXT_PATTERN)]
Note = Annotated[str, Field(max_length=1000, pattern=r"^[^\x00-\x1f\x7f]*$")]

Revision = Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}$")]
EnteredBy = Annotated[Note | None, Field(description="Who made the event, where a person did.")]
Meta = Annotated[dict[str, Any] | None, Field(description="The sender's own data. Kept, never read.")]
PastLimit = Annotated[
    Note | None, Field(description="Why an increase may be billed after the time limit, such as a commission order.")
]

FieldName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]
Unit = FieldName  # a determinant of the book, or "month"
Receivable = Literal["transition", "delivery"]
Status = Literal["current", "late", "default"]
SourceKind = Literal["primary", "secondary"]

# Every read has these fields. A book declares any others that it bills on.
DETERMINANTS = ("kwh", "ncp_kw", "billing_kw", "four_cp_kw", "annual_demand_kw", "transmission_kw", "plc_kw")
COUNTS = ("devices",)
FLAGS = ("idr", "unmetered", "sesco", "competitive_meter", "ratchet_exempt", "default_service")
RECEIVABLES: tuple[Receivable, ...] = get_args(Receivable)


class Record(BaseModel):
    """Immutable, and closed: a misspelled field must not change a bill."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Event(Record):
    id: Id
    utility: Name
    entered_by: EnteredBy = None
    meta: Meta = None
