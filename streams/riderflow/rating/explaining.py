"""The fact about a premise that would make its bill right: a ratchet, a power factor or a load-factor band."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from msgspec.structs import replace

from riderflow.amounts import rounded
from riderflow.events.reads import MeterRead
from riderflow.rating.demand import Past, band_of, quantity
from riderflow.tariff.book import Book

_STEP_KW = 10_000
Amount = Callable[[MeterRead], Decimal | None]  # what the line or the total would be for a read


class Supposition(NamedTuple):
    read: MeterRead
    words: str
    general: str


def suppositions(read: MeterRead, past: Past, book: Book, amount: Amount, billed: Decimal) -> Iterator[Supposition]:
    """Each gives exactly what was billed."""
    tops, band = book.bands.get(read.rate_class, []), band_of(read, past, book)
    for top in [*tops, Decimal(1)] if tops else ():
        if amount(other := replace(read, load_factor=top)) == billed and band_of(other, past, book) != band:
            span = f"of up to {top:.0%} (load_factor {top:f})" if top < 1 else f"over {tops[-1]:.0%}"
            yield Supposition(other, f"a load factor {span} would explain it", "a load-factor band")
    if book.ratchet and read.billing_kw is None and (now := quantity("billing_kw", read, past, book)) is not None:
        for kw in _demands(lambda kw: amount(replace(read, billing_kw=kw)), now, billed):
            peak = rounded(Fraction(kw) / Fraction(book.ratchet.share), 0)
            words = f"a billing kW of {kw:f} would explain it: the ratchet on an earlier peak of about {peak:f} kW"
            yield Supposition(replace(read, billing_kw=kw), words, "a ratchet")
    if book.power_factor and read.ncp_kw and read.power_factor is None:
        for kw in _demands(lambda kw: amount(replace(read, ncp_kw=kw)), read.ncp_kw, billed):
            factor = rounded(Fraction(read.ncp_kw) * Fraction(book.power_factor.standard) / Fraction(kw), 2)
            words = f"an NCP kW of {kw:f} would explain it: a power factor of about {factor:f}"
            yield Supposition(replace(read, ncp_kw=kw), words, "a power factor")


def _demands(amount: Callable[[Decimal], Decimal | None], now: Decimal, billed: Decimal) -> list[Decimal]:
    """The plainest demand above `now` that gives what was billed, if any does. A bill is linear in its demand."""
    low, high = amount(now), amount(now + _STEP_KW)
    if low is None or high is None or low == high:
        return []
    exact = Fraction(now) + Fraction(billed - low) * _STEP_KW / Fraction(high - low)
    nearest = (rounded(exact, places) for places in (0, 1))
    return [kw for kw in nearest if now < kw < _STEP_KW * 100 and amount(kw) == billed][:1]
