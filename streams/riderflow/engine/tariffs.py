"""The book that bills a utility: the one recorded in the store, with its rate changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import cast

import orjson

from riderflow.amounts import counted
from riderflow.dates import DAY
from riderflow.errors import unknown
from riderflow.events.codec import decode
from riderflow.rating.rater import Rater
from riderflow.store import utilities
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book
from riderflow.tariff.changes import row_differences, rule_differences
from riderflow.tariff.schedule import Schedule, TariffEvent

EDITION = "book_recorded"


@dataclass(slots=True)
class Utility:
    name: str
    rater: Rater
    revision: int = 0  # 0 until its book is recorded, which its first accepted event does
    first_open_day: date = date.min
    locked_through: date | None = None

    @property
    def book(self) -> Book:
        return self.rater.book

    @property
    def schedule(self) -> Schedule:
        return self.rater.schedule

    @property
    def closed_through(self) -> date | None:
        return self.first_open_day - DAY if self.first_open_day > date.min else None

    @property
    def nets_by_day(self) -> bool:
        return self.book.rules >= 3

    def nets_from(self, day: date, cause: str) -> date:
        """The first day whose reductions a correction of `day` can take back, as if they had never been billed.

        A store that has closed no day is loading history, whose earlier invoices went out. Only an undo reaches those.
        """
        if not self.nets_by_day:
            return date.max
        return self.first_open_day if self.closed_through or cause in self.schedule.voids else day

    @property
    def state(self) -> utilities.State:
        return utilities.State(self.name, self.closed_through, self.revision, self.locked_through)


def edition_body(book: Book, issued_on: date | None = None) -> bytes:
    return orjson.dumps({"book": book.model_dump(mode="json"), "issued_on": issued_on})


def parse_edition(body: bytes) -> tuple[Book, date | None]:
    fields = orjson.loads(body)
    return Book.model_validate(fields["book"]), fields["issued_on"] and date.fromisoformat(fields["issued_on"])


class Tariffs:
    """The books on disk, and a cache of the recorded ones. Fill it only from committed transactions."""

    def __init__(self, books: Mapping[str, Book]) -> None:
        self.books = books
        self._raters: dict[str, tuple[int, Rater]] = {}

    def utility(self, db: Transaction, name: str) -> Utility:
        states = utilities.states(db)
        if name in states:
            return self._recorded(db, states[name])
        if name not in self.books:
            raise unknown("utility", name, {*self.books, *states})
        return Utility(name, Rater(Schedule(self.books[name])))

    def _recorded(self, db: Transaction, state: utilities.State) -> Utility:
        revision, rater = self._raters.get(state.utility, (0, None))
        if rater is None or revision != state.revision:
            log = utilities.tariff_log(db, state.utility)
            editions = [entry.body for entry in log if entry.type == EDITION]
            changes = [cast(TariffEvent, decode(entry.body)) for entry in log if entry.type != EDITION]
            first = parse_edition(editions[0])[0] if len(editions) > 1 else None
            rater = Rater(Schedule(parse_edition(editions[-1])[0], changes, first))
        first_open_day = state.closed_through + DAY if state.closed_through else date.min
        utility = Utility(state.utility, rater, state.revision, first_open_day, state.locked_through)
        if not db.writable:
            self.keep(utility)
        return utility

    def keep(self, utility: Utility) -> None:
        if utility.revision:
            self._raters[utility.name] = utility.revision, utility.rater

    def recorded(self, db: Transaction) -> dict[str, Utility]:
        """Every utility that the store has."""
        return {name: self._recorded(db, state) for name, state in utilities.states(db).items()}

    def names(self, db: Transaction) -> list[str]:
        """Those on disk too, the default first."""
        names = {*self.books, *utilities.states(db)}
        return sorted(names, key=lambda name: (not (name in self.books and self.books[name].default), name))

    def drift(self, db: Transaction) -> list[str]:
        """One sentence for each book on disk that is not the one recorded."""
        notes = []
        for name, utility in self.recorded(db).items():
            if (on_disk := self.books.get(name)) is None or on_disk == utility.book:
                continue
            rows = row_differences(utility.book, on_disk, date(2000, 1, 1))
            parts = rule_differences(utility.book, on_disk)
            parts += [f"{change.rider} row {change.effective or 'undated'}" for change in rows]
            if parts:
                shown = "; ".join(parts) if len(parts) <= 5 else counted(len(parts), "rule or row", "rules and rows")
                notes.append(
                    f"the {name} book on disk differs from the one recorded ({shown}). "
                    "Bills follow the recorded one. `riderflow rates sync` previews and applies the difference"
                )
        return notes
