"""A book: one utility's riders, who pays each on what, and the billing terms."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from riderflow.dates import DAY, add_months
from riderflow.errors import unknown
from riderflow.events.facts import Payer
from riderflow.events.fields import (
    COUNTS,
    DETERMINANTS,
    FLAGS,
    RECEIVABLES,
    Day,
    Factor,
    FieldName,
    Name,
    Quantity,
    Receivable,
    Record,
    Share,
    SourceKind,
    Unit,
)
from riderflow.events.outgoing import Charge
from riderflow.events.reads import FIELDS
from riderflow.tariff.terms import Calendar, CreditTerms, Days, Month, Months, Terms

MonthDay = Annotated[str, Field(pattern=r"^(0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])$")]
# Earlier releases had none of these fields, so a book of theirs may declare one.
_ONCE_FREE = {
    *("power_factor", "devices", "move_in", "history_only", "no_4cp_history", "mass_transition", "transaction"),
    *("adjusted_ncp_kw", "service", "description"),
}


class Column(Record):
    unit: Unit
    classes: tuple[Name, ...] = ()  # who pays it, if not just the class of the column's own name
    when: FieldName | None = None  # taken before the class's plain column when the read has this flag
    unless: FieldName | None = None
    load_factor_to: Share | None = None  # taken before the plain column by a load in this band
    without_4cp: Unit | None = None  # what it is billed on where the premise has no 4CP kW
    unpriced: str | None = None  # why riderflow cannot price it, whatever the date
    unknown_because: str | None = None  # why the book has no factor for it. A rate change may give it one


class Row(Record):
    effective: Day | None  # None: the sheet is undated
    known_through: Day | None = None
    factors: dict[Name, Factor] = {}
    unknown: tuple[Name, ...] = ()  # columns that changed on this date, to a factor that is not known
    unchanged: tuple[Name, ...] = ()
    units: dict[Name, Unit] = {}
    ends: bool = False
    holds: bool = False  # past known_through it is billed as provisional, until the next row
    resumes: Day | None = None  # on a row that ends the rider: the date of the next row, if that has unknown columns
    assumed: tuple[Literal["effective", "known_through"], ...] = ()
    reference: str = ""
    source: SourceKind | None = None
    credit: str = ""  # whose transcription it is


class Filing(Record):
    """A date that the sheet states, every year, and how long before it the filing is due."""

    what: str
    on: tuple[MonthDay | Literal["12-31"], ...] = ()  # none: the day after the last known factor
    days_before: Days | None = None


class Code(Record):
    """The market's charge code for a rider's lines."""

    code: Name
    since: Day | None = None


class Sheet(Record):
    """How to find a rider's table in the utility's own tariff."""

    heading: str
    columns: tuple[Name, ...]  # as printed, left to right


class Rider(Record):
    name: Name
    title: str
    sheet: str
    order: int = 1000
    not_applicable: bool = False
    aliases: tuple[str, ...] = ()  # what else invoices call it
    quantity_optional: bool = False  # a read that lacks its quantity is billed without it, and not refused
    base: bool = False  # a base charge, billed only on request
    receivable: Receivable = "delivery"
    by: Literal["rate_class", "recovery_class"] = "rate_class"
    only_if: tuple[FieldName, ...] = ()
    unless: tuple[FieldName, ...] = ()
    months: tuple[Month, ...] = ()  # billed only when the read date is in one of these
    standby: bool = False
    before_first_row: Literal["not_in_force", "unpriced"] = "not_in_force"
    starts: Day | None = None  # before this it is not in force, whatever before_first_row says
    lapses: bool = False  # each row ends with its cycle, as a one-month refund does
    set_afresh: bool = False  # for each billing, so no factor holds past what is known
    cycle_months: Months = 12
    resets: tuple[MonthDay, ...] = ()
    codes: tuple[Code, ...] = ()
    table: Sheet | None = None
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

    def code_on(self, day: date) -> str | None:
        begun = [(code.since or date.min, code.code) for code in self.codes if (code.since or date.min) <= day]
        return max(begun)[1] if begun else None


class Threshold(Record):
    """A load of these classes whose earlier peak is no more than `kw` has no ratchet and no load-factor band."""

    kw: Quantity
    classes: tuple[Name, ...]
    since: Day


class Ratchet(Record):
    share: Share
    months: Months
    threshold: Threshold | None = None
    load_factor_least_days: Days = 90  # with less history than this, a load is in no band
    whole_kw: bool = False  # a kW that is derived, and not stated, is rounded to the nearest whole one


class PowerFactor(Record):
    """Under `standard`, NCP kW is multiplied by it and divided by the read's power factor."""

    standard: Share
    since: Day


class FourCp(Record):
    """After a month of `kw` or more, these riders are on 4CP kW, as they are for a read with `idr`."""

    kw: Quantity
    riders: tuple[Name, ...]
    classes: tuple[Name, ...]
    since: Day


class Determinant(Record):
    about: str
    otherwise: FieldName | None = None  # taken when the read lacks it


class Proration(Record):
    """On a bill of fewer than `under_days`, what is not per kWh is multiplied by its days ÷ `month_days`."""

    since: Day
    under_days: Days
    month_days: Annotated[int, Field(ge=1)]


class Limits(Record):
    """What makes a read suspect."""

    kwh_a_day: dict[Name, Quantity] = {}  # by class
    times_recent: Annotated[int, Field(ge=2)]  # above the highest recent read, or below the lowest, by the day
    recent_days: Days
    least_kwh_a_day: Quantity  # recent reads below this show nothing
    estimates_in_a_row: Annotated[int, Field(ge=1, le=12)] | None = None
    estimates_since: Day | None = None
    most_days: Days | None = None  # of a period


class ClassCode(Record):
    """What a class code on the utility's invoices stands for."""

    rate_class: Name
    flags: tuple[FieldName, ...] = ()
    load_factor: Share | None = None  # one within the code's band


class Book(Record):
    utility: Name
    name: str
    zone: str
    classes: tuple[Name, ...]
    default: bool = False  # taken where several books fit and nothing names one
    esi_prefixes: tuple[Annotated[str, Field(pattern=r"^[0-9]{5,}$")], ...] = ()
    duns: Annotated[str, Field(pattern=r"^[0-9]{9}$")] | None = None
    published_as: str | None = None  # its name in a table of published totals
    provisional_months: Months | None = None  # how long a rider's newest factor holds past what is known
    checked_on: Day | None = None  # the date of the newest evidence
    determinants: dict[FieldName, Determinant] = {}
    flags: dict[FieldName, str] = {}
    recovery_classes: tuple[Name, ...] = ()
    default_recovery_class: dict[Name, Name] = {}
    class_codes: dict[Name, ClassCode] = {}
    invoice_units: dict[Name, Unit] = {}
    ratchet: Ratchet | None = None
    power_factor: PowerFactor | None = None
    four_cp: FourCp | None = None
    class_kw: dict[Name, Quantity] = {}  # above this demand, a premise belongs in a larger class from the next month
    whole_units: tuple[FieldName, ...] = ()
    proration: tuple[Proration, ...] = ()
    limits: Limits | None = None
    terms: tuple[Terms, ...]
    rules: Literal[1, 2, 3] = 1  # of the ledger. A book that was recorded without this has the first
    credits_follow_invoices: bool = False  # a reduction lowers the invoice that it corrects
    interest_rates: dict[Day, Share] = {}  # the commission's, a year, from each date
    calendar: Calendar = Field(default_factory=Calendar)
    credit: CreditTerms | None = None
    riders: dict[Name, Rider] = {}

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        threshold = self.ratchet.threshold if self.ratchet else None
        classes = [*self.default_recovery_class, *(code.rate_class for code in self.class_codes.values())]
        classes += [*(threshold.classes if threshold else ()), *(self.limits.kwh_a_day if self.limits else ())]
        classes += [*self.class_kw, *(self.four_cp.classes if self.four_cp else ())]
        _all_known("class", classes, self.classes)
        _all_known("rider in four_cp:", self.four_cp.riders if self.four_cp else (), self.riders)
        _all_known("recovery class", self.default_recovery_class.values(), self.recovery_classes)
        for name in (*self.determinants, *self.flags):
            taken = {*FIELDS, *Charge.model_fields, "month"} - _ONCE_FREE
            if name in taken or (name in self.determinants and name in self.flags):
                raise ValueError(f"{name} cannot be declared: a read or a charge has that field already")
        fallbacks = [each.otherwise for each in self.determinants.values()]
        _all_known("determinant", [*self.whole_units, *fallbacks, *self.invoice_units.values()], self.units)
        _all_known("flag", [flag for code in self.class_codes.values() for flag in code.flags], self.all_flags)
        for receivable in RECEIVABLES:
            if self.terms_for("rep", receivable, date.min) is None:
                raise ValueError(f"terms: a REP needs terms for the {receivable} receivable with no `since`")
        for rider in self.riders.values():
            self._check_rider(rider)
        return self

    def _check_rider(self, rider: Rider) -> None:
        columns, where = rider.columns.values(), f"in {rider.name}.toml:"
        _all_known(f"unit {where}", [column.without_4cp for column in columns], self.units)
        flags = [*rider.only_if, *rider.unless, *(flag for c in columns for flag in (c.when, c.unless))]
        units = [*(column.unit for column in columns), *(unit for row in rider.rows for unit in row.units.values())]
        _all_known(f"flag {where}", flags, self.all_flags)
        _all_known(f"unit {where}", units, self.units)
        _all_known(f"table column {where}", rider.table.columns if rider.table else (), rider.columns)
        payers = [
            (payer, c.when, c.load_factor_to) for name, c in rider.columns.items() for payer in rider.payers(name)
        ]
        known = self.classes if rider.by == "rate_class" else self.recovery_classes
        _all_known(f"class in {rider.name}'s columns:", [payer for payer, _, _ in payers], known)
        if twice := [payer[0] for payer in payers if payers.count(payer) > 1]:
            raise ValueError(f"{rider.name} has two columns for {twice[0]}")

    @cached_property
    def bands(self) -> dict[str, list[Decimal]]:
        """For each class with load-factor bands, their tops from the lowest."""
        tops: dict[str, set[Decimal]] = {}
        for rider in self.riders.values():
            for name, column in rider.columns.items():
                for payer in rider.payers(name) if column.load_factor_to else ():
                    tops.setdefault(payer, set()).add(column.load_factor_to or Decimal(0))
        return {payer: sorted(own) for payer, own in tops.items()}

    @property
    def units(self) -> tuple[str, ...]:
        return (*DETERMINANTS, *COUNTS, *self.determinants, "month")

    @property
    def all_flags(self) -> tuple[str, ...]:
        return (*FLAGS, *self.flags)

    def terms_for(self, payer: Payer, receivable: Receivable, day: date) -> Terms | None:
        fitting = [
            terms
            for terms in self.terms
            if payer in terms.payers and receivable in terms.receivables and (terms.since or date.min) <= day
        ]
        return max(fitting, key=lambda terms: terms.since or date.min, default=None)

    def rep_terms(self, receivable: Receivable, day: date) -> Terms:
        for since, terms in self._rep_terms[receivable]:
            if since <= day:
                return terms
        raise LookupError(day)

    @cached_property
    def _rep_terms(self) -> dict[Receivable, list[tuple[date, Terms]]]:
        """Latest first. A book is checked to have terms from the beginning."""
        days = sorted({terms.since or date.min for terms in self.terms}, reverse=True)
        return {
            receivable: [(day, terms) for day in days if (terms := self.terms_for("rep", receivable, day))]
            for receivable in RECEIVABLES
        }

    def rider(self, name: str) -> Rider:
        if name not in self.riders:
            raise unknown(f"{self.utility} rider", name, self.riders)
        return self.riders[name]

    def riders_in_order(self) -> list[Rider]:
        return sorted(self.riders.values(), key=lambda rider: (rider.order, rider.name))

    def rate_classes_of(self, rider: Rider, column: str) -> set[str]:
        """The rate classes that pay a column when they state no recovery class."""
        payers = set(rider.payers(column))
        if rider.by == "rate_class":
            return payers
        return {name for name, default in self.default_recovery_class.items() if default in payers}


def _all_known(what: str, names: Iterable[str | None], known: Collection[str]) -> None:
    for name in names:
        if name is not None and name not in known:
            raise unknown(what, name, known)


def book_of_premise(books: Mapping[str, Book], premise: str) -> Book | None:
    """By the start of its ESI ID, which has 17 to 36 characters."""
    if len(premise) < 17 or not premise[:7].isdigit():
        return None
    return next((book for book in books.values() if premise.startswith(book.esi_prefixes)), None)


def only_or_default(books: Sequence[Book]) -> Book | None:
    if len(books) > 1:
        books = [book for book in books if book.default]
    return books[0] if len(books) == 1 else None
