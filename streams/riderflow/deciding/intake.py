"""Deciding a batch of events: each is a duplicate, or is rejected, or waits, or takes effect."""

from collections import deque
from collections.abc import Sequence
from datetime import date

from riderflow.bank.advices import as_separate_payment
from riderflow.deciding import account_events, fees, reads, x12_order
from riderflow.deciding.arrivals import KAFKA, Arrival, SentWith
from riderflow.deciding.charges import Biller
from riderflow.deciding.decision import Accepted, Decision, Known, Rejected, Waiting
from riderflow.deciding.outcome import differences
from riderflow.deciding.premises import Premises
from riderflow.deciding.reads import Draft
from riderflow.deciding.records import Order, Read
from riderflow.deciding.taken_ids import TakenIds
from riderflow.deciding.waiting import WaitingRoom, Waits, event_named_by, replays_key
from riderflow.errors import Refused, printable, unknown
from riderflow.events.billing import DayClosed, PeriodClosed, ReadCancelled, ReadReleased, ServiceCharge
from riderflow.events.codec import Incoming, Message, amended, encode, source_of, with_source_in_id
from riderflow.events.facts import Fact, Payment, RepRegistered, Voided, date_of
from riderflow.events.ids import Key, key_of, reps_of
from riderflow.events.reads import MeterRead
from riderflow.rating.rater import Rater
from riderflow.tariff.book import book_of_premise
from riderflow.tariff.revision import revise
from riderflow.tariff.schedule import TariffEvent, Undoable

ID_IS_TAKEN = "is taken by an event with other content"
Close = DayClosed | PeriodClosed


class HalfDone(Exception):
    """An event was refused after it had changed the decision, which must then be made again without it."""


def stands_alone(event: Incoming | str) -> bool:
    """Whether it changes how the events after it are decided, and so is a batch of its own."""
    return type(event) is not MeterRead and (
        isinstance(event, Undoable | Close) or (isinstance(event, Voided) and event.rep is None)
    )


def decide(batch: Sequence[Arrival], known: Known, admitted: bool = False) -> Decision:
    """It stops after an event that changes the rates.

    `admitted` says that the events are a journal's. That holds only those that took effect, in the order that they did.
    """
    intake = _Intake(known, admitted)
    decision = intake.decision
    for arrival in batch:
        intake.take(arrival)
        while intake.following:
            intake.take(intake.following.popleft())
        decision.taken += 1
        if decision.revision:
            break
    for name, draft in intake.drafts.items():
        decision.reads += draft.premises.changes.values()
        decision.premises[name] = draft.premises.values
    decision.assumed_free = intake.taken.assumed_free
    return decision


def set_aside(decision: Decision, arrival: Arrival, why: Refused) -> Waiting | None:
    """Has it wait, and returns it so; or rejects it."""
    message, event, sent_with = arrival.message, arrival.event, arrival.sent_with
    if isinstance(why, Waits) and not isinstance(event, str):
        decision.steps.append(waiting := Waiting(message, event, sent_with, why.key, str(why)))
        decision.outcome.waiting[key_of(event)] = printable(f"{message.place}: {why}")
        return waiting
    decision.steps.append(rejected := Rejected(message, str(why), sent_with.options))
    decision.outcome.rejected += 1
    decision.outcome.rejections.append(rejected.described())
    return None


class _Intake:
    def __init__(self, known: Known, admitted: bool) -> None:
        self.known, self.admitted, self.decision = known, admitted, Decision()
        self.outcome, self.taken, self.room = self.decision.outcome, TakenIds(known), WaitingRoom(known.waiting)
        self.accounts, self.following = set(known.accounts), deque[Arrival]()
        self.drafts = {
            name: Draft(Biller(at.utility, at.terms_facts), Premises(at), self.taken, self.outcome.remarks)
            for name, at in known.utilities.items()
        }
        self.fees: dict[Key, Read] = {key: fee for at in known.utilities.values() for key, fee in at.fees.items()}

    def take(self, arrival: Arrival) -> None:
        event = arrival.event
        try:
            if isinstance(event, str):
                raise Refused(event)
            if first := self._first_of(event):
                self._repeat(arrival, event, first)
                return
            if (draft := self.drafts.get(event.utility)) is None:
                raise unknown("utility", event.utility, {*self.known.books, *self.known.utility_names})
            # On Kafka, senders have no order across topics to keep, and a backlog must not pile up in the store.
            if self.known.utilities[event.utility].has_waiting_close and arrival.sent_with.by != KAFKA:
                raise Waits(
                    replays_key(event.utility), "a close that came before it waits for a replay. It follows that close"
                )
            if isinstance(event, MeterRead):
                accepted = self._read(draft, event, arrival.message.raw, arrival.sent_with)
            else:
                accepted = self._other(draft, event, arrival.message.raw, arrival.sent_with)
                self.outcome.accepted[event.type] += 1
        except Refused as why:
            if any(draft.premises.is_half_done for draft in self.drafts.values()):
                raise HalfDone(str(why)) from why
            if waiting := set_aside(self.decision, arrival, Refused(str(why)) if self.admitted else why):
                self.room.seat(waiting)
            return
        self.decision.steps.append(accepted)
        self.taken.add(accepted)
        if self.room.seated and not (self.decision.revision or isinstance(event, Close)):  # commit frees what those do
            self._free(event)

    def _first_of(self, event: Incoming) -> Accepted | None:
        """The event, accepted or waiting, whose id this one uses."""
        if self.room.seated and (seated := self.room.seated.get(key_of(event))):
            return Accepted(seated.event, seated.message.raw, seated.sent_with)
        return self.taken.first_of(event)

    def _repeat(self, arrival: Arrival, event: Incoming, first: Accepted) -> None:
        message, sent_with = arrival.message, arrival.sent_with
        if first.raw != message.raw:
            sources = source_of(first.raw), source_of(message.raw)
            if None not in sources and sources[0] != sources[1] and not sent_with.by_source:
                self.take(Arrival(message, with_source_in_id(event, message.raw), sent_with._replace(by_source=True)))
                return
            if another := as_separate_payment(first.event, event):
                self.take(Arrival(Message(encode(another), message.origin, message.position), another, sent_with))
                return
            if _content(first.event) != _content(event):
                raise _id_is_taken(event)
        self.outcome.duplicates += 1
        if isinstance(event, MeterRead) and first.sent_with.options != sent_with.options:
            governed = self.known.utilities[event.utility].utility.rater.governed
            was, now = (governed(each.options, event.period_end) for each in (first.sent_with, sent_with))
            if was != now:
                self.outcome.remarks.other_choices[differences(was, now)] += 1

    def _free(self, event: Incoming) -> None:
        for each in self.room.free(event):
            self.decision.freed.append(each)
            self.following.append(each.arrival)
            self.outcome.free(key_of(each.event))

    def _not_ahead(self, event: Incoming, day: date, what: str = "") -> None:
        if day > (today := self.known.utilities[event.utility].today):
            raise Refused(f"this {what or event.type} is dated {day}, in the future: it is {today} at the utility")

    def _check_rep(self, utility: str, rep: str) -> None:
        if (utility, rep) not in self.accounts and not self.admitted:
            account_events.check_rep(self.accounts, rep)

    def _open(self, utility: str, rep: str) -> None:
        if (utility, rep) not in self.accounts:
            self.accounts.add((utility, rep))
            self.decision.accounts.append((utility, rep))

    def _read(self, draft: Draft, event: MeterRead, raw: bytes, sent_with: SentWith) -> Accepted:
        self._not_ahead(event, event.asks_for)
        self._check_rep(event.utility, event.rep)
        if event.x12_purpose and (ruling := x12_order.weigh(draft.premises, event)).is_only_kept:
            self.outcome.accepted["meter_read"] += 1
            return self._follow(draft, ruling, event, raw, sent_with)
        if (read := reads.add(draft, event, sent_with.options, self.admitted)) is None:
            self.outcome.duplicates += 1
            return Accepted(event, raw, sent_with)  # else, sent again, it would undo a later revision
        self._open(event.utility, event.rep)
        self.outcome.count_read(read, draft.biller.utility, sent_with.options)
        if not event.premise.startswith(draft.premises.book.esi_prefixes):
            self._check_whose(event)
        if read.options is not sent_with.options:
            sent_with = sent_with._replace(options=read.options)
        return Accepted(event, raw, sent_with, (), draft.premises.new_charges(), read.usage.key)

    def _check_whose(self, event: MeterRead) -> None:
        """A book that an earlier release recorded has no prefixes, so those on disk decide."""
        own = self.known.books.get(event.utility)
        if own and event.premise.startswith(own.esi_prefixes):
            return
        if book := book_of_premise(self.known.books, event.premise):
            self.outcome.remarks.elsewhere[event.utility, book.utility].append(event.premise)

    def _follow(
        self, draft: Draft, ruling: x12_order.Ruling, event: MeterRead | ReadCancelled, raw: bytes, sent_with: SentWith
    ) -> Accepted:
        """For a cancel, or for an 867's read that is only kept."""
        if is_kept := isinstance(event, MeterRead) or not event.read:
            draft.premises.by_period[event.premise].append(event)
        if ruling.warning:
            self.outcome.remarks.warnings.append(ruling.warning)
        for number, each in enumerate(() if self.admitted else ruling.follow_ups, 1):  # a journal has them already
            message = Message(encode(each), f"what follows from {event.id}, event", number)
            self.following.append(Arrival(message, each, sent_with))
        return Accepted(event, raw, sent_with, (), draft.premises.new_charges(), None, is_kept)

    def _other(self, draft: Draft, event: Incoming, raw: bytes, sent_with: SentWith) -> Accepted:
        if isinstance(event, Fact):
            return self._fact(draft, event, raw, sent_with)
        if isinstance(event, Undoable):
            return self._change_rates(draft, event, raw, sent_with)
        if isinstance(event, ReadCancelled):
            self._not_ahead(event, event.issued_on)
            if not (ruling := x12_order.weigh(draft.premises, event)).is_only_kept:
                reads.cancel(draft, event)
            return self._follow(draft, ruling, event, raw, sent_with)
        if isinstance(event, ReadReleased):
            self._not_ahead(event, event.issued_on)
            reads.release(draft, event)
        elif isinstance(event, ServiceCharge):
            self._not_ahead(event, event.date)
            self._check_rep(event.utility, event.rep)
            self._open(event.utility, event.rep)
            fee = self.fees[key_of(event)] = fees.first_billed(draft.biller, event, self.taken.has_charged(event.id))
            draft.premises.add(fee, 0, draft.premises.value(event.premise))
            return Accepted(event, raw, sent_with, [event.rep], draft.premises.new_charges(), fee.usage.key)
        elif isinstance(event, Close):
            self._not_ahead(event, event.date)
        return Accepted(event, raw, sent_with, (), draft.premises.new_charges())

    def _change_rates(self, draft: Draft, event: TariffEvent, raw: bytes, sent_with: SentWith) -> Accepted:
        if not self.admitted:
            sent_with = sent_with._replace(arrived_on=self.known.utilities[event.utility].today)
        before = draft.biller.utility
        made = revise(before.schedule, event, sent_with.arrived_on)
        if made.schedule.policy is not before.schedule.policy:
            biller = Biller(before._replace(rater=Rater(made.schedule)), draft.biller.terms_facts)
            order = Order(event.id, made.issued_on, getattr(event, "past_limit", None))
            reads.follow_policy(draft._replace(biller=biller), before.rater, order)
        self.decision.revision = made
        self.outcome.remarks.warnings += made.warnings
        return Accepted(event, raw, sent_with, (), draft.premises.new_charges())

    def _fact(self, draft: Draft, fact: Fact, raw: bytes, sent_with: SentWith) -> Accepted:
        self._not_ahead(fact, date_of(fact))
        if isinstance(fact, Payment) and fact.advice_received_on:
            self._not_ahead(fact, fact.advice_received_on, "payment's advice")
        reps, subject = reps_of(fact), None
        for rep in () if isinstance(fact, RepRegistered) else reps:
            self._check_rep(fact.utility, rep)
        if isinstance(fact, Voided):
            subject = account_events.subject_of(fact, self.taken).event
            if isinstance(subject, Undoable):
                return self._undo(draft, fact, subject, raw, sent_with)
            reps = account_events.voided_reps(fact, subject)
            if any(self.taken.find(fact.utility, rep, fact.id) for rep in reps):
                raise _id_is_taken(fact)
        elif (name := event_named_by(fact)) and not (self.admitted or self.taken.find(fact.utility, fact.rep, name)):
            raise account_events.not_yet(fact, name)
        for rep in reps:
            self._open(fact.utility, rep)
            draft.biller.note(rep, fact)
        if isinstance(fact, Voided) and isinstance(subject, ServiceCharge):
            fee = self.fees[key_of(subject)]
            self.fees[key_of(subject)] = draft.premises.save(fee, fees.after_void(draft.biller, fee, subject, fact))
        sent_with = sent_with if self.admitted else sent_with._replace(batched=True)
        return Accepted(fact, raw, sent_with, reps, draft.premises.new_charges())

    def _undo(self, draft: Draft, void: Voided, subject: Undoable, raw: bytes, sent_with: SentWith) -> Accepted:
        if void.rep and sent_with.by == KAFKA:  # whoever may send account events must not thereby change rates
            raise Refused(f"{subject.id} is a {subject.type}. Leave out rep, and send its void to the rate changes")
        if self.taken.find(void.utility, None, void.id):
            raise _id_is_taken(void)
        return self._change_rates(draft, void, raw, sent_with)


def _id_is_taken(event: Incoming) -> Refused:
    return Refused(f"the id {event.id!r} {ID_IS_TAKEN}. Give this one its own")


def _content(event: Incoming) -> Incoming:
    """Two downloads of one period may know its premise by different former names."""
    if isinstance(event, Payment):
        return amended(event, remitted=())
    if isinstance(event, MeterRead):
        event = amended(event, formerly=None)
    return x12_order.as_first_imported(event) if isinstance(event, MeterRead | ReadCancelled) else event
