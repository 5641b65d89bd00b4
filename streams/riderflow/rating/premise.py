"""A premise as a value: all that its next read needs of its earlier ones. Its size does not grow with its age."""

from datetime import date
from decimal import Decimal
from typing import Literal
from zlib import crc32

from msgspec import Struct

from riderflow.amounts import EXACT
from riderflow.dates import month_number
from riderflow.events.reads import MeterRead
from riderflow.rating.demand import NO_PAST, Past, ncp_kw
from riderflow.tariff.book import Book, Limits

# A doubted read is suspect but billed: its demand counts, and no later read is judged by it. A held one counts for
# nothing but its period.
Trust = Literal["trusted", "doubted", "held"]


class Recent(Struct, frozen=True, array_like=True, gc=False):
    """A read that later ones are judged by."""

    read_on: int  # an ordinal, as all of a premise's days are
    days: int
    kwh: int | Decimal  # nearly always whole, and then much quicker to store and to fetch
    ncp_kw: Decimal | None


class Year(Struct, frozen=True, array_like=True, gc=False):
    """The sums behind a calendar year's load factor."""

    year: int
    days: int
    kwh: Decimal
    peak_kw: Decimal


class Demand(Struct, frozen=True, array_like=True, gc=False):
    last_kw: Decimal | None = None
    peaks: tuple[tuple[int, Decimal], ...] = ()  # by billing month, for the ratchet
    years: tuple[Year, ...] = ()  # this one and the one before
    reached_4cp: bool = False


class Premise(Struct, frozen=True, array_like=True, gc=False):
    read_through: int = 0  # the last read date
    recent: tuple[Recent, ...] = ()
    estimates: tuple[int, ...] = ()  # the read dates of the last estimates in a row
    demand: Demand | None = None
    recovery_class: str | None = None  # the last one stated


NEW = Premise()


def rules_digest(book: Book) -> int:
    """Differs between two books under which the same reads would leave a premise different."""
    return crc32(repr((book.ratchet, book.limits, book.power_factor, book.four_cp)).encode()) >> 1


def as_found_by(read: MeterRead, premise: Premise) -> Premise:
    """A new customer starts afresh (4.3.6). Only the recovery class belongs to the place itself."""
    return Premise(premise.read_through, recovery_class=premise.recovery_class) if read.move_in else premise


def past_of(read: MeterRead, premise: Premise, book: Book) -> Past:
    stated, demand = read.recovery_class or premise.recovery_class, premise.demand
    if demand is None:
        return Past(stated) if stated else NO_PAST
    if read.ncp_kw is None or book.ratchet is None:
        return Past(stated, reached_4cp=demand.reached_4cp)
    first_month = month_number(read.period_end) - book.ratchet.months  # a billing month is that of its read date
    peak = max((kw for month, kw in demand.peaks if month >= first_month), default=None)
    load_factor = None
    for year in demand.years if read.rate_class in book.bands else ():
        if year.year == read.period_end.year - 1 and year.days >= book.ratchet.load_factor_least_days and year.peak_kw:
            load_factor = _load_factor(year)
    return Past(stated, peak, load_factor, demand.reached_4cp)


def _load_factor(year: Year) -> Decimal:
    """kWh ÷ (highest NCP kW × days × 24), rounded up to four places so that it stays in its band."""
    parts, rest = EXACT.divmod(EXACT.scaleb(year.kwh, 4), EXACT.multiply(year.peak_kw, year.days * 24))
    return EXACT.scaleb(EXACT.add(parts, 1 if rest else 0), -4)


def after(read: MeterRead, premise: Premise, book: Book, trust: Trust) -> Premise:
    """The premise as the read after this one finds it."""
    read_on, recent, estimates = read.period_end.toordinal(), premise.recent, premise.estimates
    if trust == "held":
        return Premise(read_on, recent, estimates, premise.demand, premise.recovery_class)
    if trust == "trusted" and (limits := book.limits):
        since = read_on - limits.recent_days
        whole, over = read.kwh.as_integer_ratio()
        this = Recent(read_on, read.days, whole if over == 1 else read.kwh, read.ncp_kw)
        recent = (*[old for old in recent if old.read_on > since], this)
        estimates = _estimates_after(read, estimates, limits)
    demand = premise.demand if read.ncp_kw is None else _demand_after(read, premise.demand or Demand(), book)
    return Premise(read_on, recent, estimates, demand, read.recovery_class or premise.recovery_class)


def _estimates_after(read: MeterRead, estimates: tuple[int, ...], limits: Limits) -> tuple[int, ...]:
    if (
        read.mass_transition
    ):  # it neither counts in a series nor breaks one (4.7.2.2), so the series moves up by its days
        return tuple(day + read.days for day in estimates)
    if read.estimated and limits.estimates_in_a_row:
        return (*estimates, read.period_end.toordinal())[-limits.estimates_in_a_row :]
    return ()


def _demand_after(read: MeterRead, demand: Demand, book: Book) -> Demand:
    kw = ncp_kw(read, book)
    assert kw is not None
    reached = demand.reached_4cp or bool(book.four_cp and kw >= book.four_cp.kw)
    if book.ratchet is None:
        return Demand(read.ncp_kw, reached_4cp=reached)
    month, peaks = month_number(read.period_end), dict(demand.peaks)
    peaks[month] = max(peaks.get(month, kw), kw)
    kept = tuple((each, peak) for each, peak in peaks.items() if each >= month - book.ratchet.months)
    return Demand(read.ncp_kw, kept, _years_after(read.period_end, read.days, read.kwh, kw, demand.years), reached)


def _years_after(read_on: date, days: int, kwh: Decimal, kw: Decimal, years: tuple[Year, ...]) -> tuple[Year, ...]:
    this = Year(read_on.year, days, kwh, kw)
    if years and (so_far := years[-1]).year == this.year:
        return *years[:-1], Year(this.year, so_far.days + days, EXACT.add(so_far.kwh, kwh), max(so_far.peak_kw, kw))
    return *years[-1:], this
