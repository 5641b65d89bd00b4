"""A book: one utility's riders, who pays each on what, and the billing terms."""

from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from riderflow.dates import DAY, add_months
from riderflow.errors import unknown
from riderflow.events.facts import SCALES, Agency, Payer
from riderflow.events.fields import (
    RECEIVABLES,
    Day,
    Determinant,
    Factor,
    FlagName,
    Name,
    Quantity,
    Receivable,
    Record,
    Share,
    Unit,
)

Days = Annotated[int, Field(ge=0, le=3650)]
Months = Annotated[int, Field(ge=1, le=1200)]
MonthDay = Annotated[str, Field(pattern=r"^(0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])$")]


class Column(Record):
    unit: Unit
    classes: tuple[Name, ...] = ()  # who pays it, if not just the class of the column's own name
    when: FlagName | None = None  # taken before the class's plain column when the read has this flag


class Row(Record):
    effective: Day | None  # None: the sheet is undated
    known_through: Day | None = None
    factors: dict[Name, Factor] = {}
    units: dict[Name, Unit] = {}
    ends: bool = False
    assumed: tuple[Literal["effective", "known_through"], ...] = ()
    reference: str = ""


class Filing(Record):
    """A date that the sheet states, every year, and how long before it the filing is due."""

    what: str
    on: tuple[MonthDay | Literal["12-31"], ...] = ()  # none: the day after the last known factor
    days_before: Days | None = None


class Rider(Record):
    name: Name
    title: str
    sheet: str
    order: int = 1000
    not_applicable: bool = False
    receivable: Receivable = "delivery"
    by: Literal["rate_class", "recovery_class"] = "rate_class"
    only_if: tuple[FlagName, ...] = ()
    unless: tuple[FlagName, ...] = ()
    standby: bool = False
    before_first_row: Literal["not_in_force", "unpriced"] = "not_in_force"
    cycle_months: Months = 12
    resets: tuple[MonthDay, ...] = ()
    columns: dict[Name, Column] = {}
    rows: tuple[Row, ...] = ()
    allocators: dict[Name, dict[Name, Share]] = {}  # by formula, then class
    constants: dict[Name, Quantity] = {}
    filings: tuple[Filing, ...] = ()

    def payers(self, column: str) -> tuple[str, ...]:
        return self.columns[column].classes or (column,)

    def cycle_end(self, effective: date) -> date:
        """How long a factor can be trusted when nothing more is known."""
        resets = (date.fromisoformat(f"{effective.year + n}-{day}") for n in (0, 1) for day in self.resets)
        following = min((day for day in resets if day > effective), default=None)
        return (following or add_months(effective, self.cycle_months)) - DAY


class Ratchet(Record):
    share: Share
    months: Months


class Terms(Record):
    """When one kind of payer must pay, in calendar days."""

    payers: tuple[Payer, ...] = ("rep",)
    receivables: tuple[Receivable, ...] = RECEIVABLES
    since: Day | None = None
    due_days: Days
    penalty_rate: Share = Decimal(0)
    grace_days: Days | None = None  # None: this payer is never in default
    penalty_grace_days: Days = 0
    recourse: bool = False  # whether the deposit may be drawn for it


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

    @model_validator(mode="after")
    def _floors_are_grades(self) -> Self:
        for agency, grade in self.floors.items():
            if grade not in SCALES[agency]:
                raise unknown(f"{agency} rating", grade, SCALES[agency])
        return self


class Book(Record):
    utility: Name
    name: str
    zone: str
    classes: tuple[Name, ...]
    recovery_classes: tuple[Name, ...] = ()
    default_recovery_class: dict[Name, Name] = {}
    ratchet: Ratchet | None = None
    whole_units: tuple[Determinant, ...] = ()
    terms: tuple[Terms, ...]
    credit: CreditTerms | None = None
    riders: dict[Name, Rider] = {}

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        for rate_class, recovery_class in self.default_recovery_class.items():
            if rate_class not in self.classes:
                raise unknown("class", rate_class, self.classes)
            if recovery_class not in self.recovery_classes:
                raise unknown("recovery class", recovery_class, self.recovery_classes)
        for receivable in RECEIVABLES:
            if self.terms_for("rep", receivable, date.min) is None:
                raise ValueError(f"terms: a REP needs terms for the {receivable} receivable with no `since`")
        for rider in self.riders.values():
            known = self.classes if rider.by == "rate_class" else self.recovery_classes
            taken: set[tuple[str, str | None]] = set()
            for name, column in rider.columns.items():
                for payer in rider.payers(name):
                    if payer not in known:
                        raise unknown(f"class in {rider.name}'s columns:", payer, known)
                    if (payer, column.when) in taken:
                        raise ValueError(f"{rider.name} has two columns for {payer}")
                    taken.add((payer, column.when))
        return self

    def terms_for(self, payer: Payer, receivable: Receivable, day: date) -> Terms | None:
        fitting = [
            terms
            for terms in self.terms
            if payer in terms.payers and receivable in terms.receivables and (terms.since or date.min) <= day
        ]
        return max(fitting, key=lambda terms: terms.since or date.min, default=None)

    def rider(self, name: str) -> Rider:
        if name not in self.riders:
            raise unknown(f"{self.utility} rider", name, self.riders)
        return self.riders[name]

    def rate_classes_of(self, rider: Rider, column: str) -> set[str]:
        """The rate classes that pay a column when they state no recovery class."""
        payers = set(rider.payers(column))
        if rider.by == "rate_class":
            return payers
        return {name for name, default in self.default_recovery_class.items() if default in payers}
