"""Setting the factors that were billed against the REP's own books, with the utility's notices laid over them."""

from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.following.events import Event
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

Timeline = dict[date, Decimal | None]  # one column's factors, by the day that each takes effect


class Billed(NamedTuple):
    """The lines that stand at one factor, on one class's reads of one date."""

    rider: str
    factor: Decimal
    unit: str
    rate_class: str
    period_end: date
    lines: int
    first_seq: int


class Differing(NamedTuple):
    rider: str
    rate_class: str
    billed: Decimal
    unit: str
    own: tuple[Decimal, ...]  # several where the column depends on more than a charge says; none if the book has none
    first_read_date: date
    last_read_date: date
    lines: int
    first_seq: int


class _Rates:
    def __init__(self, book: Book) -> None:
        self.book, schedule = book, Schedule(book)
        self.timelines: dict[tuple[str, str], Timeline] = {
            key: {cell.effective: cell.factor for cell in cells} for key, cells in schedule.timelines.items()
        }
        # Every unit that a column has had: a change of unit carries on to later rows with no notice of theirs.
        self.units = {
            (name, column): {book.riders[name].columns[column].without_4cp, *(cell.unit for cell in cells)}
            for (name, column), cells in schedule.timelines.items()
        }

    def take(self, notice: Event) -> None:
        for column, factor in (notice.after or {}).items():
            timeline = self.timelines.setdefault((notice.rider or "", column), {})
            self.units.setdefault((notice.rider or "", column), set()).add((notice.units or {}).get(column))
            if column in notice.withdrawn:
                timeline.pop(notice.effective or date.min, None)
            else:
                timeline[notice.effective or date.min] = factor

    def for_line(self, line: Billed) -> set[Decimal]:
        """The last known factor of each column that its class may pay, and that is by its unit."""
        found = set()
        for (rider, column), timeline in self.timelines.items():
            if rider == line.rider and line.unit in self.units[rider, column] and self._may_pay(line, column):
                days = [day for day in timeline if day <= line.period_end]
                if days and (factor := timeline[max(days)]) is not None:
                    found.add(factor)
        return found

    def _may_pay(self, line: Billed, column: str) -> bool:
        """A charge does not give its recovery class. And a column that only a notice has may be anyone's."""
        rider = self.book.riders.get(line.rider)
        if rider is None or column not in rider.columns or rider.by != "rate_class":
            return True
        return line.rate_class in self.book.rate_classes_of(rider, column)


def differing(
    book: Book, billed: Iterable[Billed], settled: Sequence[Event], recent: Sequence[Event]
) -> list[Differing]:
    """The rebills of the `recent` notices may be still to come, so a factor from before any of those agrees too."""
    rates, left = _Rates(book), list(billed)
    for notice in settled:
        rates.take(notice)
    for notice in recent:
        left = [line for line in left if line.factor not in rates.for_line(line)]
        rates.take(notice)
    alike: dict[tuple[str, str, Decimal, str, tuple[Decimal, ...]], list[Billed]] = {}
    for line in left:
        if line.factor not in (own := rates.for_line(line)):
            alike.setdefault((line.rider, line.rate_class, line.factor, line.unit, tuple(sorted(own))), []).append(line)
    found = [
        Differing(
            *key,
            min(line.period_end for line in lines),
            max(line.period_end for line in lines),
            sum(line.lines for line in lines),
            min(line.first_seq for line in lines),
        )
        for key, lines in alike.items()
    ]
    return sorted(found, key=lambda each: (each.first_seq, each.rider))
