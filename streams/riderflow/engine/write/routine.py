"""The routine read: a premise's next month, billed on its kWh alone, like many others in its batch.

The first read of each kind goes the whole way through intake. What that settled (the account, the plan, the days)
holds for the rest of its kind, so each of those needs only its own checks and arithmetic. A read that any check
would stop, or that could move another, is left to intake.
"""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from operator import itemgetter
from typing import NamedTuple

from riderflow.engine.tariffs import Utility
from riderflow.engine.write.admission import WaitingRoom
from riderflow.engine.write.premises import Premises
from riderflow.events.billing import MeterRead
from riderflow.rating.charge import Charge, Priced, Usage
from riderflow.rating.demand import NO_PAST, past_of
from riderflow.rating.suspect import most_kwh, why_suspect
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import SentWith
from riderflow.store.outbox import CHARGE
from riderflow.store.reads import StoredRead
from riderflow.tariff.book import Book

_OWN = ("id", "premise", "kwh")
_SHARED = ("utility", "rep", "rate_class", "period_start", "period_end", "billed_on")
_FIELDS = {"type", *_OWN, *_SHARED, "meta", "entered_by"}  # a read with any other is not routine
_own, _kind = itemgetter(*_OWN), itemgetter(*_SHARED)
_new = tuple.__new__  # twice as quick as a NamedTuple's own constructor


class _Settled(NamedTuple):
    utility: Utility
    account: AccountRef
    histories: dict[str, list[StoredRead]]
    esi_prefixes: tuple[str, ...]
    most_kwh: Decimal | None
    priced: Callable[[Decimal], Priced]
    rate_class: str
    period_start: date
    period_end: date
    billed_on: date
    due_on: date


class Routine:
    """`seen` has the ids that are taken, and gains those billed here."""

    def __init__(self, premises: Premises, room: WaitingRoom, seen: dict[str, bytes], sent_with: SentWith) -> None:
        self.batch, self.premises, self.room, self.seen = premises.batch, premises, room, seen
        self.sent_with, self.billed = sent_with, 0
        self._kinds: dict[tuple[object, ...], _Settled] = {}

    def forget(self) -> None:
        """Any event but a read may change a rate, a day or a REP's terms."""
        self._kinds.clear()

    def learn(self, utility: Utility, read: MeterRead, stored: StoredRead, esi_prefixes: tuple[str, ...]) -> None:
        options = self.sent_with.options
        if not (
            read.model_fields_set <= _FIELDS and stored.chain and (stored.past, stored.options) == (NO_PAST, options)
        ):
            return
        if (kind := _kind(read.__dict__)) not in self._kinds and (priced := utility.rater.on_kwh_alone(read, options)):
            limits, charge = utility.book.limits, stored.chain[0].charge
            self._kinds[kind] = _Settled(
                utility,
                stored.account,
                self.premises.histories(utility),
                esi_prefixes or ("",),
                most_kwh(read, limits) if limits else None,
                priced,
                read.rate_class,
                read.period_start,
                read.period_end,
                charge.billed_on,
                charge.due_on,
            )

    def bill(self, read: MeterRead, raw: bytes) -> bool:
        """False, with nothing done, if the read is not routine."""
        fields = read.__dict__
        settled = self._kinds.get(_kind(fields))
        if settled is None or not read.__pydantic_fields_set__ <= _FIELDS or self.room.by_id:
            return False
        utility, account, histories, esi_prefixes, most, priced, rate_class, start, end, day, due = settled
        name, premise, kwh = _own(fields)
        if name in self.seen or (most is not None and kwh > most) or not premise.startswith(esi_prefixes):
            return False
        history = histories.setdefault(premise, [])
        if history and not _follows(read, history, utility.book):
            return False

        batch, sent_with = self.batch, self.sent_with
        usage = _new(Usage, (name, premise, rate_class, start, end, kwh, (), False, None))
        charge = _new(Charge, (usage, priced(kwh), day, due, "original", 1, None))
        pos = batch.record("meter_read", sent_with, raw, name)
        told = batch.tell(account, CHARGE, day, charge, pos)
        stored = StoredRead(pos, account, usage, None, NO_PAST, [told.pos], read, sent_with.options, [told])
        batch.pending.reads.append(stored)
        history.append(stored)
        self.seen[name] = raw
        self.billed += 1
        return True


def _follows(read: MeterRead, history: list[StoredRead], book: Book) -> bool:
    """It comes after the premise's other reads, takes nothing from them, and is not suspect beside them."""
    standing, start = [other for other in history if other.ended_by is None], read.period_start
    if any(other.usage.period_end > start for other in standing) or past_of(read, standing, book) != NO_PAST:
        return False
    return not (book.limits and why_suspect(read, [other.usage for other in standing if not other.review], book.limits))
