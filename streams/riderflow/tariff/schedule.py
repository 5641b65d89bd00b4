"""The factor in force on a date: a book's rows with the rate changes laid over them.

Each column has a timeline of its own, because a rate change alters only the columns it names.
"""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from riderflow.errors import Refused, unknown
from riderflow.events.billing import RateChange
from riderflow.events.fields import Unit
from riderflow.tariff.book import Book, Rider

UNDATED = date.min
State = Literal["priced", "stale", "unknown", "not_in_force"]


@dataclass(frozen=True, slots=True)
class Cell:
    """One column of one row. A factor of None puts the rider out of force."""

    effective: date
    known_through: date
    factor: Decimal | None
    unit: Unit | None  # None: that of the cell before
    assumed: bool = False
    end_assumed: bool = False
    reference: str = ""
    change: str | None = None  # the rate change that last wrote it

    @property
    def dated(self) -> date | None:
        return None if self.effective == UNDATED else self.effective


class Found(NamedTuple):
    state: State
    unit: Unit
    cell: Cell | None

    @property
    def factor(self) -> Decimal | None:
        """The last known factor, which is in force only if the state is `priced`."""
        return self.cell.factor if self.cell else None

    def why_not(self) -> str:
        if self.state == "stale" and self.cell:
            return f"the last factor is known only through {self.cell.known_through}"
        if self.state == "unknown":
            return "no factor is known this early"
        return f"out of force from {self.cell.effective}" if self.cell else "not yet in force"


Cells = dict[str, dict[date, Cell]]


def sheet_cells(rider: Rider) -> Cells:
    """A row with no known_through is known as far as the next row that has one; the last, for one cycle."""
    cells: Cells = {column: {} for column in rider.columns}
    for column, timeline in cells.items():
        rows = [row for row in rider.rows if row.ends or column in row.factors]
        later: date | None = None
        for row in sorted(rows, key=lambda row: row.effective or UNDATED, reverse=True):
            effective = row.effective or UNDATED
            if row.ends:
                timeline[effective] = Cell(effective, date.max, None, None, reference=row.reference)
                later = effective
                continue
            later = row.known_through or later or _one_cycle(rider, effective)
            timeline[effective] = Cell(
                effective,
                later,
                row.factors[column],
                row.units.get(column, rider.columns[column].unit),
                assumed="effective" in row.assumed or row.effective is None,
                end_assumed="known_through" in row.assumed,
                reference=row.reference,
            )
    return cells


def _one_cycle(rider: Rider, effective: date) -> date:
    return date.max if effective == UNDATED else rider.cycle_end(effective)


def _lay_over(cells: Cells, rider: Rider, change: RateChange) -> None:
    effective = change.effective or UNDATED
    named = [] if change.ends else [*change.factors, *change.units]
    for column in cells.keys() & (named or cells):
        timeline = cells[column]
        old = timeline.get(effective)
        if change.withdrawn:
            timeline.pop(effective, None)
            continue
        if change.ends:
            timeline[effective] = Cell(effective, date.max, None, None, False, False, change.reference or "", change.id)
            continue
        if old is None or old.factor is None:
            if column not in change.factors:
                continue
            old = Cell(effective, _one_cycle(rider, effective), None, None, effective == UNDATED, True)
        timeline[effective] = replace(
            old,
            factor=change.factors.get(column, old.factor),
            unit=change.units.get(column, old.unit),
            known_through=change.known_through or old.known_through,
            end_assumed=old.end_assumed and not change.known_through,
            assumed=old.assumed if change.assumed is None else change.assumed,
            reference=change.reference or old.reference,
            change=change.id,
        )


class Schedule:
    """`book` says who pays what. The rows are those of `first`, the edition first recorded, plus `changes`.

    Of two changes to a cell the later issued_on wins, and of two issued on one day the later in `changes`.
    """

    def __init__(self, book: Book, changes: Sequence[RateChange] = (), first: Book | None = None) -> None:
        self.book, self.changes, self.first = book, tuple(changes), first or book
        self.timelines: dict[tuple[str, str], list[Cell]] = {}
        by_issue = sorted(changes, key=lambda change: change.issued_on)
        for rider in book.riders.values():
            recorded = sheet_cells(self.first.riders[rider.name]) if rider.name in self.first.riders else {}
            cells = {column: recorded.get(column, {}) for column in rider.columns}
            for change in by_issue:
                if change.rider == rider.name:
                    _lay_over(cells, rider, change)
            for column, by_date in cells.items():
                unit, timeline = rider.columns[column].unit, []
                for _, cell in sorted(by_date.items()):
                    unit = cell.unit or unit
                    timeline.append(cell if cell.unit else replace(cell, unit=unit))
                self.timelines[rider.name, column] = timeline

    def find(self, rider: Rider, column: str, day: date) -> Found:
        timeline = self.timelines[rider.name, column]
        at = bisect_right(timeline, day, key=lambda cell: cell.effective)
        if at == 0:
            state: State = "unknown" if rider.before_first_row == "unpriced" else "not_in_force"
            return Found(state, rider.columns[column].unit, None)
        cell = timeline[at - 1]
        assert cell.unit
        if cell.factor is None:
            return Found("not_in_force", cell.unit, cell)
        return Found("priced" if day <= cell.known_through else "stale", cell.unit, cell)

    def changed(self, change: RateChange) -> "Schedule":
        rider = self.book.rider(change.rider)
        if rider.not_applicable:
            raise Refused(f"the book records {rider.name} as not applicable, so it has no columns")
        for column in (*change.factors, *change.units):
            if column not in rider.columns:
                raise unknown(f"{rider.name} column", column, rider.columns)
        return Schedule(self.book, (*self.changes, change), self.first)

    def known_on(self, day: date) -> "Schedule":
        return Schedule(self.book, [change for change in self.changes if change.issued_on <= day], self.first)

    def known_through(self, rider: Rider) -> date | None:
        """The last day on which every column is priced; None if the rider ends or never goes stale."""
        last = [timeline[-1] for column in rider.columns if (timeline := self.timelines[rider.name, column])]
        end = min((cell.known_through for cell in last), default=date.max)
        return None if end == date.max else end
