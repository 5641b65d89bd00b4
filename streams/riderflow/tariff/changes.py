"""What a rate change touches, what is suspect about it, and the changes between two editions of a book."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from hashlib import sha256
from itertools import pairwise
from typing import Any, NamedTuple

from riderflow.dates import DAY
from riderflow.events.billing import BillingPolicy, RateChange, RatesConfirmed
from riderflow.events.codec import validated
from riderflow.tariff.book import Book, Rider
from riderflow.tariff.policy import ALL_READS, Choices
from riderflow.tariff.schedule import Cell, Cells, Found, Schedule, Undoable, sheet_cells

SUSPECT_MOVE = 5


class Stretch(NamedTuple):
    """The reads of these rate classes with a read date from `first` through `last`."""

    first: date
    last: date
    classes: frozenset[str]


def touched(before: Schedule, after: Schedule) -> list[Stretch]:
    """Where the two would bill differently, as stretches that do not overlap. They have the same book."""
    columns = [
        key
        for key, timeline in after.timelines.items()
        if timeline is not before.timelines[key] and timeline != before.timelines[key]
    ]
    cells = [cell for key in columns for schedule in (before, after) for cell in schedule.timelines[key]]
    edges = {cell.effective for cell in cells} | {date.min, date.max}
    edges |= {
        day + DAY for cell in cells for day in (cell.known_through, cell.holds_through) if date.min < day < date.max
    }
    stretches: list[Stretch] = []
    for first, following in pairwise(sorted(edges)):
        moved = [
            (rider, column)
            for name, column in columns
            if _billed(before.find(rider := after.book.riders[name], column, first))
            != _billed(after.find(rider, column, first))
        ]
        if not moved:
            continue
        classes = frozenset(name for pair in moved for name in after.book.rate_classes_of(*pair))
        if stretches and stretches[-1].last + DAY == first and stretches[-1].classes == classes:
            first = stretches.pop().first
        stretches.append(Stretch(first, following - DAY, classes))
    return stretches


def _billed(found: Found) -> tuple[object, ...]:
    if found.cell is None or found.factor is None or found.state == "not_in_force":
        return (found.state,)
    return found.state, found.unit, found.factor, found.cell.effective, found.cell.assumed


def merged(stretches: Sequence[Stretch]) -> list[Stretch]:
    """One that covers them all."""
    classes = frozenset(name for each in stretches for name in each.classes)
    return [Stretch(min(each.first for each in stretches), max(each.last for each in stretches), classes)]


def priced_by(schedule: Schedule, change: RateChange) -> list[Stretch]:
    """Where the change's row is in force, whether or not the change altered it."""
    rider, day = schedule.book.rider(change.rider), change.effective or date.min
    columns = list(change.factors or rider.columns)
    later = [
        min((c.effective for c in schedule.timelines[rider.name, n] if c.effective > day), default=None)
        for n in columns
    ]
    classes = frozenset(name for column in columns for name in schedule.book.rate_classes_of(rider, column))
    return [Stretch(day, max(each - DAY if each else date.max for each in later), classes)]


def left_in_force(after: Schedule, change: RateChange) -> list[str]:
    """A withdrawal takes out the whole row, the tariff's own with it."""
    rider, day = after.book.rider(change.rider), change.effective or date.min
    found = [after.find(rider, column, day) for column in change.factors or rider.columns]
    if not (stale := [each for each in found if each.cell and each.state in ("provisional", "stale")]):
        return []
    fate = "is billed, marked provisional" if any(each.state == "provisional" for each in stale) else "is left unpriced"
    earlier = max(each.cell.effective for each in stale if each.cell)
    return [
        f"{rider.name} now has no row of {day}, so from then the stale row of {earlier} {fate}. "
        "To take back a rate change and keep the tariff's own row, void the change: `riderflow rates undo ID`"
    ]


def warnings(before: Schedule, change: RateChange) -> list[str]:
    """A slipped decimal point would re-bill a whole market."""
    rider, found = before.book.rider(change.rider), []
    for column, new in ({} if change.withdrawn else change.factors).items():
        in_force = before.find(rider, column, change.effective or date.min)
        timeline = before.timelines[rider.name, column]
        old = next((f for f in (in_force.factor, *(cell.factor for cell in timeline[::-1])) if f is not None), None)
        if old is None:
            continue
        move = f"{rider.name} {column} goes from {old:f} to {new:f}"
        if old * new < 0:
            found.append(f"{move}: it changes sign")
        elif abs(new) > SUSPECT_MOVE * abs(old) or abs(old) > SUSPECT_MOVE * abs(new):
            found.append(f"{move}: a move of more than {SUSPECT_MOVE}×. Check the decimal point")
    return found


def described(event: Undoable) -> str:
    if isinstance(event, BillingPolicy):
        reads = "all reads" if event.effective == ALL_READS else f"reads from {event.effective}"
        return f"for {reads}: {Choices.named_by(event).in_words()}"
    if isinstance(event, RatesConfirmed):
        return f"no change in {', '.join(event.riders)} through {event.through}"
    factors = ", ".join(f"{column} {factor:f}" for column, factor in event.factors.items())
    what = "withdrawn" if event.withdrawn else "ends" if event.ends else factors or "same factors"
    return f"{event.rider} from {event.effective or 'no date'}: {what}"


def digest(salt: object, fields: dict[str, Any]) -> str:
    """For an id that follows from an event's content and from `salt`, the state that it was made against."""
    return sha256(repr((salt, sorted(fields.items()))).encode()).hexdigest()[:10]


def made_change(prefix: str, salt: object, fields: dict[str, Any]) -> RateChange:
    name = f"{prefix}-{fields['rider']}-{digest(salt, fields)}"
    return validated(RateChange, {"type": "rate_change", "id": name, **fields})


def rule_differences(old: Book, new: Book) -> list[str]:
    """What differs between two editions, other than rows."""
    found = [f"book.toml: {name}" for name in _differing(old, new, "riders")]
    for name in {**old.riders, **new.riders}:
        if name not in old.riders or name not in new.riders:
            found.append(f"{name}: {'added' if name in new.riders else 'removed'}")
        else:
            found += [f"{name}.toml: {field}" for field in _differing(old.riders[name], new.riders[name], "rows")]
            if _gaps(old.riders[name]) != _gaps(new.riders[name]):
                found.append(f"{name}.toml: what is not known")
    return found


def _gaps(rider: Rider) -> set[tuple[date | None, bool, tuple[str, ...]]]:
    """What its rows say that no rate change can."""
    return {(row.effective, row.holds, row.unknown) for row in rider.rows if row.holds or not (row.factors or row.ends)}


def _differing(old: Book | Rider, new: Book | Rider, skip: str) -> list[str]:
    return [name for name in type(new).model_fields if name != skip and getattr(old, name) != getattr(new, name)]


def row_differences(old: Book, new: Book, issued_on: date, salt: object = None) -> list[RateChange]:
    """The rate changes that turn the rows of one edition into those of another."""
    return [
        made_change("sync", salt, {"utility": new.utility, "rider": rider.name, "issued_on": issued_on, **fields})
        for rider in new.riders.values()
        for fields in _row_changes(
            sheet_cells(old.riders[rider.name]) if rider.name in old.riders else {}, sheet_cells(rider)
        )
    ]


def _row_changes(old: Cells, new: Cells) -> Iterator[dict[str, Any]]:
    for day in sorted({day for cells in (old, new) for timeline in cells.values() for day in timeline}):
        row: dict[str, Any] = {"effective": None if day == date.min else day}
        was = {column: old[column][day] for column in new if day in old.get(column, {})}
        now = {column: timeline[day] for column, timeline in new.items() if day in timeline}
        if gone := {column: was[column].factor or Decimal(0) for column in was if column not in now}:
            yield {**row, "withdrawn": True, "factors": gone if now else {}}
        moved = {column: cell for column, cell in now.items() if _moved(was.get(column), cell, new[column])}
        for end in sorted({cell.known_through for cell in moved.values()}):
            cells = {column: cell for column, cell in moved.items() if cell.known_through == end}
            sample = next(iter(cells.values()))
            if sample.factor is None:
                resumes = None if end == date.max else end + DAY
                yield {**row, "ends": True, "resumes": resumes, "reference": sample.reference or None}
                continue
            yield {
                **row,
                "factors": {column: cell.factor for column, cell in cells.items()},
                "units": {column: cell.unit for column, cell in cells.items()},
                "known_through": None if end == date.max else end,
                "assumed": sample.assumed,
                "known_through_assumed": sample.end_assumed,
                "source": sample.source,
                "reference": sample.reference or None,
            }


def _moved(old: Cell | None, new: Cell, timeline: dict[date, Cell]) -> bool:
    """A known_through beyond the next row has no effect, so extending a sheet does not restate every row."""
    if old is None:
        return True
    following = min((day for day in timeline if day > new.effective), default=date.max) - DAY
    a, b = (
        replace(
            cell,
            known_through=min(cell.known_through, following),
            reference="",
            end_assumed=False,
            source=None,
            credit="",
        )
        for cell in (old, new)
    )
    return a != b


class PrintedRow(NamedTuple):
    """One row of a table in the utility's own tariff."""

    rider: str
    effective: date
    factors: dict[str, Decimal]
    units: dict[str, str]


def _cell_on(schedule: Schedule, rider: str, column: str, day: date) -> Cell | None:
    return next((cell for cell in schedule.timelines.get((rider, column), ()) if cell.effective == day), None)


def compared(schedule: Schedule, change: RateChange) -> Iterator[dict[str, Any]]:
    """Each factor of a change that is not the book's for that row, beside the book's, if it has one."""
    for column, factor in ({} if change.withdrawn else change.factors).items():
        cell = _cell_on(schedule, change.rider, column, change.effective or date.min)
        if cell is None or cell.factor != factor or cell.unit != change.units.get(column, cell.unit):
            was = f"{cell.factor:f}" if cell and cell.factor is not None else None
            place = {"rider": change.rider, "effective": change.effective, "column": column}
            yield {**place, "book": was, "tariff": f"{factor:f}", "unit": change.units.get(column)}


def printed_differences(schedule: Schedule, rows: Sequence[PrintedRow]) -> Iterator[dict[str, Any]]:
    """The fields of the rate changes that bring a schedule in line with a tariff's tables. No row is withdrawn.

    A printed row holds until the next one printed, so one that the book lets go stale before then is extended.
    """
    for row in sorted(rows, key=lambda row: (row.rider, row.effective)):
        following = min(
            (r.effective for r in rows if r.rider == row.rider and r.effective > row.effective), default=None
        )
        rider, factors = schedule.book.riders[row.rider], {}
        for column, factor in row.factors.items():
            cell = _cell_on(schedule, row.rider, column, row.effective)
            goes_stale = following and schedule.find(rider, column, following - DAY).state != "priced"
            if cell is None or (cell.factor, cell.unit) != (factor, row.units[column]) or goes_stale:
                factors[column] = factor
        if factors:
            units = {column: row.units[column] for column in factors}
            fields = {"rider": row.rider, "effective": row.effective, "factors": factors, "units": units}
            yield fields | {"assumed": False, "known_through": following and following - DAY}
