"""The engine: one transaction per batch, whatever the way in."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from datetime import date, datetime
from decimal import localcontext
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from riderflow.amounts import EXACT
from riderflow.engine import rejections, replay
from riderflow.engine.batch import Batch, Pending
from riderflow.engine.intake import Item, Outcome, Today, decoded, take_in
from riderflow.engine.replay import Replay
from riderflow.engine.tariffs import Shelf
from riderflow.errors import Refused
from riderflow.events.billing import DayClosed, RateChange
from riderflow.events.codec import Incoming, Message, encode
from riderflow.store.database import Database
from riderflow.tariff.book import Book

BATCH_EVENTS = 5000
FILE_BATCH_EVENTS = 10_000  # nobody waits on a single event of a file
BATCH_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


def today_in(zone: str) -> date:
    return datetime.now(ZoneInfo(zone)).date()


def own(events: Iterable[Incoming], origin: str) -> list[Message]:
    """Events that riderflow made itself take the same way in as any other."""
    return [Message(encode(event), f"{origin}, event", number) for number, event in enumerate(events, 1)]


def day_close(utility: str, day: date) -> DayClosed:
    return DayClosed(type="day_closed", id=f"close:{utility}:{day}", utility=utility, date=day)


class Engine:
    def __init__(
        self, store: Database, books: Mapping[str, Book], carry_forward: bool = False, today: Today = today_in
    ) -> None:
        self.store, self.shelf, self.carry_forward, self.today = store, Shelf(books), carry_forward, today
        self.on_told: Callable[[Pending], None] = lambda written: None
        self.on_replay: Callable[[Replay], None] = lambda replay: None
        self._rehearsing: sa.Connection | None = None

    @contextmanager
    def batch(self) -> Iterator[Batch]:
        with nullcontext(self._rehearsing) if self._rehearsing else self.store.writing() as db, localcontext(EXACT):
            batch = Batch(db, self.shelf)
            yield batch
            batch.flush()
        for utility in batch.utilities.values():
            self.shelf.keep(utility)
        for written in batch.written:
            self.on_told(written)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with nullcontext(self._rehearsing) if self._rehearsing else self.store.reading() as db:
            yield db

    @contextmanager
    def rehearsal(self) -> Iterator["Engine"]:
        """An engine whose work is all rolled back. Other writers wait until it ends."""
        twin = Engine(self.store, self.shelf.books, self.carry_forward, self.today)
        with self.store.writing(commit=False) as twin._rehearsing:
            yield twin

    def process(self, messages: Sequence[Message]) -> Outcome:
        """One batch. The replays that it starts are left for `replay_step`."""
        return self.take([decoded(message) for message in messages])

    def take(self, items: Sequence[Item], redelivery: bool = False) -> Outcome:
        """With `redelivery`, a message already rejected at its place is a duplicate, not a new attempt."""
        if not items:
            return Outcome()
        try:
            with self.batch() as batch:
                new = items
                if redelivery and (old := rejections.already_rejected(batch.db, [message for message, _ in items])):
                    new = [item for item in items if (item[0].origin, item[0].position, item[0].raw) not in old]
                outcome = take_in(batch, new, self.today, self.carry_forward)
        except (ArithmeticError, LookupError, TypeError, ValueError, RecursionError, sa.exc.DataError) as fault:
            # A poison message must stop nothing: halve the batch until it stands alone, and reject it.
            if self._rehearsing or (len(items) == 1 and isinstance(items[0].event, str)):
                raise
            if len(items) == 1:
                log.exception("could not process %s", items[0].message.place)
                return self.take([Item(items[0].message, f"riderflow failed on it: {fault!r:.300}")], redelivery)
            outcome = self.take(items[: len(items) // 2], redelivery)
            outcome.add(self.take(items[len(items) // 2 :], redelivery))
            return outcome
        outcome.duplicates += len(items) - len(new)
        return outcome

    def run(self, messages: Iterable[Message]) -> Outcome:
        """A stream, in order and in bounded memory. Each rate change is replayed before the next event."""
        self.finish_replays()
        outcome, items, size = Outcome(), list[Item](), 0
        try:
            for message in messages:
                items.append(item := decoded(message))
                size += len(message.raw)
                changes_rate = type(item[1]) is RateChange
                if changes_rate or len(items) == FILE_BATCH_EVENTS or size > BATCH_BYTES:
                    full, items, size = items, [], 0
                    outcome.add(self.take(full))
                    del full
                    if changes_rate:
                        self.finish_replays()
        except Refused:
            self.take(items)  # what was read before a file turned unreadable still counts
            raise
        outcome.add(self.take(items))
        return outcome

    def replays(self) -> list[Replay]:
        with self.reading() as db:
            return replay.unfinished(db)

    def replaying(self) -> bool:
        return bool(self.replays())

    def replay_step(self, limit: int = replay.READS_PER_STEP) -> bool:
        """Re-rates one batch. False when there is nothing to do."""
        if not self.replaying():
            return False
        with self.batch() as batch:
            moved = replay.step(batch, limit)
        if moved:
            self.on_replay(moved)
        return moved is not None

    def finish_replays(self) -> None:
        while self.replay_step():
            pass

    def retry(self, name: str, by: str = "the command line") -> Outcome:
        """Gives a rejected event another try. If it fails again, its reason is brought up to date."""
        with self.batch() as batch:
            message = rejections.kept(batch.db, name)
            outcome = take_in(batch, [decoded(message)], self.today, self.carry_forward)
            if not outcome.rejected:
                rejections.resolve(batch, name, f"retried by {by}")
        return outcome

    def dismiss(self, name: str, by: str = "the command line") -> None:
        with self.batch() as batch:
            rejections.kept(batch.db, name)
            rejections.resolve(batch, name, f"dismissed by {by}")
