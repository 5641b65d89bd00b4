"""Locked periods. Their figures are kept as they stood, and a later change to them is posted on the first open day."""

from collections import defaultdict
from datetime import date
from decimal import Decimal
from typing import NamedTuple

import msgspec

from riderflow.accounting import accounts
from riderflow.accounting.day_ends import DayEnds
from riderflow.accounting.movements import AGES, DayEnd, Movement, day_end_of, with_hindsight
from riderflow.amounts import ZERO
from riderflow.dates import DAY
from riderflow.store import accounts as stored
from riderflow.store import periods
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

NOTHING = DayEnd("current", (ZERO,) * len(AGES), ZERO, ZERO, ZERO, ZERO)


class Figures(NamedTuple):
    """One account's part of one period."""

    first_day: date
    changes: list[tuple[date, DayEnd]]  # each holds from its day on
    movements: list[Movement]


class Books(NamedTuple):
    """An account as it is booked. With no lock, that is how it looks with hindsight."""

    db: Transaction
    ref: AccountRef
    book: Book
    locked_through: date | None
    judged_through: date = date.max

    def _locked(self, day: date, limit: int | None = None) -> list[Figures]:
        found = periods.ending_after(self.db, self.ref.account, day, limit)
        return [msgspec.json.decode(text, type=Figures) for text in found]

    def day_end(self, day: date) -> DayEnd | None:
        """None on a day that was locked before the account was opened."""
        if self.locked_through is None or day > self.locked_through:
            return day_end_of(accounts.account_on(self.db, self.ref, self.book, day, self.judged_through))
        for first_day, changes, _ in self._locked(day, 1):
            if first_day <= day:
                return next((day_end for since, day_end in reversed(changes) if since <= day), NOTHING)
        return None

    def movements(self, since: date, through: date) -> list[Movement]:
        if (locked := self.locked_through) is None or since > locked + DAY:
            return with_hindsight(self.db, self.ref, self.book, since, through, self.judged_through)
        found = [each for figures in self._locked(since) for each in figures.movements if since <= each.day <= through]
        if through > locked:
            found += self.changes_since_lock()
            found += with_hindsight(self.db, self.ref, self.book, locked + DAY, through, self.judged_through)
        return found

    def changes_since_lock(self) -> list[Movement]:
        """What hindsight now shows for the locked days, less all that has been booked for them."""
        locked = self.locked_through
        if locked is None or (unchanged := periods.unchanged_through(self.db, self.ref.account)) >= locked:
            return []
        since = unchanged + DAY if unchanged > date.min else date.min
        sums, notes = defaultdict[tuple[date, str, str, str], Decimal](Decimal), dict[str, str]()
        booked = [each for figures in self._locked(since) for each in figures.movements]
        for sign, movements in ((-1, booked), (1, with_hindsight(self.db, self.ref, self.book, since, locked))):
            for each in movements:
                if (day := each.belongs_to or each.day) >= since:
                    sums[day, each.what, each.reference, each.against] += sign * each.amount
                    notes[each.reference] = each.note
        return [
            Movement(locked + DAY, what, reference, against, amount, notes[reference], day)
            for (day, what, reference, against), amount in sorted(sums.items(), key=lambda pair: pair[0][0])
            if amount
        ]

    def figures_through(self, last_day: date) -> str:
        """Those of the period from the last lock to this day."""
        db, ref, first_day = self.db, self.ref, self.locked_through + DAY if self.locked_through else date.min
        start = min(max(first_day, stored.first_active_day(db, ref.account) or last_day), last_day)
        day_ends = DayEnds(account := accounts.account_on(db, ref, self.book, start))
        for _ in accounts.in_steps(db, ref, self.book, account, last_day, day_ends.note, emitting=False):
            pass
        return msgspec.json.encode(Figures(first_day, day_ends.changes, self.movements(first_day, last_day))).decode()
