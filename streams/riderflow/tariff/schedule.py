"""The factor in force on a date: a book's rows with the rate changes laid over them.

Each column has a timeline of its own, because a rate change alters only the columns it names.
"""

from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import zip_longest
from typing import Literal, NamedTuple

from riderflow.dates import DAY, add_months
from riderflow.errors import Refused, unknown
from riderflow.events.billing import BillingPolicy, RateChange, RatesConfirmed
from riderflow.events.facts import Voided, without_voided
from riderflow.events.fields import SourceKind, Unit
from riderflow.tariff.book import Book, Rider
from riderflow.tariff.policy import Policy

Undoable = RateChange | RatesConfirmed | BillingPolicy
TariffEvent = Undoable | Voided
UNDATED = date.min
State = Literal["priced", "provisional", "stale", "unknown", "not_in_force"]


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
    source: SourceKind | None = None
    credit: str = ""
    holds_through: date = date.min  # past known_through and up to this day, it is billed as provisional
    confirmed_through: date = date.min

    @property
    def dated(self) -> date | None:
        return None if self.effective == UNDATED else self.effective


class Found(NamedTuple):
    state: State
    unit: Unit
    cell: Cell | None

    @property
    def factor(self) -> Decimal | None:
        """The last known factor, which is in force only if the state is `priced` or `provisional`."""
        return self.cell.factor if self.cell else None

    def why_not(self) -> str:
        if self.state in ("provisional", "stale") and self.cell:
            return f"the last factor is known only through {self.cell.known_through}"
        if self.state == "unknown":
            return (
                f"no factor is known from {self.cell.known_through + DAY}"
                if self.cell
                else "no factor is known this early"
            )
        if self.cell and self.cell.factor is not None:
            return f"it lapsed after {self.cell.known_through}"
        return f"out of force from {self.cell.effective}" if self.cell else "not yet in force"


Cells = dict[str, dict[date, Cell]]


def sheet_cells(rider: Rider) -> Cells:
    """A row with no known_through is known as far as the next row that has one; the last, for one cycle."""
    cells: Cells = {column: {} for column in rider.columns}
    rows = sorted(rider.rows, key=lambda row: row.effective or UNDATED, reverse=True)
    for column, timeline in cells.items():
        later: date | None = None
        for row in rows:
            effective = row.effective or UNDATED
            if row.ends:
                timeline[effective] = _end(effective, row.resumes, row.reference, None, row.source)
                later = effective
            elif column in row.unknown and row.effective:
                later = effective - DAY
            elif column in row.factors:
                later = row.known_through or (not rider.lapses and later) or _one_cycle(rider, effective)
                timeline[effective] = Cell(
                    effective,
                    later,
                    row.factors[column],
                    row.units.get(column, rider.columns[column].unit),
                    assumed="effective" in row.assumed or row.effective is None,
                    end_assumed="known_through" in row.assumed,
                    reference=row.reference,
                    source=row.source,
                    credit=row.credit,
                )
    return cells


def _end(effective: date, resumes: date | None, reference: str, change: str | None, source: SourceKind | None) -> Cell:
    through = resumes - DAY if resumes else date.max
    return Cell(effective, through, None, None, reference=reference, change=change, source=source)


def _one_cycle(rider: Rider, effective: date) -> date:
    return date.max if effective == UNDATED else rider.cycle_end(effective)


def _until_the_next_row(rider: Rider, column: str, timeline: dict[date, Cell], effective: date) -> date:
    """How far a new row is known: between two others until the next, and otherwise for one cycle."""
    cycle_end = _one_cycle(rider, effective)
    if rider.lapses or rider.set_afresh or not any(day < effective for day in timeline):
        return cycle_end
    unknown = [row.effective for row in rider.rows if row.effective and column in row.unknown]
    following = min((day for day in (*timeline, *unknown) if day > effective), default=None)
    return max(cycle_end, following - DAY) if following else cycle_end


def _lay_over(cells: Cells, rider: Rider, change: RateChange, rules: int) -> None:
    effective = change.effective or UNDATED
    named = [] if change.ends else [*change.factors, *change.units]
    for column in cells.keys() & (named or cells):
        timeline = cells[column]
        old = timeline.get(effective)
        if change.withdrawn:
            timeline.pop(effective, None)
            continue
        if change.ends:
            timeline[effective] = _end(effective, change.resumes, change.reference or "", change.id, change.source)
            continue
        if old is None or old.factor is None:
            if column not in change.factors:
                continue
            through = (
                _until_the_next_row(rider, column, timeline, effective) if rules >= 3 else _one_cycle(rider, effective)
            )
            old = Cell(effective, through, None, None, effective == UNDATED, True)
        restated = change.factors.get(column, old.factor) != old.factor  # so the old row's source is not its own
        timeline[effective] = replace(
            old,
            factor=change.factors.get(column, old.factor),
            unit=change.units.get(column, old.unit),
            known_through=change.known_through or old.known_through,
            end_assumed=change.known_through_assumed or (old.end_assumed and not change.known_through),
            assumed=old.assumed if change.assumed is None else change.assumed,
            reference=change.reference or ("" if restated and old.source else old.reference),
            change=change.id,
            source=change.source or (None if restated else old.source),
            credit="" if restated else old.credit,
        )


def issued_on(event: TariffEvent) -> date:
    return event.date if isinstance(event, Voided) else event.issued_on


def _policy_in(log: Sequence[TariffEvent]) -> Policy:
    return Policy(event for event in without_voided(log) if isinstance(event, BillingPolicy))


class Schedule:
    """`book` says who pays what. The rows are those of `first`, the edition first recorded, with `log` laid over them.

    Of two changes to a cell the later issued_on wins, and of two issued on one day the later in `log`.
    """

    def __init__(self, book: Book, log: Sequence[TariffEvent] = (), first: Book | None = None) -> None:
        self.book, self.log, self.first = book, tuple(log), first or book
        self.timelines: dict[tuple[str, str], list[Cell]] = {}
        self.voids = {event.id: event.event for event in log if isinstance(event, Voided)}  # with what each names
        self.policy = _policy_in(log)
        self._settled: dict[date, frozenset[str]] = {}
        for rider in book.riders.values():
            self._lay_out(rider)

    def changes_of(self, rider: str) -> list[RateChange]:
        """Those that stand, in the order in which they take effect."""
        own = (event for event in self.events_of(rider) if isinstance(event, RateChange))
        return sorted(own, key=lambda change: change.issued_on)

    def events_of(self, rider: str) -> list[RateChange | RatesConfirmed]:
        """The changes and confirmations that stand, in the order that they came."""
        return [
            event
            for event in without_voided(self.log)
            if (isinstance(event, RateChange) and event.rider == rider)
            or (isinstance(event, RatesConfirmed) and rider in event.riders)
        ]

    def confirmed_through(self, rider: str) -> date:
        confirmations = (event for event in self.events_of(rider) if isinstance(event, RatesConfirmed))
        return max((event.through for event in confirmations), default=date.min)

    def _lay_out(self, rider: Rider) -> None:
        recorded = sheet_cells(self.first.riders[rider.name]) if rider.name in self.first.riders else {}
        cells, changes = {column: recorded.get(column, {}) for column in rider.columns}, self.changes_of(rider.name)
        for change in changes:
            _lay_over(cells, rider, change, self.book.rules)
        printed = {} if self.first is self.book else sheet_cells(rider)
        withdrawn = {change.effective for change in changes if change.withdrawn and change.effective}
        confirmed = self.confirmed_through(rider.name)
        for column, by_date in cells.items():
            unit, timeline = rider.columns[column].unit, []
            for day, cell in sorted(by_date.items()):
                # A later edition may say where an unchanged factor comes from.
                same = printed.get(column, {}).get(day)
                own_words = cell.change and cell.reference and same and cell.reference != same.reference
                if same and same.source and same.factor == cell.factor and not own_words:
                    cell = replace(cell, reference=same.reference, source=same.source, credit=same.credit)
                unit = cell.unit or unit
                timeline.append(cell if cell.unit else replace(cell, unit=unit))
            self.timelines[rider.name, column] = [
                self._held(rider, column, cell, following, withdrawn, confirmed)
                for cell, following in zip_longest(timeline, timeline[1:])
            ]

    def _held(
        self, rider: Rider, column: str, cell: Cell, following: Cell | None, withdrawn: set[date], confirmed: date
    ) -> Cell:
        """How far a cell holds past what is known. A gap that the book's own rows leave stays a gap."""
        last, months = following.effective - DAY if following else date.max, self.book.provisional_months
        if (
            cell.factor is None
            or rider.lapses
            or (cell.known_through >= last and not (withdrawn or confirmed > UNDATED))
        ):
            return cell
        rows = {r.effective or UNDATED: r for r in rider.rows if r.ends or column in (*r.factors, *r.unknown)}
        later = sorted(day for day in rows if day > cell.effective)
        last = min([last, *(day - DAY for day in later if column in rows[day].unknown)])
        holds = not later or (cell.effective in rows and rows[cell.effective].holds)
        gone = [day for day in later if day in withdrawn and day - DAY <= cell.known_through and day <= last]
        if months and gone:
            cell, holds = replace(cell, known_through=gone[0] - DAY), True  # the book knows that it changed then
        elif not (later or rider.set_afresh) and confirmed >= cell.effective:
            known = max(cell.known_through, confirmed)
            assumed = cell.end_assumed and confirmed < cell.known_through
            cell = replace(cell, known_through=known, end_assumed=assumed, confirmed_through=confirmed)
        if not (holds and months) or rider.set_afresh or cell.known_through >= last:
            return cell
        return replace(cell, holds_through=min(add_months(cell.known_through, months), last))

    def find(self, rider: Rider, column: str, day: date) -> Found:
        timeline = self.timelines[rider.name, column]
        at = bisect_right(timeline, day, key=lambda cell: cell.effective)
        if at == 0:
            begun = rider.before_first_row == "unpriced" and day >= (rider.starts or date.min)
            return Found("unknown" if begun else "not_in_force", rider.columns[column].unit, None)
        cell = timeline[at - 1]
        assert cell.unit
        if day <= cell.known_through:
            return Found("not_in_force" if cell.factor is None else "priced", cell.unit, cell)
        if day <= cell.holds_through:
            return Found("provisional", cell.unit, cell)
        return Found("not_in_force" if rider.lapses else "unknown" if cell.factor is None else "stale", cell.unit, cell)

    def confirmed_on(self, day: date) -> frozenset[str]:
        """The riders whose provisional lines of this read date a confirmation has since shown to be right."""
        if day not in self._settled:
            self._settled[day] = frozenset(
                name
                for name, rider in self.book.riders.items()
                if self.confirmed_through(name) >= day
                and all(self.find(rider, column, day).state != "provisional" for column in rider.columns)
            )
        return self._settled[day]

    def has(self, name: str) -> bool:
        """Whether one of its events has this id."""
        return any(event.id == name for event in self.log)

    def subject_of(self, event: TariffEvent) -> Undoable:
        """The event itself, or what a void takes back or brings back."""
        while isinstance(event, Voided):
            name = event.event
            if (named := next((old for old in self.log if old.id == name), None)) is None:
                raise Refused(
                    f"{name} is no rate change at {self.book.utility}. To void an account event, give its rep"
                )
            event = named
        return event

    def changed(self, event: TariffEvent) -> "Schedule":
        subject = self.subject_of(event)
        if isinstance(event, RateChange):
            self._check(event)
        after = copy(self)
        after.log, after.timelines, after._settled = (*self.log, event), dict(self.timelines), {}
        after.voids = self.voids | {event.id: event.event} if isinstance(event, Voided) else self.voids
        if isinstance(subject, BillingPolicy):
            after.policy = _policy_in(after.log)
        else:
            for name in [subject.rider] if isinstance(subject, RateChange) else subject.riders:
                after._lay_out(self.book.rider(name))
        return after

    def _check(self, change: RateChange) -> None:
        rider = self.book.rider(change.rider)
        if rider.not_applicable:
            raise Refused(f"the book records {rider.name} as not applicable, so it has no columns")
        for column in (*change.factors, *change.units):
            if column not in rider.columns:
                raise unknown(f"{rider.name} column", column, rider.columns)
        for unit in set(change.units.values()) - set(self.book.units):
            raise unknown("unit", unit, self.book.units)

    def known_on(self, day: date) -> "Schedule":
        return Schedule(self.book, [event for event in self.log if issued_on(event) <= day], self.first)

    def known_through(self, rider: Rider, columns: Sequence[str] = ()) -> date | None:
        """The last day on which these columns, or all, are priced, bar those that the book marks unknown.

        None if the rider ends or never goes stale.
        """
        gaps = [(column, row.effective or UNDATED) for row in rider.rows for column in row.unknown]
        ends = [
            timeline[-1].known_through
            for column in columns or rider.columns
            if (timeline := self.timelines[rider.name, column])
            and not any(name == column and day > timeline[-1].effective for name, day in gaps)
        ]
        end = min(ends, default=date.max)
        while rider.months and end < date.max and (end + DAY).month not in rider.months:
            end += DAY
        return None if end == date.max or rider.lapses else end
