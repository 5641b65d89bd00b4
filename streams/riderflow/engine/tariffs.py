"""The book that bills a utility: the one recorded in the store, with its rate changes."""

from collections.abc import Mapping
from datetime import date
from typing import cast

import orjson

from riderflow.amounts import counted
from riderflow.dates import DAY
from riderflow.deciding.utility import FEED_VERSION, Utility
from riderflow.errors import unknown
from riderflow.events.codec import decode
from riderflow.rating.rater import Rater
from riderflow.store import utilities
from riderflow.store.journal import EDITION
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book
from riderflow.tariff.changes import row_differences, rule_differences
from riderflow.tariff.schedule import Schedule, TariffEvent


def edition_body(book: Book, issued_on: date | None = None) -> bytes:
    return orjson.dumps({"book": book.model_dump(mode="json"), "issued_on": issued_on, "feed_version": FEED_VERSION})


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
        utility = Utility(
            state.utility, rater, state.revision, first_open_day, state.locked_through, state.feed_version
        )
        if not db.writable:
            self.keep(utility)
        return utility

    def keep(self, utility: Utility) -> None:
        if utility.revision:
            self._raters[utility.name] = utility.revision, utility.rater

    def for_one_turn(self) -> "Tariffs":
        """A copy in which a writer may keep what it has not committed yet."""
        copy = Tariffs(self.books)
        copy._raters = dict(self._raters)
        return copy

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
