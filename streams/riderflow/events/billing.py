"""The events, other than a read, that make and correct charges, and those that move time."""

from typing import Literal, Self

from pydantic import Field, model_validator

from riderflow.events.fields import (
    Day,
    Event,
    Factor,
    Flag,
    Id,
    Money,
    Name,
    Note,
    PastLimit,
    Quantity,
    Revision,
    SourceKind,
    Unit,
)


class ReadCancelled(Event):
    """Takes a read back, with its charge."""

    type: Literal["read_cancelled"]
    premise: Id
    read: Id | None = Field(None, description="The read's id. Without it, the read is the one of the period below.")
    issued_on: Day
    past_limit: PastLimit = None
    period_start: Day | None = None
    period_end: Day | None = None
    kwh: Quantity | None = Field(None, description="With a period: the read's usage, to tell it from a replacement.")
    revised_at: Revision | None = Field(None, description="With a period: a read revised after this is left standing.")
    transaction: Id | None = Field(None, description="Set by `import`: the reference of the 867 that it came in.")
    estimated: Flag = Field(False, description="Set by `import`: whether the read was an estimate.")
    demand: Quantity | None = Field(None, description="Set by `import`: the read's kW or kVA.")
    power_factor: Quantity | None = Field(None, description="Set by `import`: the read's power factor.")

    @model_validator(mode="after")
    def _names_its_read(self) -> Self:
        if not self.read and not (self.period_start and self.period_end):
            raise ValueError("read is missing. Give it, or period_start and period_end")
        return self


class ReadReleased(Event):
    """A person found a read on the work list to be right. If it was held, it is billed."""

    type: Literal["read_released"]
    premise: Id
    read: Id
    issued_on: Day
    note: Note | None = None
    past_limit: PastLimit = None
    forgo: Flag = Field(False, description="For a read that is past the time limit: give up its delivery charges.")

    @model_validator(mode="after")
    def _bills_or_forgoes(self) -> Self:
        if self.past_limit and self.forgo:
            raise ValueError("give past_limit to bill it, or forgo to give it up, not both")
        return self


class ServiceCharge(Event):
    """A fee for a service at a premise, such as a move-in or a reconnection. It is on that day's invoice (4.4.1)."""

    type: Literal["service_charge"]
    rep: Name
    premise: Id
    date: Day
    code: Name = Field(description="The market's charge code, or your own.")
    amount: Money
    description: Note | None = None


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


class PeriodClosed(Event):
    """Closes every day through its date, and locks them: their reports never change again. It cannot be undone."""

    type: Literal["period_closed"]
    date: Day


class RatesConfirmed(Event):
    """Someone checked the tariff, and found that the newest factors still stand."""

    type: Literal["rates_confirmed"]
    through: Day = Field(description="The last read date that they are now known for.")
    riders: tuple[Name, ...] = Field(min_length=1, description="The riders that were checked.")
    issued_on: Day
    note: Note | None = None


class BillingPolicy(Event):
    """How the utility's reads are billed from a read date on, by every way in. Only the named choices change."""

    type: Literal["billing_policy"]
    effective: Day = Field(description="The first read date.")
    issued_on: Day
    with_base: Flag | None = Field(None, description="Bill the customer, metering and distribution charges.")
    carry_forward: Flag | Literal["book"] | None = Field(
        None, description="Bill every stale factor, marked provisional; or none; or each as long as the book says."
    )
    hold_suspect: Flag | None = Field(None, description="Leave a suspect read unbilled until it is released.")
    past_limit: PastLimit = None
    note: Note | None = None

    @model_validator(mode="after")
    def _names_a_choice(self) -> Self:
        if self.with_base is None and self.carry_forward is None and self.hold_suspect is None:
            raise ValueError("this changes nothing. Name a choice: base charges, carrying forward, or suspect reads")
        return self
