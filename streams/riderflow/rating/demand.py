"""The quantity that a rider is billed on, and what a read takes from its premise's earlier reads."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import ceil
from typing import NamedTuple, Protocol

from riderflow.amounts import EXACT
from riderflow.dates import month_number
from riderflow.events.billing import MeterRead
from riderflow.events.fields import Unit
from riderflow.tariff.book import Book, Threshold

ONE = Decimal(1)
DERIVED = ("billing_kw", "annual_demand_kw")


class Metered(Protocol):
    @property
    def rate_class(self) -> str: ...
    @property
    def period_start(self) -> date: ...
    @property
    def period_end(self) -> date: ...
    @property
    def kwh(self) -> Decimal: ...
    @property
    def ncp_kw(self) -> Decimal | None: ...
    @property
    def recovery_class(self) -> str | None: ...


class Past(NamedTuple):
    """All that earlier reads contribute to a charge."""

    recovery_class: str | None = None  # the last one stated, this read included
    peak_kw: Decimal | None = None  # the highest ncp_kw in the ratchet's months
    load_factor: Decimal | None = None  # of the calendar year before


NO_PAST = Past()


def past_of(read: Metered, premise_reads: Iterable[Metered], book: Book) -> Past:
    earlier = [other for other in premise_reads if other.period_end < read.period_end]
    stating = [other for other in (*earlier, read) if other.recovery_class]
    stated = max(stating, key=lambda other: other.period_end).recovery_class if stating else None
    if read.ncp_kw is None or book.ratchet is None:
        return Past(stated) if stated else NO_PAST
    # A billing month is the calendar month of its read date.
    first_month = month_number(read.period_end) - book.ratchet.months
    peaks = [r.ncp_kw for r in earlier if r.ncp_kw is not None and month_number(r.period_end) >= first_month]
    load_factor = None
    if read.rate_class in book.bands:
        last_year = [other for other in earlier if other.period_end.year == read.period_end.year - 1]
        load_factor = _annual_load_factor(last_year, book.ratchet.load_factor_least_days)
    return Past(stated, max(peaks, default=None), load_factor)


def _annual_load_factor(reads: Sequence[Metered], least_days: int) -> Decimal | None:
    """kWh ÷ (highest NCP kW × days × 24), rounded up to four places so that it stays in its band."""
    metered = [(r.ncp_kw, r.kwh, (r.period_end - r.period_start).days) for r in reads if r.ncp_kw is not None]
    days, peak = sum(days for _, _, days in metered), max((kw for kw, _, _ in metered), default=0)
    if days < least_days or not peak:
        return None
    share = sum(Fraction(kwh) for _, kwh, _ in metered) / (Fraction(peak) * days * 24)
    return EXACT.scaleb(Decimal(ceil(share * 10_000)), -4)


def _threshold(read: MeterRead, book: Book) -> Threshold | None:
    threshold = book.ratchet.threshold if book.ratchet else None
    return (
        threshold if threshold and read.rate_class in threshold.classes and read.period_end >= threshold.since else None
    )


def band_of(read: MeterRead, past: Past, book: Book) -> Decimal | None:
    """The top of the read's load-factor band, if it is in one."""
    load_factor = past.load_factor if read.load_factor is None else read.load_factor
    if load_factor is None or read.ratchet_exempt:
        return None
    demands = [kw for kw in (read.ncp_kw, read.billing_kw, past.peak_kw) if kw is not None]
    if (threshold := _threshold(read, book)) and max(demands, default=0) <= threshold.kw:
        return None
    return next((top for top in book.bands.get(read.rate_class, ()) if load_factor <= top), None)


def _is_small(read: MeterRead, peak_kw: Decimal, book: Book) -> bool:
    threshold = _threshold(read, book)
    return threshold is not None and peak_kw <= threshold.kw


def stands_in_for(unit: Unit, book: Book) -> str | None:
    """The determinant from which `unit` is worked out when a read lacks it."""
    if unit in book.determinants:
        return book.determinants[unit].otherwise
    return "ncp_kw" if unit in DERIVED and book.ratchet else None


def quantity(unit: Unit, read: MeterRead, past: Past, book: Book) -> Decimal | None:
    if unit == "month":
        return ONE
    value: Decimal | None = read.value(unit)
    if value is None and (other := stands_in_for(unit, book)):
        value = read.value(other)
        if value is not None and past.peak_kw is not None and book.ratchet:
            if unit == "annual_demand_kw":
                value = max(value, past.peak_kw)
            elif unit == "billing_kw" and not read.ratchet_exempt and not _is_small(read, past.peak_kw, book):
                value = max(value, EXACT.normalize(EXACT.multiply(past.peak_kw, book.ratchet.share)))
    if value is not None and unit in book.whole_units:
        return EXACT.quantize(value, ONE)
    return value


def describe(unit: Unit, read: MeterRead, past: Past, book: Book) -> str:
    """Where `quantity` got its figure."""
    if unit == "month":
        return "once per read"
    if (given := read.value(unit)) is not None:
        return f"{unit} {given:f} on the read" + (", to the nearest whole" if unit in book.whole_units else "")
    if (other := stands_in_for(unit, book)) is None or read.value(other) is None:
        return f"the read has no {unit}"
    own = f"{other} {read.value(other):f}"
    if unit not in DERIVED or book.ratchet is None:
        return f"{own}, as the read has no {unit}"
    months = f"the {book.ratchet.months} months before"
    if past.peak_kw is None:
        return f"{own}; no demand was read in {months}"
    if unit == "annual_demand_kw":
        return f"the higher of {own} and {past.peak_kw:f}, the highest in {months}"
    if read.ratchet_exempt:
        return f"{own}; the read is ratchet_exempt"
    if _is_small(read, past.peak_kw, book):
        return f"{own}; the highest in {months} was {past.peak_kw:f}, too small for the ratchet"
    return f"the higher of {own} and {book.ratchet.share:.0%} of {past.peak_kw:f}, the highest in {months}"
