"""Intervals, and which of one day's to count so that each kWh counts once."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from math import gcd
from typing import NamedTuple

from riderflow.errors import Refused

DAY_SECONDS = 86_400
HOUR_SECONDS = 3600


class NotElectricity(Refused):
    """Fatal for a file alone; in a zip, the other files go on."""


class Interval(NamedTuple):
    premise: str
    day: int  # the local date's ordinal
    day_seconds: int  # 23, 24 or 25 hours; of a bill, its whole length
    start: int  # seconds into the day
    seconds: int
    kwh: str  # below zero, it went to the grid
    estimated: bool
    place: str
    wall_clock: bool = False  # so an hour of starts comes twice when the clocks go back
    revised_at: str = ""
    downloaded_at: str = ""
    net: bool = False  # delivered less received
    division: str = ""  # what splits the energy, such as "phase"
    part: str = ""  # such as "phase 128"
    formerly: str = ""  # an earlier name of the premise
    is_bill: bool = False  # a total over more than a day


class Series(NamedTuple):
    """One account of a day's energy."""

    name: str
    rows: list[Interval]

    @property
    def kwh(self) -> Decimal:
        return sum((Decimal(row.kwh) for row in self.rows), Decimal(0))

    @property
    def seconds(self) -> int:
        if not any(row.part for row in self.rows):
            return sum(row.seconds for row in self.rows)
        spans = _joined(self.rows)
        return sum(end - start for start, end in spans)


class Day(NamedTuple):
    counted: Series
    left_out: list[Series]
    missing_seconds: int


def counted(rows: list[Interval]) -> Day:
    """Parts add up. Of several accounts of the same time, the fullest and finest counts."""
    by_series = defaultdict(list)
    for row in rows:
        by_series[row.net, row.division, row.part, _length(row)].append(row)
    accounts: dict[tuple[bool, str, str], list[Interval]] = defaultdict(list)
    by_part: dict[tuple[bool, str, str], list[Series]] = defaultdict(list)
    for (net, division, part, length), own in by_series.items():
        name = " ".join(filter(None, ["the net" if net else "the", length, "readings", part and f"of {part}"]))
        if part:
            by_part[net, division, part].append(Series(name, _latest(own)))
        else:
            accounts[net, "", name] = _latest(own)
    left_out: list[Series] = []
    for (net, division, _), lengths in by_part.items():
        best, rest = _best(lengths)
        accounts[net, division, f"the readings by {division}"] += best.rows
        left_out += rest
    best, rest = _best([Series(name, own) for (_, _, name), own in accounts.items()])
    return Day(best, left_out + rest, max(rows[0].day_seconds - best.seconds, 0))


def _length(row: Interval) -> str:
    if row.is_bill:
        return "billing-period"
    return "daily" if row.seconds >= DAY_SECONDS - HOUR_SECONDS else f"{max(row.seconds // 60, 1)}-minute"


def _best(options: list[Series]) -> tuple[Series, list[Series]]:
    """The time that the best lacks is filled from the others."""
    if len(options) == 1:
        return options[0], []

    def worth(series: Series) -> tuple[int, bool, bool, int]:
        first = series.rows[0]
        return min(series.seconds, first.day_seconds), not first.net, not first.part, len(series.rows)

    best, *others = sorted(options, key=worth, reverse=True)
    rows, left_out = list(best.rows), []
    for other in others:
        spans = _joined(rows)
        taken = [row for row in other.rows if any(a < row.start + row.seconds and row.start < b for a, b in spans)]
        rows += set(other.rows) - set(taken)
        if taken:
            left_out.append(Series(other.name, taken))
    return Series(best.name, rows), left_out


def _joined(rows: Iterable[Interval]) -> list[tuple[int, int]]:
    spans: list[tuple[int, int]] = []
    for start, end in sorted((row.start, row.start + row.seconds) for row in rows):
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], end)
        else:
            spans.append((start, end))
    return spans


def _latest(rows: list[Interval]) -> list[Interval]:
    """One series' intervals, each once and in its latest revision."""
    newest: dict[int, tuple[str, str]] = {}
    for row in rows:
        newest[row.start] = max(newest.get(row.start, ("", "")), (row.revised_at, row.downloaded_at))
    rows = [row for row in rows if (row.revised_at, row.downloaded_at) == newest[row.start]]
    length = rows[0].day_seconds
    if len(rows) > len(newest):
        twice = [row for row in rows if row.wall_clock and length > DAY_SECONDS and row.start // HOUR_SECONDS == 1]
        once: dict[int, Interval] = {}
        copies = Counter[int]()
        for row in (row for row in rows if row not in twice):
            copies[row.start] += 1
            _agree(row, once.setdefault(row.start, row))
        rows = [*once.values(), *_repeated_hour(twice, gcd(*copies.values()) or 1)]
    if sum(row.seconds for row in rows) > max(length, DAY_SECONDS) and len(rows) > 1:
        raise Refused(f"{rows[-1].place}: the intervals of {date.fromordinal(rows[0].day)} overlap")
    return rows


def _repeated_hour(rows: list[Interval], copies: int) -> list[Interval]:
    """Each time of it counts twice, however many overlapping downloads repeat the day."""
    by_start = defaultdict(list)
    for row in rows:
        by_start[row.start].append(row)
    kept = []
    for own in by_start.values():
        distinct = list({Decimal(row.kwh): row for row in own}.values())
        if len(distinct) > 2:
            _agree(distinct[2], distinct[0])
        kept += distinct * (2 if len(distinct) == 1 and len(own) > copies else 1)
    return kept


def _agree(row: Interval, other: Interval) -> None:
    if Decimal(row.kwh) != Decimal(other.kwh):
        raise Refused(
            f"{row.place}: {row.kwh} kWh, but {other.place} has {other.kwh} for that interval. "
            "Nothing tells which is right, or whether they add up"
        )
