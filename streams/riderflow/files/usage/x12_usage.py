"""What an 867's loops come to for each period. A summary and its detail count once, and must agree."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from itertools import combinations
from typing import NamedTuple

from riderflow.dates import DAY
from riderflow.errors import Refused
from riderflow.files.usage.x12_loops import OF_INTERVALS, Loop, Quantity, Span

INTERVALS_A_DAY, INTERVALS_AN_HOUR = 96, 4


class _Item(NamedTuple):
    loop: Loop
    quantity: Quantity
    span: Span


@dataclass
class Usage:
    start: date
    end: date  # the read date
    fields: dict[str, object] = field(default_factory=dict)  # of its meter_read
    outflow: Decimal = Decimal(0)


def usages(loops: Sequence[Loop], of_intervals: bool, is_history: bool) -> Iterator[Usage]:
    """An interval period includes its last day, so its read date is the day after."""
    items = [_Item(loop, quantity, quantity.span) for loop in loops for quantity in loop.quantities if quantity.span]
    periods = _periods(loops, DAY * of_intervals, is_history)
    within: dict[Span, list[_Item]] = {period: [] for period in periods}
    for item in items:
        first, last = (item.quantity.ends_at[0],) * 2 if item.quantity.ends_at else item.span
        if (period := next((p for p in periods if p.first <= first and last <= p.last), None)) is None:
            raise item.quantity.segment.refused("its period is in none of the summary's")
        within[period].append(item)
    for period, own in within.items():
        usage = Usage(period.first, period.last + DAY * of_intervals)
        if own:
            _add_up(usage, own)
        yield usage


def _periods(loops: Sequence[Loop], gap: timedelta, is_history: bool) -> list[Span]:
    """The summary's or, with none, the meters', joined at a meter exchange. A monthly transaction has one."""
    levels = (["SU"], ["IA"], ["PL", "BD", "BO"], OF_INTERVALS)
    found = ({span for loop in loops if loop.kind in kinds for span in loop.spans} for kinds in levels)
    exchanges, periods = {day for loop in loops for day in loop.exchanges}, list[Span]()
    for span in sorted(next(filter(None, found), ())):
        follows = bool(periods) and span.first <= periods[-1].last + gap
        if follows and (not is_history or span.first in exchanges or span.first < periods[-1].last):
            periods[-1] = Span(periods[-1].first, max(periods[-1].last, span.last))
        else:
            periods.append(span)
    if not periods or (len(periods) > 1 and not is_history):
        raise Refused("its loops leave a gap between their periods" if periods else "it gives no period")
    return periods


def _add_up(usage: Usage, items: list[_Item]) -> None:
    totals = {(id(item.loop), item.span) for item in items if not item.quantity.is_part}
    for item in items:
        if item.quantity.is_part and (id(item.loop), item.span) not in totals:
            raise item.quantity.segment.refused("it is a part by time of use, and its loop gives no total")
    items = [item for item in items if not item.quantity.is_part]
    _check_one_each(items)
    outflows = _by_kind([item for item in items if item.loop.sign == 0 and item.loop.unit == "kwh"])
    usage.outflow = max(
        (sum((i.quantity.value for i in own), Decimal(0)) for own in outflows.values()), default=Decimal(0)
    )
    by_unit = {unit: [i for i in items if i.loop.unit == unit and i.loop.sign] for unit in ("kwh", "ncp_kw", "ncp_kva")}
    if not (energy := by_unit.pop("kwh")):
        raise Refused(f"it gives no kWh consumed from {usage.start}")
    fields = usage.fields = {"kwh": _energy(usage, _by_kind(energy), bool(outflows.keys() - {"SU"}))}
    fields |= {unit: _demand(own) for unit, own in by_unit.items() if own}
    if len(fields) == 1 and (peak := _interval_peak(energy)) is not None:
        fields["ncp_kw"] = peak
    if any(item.quantity.estimated for item in items if item.loop.sign):
        fields["estimated"] = True
    if unmetered := [item.quantity.devices for item in energy if item.loop.kind == "BD"]:
        if any(item.loop.kind not in ("BD", "SU") for item in energy):
            raise Refused("it has both metered and unmetered service, which one read cannot hold")
        fields["unmetered"] = True
        if None not in unmetered:
            fields["devices"] = sum(filter(None, unmetered), Decimal(0))
    own = {id(item.quantity) for item in items if item.loop.sign}
    loops = {id(item.loop): item.loop for item in items if item.loop.sign}.values()
    factors = {value for loop in loops for of, value in loop.power_factors if value and (of is None or id(of) in own)}
    if len(factors) > 1:
        raise Refused("it gives several power factors for one period, and which is billed is not known")
    if factors:
        fields["power_factor"] = factors.pop()


def _check_one_each(items: Sequence[_Item]) -> None:
    """Only unmetered loops and intervals are known to have several quantities for a period."""
    seen = set()
    for loop, quantity, span in items:
        key = loop.kind, loop.segment.at(5) or loop.kind == "SU" or id(loop), loop.unit, loop.sign, span
        if key in seen and loop.kind not in ("BD", *OF_INTERVALS):
            raise quantity.segment.refused("it is a second total for the same meter, unit and period")
        seen.add(key)


def _by_kind(items: Sequence[_Item]) -> dict[str, list[_Item]]:
    found: dict[str, list[_Item]] = defaultdict(list)
    for item in items:
        found[item.loop.kind].append(item)
    return found


def _sum(items: Sequence[_Item]) -> Decimal:
    return sum((item.loop.sign * item.quantity.value for item in items), Decimal(0))


def _check_agrees(summary: Sequence[_Item], stated: Decimal, detail: Decimal) -> None:
    """To within the rounding of the summary's last digit."""
    if 2 * abs(stated - detail) > Decimal(1).scaleb(int(stated.as_tuple().exponent)):
        raise summary[0].quantity.segment.refused(
            f"the summary, {stated:f}, does not agree with its detail, {detail:f}"
        )


def _energy(usage: Usage, kinds: dict[str, list[_Item]], has_outflow_detail: bool) -> Decimal:
    of_interval_meters = [kinds[kind] for kind in ("IA", "BO", "PP", "PM") if kind in kinds]
    for detail in of_interval_meters[1:]:
        _check_agrees(of_interval_meters[0], _sum(of_interval_meters[0]), _sum(detail))
    if kinds.keys() <= set(OF_INTERVALS):  # with no summary, only their count shows that none is missing
        count = len(_intervals(of_interval_meters[0]))
        if abs(count - (usage.end - usage.start).days * INTERVALS_A_DAY) > INTERVALS_AN_HOUR:
            raise Refused(f"it has no summary, and its {count:,} intervals do not fill its period")
    details = [*kinds.get("PL", ()), *kinds.get("BD", ()), *next(iter(of_interval_meters), ())]
    kwh = _sum(kinds.get("SU") or details)
    if "SU" in kinds and (details or has_outflow_detail):
        _check_agrees(kinds["SU"], kwh, _sum(details))
    if kwh < 0:
        raise Refused(f"its meters come to {kwh:f} kWh")
    return kwh


def _intervals(items: Sequence[_Item]) -> dict[object, Decimal]:
    """Over all meters. The same time may come twice in a loop, on the night that the clocks go back."""
    seen, found = Counter[object](), dict[object, Decimal]()
    for loop, quantity, _ in items:
        seen[id(loop), quantity.ends_at] += 1
        key = quantity.ends_at, seen[id(loop), quantity.ends_at]
        found[key] = found.get(key, Decimal(0)) + loop.sign * quantity.value
    return found


def _interval_peak(energy: Sequence[_Item]) -> Decimal | None:
    kinds = _by_kind(energy)
    if "PL" in kinds or not (intervals := kinds.get("PP") or kinds.get("PM")):
        return None
    return max(_intervals(intervals).values()) * INTERVALS_AN_HOUR


def _demand(items: Sequence[_Item]) -> Decimal:
    summary = [item for item in items if item.loop.kind == "SU"]
    kinds = _by_kind([item for item in items if item.loop.kind != "SU"])
    if odd := [item for item in items if item.loop.kind in OF_INTERVALS or item.loop.sign < 0]:
        raise odd[0].loop.segment.refused("a demand by interval, or one that subtracts, is not known")
    meters = kinds.get("PL", []) + (kinds.get("IA") or kinds.get("BO", []))
    side_by_side = any(a.span.first < b.span.last and b.span.first < a.span.last for a, b in combinations(meters, 2))
    peak = max((item.quantity.value for item in meters), default=None)
    if not summary:
        if side_by_side or peak is None:
            raise items[-1].quantity.segment.refused("with no summary, how its meters' demands add up is not known")
        return peak
    stated = max(item.quantity.value for item in summary)
    if peak is not None and not (side_by_side and peak <= stated <= _sum(meters)):
        _check_agrees(summary, stated, peak)
    return stated
