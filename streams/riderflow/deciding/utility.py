"""A utility as a batch finds it: its book with its rate changes and policy, and how far its days are closed."""

from datetime import date
from typing import NamedTuple

from riderflow.dates import DAY
from riderflow.rating.rater import Rater
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

FEED_VERSION = 2  # it added balance_stated, rate_notice, an invoice's count of charges, and what a charge refers to


class Utility(NamedTuple):
    name: str
    rater: Rater
    revision: int = 0  # changes with its book. 0 until that is recorded, which its first accepted event does
    first_open_day: date = date.min
    locked_through: date | None = None
    feed_version: int = FEED_VERSION  # lower only while an earlier release's part of a journal is redone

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
