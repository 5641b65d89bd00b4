"""The engine: one transaction per batch, whatever the way in."""

import gc
import logging
from collections import ChainMap, Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import date, datetime
from decimal import localcontext
from itertools import chain
from typing import cast
from zoneinfo import ZoneInfo

import orjson

from riderflow.amounts import EXACT
from riderflow.engine.parts import batches, in_parts, utilities_of
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.write import admission, policies, rejections, replay
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.impact import Impact
from riderflow.engine.write.intake import HalfDone, Item, Today, decoded, take_in, take_waiting_closes
from riderflow.engine.write.outcome import Outcome
from riderflow.engine.write.pending import Pending
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.events.billing import DayClosed
from riderflow.events.codec import Incoming, Message, encode
from riderflow.events.reads import MeterRead
from riderflow.rating.selection import USUAL, Options
from riderflow.store import progress, rejected, replays, waiting
from riderflow.store.database import BadValue, Database, StoreError
from riderflow.store.journal import SentWith
from riderflow.store.replays import Replay
from riderflow.store.transaction import NeedsTurn, Transaction
from riderflow.tariff.book import Book

log = logging.getLogger(__name__)


def today_in(zone: str) -> date:
    return datetime.now(ZoneInfo(zone)).date()


def collect_seldom(objects: int = 1_000_000) -> None:
    """For a process that does bulk work. A batch makes many objects and no cycles, so collecting would only slow it."""
    gc.freeze()
    gc.set_threshold(objects)


def own(events: Iterable[Incoming], origin: str) -> list[Message]:
    """Events that riderflow made itself take the same way in as any other."""
    return [Message(encode(event), f"{origin}, event", number) for number, event in enumerate(events, 1)]


def day_close(utility: str, day: date) -> DayClosed:
    return DayClosed(type="day_closed", id=f"close:{utility}:{day}", utility=utility, date=day)


def _is_no_events_fault(error: Exception) -> bool:
    """Trouble with the store, the machine or the whole batch, which any other event would have met too."""
    outside = Refused, StoreError, OSError, EOFError, MemoryError, progress.Rewound
    return isinstance(error, outside) and not isinstance(error, BadValue)


def _set_aside(message: Message, error: Exception) -> Item:
    if isinstance(error, HalfDone):
        return Item(message, str(error))
    log.exception("could not process %s", message.place)
    return Item(message, rejections.our_fault(error))


class Engine:
    """`by` says who sends its events, where a call does not."""

    def __init__(
        self,
        store: Database,
        books: Mapping[str, Book],
        options: Options = USUAL,
        today: Today = today_in,
        by: str = "",
    ) -> None:
        self.store, self.tariffs, self.options, self.today, self.by = store, Tariffs(books), options, today, by
        self.on_written: Callable[[Pending], None] = lambda written: None
        self.on_replay: Callable[[Replay], None] = lambda replay: None
        self.on_rated: Callable[[], object] = lambda: None  # what is left of a batch is mostly the database's work
        self.wait_for_earlier: Callable[[], object] | None = None  # where another process bills the events before these

    @contextmanager
    def batch(self) -> Iterator[Batch]:
        """Under the writers' lock from start to end."""
        if self.wait_for_earlier:
            self.wait_for_earlier()
        with self.store.writing() as db, localcontext(EXACT):
            batch = Batch(db, self.tariffs)
            yield batch
            batch.flush()
        self._committed(batch)

    def _committed(self, batch: Batch) -> None:
        for utility in batch.utilities.values():
            self.tariffs.keep(utility)
        for written in batch.written:
            self.on_written(written)

    def reading(self) -> AbstractContextManager[Transaction]:
        return self.store.reading()

    def books_in_force(self) -> Mapping[str, Book]:
        """The recorded ones, over those on disk."""
        with self.reading() as db:
            recorded = {name: utility.book for name, utility in self.tariffs.recorded(db).items()}
        return ChainMap(recorded, cast(dict[str, Book], self.tariffs.books))

    @contextmanager
    def rehearsal(self) -> Iterator[tuple["Engine", Impact]]:
        """An engine whose work is thrown away, and what that work comes to. It holds no writer up."""
        with self.store.rehearsal() as store:
            twin, impact = Engine(store, self.tariffs.books, self.options, self.today, self.by), Impact()
            twin.finish_replays()  # those under way are no part of it
            twin.on_written = impact.add
            yield twin, impact
            with twin.reading() as db:
                for utility in twin.tariffs.recorded(db).values():
                    impact.give_notice_as(utility.book, self.today(utility.book.zone))

    def _sent_by(self, by: str | None) -> SentWith:
        return SentWith(self.options, self.by if by is None else by)

    def process(self, messages: Sequence[Message], by: str | None = None) -> Outcome:
        """One batch. The replays that it starts are left for `replay_step`."""
        return self.take([decoded(message) for message in messages], sent_with=self._sent_by(by))

    def take(
        self,
        items: Sequence[Item],
        redelivery: bool = False,
        offsets: Sequence[progress.Move] = (),
        sent_with: SentWith | None = None,
    ) -> Outcome:
        """With `redelivery`, a message already rejected at its place is a duplicate, not a new attempt.

        `offsets` are saved in the same transaction.
        """
        if not items and not offsets:
            return Outcome()
        try:
            return self._take(items, redelivery, offsets, sent_with or self._sent_by(None))
        except Exception as error:
            # A poison message must stop nothing: halve the batch until it stands alone, and reject it.
            if (
                _is_no_events_fault(error)
                or self.store.is_rehearsal
                or not items
                or (len(items) == 1 and isinstance(items[0].event, str))
            ):
                raise
            if len(items) == 1:
                return self.take([_set_aside(items[0].message, error)], redelivery, offsets, sent_with)
        outcome = self.take(items[: len(items) // 2], redelivery, (), sent_with)
        outcome.add(self.take(items[len(items) // 2 :], redelivery, offsets, sent_with))
        return outcome

    def _take(
        self, items: Sequence[Item], redelivery: bool, offsets: Sequence[progress.Move], sent_with: SentWith
    ) -> Outcome:
        """First without the lock. If that comes to a write, or another writer gets in its way, again under it."""

        def work(batch: Batch) -> Outcome:
            new = items
            # A redelivered message must not get a second try: what refused it may since have gone.
            if redelivery and (old := rejected.from_the_places_of(batch.db, [message for message, _ in items])):
                new = [item for item in items if (item[0].origin, item[0].position, item[0].raw) not in old]
            outcome = take_in(batch, new, self.today, sent_with)
            outcome.duplicates += len(items) - len(new)
            return outcome

        if not self.store.is_rehearsal:
            with suppress(NeedsTurn), localcontext(EXACT):
                with self.store.reading() as db:
                    outcome = work(batch := Batch(db, self.tariffs))
                if self.wait_for_earlier:
                    self.wait_for_earlier()  # its positions will move, so its rows cannot be made yet
                else:
                    batch.pending.prepare()
                self.on_rated()
                with self.store.writing() as db:
                    if not batch.take_turn(db, (event for _, event in items if not isinstance(event, str))):
                        raise NeedsTurn
                    batch.flush()
                    progress.save_offsets(db, offsets)
                self._committed(batch)
                return outcome
        with self.batch() as batch:
            progress.save_offsets(batch.db, offsets)
            return work(batch)

    def post(self, messages: Sequence[Message], by: str | None = None) -> Outcome:
        """For a sender who awaits the answer. As `run`, but a replay of more than one step is left running."""
        outcome = Outcome()
        for items in batches(messages):
            outcome.add(self.take(items, sent_with=self._sent_by(by)))
            for utility in utilities_of(items):
                if self._reads_left()[utility] <= replay.READS_PER_STEP:
                    self.finish_replays(utility)
        return outcome

    def run(self, messages: Iterable[Message]) -> Outcome:
        """A stream, in order and in bounded memory. Each correction is replayed before its utility's next event."""
        outcome = Outcome()
        with in_parts(messages) as parts:
            for items in chain.from_iterable(map(batches, parts)):
                for utility in utilities_of(items):
                    self.finish_replays(utility)
                self.check_flags(items)
                outcome.add(self.take(items))
            self.finish_replays()
        return outcome

    def check_flags(self, items: Sequence[Item] | None = None) -> None:
        """Refuses flags that contradict the policy for these reads or, with no `items`, for the reads to come."""
        if self.options == USUAL:
            return
        with self.reading() as db:
            governed = [each for each in self.tariffs.recorded(db).values() if each.schedule.policy.events]
        for utility in governed:
            reads = (
                event for _, event in items or () if isinstance(event, MeterRead) and event.utility == utility.name
            )
            policies.check_flags(utility, self.options, [date.max] if items is None else {r.period_end for r in reads})

    def _reads_left(self) -> Counter[str]:
        with self.reading() as db:
            return replays.reads_left(db)

    def replays(self) -> list[Replay]:
        with self.reading() as db:
            return replays.unfinished(db)

    def replaying(self) -> bool:
        return bool(self.replays())

    def replay_step(self, limit: int = replay.READS_PER_STEP, utility: str | None = None) -> bool:
        """Re-rates one batch. False when there is nothing to do.

        With no `utility`, the one with the fewest reads left goes first, so that no other's replay holds its close.
        """
        left = {name: count for name, count in self._reads_left().items() if utility in (None, name)}
        if not left:
            return False
        with self.batch() as batch:
            if moved := replay.step(batch, limit, min(left, key=left.__getitem__)):
                take_waiting_closes(batch, moved.utility, self.today)
        if moved:
            self.on_replay(moved)
        return moved is not None

    def finish_replays(self, utility: str | None = None) -> None:
        while self.replay_step(replay.READS_PER_LONG_STEP, utility):
            pass

    def retry(self, name: str, by: str | None = None) -> Outcome:
        """Gives a rejected event another try, with the choices that it first came with.

        If it fails again, its reason is brought up to date.
        """
        with self.reading() as db:
            kept = rejections.kept(db, name)
        if kept.origin.startswith(rejections.LOST):
            raise Refused(
                f"{name} records events that were lost, so there is nothing to retry. Send them again, then dismiss it"
            )
        items, choices = [decoded(kept.message)], kept.choices or self.options
        self.check_flags(items)
        outcome = self.take(items, sent_with=SentWith(choices, by or self.by))
        if outcome.accepted["meter_read"]:
            outcome.remarks.keep_choices(choices, self.options)
        if not outcome.rejected:
            with self.batch() as batch:
                rejections.resolve(batch, name, f"retried by {by or self.by}")
        return outcome

    def dismiss(self, name: str, by: str | None = None) -> None:
        with self.batch() as batch:
            rejections.kept(batch.db, name)
            rejections.resolve(batch, name, f"dismissed by {by or self.by}")

    def stop_waiting(
        self, name: str, by: str | None = None, utility: str | None = None, rep: str | None = None
    ) -> None:
        """Gives up on a waiting event. It is kept among the dismissed rejections, where it can be retried."""
        with self.batch() as batch:
            found = {ids.key_of(e.event()): e for e in waiting.concerning(batch.db, [printable(name)]) if e.id == name}
            if (key := ids.chosen(found, utility, rep)) is None:
                raise Refused(f"no event with the id {name!r} is waiting. `riderflow waiting list` shows the ids")
            each = found[key]
            batch.note(admission.DISMISSED, orjson.dumps({"id": name}))
            batch.pending.waiting[each.pos] = None
            told = rejections.reject(
                batch, each.message, f"it was dismissed while it waited: {each.reason}", each.sent_with.options
            )
            rejections.resolve(batch, told["id"], f"dismissed by {by or self.by}")
