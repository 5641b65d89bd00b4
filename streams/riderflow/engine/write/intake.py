"""Taking in a batch of events: each is a duplicate, or is rejected, or waits, or takes effect."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from datetime import date
from typing import NamedTuple

from riderflow.bank.advices import told_apart
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import closing, editions, rejections, services, x12_order
from riderflow.engine.write.account_events import AccountEvents
from riderflow.engine.write.admission import WaitingRoom, Waits, check_rep, event_named_by, replays_key
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import TERMS_FACTS, Biller
from riderflow.engine.write.outcome import LISTED, Outcome, differences
from riderflow.engine.write.premises import Premises
from riderflow.engine.write.reads import Reads
from riderflow.engine.write.taken_ids import Taken, TakenIds
from riderflow.errors import Refused, printable
from riderflow.events.billing import (
    DayClosed,
    PeriodClosed,
    ReadCancelled,
    ReadReleased,
    ServiceCharge,
)
from riderflow.events.codec import Incoming, Message, OtherEvent, amended, decode, encode, source_of, with_source_in_id
from riderflow.events.facts import Fact, Payment, RepRegistered, Voided, date_of, standing
from riderflow.events.ids import key_of, reps_of
from riderflow.events.reads import MeterRead
from riderflow.store import account_facts, replays, waiting
from riderflow.store.journal import SentWith
from riderflow.tariff.book import book_of_premise
from riderflow.tariff.schedule import TariffEvent, Undoable

Today = Callable[[str], date]  # by time zone
KAFKA = "Kafka"  # who sends a worker's events

log = logging.getLogger(__name__)


class Item(NamedTuple):
    message: Message
    event: Incoming | str  # or why it is none


def decoded(message: Message) -> Item:
    try:
        return Item(message, message.problem or decode(message.raw))
    except Refused as why:
        return Item(message, str(why))
    except Exception as error:
        log.exception("could not decode %s", message.place)
        return Item(message, rejections.our_fault(error))


class HalfDone(Exception):
    """An event was refused after it had changed the batch, which must then be done again without it."""


def take_in(batch: Batch, items: Sequence[Item], today: Today, sent_with: SentWith, admitted: bool = False) -> Outcome:
    """`admitted` says that they are a journal's."""
    intake = _Intake(batch, [event for _, event in items if not isinstance(event, str)], today, admitted)
    for message, event in items:
        intake.take(message, event, sent_with)
        while intake.freed:
            intake.take(*intake.freed.popleft())
    return intake.outcome


def take_waiting_closes(batch: Batch, utility: str, today: Today) -> Outcome:
    """In the transaction that ends a utility's last replay."""
    outcome = Outcome()
    for each in () if replays.unfinished(batch.db, utility) else waiting.concerning(batch.db, [replays_key(utility)]):
        batch.pending.waiting[each.pos] = None
        batch.flush()
        outcome.add(take_in(batch, [Item(each.message, each.event())], today, each.sent_with))
    return outcome


class _AtUtility(NamedTuple):
    utility: Utility
    today: date
    esi_prefixes: tuple[str, ...]
    reads: Reads


class _Intake:
    def __init__(self, batch: Batch, events: list[Incoming], today: Today, admitted: bool) -> None:
        self.batch, self.today, self.admitted, self.outcome = batch, today, admitted, Outcome()
        self.room, self.freed = WaitingRoom(batch, events), deque[tuple[Message, Incoming, SentWith]]()
        self.events = events + [event for _, event in self.room.seated.values()]
        self.taken = TakenIds(batch.db)
        self.taken.look_up([*(event.id for event in self.events), *filter(None, map(event_named_by, self.events))])
        self.biller = Biller(batch)
        self.account_events = AccountEvents(batch, self.outcome.remarks.warnings)
        self.utilities: dict[str, _AtUtility] = {}

    def take(self, message: Message, event: Incoming | str, sent_with: SentWith) -> None:
        began_at = self.batch.journal_pos
        try:
            if isinstance(event, str):
                raise Refused(event)
            if first := self._first_of(event):
                self._repeat(message, event, sent_with, first)
                return
            at = self.utilities.get(event.utility) or self._utility(event.utility)
            reps: Sequence[str] = ()
            if isinstance(event, MeterRead):
                self._read(at, event, message.raw, sent_with)
            else:
                reps = self._other(at, event, message.raw, sent_with)
                self.outcome.accepted[event.type] += 1
            self.taken.add(Taken(self.batch.journal_pos, event, message.raw, sent_with, reps))
            if self.room.seated:
                self._free(event)
        except Refused as why:
            if self.batch.journal_pos != began_at:
                raise HalfDone(str(why)) from why
            if isinstance(why, Waits) and not self.admitted and not isinstance(event, str):
                self.room.add(message, event, sent_with, why)
                self.outcome.waiting[key_of(event)] = printable(f"{message.place}: {why}")
                return
            self.outcome.rejected += 1
            self.outcome.rejections.append(rejections.reject(self.batch, message, str(why), sent_with.options))

    def _utility(self, name: str) -> _AtUtility:
        utility = self.batch.utility(name)
        prefixes = utility.book.esi_prefixes or self.batch.tariffs.books.get(name, utility.book).esi_prefixes
        # A CloudEvent from a second source is new, although its id has been seen.
        firsts = ((event, self.taken.first_of(event)) for event in self.events)
        new = [event for event, first in firsts if first is None or b"specversion" in first.raw]
        reads = Reads(utility, Premises(self.biller, utility, new), self.taken, self.outcome.remarks)
        self.utilities[name] = _AtUtility(utility, self.today(utility.book.zone), prefixes, reads)
        return self.utilities[name]

    def _first_of(self, event: Incoming) -> Taken | None:
        """The event, accepted or waiting, whose id this one uses."""
        if self.room.seated and (seated := self.room.seated.get(key_of(event))):
            return Taken(0, seated[1], seated[0].message.raw, seated[0].sent_with, ())
        return self.taken.first_of(event)

    def _repeat(self, message: Message, event: Incoming, sent_with: SentWith, first: Taken) -> None:
        if first.raw != message.raw:
            sources = source_of(first.raw), source_of(message.raw)
            if None not in sources and sources[0] != sources[1] and not sent_with.by_source:
                self.taken.look_up([(event := with_source_in_id(event, message.raw)).id])
                self.take(message, event, sent_with._replace(by_source=True))
                return
            if another := told_apart(first.event, event):
                self.taken.look_up([another.id])
                self.take(Message(encode(another), message.origin, message.position), another, sent_with)
                return
            if _content(first.event) != _content(event):
                raise _id_is_taken(event)
        self.outcome.duplicates += 1
        if isinstance(event, MeterRead) and first.sent_with.options != sent_with.options:
            governed = self.batch.utility(event.utility).rater.governed
            was, now = (governed(each.options, event.period_end) for each in (first.sent_with, sent_with))
            if was != now:
                self.outcome.remarks.other_choices[differences(was, now)] += 1

    def _free(self, event: Incoming) -> None:
        for each, waited in self.room.freed_by(event):
            self.freed.append((each.message, waited, each.sent_with))
            self.outcome.waiting.pop(key_of(waited), None)
            self.outcome.freed.add(key_of(waited))

    def _read(self, at: _AtUtility, read: MeterRead, raw: bytes, sent_with: SentWith) -> None:
        utility, today, esi_prefixes, reads = at
        outcome, asks_for = self.outcome, read.asks_for
        _not_after(today, asks_for, read.type)
        if (utility.name, read.rep) not in self.batch.accounts:
            self._check_reps(utility, [read.rep])
        if read.x12_purpose and (ruling := x12_order.weigh(reads.premises, read)).is_only_kept:
            self.batch.accept(utility, read, raw, sent_with)
            self._follow(ruling, read, sent_with)
            outcome.accepted["meter_read"] += 1
            return
        if (stored := reads.add(read, raw, sent_with, self.admitted)) is None:
            outcome.duplicates += 1
            return
        outcome.accepted["meter_read"] += 1
        if stored.review:
            outcome.suspect[stored.review] += 1
            if len(outcome.suspects) < LISTED:
                state = "is held" if stored.review == "late" else f"is suspect, and is {stored.review}"
                outcome.suspects.append(f"read {read.id} of premise {read.premise} {state}: {stored.why_in_review}")
        # A correction that names no day is expected to be billed on the first open one.
        if asks_for < utility.first_open_day and stored.is_billed and (read.billed_on or len(stored.charges) == 1):
            outcome.remarks.billed_later[utility.name, utility.first_open_day] += 1
            outcome.remarks.earliest_asked = min(outcome.remarks.earliest_asked, asks_for)
        if not read.premise.startswith(esi_prefixes) and (
            book := book_of_premise(self.batch.tariffs.books, read.premise)
        ):
            outcome.remarks.elsewhere[read.utility, book.utility].append(read.premise)

    def _follow(self, ruling: x12_order.Ruling, event: MeterRead | ReadCancelled, sent_with: SentWith) -> None:
        x12_order.remember(self.batch, event)
        if ruling.warning:
            self.outcome.remarks.warnings.append(ruling.warning)
        for number, each in enumerate(() if self.admitted else ruling.follow_ups, 1):  # a journal has them already
            self.freed.append((Message(encode(each), f"what follows from {event.id}, event", number), each, sent_with))

    def _other(self, at: _AtUtility, event: OtherEvent, raw: bytes, sent_with: SentWith) -> Sequence[str]:
        """Returns the REPs in whose accounts it now is."""
        utility, today, _, reads = at
        if isinstance(event, Undoable):
            self._change_rates(at, event, raw, sent_with)
        elif isinstance(event, ReadCancelled):
            _not_after(today, event.issued_on, event.type)
            if (ruling := x12_order.weigh(reads.premises, event)).is_only_kept:
                self.batch.accept(utility, event, raw, sent_with)
            else:
                reads.cancel(event, raw, sent_with)
            self._follow(ruling, event, sent_with)
        elif isinstance(event, ReadReleased):
            _not_after(today, event.issued_on, event.type)
            reads.release(event, raw, sent_with)
        elif isinstance(event, ServiceCharge):
            _not_after(today, event.date, event.type)
            self._check_reps(utility, [event.rep])
            pos = self.batch.accept(utility, event, raw, sent_with)
            self.account_events.compare_fee(event)
            services.add(reads.premises, utility, event, pos, self.taken.has_charged(event.id))
        elif isinstance(event, DayClosed | PeriodClosed):
            self._close(at, event, raw, sent_with)
        else:
            return self._fact(at, event, raw, sent_with)
        return reps_of(event)

    def _change_rates(self, at: _AtUtility, event: TariffEvent, raw: bytes, sent_with: SentWith) -> None:
        if not self.admitted:
            sent_with = sent_with._replace(arrived_on=at.today)
        before = at.utility.rater
        made = editions.change_rates(self.batch, at.utility, event, raw, sent_with)
        self.outcome.remarks.warnings += made.warnings
        if made.schedule.policy is not before.schedule.policy:
            at.reads.follow_policy(before, event.id, made.issued_on, getattr(event, "past_limit", None))

    def _close(self, at: _AtUtility, event: DayClosed | PeriodClosed, raw: bytes, sent_with: SentWith) -> None:
        _not_after(at.today, event.date, event.type)
        held = {} if self.admitted else closing.holds(self.batch.db, event.utility)
        if "loss" in held:
            raise Refused(f"no day is closed while {held['loss']}")
        if "replay" in held:
            raise Waits(
                replays_key(event.utility), f"{held['replay']}. The close waits for it, and then applies by itself"
            )
        self.batch.accept(at.utility, event, raw, sent_with)
        closing.close_through(self.batch, at.utility, event.date)
        if isinstance(event, PeriodClosed):
            self.outcome.remarks.warnings += closing.lock_through(self.batch, at.utility, event.date)

    def _check_reps(self, utility: Utility, reps: Sequence[str]) -> None:
        for rep in () if self.admitted else reps:
            check_rep(self.batch, utility.name, rep)

    def _fact(self, at: _AtUtility, fact: Fact, raw: bytes, sent_with: SentWith) -> Sequence[str]:
        _not_after(at.today, date_of(fact), fact.type)
        if isinstance(fact, Payment) and fact.advice_received_on:
            _not_after(at.today, fact.advice_received_on, "payment's advice")
        reps = reps_of(fact)
        self._check_reps(at.utility, [] if isinstance(fact, RepRegistered) else reps)
        subject: Taken | None = None
        if isinstance(fact, Voided):
            subject = self._subject_of(fact)
            if isinstance(subject.event, Undoable):
                if fact.rep and sent_with.by == KAFKA:  # whoever may send account events must not thereby change rates
                    raise Refused(
                        f"{subject.event.id} is a {subject.event.type}. Leave out rep, and send its void to the rate "
                        "changes"
                    )
                if self.taken.find(fact.utility, None, fact.id):
                    raise _id_is_taken(fact)
                self._change_rates(at, fact, raw, sent_with)
                return ()
            reps = _voided_reps(fact, subject.event)
            if any(self.taken.find(fact.utility, rep, fact.id) for rep in reps):
                raise _id_is_taken(fact)
        elif (name := event_named_by(fact)) and not (self.admitted or self.taken.find(fact.utility, fact.rep, name)):
            raise _not_yet(fact, name)
        self.account_events.add(at.utility, fact, raw, sent_with, reps)
        if isinstance(fact, Voided) and subject and isinstance(subject.event, ServiceCharge):
            self._follow_void(at, fact, subject.event, subject.pos)
        if fact.type in TERMS_FACTS:
            self.biller.forget_terms()
        return reps

    def _subject_of(self, void: Voided) -> Taken:
        """What it takes back or brings back. A void of a void bears on whatever that one does."""
        named = self.taken.find(void.utility, void.rep, void.event) or self.taken.find(void.utility, None, void.event)
        if named is None and void.rep is None:
            named = next(
                (each for each in self.taken.by_id.get(void.event, ()) if each.event.utility == void.utility), None
            )
        if named is None:
            raise _not_yet(void, void.event)
        if not isinstance(named.event, Voided):
            return named
        return self._subject_of(named.event if named.reps else amended(named.event, rep=None))

    def _follow_void(self, at: _AtUtility, void: Voided, fee: ServiceCharge, fee_pos: int) -> None:
        account = self.batch.account(fee.utility, fee.rep).account
        voids = account_facts.facts_of_type(self.batch.db, ["voided"], account)[account]
        stands = fee in standing([fee, *voids])
        services.follow_void(at.reads.premises, at.utility, fee, fee_pos, void, stands)


def _not_yet(fact: Fact, name: str) -> Waits:
    return Waits(name, f"no event {name!r} of {key_of(fact).whose} has come yet. It waits for that one")


def _id_is_taken(event: Incoming) -> Refused:
    return Refused(f"the id {event.id!r} {rejections.ID_IS_TAKEN}. Give this one its own")


def _voided_reps(void: Voided, event: Incoming) -> list[str]:
    if isinstance(event, MeterRead | ReadCancelled | ReadReleased | DayClosed | PeriodClosed | Undoable):
        mend = "Cancel or replace a read. `riderflow rebuild` makes a store without any event"
        raise Refused(
            f"{void.event} is a {event.type}, and only an account event or a rate change can be voided. {mend}"
        )
    if void.rep is None:
        raise Refused(f"rep is missing: {void.event} is an event of an account")
    if (event.utility, event.rep) != (void.utility, void.rep):
        raise Refused(f"{void.event} is not an event of {void.rep} at {void.utility}")
    return reps_of(event)


def _content(event: Incoming) -> Incoming:
    """Two downloads of one period may know its premise by different former names."""
    if isinstance(event, Payment):
        return amended(event, remitted=())
    if isinstance(event, MeterRead | ReadCancelled):
        event = x12_order.as_first_imported(event)
    return amended(event, formerly=None) if isinstance(event, MeterRead) else event


def _not_after(today: date, day: date, kind: str) -> None:
    if day > today:
        raise Refused(f"this {kind} is dated {day}, in the future: it is {today} at the utility")
