"""Reads coming in at one utility: new ones, replacements, cancels and releases, and the later months that they move."""

from collections.abc import Sequence
from datetime import date

from msgspec.structs import replace

from riderflow.engine import histories
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import lateness, meant, replay
from riderflow.engine.write.admission import Waits
from riderflow.engine.write.former_names import restates, under_former_names
from riderflow.engine.write.outcome import Remarks
from riderflow.engine.write.premises import Premises, needs_history
from riderflow.engine.write.taken_ids import TakenIds
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled, ReadReleased
from riderflow.events.reads import MeterRead
from riderflow.rating import time_limit
from riderflow.rating.bill import bill
from riderflow.rating.charge import Priced
from riderflow.rating.rater import Rater
from riderflow.rating.time_limit import Waiver
from riderflow.store import reads, replays
from riderflow.store.journal import SentWith
from riderflow.store.reads import UNBILLED, StoredRead

History = Sequence[StoredRead]


class Reads:
    def __init__(self, utility: Utility, premises: Premises, taken: TakenIds, remarks: Remarks) -> None:
        self.utility, self.premises, self.taken, self.remarks = utility, premises, taken, remarks
        self.biller, self.batch, self.book = premises.biller, premises.batch, utility.book

    def add(self, read: MeterRead, raw: bytes, sent_with: SentWith, admitted: bool) -> StoredRead | None:
        """Bills or holds a read. None if it only restates the one that it supersedes.

        A replacement keeps the choices of the read that it replaces. One that is `admitted` was journaled with those.
        """
        utility, premise, old = self.utility, self.premises.value(read.premise), None
        history: list[StoredRead] = []
        if needs_history(read, premise):
            history = self.premises.history(read.premise)
            history += (
                under_former_names(self.premises, read, self.remarks.warnings) if read.formerly is not None else ()
            )
            old = self._replaced(read, history)
            if old and not read.replaces and (restates(read, old.event) or (read.history_only and not old.role)):
                self.batch.accept(utility, read, raw, sent_with)  # else, sent again, it would undo a later revision
                return None
            if old and not old.role and not admitted:
                self.remarks.keep_choices(utility.rater.governed(old.options, read.period_end), sent_with.options)
                sent_with = sent_with._replace(options=old.options)
            others = [other for other in history if other is not old]
            meant.check_no_overlap(read, others)
            premise, _ = histories.folded([o for o in others if o.usage.period_end < read.period_end], self.book)

        options = utility.rater.governed(sent_with.options, read.period_end)
        made, premise = bill(read, premise, utility.rater, options)
        if (
            options != sent_with.options
            and not old
            and sent_with.options.overruled_by(utility.schedule.policy.on(read.period_end))
        ):
            self.remarks.overruled[utility.name] += 1

        pos, account = self.batch.accept(utility, read, raw, sent_with), self.batch.account(utility.name, read.rep)
        previous = self.premises.last_pos(read.premise)
        usage = replace(made.usage, sender=utility.name) if self.taken.has_charged(read.id) else made.usage
        new = StoredRead(pos, account, read, sent_with.options, usage, made.past, previous, [])
        if made.priced is None:
            new.role = "history"
        elif made.trust != "trusted":
            new.review = "held" if made.trust == "held" else "billed"
        day = max(read.asks_for, utility.first_open_day)
        if old:
            day, new.charges = self.biller.not_before_its_charges(old, day), list(old.charges)
        elif history and (restored := self._restored(read, history, day)):
            day, new.charges = self.biller.not_before_its_charges(restored, day), list(restored.charges)
        if history:
            new.limit_from = lateness.inherited_limit(self.biller, self.book, new, history, day)
        self._tell(old, new, made.priced, day, read.id, read.past_limit, history)
        self.premises.add(new, premise)
        if history:
            since = min(read.period_end, old.usage.period_end) if old else read.period_end
            self._rerate_later([*history, new], since, day, read.id, read.past_limit)
        for warning in made.warnings:
            self.remarks.warn_of(read, warning)
        return new

    def _restored(self, read: MeterRead, history: History, day: date) -> StoredRead | None:
        """A canceled read whose period comes again under a new id, while the cancel can still be taken back."""
        period = read.period_start, read.period_end
        same = [old for old in history if (old.usage.period_start, old.usage.period_end) == period and old.charges]
        if not same:
            return None
        chain = self.biller.charges(same[-1])
        is_open = chain[-1].charge.billed_on >= self.utility.nets_from(day, read.id)
        return same[-1] if is_open and chain[0].charge.billed_on < day else None

    def _tell(
        self,
        old: StoredRead | None,
        new: StoredRead,
        priced: Priced | None,
        day: date,
        cause: str,
        past_limit: str | None,
        history: History,
    ) -> None:
        """Bills `new` in the place of any `old`, unless it is history, or is held as suspect or as too late."""
        if priced and new.review != "held" and not past_limit and self._is_too_late(new, day):
            new.review = "late"
        if priced and new.review in UNBILLED:
            priced = None
        if priced and (new.charges or new.limit_from):
            priced = lateness.billable(self.biller, self.book, new, priced, day, past_limit, history)
        if old or new.charges:
            self.biller.correct(old, new, priced, day, cause)
        elif priced:
            self.biller.bill(new, priced, day)
        if old:
            self._end(old, new.pos)

    def _is_too_late(self, read: StoredRead, day: date) -> bool:
        """For a period that has never been billed."""
        if day == read.usage.period_end or read.charges or read.limit_from:
            return False
        return day > time_limit.last_day_for_first_bill(self.book, read.usage.period_end)

    def cancel(self, event: ReadCancelled, raw: bytes, sent_with: SentWith) -> None:
        history = self.premises.history(event.premise)
        old = self._standing(event.read, event.premise, history) if event.read else meant.canceled_by(event, history)
        pos = self.batch.accept(self.utility, event, raw, sent_with)
        if old:
            day = self.biller.not_before_its_charges(old, max(event.issued_on, self.utility.first_open_day))
            self.biller.correct(old, None, None, day, event.id)
            self._end(old, pos)
            self._rerate_later(history, old.usage.period_end, day, event.id, event.past_limit)

    def release(self, event: ReadReleased, raw: bytes, sent_with: SentWith) -> None:
        history = self.premises.history(event.premise)
        read = self._standing(event.read, event.premise, history)
        if read.review is None:
            raise Refused(f"read {event.read} is not suspect, or was already released")
        day = max(event.issued_on, read.event.asks_for, self.utility.first_open_day)
        day, past_limit = self.biller.not_before_its_charges(read, day), event.past_limit or read.event.past_limit
        held = read.review in UNBILLED
        if (too_late := held and self._is_too_late(read, day)) and not (past_limit or event.forgo):
            raise Refused(f"read {event.read} is past the time limit. Give past_limit, a reason to bill it, or forgo")
        if event.forgo and not too_late:
            raise Refused(
                f"read {event.read} is not past the time limit, so nothing is to be forgone. Cancel it instead"
            )
        self.batch.accept(self.utility, event, raw, sent_with)
        read.review = None
        self.premises.save(read)
        if not held:
            self.premises.fold_again([event.premise])
            return
        if event.forgo:
            read.limit_from = read.usage.period_end  # so that no later correction bills it either
        self._bill_held(read, history, day, event.id, None if event.forgo else past_limit)
        self._rerate_later(history, read.usage.period_end, day, event.id, past_limit)

    def _bill_held(self, read: StoredRead, history: History, day: date, cause: str, past_limit: str | None) -> None:
        read.past = histories.folded(history, self.book)[1][read.pos]
        priced = self.utility.rater.rate_again(read.event, read.past, read.options)
        self._tell(None, read, priced, day, cause, past_limit, history)

    def follow_policy(self, before: Rater, cause: str, issued_on: date, past_limit: str | None) -> None:
        """Holds or bills the suspect reads that nobody has looked at yet, where the policy on them has changed."""
        for listed in reads.in_review(self.batch.db):
            was, now = (
                rater.governed(listed.options, listed.usage.period_end) for rater in (before, self.utility.rater)
            )
            if (
                listed.account.utility != self.utility.name
                or not listed.usage.suspect
                or was.hold_suspect == now.hold_suspect
            ):
                continue
            history = self.premises.history(listed.usage.premise)
            read = next(read for read in history if read.pos == listed.pos)
            day = self.biller.not_before_its_charges(
                read, max(issued_on, read.event.asks_for, self.utility.first_open_day)
            )
            if now.hold_suspect:
                read.review = "held"
                self.biller.correct(read, None, None, day, cause)
            else:
                read.review = "billed"
                self._bill_held(read, history, day, cause, past_limit)
            self.premises.save(read)
            self._rerate_later(history, read.usage.period_end, day, cause, past_limit)

    def _end(self, old: StoredRead, pos: int) -> None:
        old.ended_by, old.review = pos, None
        self.premises.save(old)

    def _rerate_later(self, history: History, since: date, day: date, cause: str, past_limit: str | None) -> None:
        """Folds the premise again, and rebills the later reads whose ratchet, load factor or class has moved."""
        later = [read for read in history if read.usage.period_end > since and read.is_billed]
        pasts = histories.folded(history, self.book)[1] if later else {}
        for read in sorted(later, key=lambda read: read.usage.period_end):
            if pasts[read.pos] != read.past:
                read.past = pasts[read.pos]
                issued_on, waiver = replay.awaiting(replays.unfinished(self.batch.db), read, day, Waiver(past_limit))
                self.biller.rerate(self.utility, read, issued_on, cause, waiver)
                self.premises.save(read)
        self.premises.fold_again({read.usage.premise for read in history})

    def _replaced(self, read: MeterRead, history: History) -> StoredRead | None:
        if read.replaces:
            old = self._named(read.replaces, read.premise, history)
            # A canceled read may still get its rebill, but a read is replaced only once.
            if old.ended_by is not None and (fate := self._fate(old)).startswith("replaced"):
                raise Refused(f"read {read.replaces} was already {fate}. Replace that one")
            return old
        return meant.superseded_by(read, history)

    def _standing(self, name: str, premise: str, history: History) -> StoredRead:
        read = self._named(name, premise, history)
        if read.ended_by is not None:
            raise Refused(f"read {name} was already {self._fate(read)}")
        return read

    def _named(self, name: str, premise: str, history: History) -> StoredRead:
        for read in history:
            if read.usage.read == name:
                return read
        if not self.taken.find(self.utility.name, None, name):
            raise Waits(name, f"premise {premise} has no read {name!r} yet. It waits for that read")
        raise Refused(f"premise {premise} has no read {name!r}: that id is another event's. Mend the id or the premise")

    def _fate(self, read: StoredRead) -> str:
        ending = self.batch.entry(read.ended_by or 0)
        return f"{'replaced' if ending.type == 'meter_read' else 'canceled'} by {ending.event().id}"
