"""Taking in a batch of events: each is a duplicate, or is rejected, or waits, or takes effect."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple, cast, get_args

from riderflow.amounts import counted
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import closing, editions, rejections
from riderflow.engine.write.admission import WaitingRoom, Waits, check_rep, event_named_by
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import TERMS_FACTS, Biller
from riderflow.engine.write.premises import Premises
from riderflow.engine.write.routine import Routine
from riderflow.errors import Refused, printable
from riderflow.events.billing import DayClosed, MeterRead, RateChange, ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming, Message, decode
from riderflow.events.facts import DebtAssumed, Fact, RepRegistered, Voided, date_of
from riderflow.store import journal, rejected
from riderflow.store.journal import SentWith
from riderflow.store.reads import StoredRead
from riderflow.tariff.book import book_of_premise

Today = Callable[[str], date]  # by time zone
LISTED = 1000


class Item(NamedTuple):
    message: Message
    event: Incoming | str  # or why it is none


def decoded(message: Message) -> Item:
    try:
        return tuple.__new__(Item, (message, message.problem or decode(message.raw)))
    except Refused as why:
        return Item(message, str(why))


@dataclass
class Outcome:
    accepted: Counter[str] = field(default_factory=Counter)  # by type
    duplicates: int = 0
    rejected: int = 0
    rejections: list[dict[str, str]] = field(default_factory=list)  # the first LISTED
    warnings: list[str] = field(default_factory=list)
    waiting: dict[str, str] = field(default_factory=dict)  # by id, with its place and what for
    freed: set[str] = field(default_factory=set)
    suspect: Counter[str] = field(default_factory=Counter)  # billed, and held
    suspects: list[str] = field(default_factory=list)  # the first LISTED, in words

    def counts(self) -> dict[str, int]:
        decided = {"accepted": self.accepted.total(), "duplicates": self.duplicates, "rejected": self.rejected}
        return decided | {"waiting": len(self.waiting), "suspect": self.suspect.total(), "held": self.suspect["held"]}

    def add(self, other: "Outcome") -> None:
        self.accepted += other.accepted
        self.duplicates += other.duplicates
        self.rejected += other.rejected
        self.rejections += other.rejections[: LISTED - len(self.rejections)]
        self.warnings += other.warnings
        for name in other.freed:
            self.waiting.pop(name, None)
        self.waiting |= other.waiting
        self.freed |= other.freed
        self.suspect += other.suspect
        self.suspects += other.suspects[: LISTED - len(self.suspects)]


def take_in(batch: Batch, items: Sequence[Item], today: Today, sent_with: SentWith, admitted: bool = False) -> Outcome:
    """`admitted` says that they are a journal's."""
    intake = _Intake(batch, [event for _, event in items if not isinstance(event, str)], today, sent_with, admitted)
    take, freed, bill_routine = intake.take, intake.freed, intake.routine.bill
    for message, event in items:
        if type(event) is MeterRead and bill_routine(event, message.raw):
            continue
        take(message, event, sent_with)
        while freed:
            take(*freed.popleft())
    return intake.finished()


class _Intake:
    def __init__(self, batch: Batch, events: list[Incoming], today: Today, sent_with: SentWith, admitted: bool) -> None:
        self.batch, self.today, self.admitted, self.outcome = batch, today, admitted, Outcome()
        self.room, self.freed = WaitingRoom(batch, events), deque[tuple[Message, Incoming, SentWith]]()
        events = events + [event for _, event in self.room.by_id.values()]
        names = []
        for event in events:
            names.append((fields := vars(event))["id"])
            if named := fields["replaces"] if type(event) is MeterRead else event_named_by(event):
                names.append(named)
        found = journal.named(batch.db, names)
        self.seen = {name: entry.body for name, (_, entry) in found.items()}
        self.biller = Biller(batch)
        self.premises = Premises(self.biller, [e for e in events if e.id not in found] if found else events, self.seen)
        self.routine = Routine(self.premises, self.room, self.seen, sent_with)
        self.utilities: dict[str, tuple[Utility, date, tuple[str, ...]]] = {}
        self.accepted: list[str] = []
        self.elsewhere: dict[tuple[str, str], list[str]] = {}

    def take(self, message: Message, event: Incoming | str, sent_with: SentWith) -> None:
        try:
            if isinstance(event, str):
                raise Refused(event)
            name, raw = event.id, message.raw
            if name in self.seen or name in self.room.by_id:
                self._repeat(event, raw)
                return
            utility, today, esi_prefixes = self.utilities.get(event.utility) or self._utility(event.utility)
            if type(event) is MeterRead:
                if stored := self._read(utility, event, raw, sent_with, today):
                    self.routine.learn(utility, event, stored, esi_prefixes)
                if not event.premise.startswith(esi_prefixes):
                    self._check_esi_id(event)
            else:
                self.routine.forget()
                self._other(utility, event, raw, sent_with, today)
                self.accepted.append(event.type)
            self.seen[name] = raw
            if self.room.by_id:
                self._free(event)
        except Refused as why:
            if isinstance(why, Waits) and not self.admitted and not isinstance(event, str):
                self.room.add(message, event, sent_with, why)
                self.outcome.waiting[event.id] = printable(f"{message.place}: {why}")
                return
            self.outcome.rejected += 1
            self.outcome.rejections.append(rejections.reject(self.batch, message, str(why)))

    def finished(self) -> Outcome:
        self.outcome.accepted.update(self.accepted)
        self.outcome.accepted += Counter(meter_read=self.routine.billed)
        self.outcome.warnings += self.premises.warnings
        for (utility, other), premises in self.elsewhere.items():
            self.outcome.warnings.append(
                f"{counted(len(premises), 'read')} billed at {utility}'s rates, with an ESI ID that is {other}'s, "
                f"such as {premises[0]}. If utility should be {other}, cancel and send again"
            )
        return self.outcome

    def _utility(self, name: str) -> tuple[Utility, date, tuple[str, ...]]:
        utility = self.batch.utility(name)
        prefixes = utility.book.esi_prefixes or self.batch.tariffs.books.get(name, utility.book).esi_prefixes
        self.utilities[name] = utility, self.today(utility.book.zone), prefixes
        return self.utilities[name]

    def _repeat(self, event: Incoming, raw: bytes) -> None:
        first = self.seen.get(event.id) or self.room.by_id[event.id][0].message.raw
        if first != raw and _content(decode(first)) != _content(event):
            raise Refused(f"the id {event.id!r} is taken by an event with other content. Give this one its own")
        self.outcome.duplicates += 1

    def _free(self, event: Incoming) -> None:
        for each, waited in self.room.freed_by(event):
            self.freed.append((each.message, waited, each.sent_with))
            self.outcome.waiting.pop(each.id, None)
            self.outcome.freed.add(each.id)

    def _check_esi_id(self, read: MeterRead) -> None:
        if book := book_of_premise(self.batch.tariffs.books, read.premise):
            self.elsewhere.setdefault((read.utility, book.utility), []).append(read.premise)

    def _read(
        self, utility: Utility, read: MeterRead, raw: bytes, sent_with: SentWith, today: date
    ) -> StoredRead | None:
        if (read.billed_on or read.period_end) > today:
            _not_after(today, read.billed_on or read.period_end, read.type)
        if (utility.name, read.rep) not in self.batch.accounts and not self.admitted:
            check_rep(self.batch, utility.name, read.rep)
        if (stored := self.premises.add(utility, read, raw, sent_with)) is None:
            self.outcome.duplicates += 1
            return None
        self.accepted.append(read.type)
        if stored.review:
            self.outcome.suspect[stored.review] += 1
            if len(self.outcome.suspects) < LISTED:
                words = f"read {read.id} of premise {read.premise} is suspect, and is {stored.review}"
                self.outcome.suspects.append(f"{words}: {stored.usage.suspect}")
        return stored

    def _other(self, utility: Utility, event: Incoming, raw: bytes, sent_with: SentWith, today: date) -> None:
        batch = self.batch
        if isinstance(event, RateChange):
            self.outcome.warnings += editions.change_rate(batch, utility, event, raw, sent_with, today)
        elif isinstance(event, ReadCancelled):
            _not_after(today, event.issued_on, event.type)
            self.premises.cancel(utility, event, raw, sent_with)
        elif isinstance(event, ReadReleased):
            _not_after(today, event.issued_on, event.type)
            self.premises.release(utility, event, raw, sent_with)
        elif isinstance(event, DayClosed):
            _not_after(today, event.date, event.type)
            if not self.admitted and rejected.open_count(batch.db, rejections.LOST):
                raise Refused(
                    "no day is closed while events are lost from Kafka, as a payment may be among them. "
                    "`riderflow rejected list` shows the loss: send them again, and dismiss it"
                )
            batch.accept(utility, event, raw, sent_with)
            closing.close_through(batch, utility, event.date)
        else:
            self._fact(utility, cast(Fact, event), raw, sent_with, today)

    def _fact(self, utility: Utility, fact: Fact, raw: bytes, sent_with: SentWith, today: date) -> None:
        _not_after(today, date_of(fact), fact.type)
        reps = _reps_of(fact)
        if not self.admitted:
            for rep in () if isinstance(fact, RepRegistered) else reps:
                check_rep(self.batch, utility.name, rep)
            if (name := event_named_by(fact)) and name not in self.seen:
                raise Waits(name, f"no event {name!r} has come yet. It waits for that one")
        if isinstance(fact, Voided):
            reps = self._voided_reps(fact)
        closing.add_fact(self.batch, utility, fact, raw, self.batch.accept(utility, fact, raw, sent_with), reps)
        if fact.type in TERMS_FACTS:
            self.biller.forget_terms()

    def _voided_reps(self, void: Voided) -> list[str]:
        """A void bears on every account that its event does."""
        body = self.seen.get(void.event) or journal.named(self.batch.db, [void.event])[void.event][1].body
        event = decode(body)
        if not isinstance(event, get_args(Fact)):
            mend = "Cancel or replace a read, and withdraw a rate change"
            raise Refused(f"{void.event} is a {event.type}, and only an account event can be voided. {mend}")
        if (event.utility, event.rep) != (void.utility, void.rep):
            raise Refused(f"{void.event} is not an event of {void.rep} at {void.utility}")
        return self._voided_reps(event) if isinstance(event, Voided) else _reps_of(event)


def _content(event: Incoming) -> Incoming:
    """Two downloads of one period may know its premise by different former names."""
    return event.model_copy(update={"formerly": None}) if isinstance(event, MeterRead) else event


def _reps_of(fact: Fact) -> list[str]:
    return [fact.rep, fact.from_rep] if isinstance(fact, DebtAssumed) else [fact.rep]


def _not_after(today: date, day: date, kind: str) -> None:
    if day > today:
        raise Refused(f"this {kind} is dated {day}, in the future: it is {today} at the utility")
