"""Intervals to billing periods. Intervals are sorted on disk, so memory does not grow with the file."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from riderflow.amounts import EXACT, counted
from riderflow.dates import DAY, add_months, month_end
from riderflow.errors import Refused
from riderflow.files.usage import intervals
from riderflow.files.usage.intervals import DAY_SECONDS, Interval
from riderflow.store.spool import Spool

DEMAND_SECONDS = 900
Note = Callable[[str], None]


class Cycle(NamedTuple):
    """The day of the month on which meters are read, and the days on which the REP served the premise."""

    read_day: int = 1
    first: date = date.min
    until: date = date.max

    def around(self, day: date) -> tuple[date, date]:
        def in_month(some_day: date) -> date:
            return some_day.replace(day=min(self.read_day, month_end(some_day).day))

        start = in_month(day) if in_month(day) <= day else in_month(add_months(day, -1))
        return max(start, self.first), min(in_month(month_end(start) + DAY), self.until)


@dataclass
class Rival:
    """A series that was left out, beside what was counted on the days that both cover whole."""

    is_parts: bool
    kwh: Decimal = Decimal(0)
    compared_kwh: Decimal = Decimal(0)
    counted_kwh: Decimal = Decimal(0)


@dataclass
class Period:
    premise: str
    start: date
    end: date
    is_bill: bool = False
    partial: bool = False
    kwh: Decimal = Decimal(0)
    exported_kwh: Decimal = Decimal(0)
    peak_kw: Fraction = Fraction(0)
    estimated: bool = False
    net: bool = False
    revised_at: str = ""
    longest_seconds: int = 0
    days: dict[date, int] = field(default_factory=dict)  # seconds missing, for each day with data
    formerly: set[str] = field(default_factory=set)
    rivals: dict[str, Rival] = field(default_factory=dict)
    part_seconds: Counter[str] = field(default_factory=Counter)
    parts_overlap: bool = False

    @property
    def gaps(self) -> dict[date, int]:
        every = (self.start + DAY * n for n in range(0 if self.is_bill else (self.end - self.start).days))
        return {day: missing for day in every if (missing := self.days.get(day, DAY_SECONDS))}


def periods(spool: Spool[Interval], cycle: Cycle, note: Note) -> Iterator[Period]:
    """Every period from a premise's first day to its last. Billing totals count only where it has no intervals."""
    for premise, own in groupby(spool.sorted_by("premise", "is_bill", "day"), key=attrgetter("premise")):
        has_intervals = False
        for are_bills, rows in groupby(own, key=attrgetter("is_bill")):
            if not are_bills:
                has_intervals = True
                yield from _of_intervals(premise, rows, cycle)
            elif has_intervals:
                totals = counted(len({row.day for row in rows}), "total")
                note(f"premise {premise}: the intervals are counted, and {totals} over a longer time left out")
            else:
                yield from _of_bills(premise, rows, cycle, note)


def _by_day(rows: Iterable[Interval]) -> Iterator[tuple[date, list[Interval]]]:
    return ((date.fromordinal(day), list(own)) for day, own in groupby(rows, key=attrgetter("day")))


def _of_intervals(premise: str, rows: Iterable[Interval], cycle: Cycle) -> Iterator[Period]:
    period, last = None, date.min
    for last, own in _by_day(rows):
        if period is None and last < cycle.until and last >= cycle.first:
            period = Period(premise, *cycle.around(last))
            period.partial = last > period.start
        if period and last < cycle.until:
            while last >= period.end:
                yield period
                period = Period(premise, *cycle.around(period.end))
            _add_day(period, last, own)
    if period:
        period.partial |= last < period.end - DAY
        yield period


def _of_bills(premise: str, rows: Iterable[Interval], cycle: Cycle, note: Note) -> Iterator[Period]:
    ended = date.min
    for start, own in _by_day(rows):
        if start < ended or len({row.seconds for row in own}) > 1:
            raise Refused(f"{own[-1].place}: its billing period, from {start}, overlaps another")
        ended = start + DAY * ((own[0].seconds + DAY_SECONDS // 2) // DAY_SECONDS)
        if cycle.first <= start and ended <= cycle.until:
            _add_day(period := Period(premise, start, ended, is_bill=True), start, own)
            yield period
        elif cycle.first < ended and start < cycle.until:
            note(f"premise {premise}, {start} to {ended}: left out, as a bill's total cannot be split at a date")


def _add_day(period: Period, day: date, rows: list[Interval]) -> None:
    best, left_out, period.days[day] = intervals.counted(rows)
    spans: dict[tuple[int, int, int], Decimal] = defaultdict(Decimal)  # parts add up; a repeated hour does not
    for number, row in enumerate(best.rows):
        spans[row.start, row.seconds, 0 if row.part else number] += Decimal(row.kwh)
        if row.part:
            period.part_seconds[row.part] += row.seconds
    period.parts_overlap |= len(spans) < len(best.rows)
    quarters: dict[tuple[int, int], Decimal] = defaultdict(Decimal)
    highest: dict[int, Decimal] = defaultdict(Decimal)  # by length
    passes = Counter[int]()
    for (start, seconds, _), kwh in spans.items():
        if kwh < 0:
            period.exported_kwh, kwh = EXACT.subtract(period.exported_kwh, kwh), Decimal(0)
        period.kwh = EXACT.add(period.kwh, kwh)
        if seconds < DEMAND_SECONDS:
            passes[start] += 1
            quarters[start // DEMAND_SECONDS, passes[start]] += kwh
        else:
            highest[seconds] = max(highest[seconds], kwh)
    highest[DEMAND_SECONDS] = max([highest[DEMAND_SECONDS], *quarters.values()])
    period.peak_kw = max(period.peak_kw, *(Fraction(kwh) * 3600 / seconds for seconds, kwh in highest.items()))
    period.longest_seconds = max(period.longest_seconds, *highest)
    period.estimated |= any(row.estimated for row in best.rows)
    period.net |= any(row.net for row in best.rows)
    period.revised_at = max(period.revised_at, *(row.revised_at for row in best.rows))
    period.formerly |= {row.formerly for row in rows if row.formerly}
    for other in left_out:
        first = other.rows[0]
        rival = period.rivals.setdefault(other.name, Rival(bool(first.part)))
        rival.kwh += other.kwh
        if other.seconds == best.seconds and first.net == best.rows[0].net:
            rival.compared_kwh += other.kwh
            rival.counted_kwh += best.kwh
