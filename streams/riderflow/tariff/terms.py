"""The billing terms of a book: when each payer must pay, what security it must give, and the calendar."""

from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from riderflow.dates import DAY, month_end
from riderflow.errors import unknown
from riderflow.events.facts import SCALES, Agency, Payer, Remedy
from riderflow.events.fields import RECEIVABLES, Day, Money, Note, Receivable, Record, Share

Days = Annotated[int, Field(ge=0, le=3650)]
Months = Annotated[int, Field(ge=1, le=1200)]
Month = Annotated[int, Field(ge=1, le=12)]
MONDAY, FRIDAY, SATURDAY = 0, 4, 5
Topic = Literal[  # what a paragraph of the terms is about
    "invoice", "payment", "delinquency", "rebilling", "assumption", "holdback", "write_offs",
    "support", "deposit", "default_deposit", "default", "remedies", "recourse", "options", "lock_box", "polr",
    "dispute", "dispute_limit", "withholding", "complaint",
]  # fmt: skip


class Terms(Record):
    """When one kind of payer must pay. Days are calendar days unless their name says otherwise."""

    payers: tuple[Payer, ...] = ("rep",)
    receivables: tuple[Receivable, ...] = RECEIVABLES
    since: Day | None = None
    due_days: Days
    penalty_rate: Share = Decimal(0)
    grace_days: Days | None = None  # None: this payer is never in default
    penalty_grace_days: Days = 0
    recourse: bool = False  # whether the deposit may be drawn for it
    due_date_moves: bool = False  # off a weekend or a banking holiday
    lock_box: bool = False  # whether a lock-box pays it, as it always does transition charges
    rebill_days: Days | None = None  # how long after its first invoice a charge may still be raised
    invoice_business_days: Days | None = None  # after the read. From then, rebill_days runs for one never invoiced
    advice_counts: bool = False  # a payment counts from the later of the money and its advice
    rebill_notice_premises: Annotated[int, Field(ge=1)] | None = None
    overcharge_interest_months: Months | None = None  # how long an overcharge may stand without interest
    may_withhold: bool = False
    dispute_months: Months | None = None  # from the due date
    dispute_answer_business_days: Days | None = None
    default_deposit_months: Months | None = None  # of billing
    default_deposit_held_months: Months = 24
    delinquency_notice: bool = False
    # The rest are by default as for transition charges.
    cure_business_days: Days | None = None  # to restore a deposit, by the book's calendar. None: as [credit] counts
    reviews_are_limited: bool = True  # to one in credit.review_months
    quarterly_adjustment: bool = False  # the deposit after a default is resized in each quarter's first month
    recourse_for_all_delinquent: bool = False  # in default; otherwise only for what is past its own grace
    options: dict[Remedy, Note] = {"polr": "(a)", "arrangement": "(b)", "lock_box": "(c)"}  # each with its letter
    servicer_replaces_polr: bool = True  # when the provider of last resort defaults
    assumption_relieves: bool = True  # the first REP of the charges that another assumes
    complaint_waits: bool = True  # for credit.dispute_days
    metering_fault_bars_interest: bool = True
    dispute_rate: Note = "the rate that the terms name"  # in words, to ask for it
    paragraphs: dict[Topic, str] = {}

    @field_validator("options")
    @classmethod
    def _has_the_fall_back(cls, options: dict[Remedy, str]) -> dict[Remedy, str]:
        if "polr" not in options:
            raise ValueError("must have polr, which is the option that follows when a REP selects none")
        return options


class CreditTerms(Record):
    floors: dict[Agency, str]
    deposit_months: Months
    history_months: Months
    cure_business_days: Days
    review_months: Months
    release_days: Days
    dispute_days: Days
    interest_year_days: Annotated[int, Field(ge=1)]
    holidays: str  # a country code of the `holidays` package
    extra_holidays: tuple[Day, ...] = ()
    transition_security_ends: Day | None = None  # from this day the utility has no transition bonds to secure
    one_rating_for_delivery: bool = False  # once there are no bonds, one agency's rating is enough for a provider
    small_balance: Money | None = None  # below this, the desk is first offered a write-off of what is past due

    @model_validator(mode="after")
    def _floors_are_grades(self) -> Self:
        for agency, grade in self.floors.items():
            if grade not in SCALES[agency]:
                raise unknown(f"{agency} rating", grade, SCALES[agency])
        return self


class Holiday(Record):
    """A day of a month, or its `nth` Monday or Thursday (-1 is the last)."""

    name: str
    month: Month
    day: Annotated[int, Field(ge=1, le=28)] = 1
    weekday: Literal["monday", "thursday"] | None = None
    nth: Literal[1, 2, 3, 4, -1] = 1
    since: int = 0  # a year
    offices_close: bool = False  # as well as the banks

    def falls_on(self, year: int) -> date:
        first = date(year, self.month, self.day)
        if self.weekday is None:
            return first
        start = month_end(first) - DAY * 6 if self.nth == -1 else first + DAY * 7 * (self.nth - 1)
        return start + DAY * (({"monday": 0, "thursday": 3}[self.weekday] - start.weekday()) % 7)


class Calendar(Record):
    """A holiday on a Sunday is kept on the Monday. One on a Saturday shuts offices on the Friday, and no bank."""

    holidays: tuple[Holiday, ...] = ()
    offices_closed: tuple[Day, ...] = ()
    banks_closed: tuple[Day, ...] = ()

    def is_business_day(self, day: date) -> bool:
        if day.weekday() >= SATURDAY or day in self.offices_closed:
            return False
        kept = [day]
        if day.weekday() == MONDAY:
            kept.append(day - DAY)
        elif day.weekday() == FRIDAY:
            kept.append(day + DAY)
        return not any(h.offices_close and self._is(h, each) for h in self.holidays for each in kept)

    def is_banking_day(self, day: date) -> bool:
        if day.weekday() >= SATURDAY or day in self.banks_closed:
            return False
        kept = [day, day - DAY] if day.weekday() == MONDAY else [day]
        return not any(self._is(h, each) for h in self.holidays for each in kept)

    @staticmethod
    def _is(holiday: Holiday, day: date) -> bool:
        return holiday.month == day.month and day.year >= holiday.since and holiday.falls_on(day.year) == day

    def payable_on(self, day: date) -> date:
        """The day itself if banks are open, or else the next business day on which they are."""
        if day not in self._payable:
            moved = day
            while not (self.is_banking_day(moved) and (moved == day or self.is_business_day(moved))):
                moved += DAY
            self._payable[day] = moved
        return self._payable[day]

    @cached_property
    def _payable(self) -> dict[date, date]:
        return {}

    def business_days_after(self, day: date, count: int) -> date:
        while count:
            day += DAY
            count -= self.is_business_day(day)
        return day
