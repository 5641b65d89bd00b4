"""Interval data to whole billing periods. Intervals are sorted on disk, so memory does not grow with the file."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from math import gcd
from typing import NamedTuple

from riderflow.amounts import EXACT
from riderflow.dates import DAY, add_months, month_end
from riderflow.errors import Refused

DAY_SECONDS = 86_400
DEMAND_SECONDS = 900


class Interval(NamedTuple):
    premise: str
    day: int  # the local date's ordinal
    day_seconds: int  # 23, 24 or 25 hours
    start: int  # seconds into the day
    seconds: int
    kwh: str
    estimated: bool
    revised_at: str
    series: str  # one premise may have the same energy at two resolutions
    place: str


@dataclass
class Period:
    premise: str
    start: date
    end: date
    kwh: Decimal = Decimal(0)
    peak_kw: Fraction = Fraction(0)
    estimated: bool = False
    revised_at: str = ""
    longest_seconds: int = 0
    days: dict[date, int] = field(default_factory=dict)  # seconds missing, for each day with data
    partial: bool = False

    @property
    def gaps(self) -> dict[date, int]:
        every = (self.start + DAY * n for n in range((self.end - self.start).days))
        return {day: missing for day in every if (missing := self.days.get(day, DAY_SECONDS))}


def period_start(day: date, read_day: int) -> date:
    def in_month(some_day: date) -> date:
        return some_day.replace(day=min(read_day, month_end(some_day).day))

    return in_month(day) if in_month(day) <= day else in_month(add_months(day, -1))


def periods(intervals: Iterable[Interval], read_day: int, premises: Callable[[list[str]], None]) -> Iterator[Period]:
    """Every period from a premise's first day to its last. `premises` hears of them all before the first."""
    with closing(sqlite3.connect("")) as spool:
        spool.execute(f"CREATE TABLE intervals ({', '.join(Interval._fields)})")
        spool.executemany(f"INSERT INTO intervals VALUES ({','.join('?' * len(Interval._fields))})", intervals)
        premises([name for (name,) in spool.execute("SELECT DISTINCT premise FROM intervals LIMIT 2")])
        rows = map(Interval._make, spool.execute("SELECT * FROM intervals ORDER BY premise, day"))
        for premise, own in groupby(rows, key=lambda interval: interval.premise):
            yield from _periods_of(premise, own, read_day)


def _periods_of(premise: str, intervals: Iterable[Interval], read_day: int) -> Iterator[Period]:
    def starting(start: date) -> Period:
        return Period(premise, start, period_start(month_end(month_end(start) + DAY), read_day))

    period = None
    for ordinal, rows in groupby(intervals, key=lambda interval: interval.day):
        day = date.fromordinal(ordinal)
        if period is None:
            period = starting(period_start(day, read_day))
            period.partial = day > period.start
        while day >= period.end:
            yield period
            period = starting(period.end)
        _add_day(period, day, _counted(list(rows)))
    if period:
        period.partial |= max(period.days) < period.end - DAY
        yield period


def _counted(rows: list[Interval]) -> list[Interval]:
    """One day's intervals, each once and in its latest revision."""
    by_series = defaultdict(list)
    for row in rows:
        by_series[row.series].append(row)
    options = [_latest(own) for own in by_series.values()]
    return max(options, key=lambda own: (sum(row.seconds for row in own), len(own)))


def _latest(rows: list[Interval]) -> list[Interval]:
    newest: dict[int, str] = {}
    for row in rows:
        newest[row.start] = max(newest.get(row.start, ""), row.revised_at)
    rows = [row for row in rows if row.revised_at == newest[row.start]]
    length = rows[0].day_seconds
    if len(rows) > len(newest):
        distinct = {(row.start, Decimal(row.kwh)): row for row in rows}
        counts = Counter((row.start, Decimal(row.kwh)) for row in rows)
        copies = gcd(*counts.values())  # overlapping downloads repeat whole days
        rows = [row for name, row in distinct.items() for _ in range(counts[name] // copies)]
        # On the day that the clocks go back, an hour of times comes twice, and both count.
        repeated = sum(row.seconds for row in rows) - sum({row.start: row.seconds for row in rows}.values())
        if repeated > max(length - DAY_SECONDS, 0):
            rows, first = list(distinct.values()), dict[int, Interval]()
            for row in rows:
                if (other := first.setdefault(row.start, row)) is not row:
                    raise Refused(f"{row.place}: {row.kwh} kWh, but {other.place} has {other.kwh} for that interval")
    if sum(row.seconds for row in rows) > max(length, DAY_SECONDS) and len(rows) > 1:
        raise Refused(f"{rows[-1].place}: the intervals of {date.fromordinal(rows[0].day)} overlap")
    return rows


def _add_day(period: Period, day: date, rows: list[Interval]) -> None:
    quarters: dict[int, Decimal] = defaultdict(Decimal)
    highest: dict[int, Decimal] = defaultdict(Decimal)  # by length
    for row in rows:
        kwh = Decimal(row.kwh)
        period.kwh = EXACT.add(period.kwh, kwh)
        if row.seconds < DEMAND_SECONDS:
            quarters[row.start // DEMAND_SECONDS] += kwh
        else:
            highest[row.seconds] = max(highest[row.seconds], kwh)
    highest[DEMAND_SECONDS] = max([highest[DEMAND_SECONDS], *quarters.values()])
    period.peak_kw = max(period.peak_kw, *(Fraction(kwh) * 3600 / seconds for seconds, kwh in highest.items()))
    period.longest_seconds = max(period.longest_seconds, *highest)
    period.estimated |= any(row.estimated for row in rows)
    period.revised_at = max(period.revised_at, *(row.revised_at for row in rows))
    period.days[day] = max(rows[0].day_seconds - sum(row.seconds for row in rows), 0)
