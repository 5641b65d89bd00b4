"""The quantity that a rider is billed on."""

from decimal import Decimal
from fractions import Fraction

from msgspec import Struct

from riderflow.amounts import EXACT, rounded
from riderflow.events.fields import Unit
from riderflow.events.reads import MeterRead
from riderflow.tariff.book import Book, Threshold

ONE = Decimal(1)
DERIVED = ("billing_kw", "annual_demand_kw")
ADJUSTED_PLACES = 3  # where the book does not round to a whole kW


class Past(Struct, frozen=True, gc=False):
    """All that earlier reads contribute to one read's charge."""

    recovery_class: str | None = None  # the last one stated, this read included
    peak_kw: Decimal | None = None  # the highest NCP kW in the ratchet's months
    load_factor: Decimal | None = None  # of the calendar year before
    reached_4cp: bool = False  # some month had the demand from which 4CP kW is billed


NO_PAST = Past()


def adjusted_ncp_kw(read: MeterRead, book: Book) -> Decimal | None:
    """None unless a low power factor raises it (5.5.5)."""
    rule = book.power_factor
    if not (rule and read.power_factor and read.ncp_kw) or read.period_end < rule.since:
        return None
    if read.power_factor >= rule.standard:
        return None
    exact = Fraction(read.ncp_kw) * Fraction(rule.standard) / Fraction(read.power_factor)
    return max(rounded(exact, 0 if book.ratchet and book.ratchet.whole_kw else ADJUSTED_PLACES), read.ncp_kw)


def ncp_kw(read: MeterRead, book: Book) -> Decimal | None:
    return adjusted_ncp_kw(read, book) or read.ncp_kw


def has_reached_4cp(read: MeterRead, past: Past, book: Book) -> bool:
    rule = book.four_cp
    return bool(past.reached_4cp and rule and read.rate_class in rule.classes and read.period_end >= rule.since)


def on_4cp(read: MeterRead, past: Past, book: Book) -> bool | None:
    """Whether the riders of the book's 4CP rule are billed on 4CP kW. None leaves it to the class and to `idr`."""
    if read.no_4cp_history and read.four_cp_kw is None:
        return False
    return read.four_cp_kw is not None if has_reached_4cp(read, past, book) else None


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
    demands = [kw for kw in (ncp_kw(read, book), read.billing_kw, past.peak_kw) if kw is not None]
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


def _stated(unit: Unit, read: MeterRead, book: Book) -> Decimal | None:
    return ncp_kw(read, book) if unit == "ncp_kw" else read.value(unit)


def _named(unit: Unit, read: MeterRead, book: Book) -> str:
    words = f"{unit} {read.value(unit):f}"
    if unit == "ncp_kw" and book.power_factor and (adjusted := adjusted_ncp_kw(read, book)):
        return f"{adjusted:f} ({words} × {book.power_factor.standard:f} ÷ power factor {read.power_factor:f})"
    return words


def quantity(unit: Unit, read: MeterRead, past: Past, book: Book) -> Decimal | None:
    if unit == "month":
        return ONE
    value: Decimal | None = _stated(unit, read, book)
    if value is None and (other := stands_in_for(unit, book)):
        value = _stated(other, read, book)
        if value is not None and past.peak_kw is not None and book.ratchet:
            if unit == "annual_demand_kw":
                value = max(value, past.peak_kw)
            elif unit == "billing_kw" and not read.ratchet_exempt and not _is_small(read, past.peak_kw, book):
                floor = EXACT.multiply(past.peak_kw, book.ratchet.share)
                value = max(value, EXACT.quantize(floor, ONE) if book.ratchet.whole_kw else EXACT.normalize(floor))
    if value is not None and unit in book.whole_units:
        return EXACT.quantize(value, ONE)
    return value


def describe(unit: Unit, read: MeterRead, past: Past, book: Book) -> str:
    """Where `quantity` got its figure."""
    if unit == "month":
        return "once per read"
    if read.value(unit) is not None:
        return f"{_named(unit, read, book)} on the read" + (
            ", to the nearest whole" if unit in book.whole_units else ""
        )
    if (other := stands_in_for(unit, book)) is None or read.value(other) is None:
        return f"the read has no {unit}"
    own = _named(other, read, book)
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
    whole = ", to the nearest kW" if book.ratchet.whole_kw else ""
    return f"the higher of {own} and {book.ratchet.share:.0%} of {past.peak_kw:f}, the highest in {months}{whole}"
