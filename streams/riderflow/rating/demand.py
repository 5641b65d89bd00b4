"""The quantity that a rider is billed on, and what a read takes from its premise's earlier reads."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import NamedTuple, Protocol

from riderflow.amounts import EXACT
from riderflow.dates import month_number
from riderflow.events.billing import MeterRead
from riderflow.events.fields import Unit
from riderflow.tariff.book import Book

ONE = Decimal(1)
DERIVED = ("billing_kw", "annual_demand_kw")


class Metered(Protocol):
    @property
    def period_end(self) -> date: ...
    @property
    def ncp_kw(self) -> Decimal | None: ...
    @property
    def recovery_class(self) -> str | None: ...


class Past(NamedTuple):
    """All that earlier reads contribute to a charge."""

    recovery_class: str | None = None  # the last one stated, this read included
    peak_kw: Decimal | None = None  # the highest ncp_kw in the ratchet's months


NO_PAST = Past()


def past_of(read: Metered, premise_reads: Iterable[Metered], book: Book) -> Past:
    earlier = [other for other in premise_reads if other.period_end < read.period_end]
    stating = [other for other in (*earlier, read) if other.recovery_class]
    stated = max(stating, key=lambda other: other.period_end).recovery_class if stating else None
    if read.ncp_kw is None or book.ratchet is None:
        return Past(stated)
    # A billing month is the calendar month of its read date.
    first_month = month_number(read.period_end) - book.ratchet.months
    peaks = [r.ncp_kw for r in earlier if r.ncp_kw is not None and month_number(r.period_end) >= first_month]
    return Past(stated, max(peaks, default=None))


def quantity(unit: Unit, read: MeterRead, past: Past, book: Book) -> Decimal | None:
    if unit == "month":
        return ONE
    value: Decimal | None = getattr(read, unit)
    if value is None and unit in DERIVED and book.ratchet and read.ncp_kw is not None:
        value = read.ncp_kw
        if past.peak_kw is not None and unit == "annual_demand_kw":
            value = max(value, past.peak_kw)
        elif past.peak_kw is not None and not read.ratchet_exempt:
            value = max(value, EXACT.normalize(EXACT.multiply(past.peak_kw, book.ratchet.share)))
    if value is not None and unit in book.whole_units:
        return EXACT.quantize(value, ONE)
    return value


def describe(unit: Unit, read: MeterRead, past: Past, book: Book) -> str:
    """Where `quantity` got its figure."""
    if unit == "month":
        return "once per read"
    if (given := getattr(read, unit)) is not None:
        return f"{unit} {given:f} on the read" + (", to the nearest whole" if unit in book.whole_units else "")
    if not book.ratchet or read.ncp_kw is None:
        return f"the read has no {unit}"
    own, months = f"ncp_kw {read.ncp_kw:f}", f"the {book.ratchet.months} months before"
    if past.peak_kw is None:
        return f"{own}; no demand was read in {months}"
    if unit == "annual_demand_kw":
        return f"the higher of {own} and {past.peak_kw:f}, the highest in {months}"
    if read.ratchet_exempt:
        return f"{own}; the read is ratchet_exempt"
    return f"the higher of {own} and {book.ratchet.share:.0%} of {past.peak_kw:f}, the highest in {months}"
