"""Reads coming in: overlaps, replacements, cancellations, and what they change in the premise's later months."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta

from riderflow.dates import add_months
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import replay
from riderflow.engine.write.admission import Waits, premise_key
from riderflow.engine.write.billing import Biller, load
from riderflow.errors import Refused
from riderflow.events.billing import MeterRead, ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming, decode
from riderflow.rating.demand import NO_PAST, past_of
from riderflow.rating.rater import usage_of
from riderflow.rating.suspect import days_looked_back, why_suspect
from riderflow.store import journal, reads, replays
from riderflow.store.journal import SentWith
from riderflow.store.reads import StoredRead

_IDENTITY = {"id", "revised_at", "meta", "entered_by", "premise", "formerly"}


class Premises:
    """The reads of the premises that a batch names, fetched together. `known` has the ids that have been accepted."""

    def __init__(self, biller: Biller, events: Sequence[Incoming], known: Mapping[str, object]) -> None:
        self.biller, self.batch, self._events, self._known = biller, biller.batch, events, known
        self._reads: dict[str, dict[str, list[StoredRead]]] = {}
        self.warnings: list[str] = []

    def histories(self, utility: Utility) -> dict[str, list[StoredRead]]:
        """By premise, oldest first."""
        return self._reads.get(utility.name) or self._fetch(utility)

    def add(self, utility: Utility, read: MeterRead, raw: bytes, sent_with: SentWith) -> StoredRead | None:
        """Bills or holds a read. None if it only restates the one that it supersedes."""
        batch, book, options = self.batch, utility.rater.book, sent_with.options
        history = own = self.histories(utility).setdefault(read.premise, [])
        if read.formerly is not None:
            history = [*own, *self._under_former_names(utility, read)]
        old = self._replaced(read, history) if read.replaces or read.supersedes else None
        if old and old.event and not read.replaces and _restates(read, old.event):
            batch.accept(utility, read, raw, sent_with)  # else, sent again, it would undo a later revision
            return None
        others = self._beside(read, history, old) if history else ()
        usage = usage_of(read)
        if book.limits and (
            suspect := why_suspect(read, [o.usage for o in others if not o.review] if others else (), book.limits)
        ):
            usage = usage._replace(suspect=suspect)
        past = past_of(read, others, book) if others or read.recovery_class else NO_PAST
        priced = utility.rater.rate(read, past, options)

        pos = batch.accept(utility, read, raw, sent_with)
        stored = StoredRead(
            pos, batch.account(utility.name, read.rep), usage, read.recovery_class, past, [], read, options, []
        )
        if usage.suspect:
            stored.review = "held" if options.hold_suspect else "billed"
        day, held = max(read.billed_on or read.period_end, utility.first_open_day), stored.review == "held"
        if old:
            day = _not_before_its_charges(old, day)
            self.biller.correct(utility, old, stored, None if held else priced, day, read.id, read.past_limit)
            self._end(old, pos)
        elif not held:
            self.biller.bill(stored, priced, day)
        batch.pending.reads.append(stored)
        history.append(stored)
        if history is not own:
            own.append(stored)
        if others:
            since = min(read.period_end, old.period_end) if old else read.period_end
            self._carry_on(utility, history, since, day, read.id, read.past_limit, stored)
        return stored

    def _under_former_names(self, utility: Utility, read: MeterRead) -> list[StoredRead]:
        """The premise's reads from imports that named it otherwise. No such read says `formerly` itself."""
        db, known = self.batch.db, self._reads[utility.name]
        db.check_writable()  # another writer's reads are checked against only this one's own name
        found = [old for name in read.formerly or () if name != read.premise for old in known.get(name, ())]
        standing = [old.period_end for old in (*found, *known[read.premise]) if old.ended_by is None]
        if read.kwh and read.period_end not in standing:
            found += self._twin(utility, read)
        load(db, found)
        return [old for old in found if old.event and old.event.formerly is None]

    def _twin(self, utility: Utility, read: MeterRead) -> list[StoredRead]:
        """An imported read that is this one in all but its premise's name, which the download has since changed."""
        known, ref = self._reads[utility.name], self.batch.accounts.get((utility.name, read.rep))
        alike = [old for old in self.batch.pending.reads if old.kwh == read.kwh and old.account == ref]
        for old in reads.with_kwh(self.batch.db, ref.account, read.period_end, read.kwh) if ref else ():
            alike.append(next((own for own in known.get(old.usage.premise, ()) if own.pos == old.pos), old))
        load(self.batch.db, alike)
        for old in sorted(alike, key=lambda old: old.pos):
            name, event = old.usage.premise, old.event
            renamed = old.usage.read.startswith(f"{name[:150]}_") and (
                not name.isdigit() or read.premise.startswith(name)
            )
            if renamed and old.ended_by is None and event and event.formerly is None and _restates(read, event):
                self.warnings.append(
                    f"read {read.id} is not billed: read {event.id} has the same period, kWh and peak, and is taken "
                    f"as this premise's under an earlier name. If it is not, import again with --premise"
                )
                return [old]
        return []

    def cancel(self, utility: Utility, event: ReadCancelled, raw: bytes, sent_with: SentWith) -> None:
        history, old = self._standing(utility, event)
        day, pos = (
            _not_before_its_charges(old, max(event.issued_on, utility.first_open_day)),
            self.batch.accept(utility, event, raw, sent_with),
        )
        self.biller.correct(utility, old, None, None, day, event.id, None)
        self._end(old, pos)
        self._carry_on(utility, history, old.period_end, day, event.id, event.past_limit)

    def release(self, utility: Utility, event: ReadReleased, raw: bytes, sent_with: SentWith) -> None:
        history, read = self._standing(utility, event)
        if read.review is None:
            raise Refused(f"read {event.read} is not suspect, or was already released")
        self.batch.accept(utility, event, raw, sent_with)
        held, read.review = read.review == "held", None
        if held and read.event:
            day = max(event.issued_on, read.event.billed_on or read.period_end, utility.first_open_day)
            day, read.past = (
                _not_before_its_charges(read, day),
                past_of(read, [r for r in history if r.is_billed], utility.book),
            )
            priced = utility.rater.rate(read.event, read.past, read.options, strict=False)
            self.biller.correct(utility, None, read, priced, day, event.id, read.event.past_limit)
            self._carry_on(utility, history, read.period_end, day, event.id, read.event.past_limit)
        self.biller.save(read)

    def _standing(self, utility: Utility, event: ReadCancelled | ReadReleased) -> tuple[list[StoredRead], StoredRead]:
        history = self.histories(utility).setdefault(event.premise, [])
        read = self._named(event.read, event.premise, history)
        if read.ended_by is not None:
            raise Refused(f"read {event.read} was already {self._fate(read)}")
        return history, read

    def _beside(self, read: MeterRead, history: list[StoredRead], old: StoredRead | None) -> list[StoredRead]:
        """The premise's other reads that are billed. None that stands may overlap this one."""
        others = [other for other in history if other.ended_by is None and other is not old]
        for other in others:
            name, _, _, start, end = other.usage[:5]
            if start < read.period_end and read.period_start < end:
                overlap = f"its period overlaps read {name} ({start} to {end}) of premise {read.premise}"
                if read.replaces:  # the read date may be moving, and the other replacement be on its way
                    raise Waits(premise_key(read), f"{overlap}. It waits for that read to be replaced or canceled")
                raise Refused(f'{overlap}. To correct that read, set replaces to "{name}"')
        return [other for other in others if other.review != "held"]

    def _end(self, old: StoredRead, pos: int) -> None:
        old.ended_by, old.review = pos, None
        self.biller.save(old)

    def _carry_on(
        self,
        utility: Utility,
        history: list[StoredRead],
        since: date,
        day: date,
        cause: str,
        past_limit: str | None,
        new: StoredRead | None = None,
    ) -> None:
        """Re-rates the later reads whose ratchet, load factor or recovery class has moved."""
        if not (later := [r for r in history if r.usage.period_end > since and r is not new and r.is_billed]):
            return
        billed = [read for read in history if read.is_billed]
        for read in sorted(later, key=lambda read: read.period_end):
            if (past := past_of(read, billed, utility.book)) != read.past:
                read.past = past
                load(self.batch.db, [read])
                issued_on, reason = replay.awaiting(replays.unfinished(self.batch.db), read, day, past_limit)
                self.biller.rerate(utility, read, issued_on, cause, reason)
                self.biller.save(read)

    def _replaced(self, read: MeterRead, history: list[StoredRead]) -> StoredRead | None:
        if read.replaces:
            old = self._named(read.replaces, read.premise, history)
            # A canceled read may still get its rebill, but a read is replaced only once.
            if old.ended_by is not None and (fate := self._fate(old)).startswith("replaced"):
                raise Refused(f"read {read.replaces} was already {fate}. Replace that one")
            return old
        period = read.period_start, read.period_end
        for old in history:
            if old.ended_by is None and (old.period_start, old.period_end) == period:
                load(self.batch.db, [old])
                if read.revised_at and old.event and old.event.revised_at and read.revised_at < old.event.revised_at:
                    raise Refused(f"read {old.usage.read} is a later revision ({old.event.revised_at}) of this period")
                return old
        return None

    def _named(self, name: str, premise: str, history: Sequence[StoredRead]) -> StoredRead:
        for read in history:
            if read.usage.read == name:
                load(self.batch.db, [read])
                return read
        if name not in self._known:
            raise Waits(name, f"premise {premise} has no read {name!r} yet. It waits for that read")
        raise Refused(f"premise {premise} has no read {name!r}: that id is another event's. Mend the id or the premise")

    def _fate(self, read: StoredRead) -> str:
        pending, pos = self.batch.pending, read.ended_by or 0
        entry = (
            pending.journal[pos - pending.journal_after - 1]
            if pos > pending.journal_after
            else journal.at(self.batch.db, [pos])[pos]
        )
        return f"{'replaced' if entry.type == 'meter_read' else 'canceled'} by {decode(entry.body).id}"

    def _fetch(self, utility: Utility) -> dict[str, list[StoredRead]]:
        book, names, since, all_new = utility.book, set[str](), date.max, True
        for fields in map(vars, self._events):
            if "premise" in fields and fields["utility"] == book.utility:
                names.add(fields["premise"])
                if "replaces" not in fields or fields["replaces"]:
                    all_new = False
                    continue
                since = start if (start := fields["period_start"]) < since else since
                if fields["formerly"]:
                    names.update(fields["formerly"])
        ending_after, demand_since = None, date.max
        if all_new:  # of long-past reads, only those with a demand or a stated class can matter
            ending_after = since - timedelta(days_looked_back(book.limits) if book.limits else 0)
            if book.ratchet:
                demand_since = min(
                    add_months(since, -book.ratchet.months - 1), date(since.year - bool(book.bands), 1, 1)
                )
        found = self._reads[utility.name] = {}
        for read in reads.of_premises(self.batch.db, names, ending_after, demand_since):
            if read.account.utility == utility.name:
                found.setdefault(read.usage.premise, []).append(read)
        return found


def _restates(read: MeterRead, old: MeterRead) -> bool:
    return old.model_dump(exclude=_IDENTITY) == read.model_dump(exclude=_IDENTITY)


def _not_before_its_charges(read: StoredRead, day: date) -> date:
    return max(day, read.chain[-1].charge.billed_on) if read.chain else day
