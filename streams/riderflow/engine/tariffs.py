"""The book that bills a utility: the one recorded in the store, with its rate changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import orjson
import sqlalchemy as sa

from riderflow.dates import DAY
from riderflow.errors import unknown
from riderflow.events.billing import RateChange
from riderflow.events.codec import parse_json
from riderflow.rating.charge import Rater
from riderflow.store import tables as t
from riderflow.tariff.book import Book
from riderflow.tariff.changes import row_differences, rule_differences
from riderflow.tariff.schedule import Schedule

EDITION = "book_recorded"


@dataclass
class Utility:
    name: str
    rater: Rater
    revision: int = 0  # 0 until its book is recorded, which its first accepted event does
    closed_through: date | None = None

    @property
    def book(self) -> Book:
        return self.rater.book

    @property
    def schedule(self) -> Schedule:
        return self.rater.schedule

    @property
    def first_open_day(self) -> date:
        return self.closed_through + DAY if self.closed_through else date.min


def edition_body(book: Book, issued_on: date | None = None) -> bytes:
    return orjson.dumps({"book": book.model_dump(mode="json"), "issued_on": issued_on})


def parse_edition(body: bytes) -> tuple[Book, date | None]:
    fields = orjson.loads(body)
    return Book.model_validate(fields["book"]), fields["issued_on"] and date.fromisoformat(fields["issued_on"])


class Shelf:
    """The books on disk, and a cache of the recorded ones. Fill it only from committed transactions."""

    def __init__(self, books: Mapping[str, Book]) -> None:
        self.books = books
        self._raters: dict[str, tuple[int, Rater]] = {}

    def utility(self, db: sa.Connection, name: str) -> Utility:
        row = (
            db.execute(sa.select(t.utilities).where(t.utilities.c.utility == name)).first() if name.isascii() else None
        )
        if row is None:
            if name not in self.books:
                raise unknown("utility", name, {*self.books, *recorded_names(db)})
            return Utility(name, Rater(Schedule(self.books[name])))
        revision, rater = self._raters.get(name, (0, None))
        if rater is None or revision != row.revision:
            rater = Rater(_recorded_schedule(db, name))
        return Utility(name, rater, row.revision, row.closed_through)

    def keep(self, utility: Utility) -> None:
        if utility.revision:
            self._raters[utility.name] = utility.revision, utility.rater

    def recorded(self, db: sa.Connection) -> dict[str, Utility]:
        """For a reading transaction: every utility that the store has."""
        found = {name: self.utility(db, name) for name in recorded_names(db)}
        for utility in found.values():
            self.keep(utility)
        return found

    def drift(self, db: sa.Connection) -> list[str]:
        """One sentence for each book on disk that is not the one recorded."""
        notes = []
        for name, utility in self.recorded(db).items():
            if (on_disk := self.books.get(name)) is None:
                continue
            rows = row_differences(utility.book, on_disk, date(2000, 1, 1))
            parts = rule_differences(utility.book, on_disk)
            parts += [f"{change.rider} row {change.effective or 'undated'}" for change in rows]
            if parts:
                more = f" and {len(parts) - 5} more" if len(parts) > 5 else ""
                notes.append(
                    f"the {name} book on disk differs from the one recorded ({'; '.join(parts[:5])}{more}). "
                    "Bills follow the recorded one. `riderflow rates sync` previews and applies the difference"
                )
        return notes


def recorded_names(db: sa.Connection) -> list[str]:
    return sorted(db.scalars(sa.select(t.utilities.c.utility)))


def _recorded_schedule(db: sa.Connection, name: str) -> Schedule:
    log = t.tariff_log.join(t.journal, t.journal.c.pos == t.tariff_log.c.pos)
    query = sa.select(t.journal.c.type, t.journal.c.body).select_from(log).where(t.tariff_log.c.utility == name)
    rows = db.execute(query.order_by(t.tariff_log.c.pos)).all()
    editions = [parse_edition(body)[0] for kind, body in rows if kind == EDITION]
    changes = [RateChange.model_validate(parse_json(body)) for kind, body in rows if kind != EDITION]
    return Schedule(editions[-1], changes, editions[0])
