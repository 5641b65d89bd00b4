"""The events that make and correct charges, and the one that moves time."""

from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from riderflow.errors import unknown_field
from riderflow.events.fields import (
    NUMBER,
    QUANTITY,
    Day,
    Event,
    Factor,
    Flag,
    Id,
    Name,
    Note,
    Quantity,
    Share,
    SourceKind,
    Unit,
)

MOST_FORMER_NAMES = 100
PastLimit = Annotated[
    Note | None, Field(description="Why an increase may be billed after the time limit, such as a commission order.")
]


class MeterRead(Event):
    """What one premise used from period_start up to, not including, period_end (the read date).

    It may also have the determinants and flags that its utility's book declares, such as ncp_kva.
    """

    model_config = ConfigDict(extra="allow")  # the book refuses what it does not declare

    type: Literal["meter_read"]
    premise: Id
    rep: Name
    rate_class: Name
    period_start: Day
    period_end: Day
    kwh: Quantity
    billed_on: Day | None = None
    replaces: Id | None = Field(None, description="The id of the read that this one corrects.")
    supersedes: Flag = Field(False, description="Replace the premise's read of exactly this period, if any.")
    revised_at: Annotated[str, Field(pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9:]{8}$")] | None = Field(
        None, description="When the source last revised the period. An older revision supersedes nothing."
    )
    formerly: Annotated[tuple[Id, ...], Field(max_length=MOST_FORMER_NAMES)] | None = Field(
        None, description="Set by `import`: names under which the premise may have been billed, if any is known."
    )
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
    load_factor: Share | None = Field(None, description="The annual load factor, as a fraction: 0.13 is 13%.")
    past_limit: PastLimit = None

    @model_validator(mode="after")
    def _dates_agree(self) -> Self:
        if self.period_end <= self.period_start:
            raise ValueError(f"period_end {self.period_end} must be after period_start {self.period_start}")
        if self.billed_on and self.billed_on < self.period_end:
            raise ValueError(f"billed_on {self.billed_on} is before the read date {self.period_end}")
        if self.standby_days and self.standby_days > (days := (self.period_end - self.period_start).days):
            raise ValueError(f"standby_days is {self.standby_days}, but the period has only {days} days")
        if self.load_factor and self.load_factor > 1:
            raise ValueError(f"load_factor is a fraction. Write {self.load_factor}% as {self.load_factor.scaleb(-2):f}")
        if declared := self.__pydantic_extra__:
            declared.update({name: _flag_or_quantity(name, value) for name, value in declared.items()})
        return self

    def value(self, name: str) -> Any:
        """A determinant or a flag, whether every read has it or a book declares it."""
        return self.__dict__[name] if name in self.__dict__ else (self.__pydantic_extra__ or {}).get(name)


def _flag_or_quantity(name: str, value: object) -> bool | Decimal | None:
    if value is None or isinstance(value, bool):
        return value
    if not NUMBER.fullmatch(str(value)):
        raise ValueError(f"{unknown_field(name, MeterRead.model_fields)} (a book's own fields are numbers or booleans)")
    try:
        return QUANTITY.check(value)
    except ValueError as why:
        raise ValueError(f"{name[:64]}: {why}") from None


class ReadCancelled(Event):
    """Takes a read back, with its charge."""

    type: Literal["read_cancelled"]
    premise: Id
    read: Id
    issued_on: Day
    past_limit: PastLimit = None


class ReadReleased(Event):
    """A person found a suspect read to be right. If it was held, it is billed."""

    type: Literal["read_released"]
    premise: Id
    read: Id
    issued_on: Day
    note: Note | None = None


class RateChange(Event):
    """Adds, corrects, extends or withdraws one row of a rider, or ends the rider."""

    type: Literal["rate_change"]
    rider: Name
    effective: Day | None = Field(description="The row's date; null means the row of an undated sheet.")
    issued_on: Day
    factors: dict[Name, Factor] = {}
    units: dict[Name, Unit] = {}
    known_through: Day | None = None
    reference: Note | None = None
    withdrawn: Flag = False
    ends: Flag = False
    assumed: Flag | None = Field(None, description="Whether the effective date is an assumption.")
    known_through_assumed: Flag = False
    source: SourceKind | None = Field(None, description="primary is the tariff itself; secondary is a transcription.")
    resumes: Day | None = Field(None, description="With ends: in force again from this date, at factors not known.")
    past_limit: PastLimit = None

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.ends and (self.withdrawn or self.factors or not self.effective):
            raise ValueError("a change that ends a rider has an effective date, no factors, and is not withdrawn")
        if self.resumes and not (self.ends and self.effective and self.effective < self.resumes):
            raise ValueError("resumes goes with ends, and is after effective")
        if not (self.factors or self.units or self.known_through or self.withdrawn or self.ends):
            raise ValueError("this changes nothing. Give factors, units, known_through, withdrawn or ends")
        if self.known_through and self.effective and self.known_through < self.effective:
            raise ValueError(f"known_through {self.known_through} is before effective {self.effective}")
        return self


class DayClosed(Event):
    """Closes every day through its date: invoices are issued, and deadlines fall."""

    type: Literal["day_closed"]
    date: Day
