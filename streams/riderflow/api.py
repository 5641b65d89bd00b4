"""The public Python API. Every other module is private, and may change in any release."""

from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from riderflow.errors import Refused, unknown
from riderflow.events.codec import meter_read
from riderflow.files.books import load_books
from riderflow.following.events import Event, FeedChanged, parse_event
from riderflow.following.folding import Account, Difference, fold
from riderflow.following.over_http import feed
from riderflow.rating.rater import Rater
from riderflow.rating.rendering import priced_fields
from riderflow.rating.selection import Options
from riderflow.tariff.formulas import catalog
from riderflow.tariff.schedule import Schedule

__all__ = [
    "Account",
    "Difference",
    "Event",
    "FeedChanged",
    "Refused",
    "dcrf",
    "eecrf",
    "feed",
    "fold",
    "nbt",
    "parse_event",
    "pcrf",
    "rate",
    "tc",
    "tc_true_up",
    "tcrf",
    "tcrf_2010",
    "tsc",
]  # fmt: skip

Inputs = Mapping[str, Any]
Factors = dict[str, Decimal]


_books = cache(load_books)


@cache
def _rater(rates: Path | None, utility: str) -> Rater:
    if utility not in (books := _books(rates)):
        raise unknown("utility", utility, books)
    return Rater(Schedule(books[utility]))


def rate(
    read: Inputs,
    *,
    rates: str | PathLike[str] | None = None,
    carry_forward: bool | None = None,
    with_base: bool = False,
) -> dict[str, Any]:
    """The `lines`, `unpriced` and `total` of one meter_read, with no store and so no earlier reads."""
    event = meter_read({"type": "meter_read", **read})
    rater = _rater(Path(rates) if rates else None, event.utility)
    return priced_fields(rater.rate(event, options=Options.chosen(carry_forward, with_base)))


def _factors(name: str, inputs: Inputs) -> Factors:
    utility = catalog.formula(name).utility
    return catalog.compute(name, inputs, _rater(None, utility).book if utility else None).factors


def dcrf(inputs: Inputs) -> Factors:
    """DCRF and WDCRF by class."""
    return _factors("dcrf", inputs)


def tcrf(inputs: Inputs) -> Factors:
    """The half-year TCRF of the 2022 sheet."""
    return _factors("tcrf", inputs)


def tcrf_2010(inputs: Inputs) -> Factors:
    """The annual TCRF of the 2010 sheet."""
    return _factors("tcrf-2010", inputs)


def tc(inputs: Inputs) -> Factors:
    """TC1 or TC2 by recovery class."""
    return _factors("tc", inputs)


def tc_true_up(inputs: Inputs) -> Factors:
    """TC1 or TC2 by the non-standard true-up."""
    return _factors("tc-true-up", inputs)


def eecrf(inputs: Inputs) -> Factors:
    """EECRF per customer."""
    return _factors("eecrf", inputs)


def pcrf(inputs: Inputs) -> Factors:
    """PCRF under 16 TAC §25.238(h)(1)."""
    return _factors("pcrf", inputs)


def tsc(inputs: Inputs) -> Factors:
    """PECO's transmission service charge."""
    return _factors("tsc", inputs)


def nbt(inputs: Inputs) -> Factors:
    """PECO's non-bypassable transmission charge."""
    return _factors("nbt", inputs)
