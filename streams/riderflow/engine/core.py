"""The engine: every way in decides a batch without the writers' lock, and then commits it in one short turn."""

import gc
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import date, datetime
from decimal import localcontext
from typing import NamedTuple, cast
from zoneinfo import ZoneInfo

from riderflow.amounts import EXACT
from riderflow.deciding.arrivals import Arrival, Item, SentWith, decoded, our_fault
from riderflow.deciding.decision import Decision
from riderflow.deciding.intake import HalfDone
from riderflow.deciding.outcome import Outcome
from riderflow.deciding.waiting import replays_key
from riderflow.engine import commit, policies, replaying, snapshots_ahead
from riderflow.engine.commit import Decided
from riderflow.engine.fetching import Today
from riderflow.engine.parts import in_parts
from riderflow.engine.replaying import READS_PER_LONG_STEP, READS_PER_STEP, Step
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.writer import Writer, Written
from riderflow.errors import Refused
from riderflow.events.billing import DayClosed
from riderflow.events.codec import Incoming, Message, encode
from riderflow.rating.selection import USUAL, Options
from riderflow.store import progress, rejected, replays
from riderflow.store.database import BadValue, Database, StoreError
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

ANY_LENGTH = sys.maxsize  # of a replay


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


class Prepared(NamedTuple):
    """Events whose first batch is decided, and which wait for their turn."""

    arrivals: list[Arrival]
    decided: Decided | None
    duplicates: int = 0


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
        self.refuses_contrary_flags = True  # a process that goes on running follows a new policy instead
        self.on_written: Callable[[Written], None] = lambda written: None
        self.on_replay: Callable[[Replay], None] = lambda replay: None

    def reading(self) -> AbstractContextManager[Transaction]:
        return self.store.reading()

    @contextmanager
    def writing(self) -> Iterator[Writer]:
        with self.store.writing() as db, localcontext(EXACT):
            yield (writer := Writer(db, self.tariffs))
            writer.flush()
        for utility in writer.written.utilities.values():
            self.tariffs.keep(utility)
        self.on_written(writer.written)

    def books_in_force(self) -> Mapping[str, Book]:
        """The recorded ones, over those on disk."""
        with self.reading() as db:
            recorded = {name: utility.book for name, utility in self.tariffs.recorded(db).items()}
        return ChainMap(recorded, cast(dict[str, Book], self.tariffs.books))

    def start_serving(self) -> None:
        """Refuses flags that contradict the policy now. One that is set later overrules them, with a warning."""
        with self.reading() as db:
            for utility in self.tariffs.recorded(db).values():
                policies.check_flags(utility, self.options)
        self.refuses_contrary_flags = False

    def prepare(self, items: Sequence[Item], sent_with: SentWith | None = None, redelivery: bool = False) -> Prepared:
        """All that needs no lock. It may be done while an earlier batch is being committed.

        With `redelivery`, a message that was rejected at its place is a duplicate: what refused it may since have gone.
        """
        new, sent_with = items, sent_with or SentWith(self.options, self.by)
        if redelivery and items:
            with self.reading() as db:
                if old := rejected.from_the_places_of(db, [message for message, _ in items]):
                    new = [item for item in items if (item[0].origin, item[0].position, item[0].raw) not in old]
        arrivals, decided = [Arrival(message, event, sent_with) for message, event in new], None
        with suppress(Exception):  # `take` decides it again, and deals with any error then
            decided = self._decide(arrivals) if arrivals else None
        return Prepared(arrivals, decided, len(items) - len(new))

    def _decide(self, arrivals: Sequence[Arrival]) -> Decided:
        with self.reading() as db, localcontext(EXACT):
            return commit.decide(db, self.tariffs, arrivals, self.today)

    def take(self, prepared: Prepared, offsets: Sequence[progress.Move] = (), replays_up_to: int = 0) -> Outcome:
        """Commits them, batch by batch. `offsets` are saved with the last.

        Before each batch, its utilities' replays are finished if they have no more than `replays_up_to` reads left.
        A poison message stops nothing: its batch is halved until it stands alone, and it is rejected.
        """
        (arrivals, decided, _), outcome = prepared, Outcome(duplicates=prepared.duplicates)
        most = len(arrivals)
        if offsets and not arrivals:
            with self.store.writing() as db:
                progress.check_offsets(db, offsets)
                progress.save_offsets(db, offsets)
        while arrivals:
            if decided and replays_up_to:
                self._catch_up(decided.fetched.known.utilities, replays_up_to)
            try:
                if decided is None:
                    decided = self._decide(arrivals[:most])
                    continue
                decision = self._commit(decided, offsets, len(arrivals))
            except Exception as error:
                first, most, decided = arrivals[0], min(most, len(arrivals)) // 2, None
                if _is_no_events_fault(error) or (not most and isinstance(first.event, str)):
                    raise
                if not most:
                    reason = str(error) if isinstance(error, HalfDone) else our_fault(first.message, error)
                    arrivals, most = [Arrival(first.message, reason, first.sent_with), *arrivals[1:]], len(arrivals)
                continue
            outcome.add(decision.outcome)
            arrivals, decided = arrivals[decision.taken :], None
        return outcome

    def _commit(self, decided: Decided, offsets: Sequence[progress.Move], events_left: int) -> Decision:
        if self.refuses_contrary_flags:
            policies.check_batch(decided, self.options)
        with self.writing() as writer:
            progress.check_offsets(writer.db, offsets)
            decision = commit.commit(writer, decided, self.today)
            if decision.taken == events_left:
                progress.save_offsets(writer.db, offsets)
        return decision

    def process(self, messages: Sequence[Message], by: str | None = None, replays_up_to: int = 0) -> Outcome:
        """The replays that they start are left for `replay_step`."""
        prepared = self.prepare(list(map(decoded, messages)), SentWith(self.options, by or self.by))
        return self.take(prepared, (), replays_up_to)

    def post(self, messages: Sequence[Message], by: str | None = None) -> Outcome:
        """For a sender who awaits the answer. As `run`, but a replay of more than one step is left running."""
        outcome = self.process(messages, by, READS_PER_STEP)
        self._catch_up(None, READS_PER_STEP)
        return outcome

    def run(self, messages: Iterable[Message], last_replays: bool = True) -> Outcome:
        """A stream, in order and in bounded memory. Each correction is replayed before its utility's next event."""
        outcome = Outcome()
        with in_parts(messages) as parts:
            for part in parts:
                outcome.add(self.process(part, replays_up_to=ANY_LENGTH))
            if last_replays:
                self.finish_replays()
        return outcome

    def _catch_up(self, utilities: Iterable[str] | None, most_reads: int) -> None:
        with self.reading() as db:
            left = replays.reads_left(db)
        for utility in left if utilities is None else utilities:
            if utility in left and left[utility] <= most_reads:
                self.finish_replays(utility)

    def replays(self) -> list[Replay]:
        with self.reading() as db:
            return replays.unfinished(db)

    def replaying(self) -> bool:
        return bool(self.replays())

    def prepare_step(
        self, limit: int = READS_PER_STEP, utility: str | None = None, at: Replay | None = None
    ) -> Step | None:
        """Decides the next step of a replay, or the one that will begin `at` a later place. None if there is no replay.

        With no `utility`, the one with the fewest reads left goes first, so that no other's replay holds its close.
        """
        with self.reading() as db, localcontext(EXACT):
            left = replays.reads_left(db)
            return replaying.decide(
                db, self.tariffs, utility or min(left, key=left.__getitem__, default=None), limit, at
            )

    def take_step(self, step: Step | None) -> Outcome:
        """Returns what came of the events that waited for the replay's end."""
        moved, freed = None, Outcome()
        if step:
            with self.writing() as writer:
                if (moved := replaying.commit_step(writer, step)) and not replays.unfinished(writer.db, moved.utility):
                    freed = commit.take_waiting(writer, moved.utility, replays_key(moved.utility), self.today)
        if moved:
            self.on_replay(moved)
        if moved and moved.done:
            snapshots_ahead.after_replays(self.writing, moved.utility)
        return freed

    def replay_step(self, limit: int = READS_PER_STEP, utility: str | None = None) -> bool:
        """Re-rates one batch. False when there is nothing to do."""
        self.take_step(step := self.prepare_step(limit, utility))
        return step is not None

    def finish_replays(self, utility: str | None = None) -> None:
        while self.replay_step(READS_PER_LONG_STEP, utility):
            pass


def _is_no_events_fault(error: Exception) -> bool:
    """Trouble with the store, the machine or the whole batch, which any other event would have met too."""
    outside = Refused, StoreError, OSError, EOFError, MemoryError, progress.Rewound
    return isinstance(error, outside) and not isinstance(error, BadValue)
