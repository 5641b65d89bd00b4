"""The PTD loops of an 867 as quantities, each with its dates. What is not known to be harmless is refused."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.files.usage.x12 import Segment

OF_INTERVALS, OF_INTERVAL_METERS = ("PM", "PP"), ("BO", "PM", "IA", "PP")
_KINDS = ("SU", "PL", "BD", *OF_INTERVAL_METERS)
_UNITS = {"KHMON": "kwh", "KH015": "kwh", "K1MON": "ncp_kw", "K4MON": "ncp_kva"}
_QUANTITY_UNITS = {"KH": "kwh", "K1": "ncp_kw", "K4": "ncp_kva"}
_SIGNS = {"A": 1, "S": -1, "I": 0}  # I is a solar customer's outflow
_TOTAL, _TIMES_OF_USE = "51", ("41", "42", "43", "71")
_START, _END, _EXCHANGE, _INTERVAL_END = "150", "151", "514", "194"


class Span(NamedTuple):
    first: date
    last: date  # as it is written


@dataclass
class Quantity:
    segment: Segment
    value: Decimal
    estimated: bool
    unit: str = ""  # where it states one
    devices: Decimal | None = None
    is_part: bool = False  # of a time of use
    ends_at: tuple[date, str] | None = None  # an interval's
    span: Span | None = None


@dataclass
class Loop:
    segment: Segment
    unit: str = ""
    sign: int = 1
    quantities: list[Quantity] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    exchanges: set[date] = field(default_factory=set)
    power_factors: list[tuple[Quantity | None, Decimal]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.segment.at(1)


def day_in(segment: Segment, position: int) -> date:
    try:
        if re.fullmatch(r"(19|20)[0-9]{6}", text := segment.at(position)):
            return date.fromisoformat(text)
    except ValueError:
        pass
    raise segment.refused("its date is not like 20261118")


def _number(segment: Segment, text: str) -> Decimal:
    if not re.fullmatch(r"[0-9]{1,15}(\.[0-9]{0,9})?|\.[0-9]{1,9}", text):
        raise segment.refused("its quantity is not a number of zero or more")
    return Decimal(text)


def loops(segments: Sequence[Segment], component_mark: str) -> Iterator[Loop]:
    starts = [at for at, segment in enumerate(segments) if segment[0] == "PTD"]
    for start, end in zip(starts, [*starts[1:], len(segments)], strict=False):
        yield _loop(segments[start], segments[start + 1 : end], component_mark)


def _loop(ptd: Segment, segments: Sequence[Segment], component_mark: str) -> Loop:
    loop, dates, measures = Loop(ptd), list[Segment](), dict[int, list[Segment]]()
    if loop.kind not in _KINDS:
        raise ptd.refused(f"a loop of this kind is not known. Those known are {', '.join(_KINDS)}")
    if ptd.at(6):
        raise ptd.refused("PTD06 marks an adjustment, whose codes are not known")
    for segment in segments:
        if segment[0] == "REF":
            _reference(loop, segment)
        elif segment[0] == "QTY":
            loop.quantities.append(_quantity(segment, component_mark))
        elif segment[0] == "MEA" and segment.at(2) == "PRQ" and loop.quantities:
            measures.setdefault(len(loop.quantities) - 1, []).append(segment)
        elif segment[0] == "MEA" and segment.at(2) == "ZA":
            loop.power_factors.append(
                (loop.quantities[-1] if loop.quantities else None, _number(segment, segment.at(3)))
            )
        elif segment[0] == "DTM" and segment.at(1) in (_START, _END, _EXCHANGE):
            dates.append(segment)
        elif segment[:2] == ["DTM", _INTERVAL_END] and loop.quantities and not loop.quantities[-1].ends_at:
            loop.quantities[-1].ends_at = day_in(segment, 2), segment.at(3)
        elif not (segment[0] == "MEA" and segment.at(2) == "MU") and segment[0] != "CTT":  # QTY02 is multiplied already
            raise segment.refused("it is not known, and could change a quantity")
    for at, own in measures.items():
        _check_measures(loop.quantities[at], own)
    loop.unit = _unit(loop)
    _give_dates(loop, dates)
    return loop


def _unit(loop: Loop) -> str:
    """REF MT gives it or, failing that, every one of the quantities."""
    unit = loop.unit or ("kwh" if loop.kind == "BD" or not loop.quantities else "")
    if not unit and not all(quantity.unit for quantity in loop.quantities):
        raise loop.segment.refused("its loop has no REF MT to give its unit")
    unit = unit or loop.quantities[0].unit
    for quantity in loop.quantities:
        if quantity.unit not in ("", unit):
            raise quantity.segment.refused("its unit is not that of its loop")
    return unit


def _reference(loop: Loop, segment: Segment) -> None:
    what, value = segment.at(1), segment.at(2)
    if what == "MT" and value in _UNITS and loop.unit in ("", _UNITS[value]):
        loop.unit = _UNITS[value]
    elif what == "JH" and value in _SIGNS:
        loop.sign = _SIGNS[value]
    elif (what, value) == ("JH", "M"):
        raise segment.refused("it is mobile generation, and whether the summary includes that is not known")
    elif what not in ("6W", "PRT"):  # a channel's number, and the kind of an unmetered device
        raise segment.refused("it is not known, and could change a quantity")


def _quantity(segment: Segment, component_mark: str) -> Quantity:
    if segment.at(1) not in ("QD", "KA"):
        raise segment.refused("a quantity is actual (QD) or estimated (KA), and this is neither")
    made = Quantity(segment, _number(segment, segment.at(2)), segment.at(1) == "KA")
    parts = segment.at(3).rstrip(component_mark).split(component_mark)
    if len(parts) == 1 and parts[0] in _QUANTITY_UNITS:
        made.unit = _QUANTITY_UNITS[parts[0]]
    elif any(parts):
        if len(parts) != 6 or [parts[at] for at in (0, 1, 3, 4)] != ["EA", "", "KH", ""]:
            raise segment.refused("its unit is not KH, K1, K4, or a count of devices at so many kWh each")
        made.unit, made.devices = "kwh", _number(segment, parts[2])
        if abs(made.devices * _number(segment, parts[5]) - made.value) >= 1:
            raise segment.refused("its devices at their kWh each do not come to its quantity")
    return made


def _check_measures(quantity: Quantity, measures: Sequence[Segment]) -> None:
    for segment in measures:
        if segment.at(7) not in (_TOTAL, *_TIMES_OF_USE):
            raise segment.refused("MEA07 is neither the total nor a time of use")
        if segment.at(7) == _TOTAL and _number(segment, segment.at(3)) != quantity.value:
            raise segment.refused(f"its total is not that of its QTY, {quantity.value:f}")
    if all(segment.at(7) != _TOTAL for segment in measures):
        parts = [_number(segment, segment.at(3)) for segment in measures]
        quantity.is_part = len(parts) == 1 or quantity.value not in (sum(parts), max(parts))


def _give_dates(loop: Loop, dates: Sequence[Segment]) -> None:
    """One pair of dates is every quantity's. Several, as in a history, go to the quantities in turn."""
    if len(dates) % 2:
        raise dates[-1].refused("a period needs both its start and its end")
    for pair in zip(dates[::2], dates[1::2], strict=True):
        start, end = sorted(pair, key=lambda segment: (_START, _EXCHANGE, _END).index(segment.at(1)))
        if start.at(1) == end.at(1) == _EXCHANGE:
            start, end = sorted(pair, key=lambda segment: segment.at(2))
        if start.at(1) == _END or end.at(1) == _START or day_in(start, 2) > day_in(end, 2):
            raise end.refused("a period needs a start, and an end that is not before it")
        loop.spans.append(Span(day_in(start, 2), day_in(end, 2)))
        loop.exchanges |= {day_in(segment, 2) for segment in pair if segment.at(1) == _EXCHANGE}
    if loop.kind in OF_INTERVALS:
        for quantity in loop.quantities:
            if quantity.ends_at is None:
                raise quantity.segment.refused("an interval needs a DTM 194 for its end")
        days = [quantity.ends_at[0] for quantity in loop.quantities if quantity.ends_at]
        loop.spans = loop.spans or ([Span(min(days), max(days))] if days else [])
        for quantity, day in zip(loop.quantities, days, strict=True):
            if (span := next((span for span in loop.spans if span.first <= day <= span.last), None)) is None:
                raise quantity.segment.refused("this interval is outside its loop's period")
            quantity.span = span
        return
    spans = loop.spans * len(loop.quantities) if len(loop.spans) == 1 else loop.spans
    if loop.quantities and len(spans) != len(loop.quantities):
        raise loop.segment.refused("its dates do not tell each quantity's period")
    for quantity, span in zip(loop.quantities, spans, strict=False):
        quantity.span = span
