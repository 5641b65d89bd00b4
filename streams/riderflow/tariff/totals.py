"""A book beside the residential totals that others publish."""

from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from riderflow.dates import DAY
from riderflow.tariff.schedule import Schedule

CLASS = "residential"
Total = dict[str, Decimal]  # by unit


class Published(NamedTuple):
    place: str
    utility: str
    total: Total
    first: date | None
    last: date | None


def total_on(schedule: Schedule, day: date) -> Total | None:
    """Base charges and riders, less those of one month only. None unless the book knows every one of them."""
    total, has_base = {"month": Decimal(0), "kwh": Decimal(0)}, False
    for rider in schedule.book.riders.values():
        if rider.months or rider.lapses or rider.only_if:
            continue
        for name, column in rider.columns.items():
            if column.when or CLASS not in schedule.book.rate_classes_of(rider, name):
                continue
            if (found := schedule.find(rider, name, day)).state == "not_in_force":
                continue
            if found.state != "priced" or found.factor is None or found.unit not in total:
                return None
            total[found.unit] += found.factor
            has_base |= rider.base
    return total if has_base else None


def _stretches(schedule: Schedule, first: date, last: date) -> list[tuple[date, date, Total | None]]:
    cells = [cell for timeline in schedule.timelines.values() for cell in timeline]
    edges = {cell.effective for cell in cells} | {c.known_through + DAY for c in cells if c.known_through < last}
    edges |= {rider.starts for rider in schedule.book.riders.values() if rider.starts}
    found: list[tuple[date, date, Total | None]] = []
    for start, following in pairwise([first, *sorted(day for day in edges if first < day <= last), last + DAY]):
        total = total_on(schedule, start)
        found.append((found.pop()[0] if found and found[-1][2] == total else start, following - DAY, total))
    return found


def _agree(ours: Decimal, printed: Decimal) -> bool:
    """To within half of the last digit printed."""
    return 2 * abs(ours - printed) <= Decimal(1).scaleb(int(printed.as_tuple().exponent))


def compared(schedule: Schedule | None, row: Published) -> Iterator[dict[str, Any]]:
    """Each stretch of the row's dates: it agrees, differs, or is not covered."""
    named = {"source": row.place, "utility": schedule.book.utility if schedule else row.utility}
    if schedule is None or row.first is None or row.last is None:
        why = "there is no such book" if schedule is None else "the row has no dates"
        yield {**named, "first": row.first, "last": row.last, "state": "not_covered", "why": why}
        return
    for first, last, total in _stretches(schedule, row.first, row.last):
        span = {**named, "first": first, "last": last}
        if total is None:
            yield {**span, "state": "not_covered", "why": "the book does not know every factor"}
        elif not (units := [unit for unit in total if not _agree(total[unit], row.total[unit])]):
            yield {**span, "state": "agrees"}
        else:
            for unit in units:
                ours, theirs = total[unit], row.total[unit]
                figures = {"book": f"{ours:f}", "published": f"{theirs:f}", "difference": f"{ours - theirs:f}"}
                yield {**span, "state": "differs", "per": unit, **figures}
