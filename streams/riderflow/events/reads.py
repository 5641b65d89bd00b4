"""A meter read. It is defined once, as a struct, because millions are made; its pydantic model is derived from that."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, get_type_hints

import msgspec
from pydantic import BaseModel, ConfigDict, Field, create_model

from riderflow.errors import Refused, unknown_field
from riderflow.events.fields import (
    NUMBER,
    QUANTITY,
    Day,
    EnteredBy,
    Flag,
    Id,
    Meta,
    Name,
    PastLimit,
    Quantity,
    Revision,
    Share,
)

MOST_FORMER_NAMES = 100


def _about(words: str) -> Any:
    return Field(description=words)


class MeterRead(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """What one premise used from period_start up to, not including, period_end (the read date).

    It may also have the determinants and flags that its utility's book declares, such as ncp_kva.
    """

    id: Id
    utility: Name
    entered_by: EnteredBy = None
    meta: Meta = None
    type: Literal["meter_read"]
    premise: Id
    rep: Name
    rate_class: Name
    period_start: Day
    period_end: Day
    kwh: Quantity
    billed_on: Day | None = None
    replaces: Annotated[Id | None, _about("The id of the read that this one corrects.")] = None
    supersedes: Annotated[Flag, _about("Replace the premise's read of exactly this period, if any.")] = False
    revised_at: Annotated[
        Revision | None, _about("When the source last revised the period. An older revision supersedes nothing.")
    ] = None
    formerly: Annotated[
        Annotated[tuple[Id, ...], Field(max_length=MOST_FORMER_NAMES)] | None,
        _about("Set by `import`: names under which the premise may have been billed, if any is known."),
    ] = None
    transaction: Annotated[Id | None, _about("Set by `import`: the reference of the 867 that it came in.")] = None
    x12_purpose: Annotated[
        Literal["original", "replacement"] | None,
        _about("Set by `import`. The read is weighed with its period's other 867s, in whatever order they come."),
    ] = None
    estimated: Flag = False
    ncp_kw: Quantity | None = None
    billing_kw: Quantity | None = None
    four_cp_kw: Quantity | None = None
    annual_demand_kw: Quantity | None = None
    transmission_kw: Quantity | None = None
    plc_kw: Quantity | None = None
    idr: Flag = False
    unmetered: Flag = False
    sesco: Flag = False
    competitive_meter: Flag = False
    ratchet_exempt: Flag = False
    default_service: Flag = False
    recovery_class: Name | None = None
    standby_days: Annotated[int, Field(strict=True, ge=0)] | None = None
    load_factor: Annotated[Share | None, _about("The annual load factor, as a fraction: 0.13 is 13%.")] = None
    past_limit: PastLimit = None
    power_factor: Annotated[Quantity | None, _about("The period's power factor, as a fraction: 0.80 is 80%.")] = None
    devices: Annotated[Quantity | None, _about("How many devices an unmetered service has.")] = None
    move_in: Annotated[Flag, _about("A new customer's first read. No earlier read bears on it.")] = False
    history_only: Annotated[Flag, _about("It counts as the premise's past, and is never billed.")] = False
    no_4cp_history: Annotated[Flag, _about("The customer has no summer from which to take a 4CP kW.")] = False
    mass_transition: Annotated[Flag, _about("An estimate made for a mass transition of customers.")] = False
    declared: dict[str, Any] | None = None  # the book's own fields. In JSON they stand beside the others

    def __post_init__(self) -> None:
        if self.period_end <= self.period_start:
            raise Refused(f"period_end {self.period_end} must be after period_start {self.period_start}")
        if self.billed_on and self.billed_on < self.period_end:
            raise Refused(f"billed_on {self.billed_on} is before the read date {self.period_end}")
        if self.standby_days and self.standby_days > self.days:
            raise Refused(f"standby_days is {self.standby_days}, but the period has only {self.days} days")
        if self.load_factor and self.load_factor > 1:
            raise Refused(f"load_factor is a fraction. Write {self.load_factor}% as {self.load_factor.scaleb(-2):f}")
        if self.power_factor is not None and not Decimal("0.01") <= self.power_factor <= 1:
            raise Refused("power_factor is a fraction from 0.01 to 1. Write 80% as 0.80, or leave it out if unknown")
        if self.devices and self.devices != self.devices.to_integral_value():
            raise Refused(f"devices is {self.devices}, not a whole number")

    @property
    def days(self) -> int:
        return (self.period_end - self.period_start).days

    @property
    def asks_for(self) -> date:
        """The day on which it is billed, if that day is open."""
        return self.billed_on or self.period_end

    def value(self, name: str) -> Any:
        """A determinant or a flag, whether every read has it or a book declares it."""
        return getattr(self, name) if name in FIELDS else (self.declared or {}).get(name)


_HINTS = get_type_hints(MeterRead, include_extras=True)
_DEFINITIONS: dict[str, Any] = {
    field.name: (_HINTS[field.name], ... if field.required else field.default)
    for field in msgspec.structs.fields(MeterRead)
    if field.name != "declared"
}
FIELDS = frozenset(_DEFINITIONS)

# For schemas, forms and columns, and to say what is wrong with a read. The book refuses what it does not declare.
ReadModel: type[BaseModel] = create_model(
    "MeterRead", __config__=ConfigDict(extra="allow", defer_build=True), __doc__=MeterRead.__doc__, **_DEFINITIONS
)


def from_model(model: BaseModel) -> MeterRead:
    declared = {name: _flag_or_quantity(name, value) for name, value in (model.model_extra or {}).items()}
    return MeterRead(
        **{name: getattr(model, name) for name in model.model_fields_set & FIELDS}, declared=declared or None
    )


def as_model(read: MeterRead) -> BaseModel:
    return ReadModel.model_construct(**{name: getattr(read, name) for name in FIELDS}, **read.declared or {})


def _flag_or_quantity(name: str, value: object) -> bool | Decimal | None:
    if value is None or isinstance(value, bool):
        return value
    if not NUMBER.fullmatch(str(value)):
        raise Refused(f"{unknown_field(name, FIELDS)} (a book's own fields are numbers or booleans)")
    try:
        return QUANTITY.check(value)
    except ValueError as why:
        raise Refused(f"{name[:64]}: {why}") from None
