"""Reads coming in: overlaps, replacements, cancellations, and what they change in the premise's later months."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import date

import sqlalchemy as sa

from riderflow.dates import add_months, iso
from riderflow.engine import replay
from riderflow.engine.charges import Biller, Stored, load, reads_of
from riderflow.engine.tariffs import Utility
from riderflow.errors import Refused
from riderflow.events.billing import MeterRead, ReadCancelled
from riderflow.events.codec import Incoming
from riderflow.rating.demand import NO_PAST, past_of
from riderflow.store import tables as t

_IDENTITY = {"id", "revised_at", "meta", "entered_by"}


class Premises:
    """The reads of the premises that a batch names, fetched together."""

    def __init__(self, biller: Biller, events: Sequence[Incoming]) -> None:
        self.biller, self.batch = biller, biller.batch
        self._events = events
        self._reads: dict[str, dict[str, list[Stored]]] = {}
        self._by_id: dict[str, Stored] = {}

    def add(self, utility: Utility, read: MeterRead, raw: bytes, carry_forward: bool) -> bool:
        """Bills a read. False if it only restates the one that it supersedes."""
        premise, start, end, stated = read.premise, read.period_start, read.period_end, read.recovery_class
        history = self._of(utility)[premise]
        old = self._replaced(utility, read, history) if read.replaces or read.supersedes else None
        if old and not read.replaces and old.read.model_dump(exclude=_IDENTITY) == read.model_dump(exclude=_IDENTITY):
            self.batch.accept(utility, read, raw, carry_forward)  # else, sent again, it would undo a later revision
            return False
        others = [other for other in history if other.ended_by is None and other is not old] if history else []
        for other in others:
            if other.period_start < end and start < other.period_end:
                load(self.batch.db, [other])
                raise Refused(
                    f"its period overlaps read {other.read.id} ({other.period_start} to {other.period_end}) "
                    f'of premise {premise}. To correct that read, set replaces to "{other.read.id}"'
                )
        past = past_of(read, others, utility.book) if others or stated else NO_PAST
        rated = utility.rater.rate(read, past, carry_forward)

        batch = self.batch
        pos = batch.accept(utility, read, raw, carry_forward)
        account = batch.feed(utility.name, read.rep).account
        day = max(read.billed_on or end, utility.first_open_day)
        if old:
            day = max(day, old.billed_on)
            self._end(old, pos, day, read.id)
        rate_class, ncp_kw, hashed = read.rate_class, read.ncp_kw, t.premise_hash(premise)
        stored = Stored(
            pos, utility.name, premise, hashed, account, rate_class, start, end, ncp_kw, stated, None, *past
        )
        stored.event, stored.carry_forward = read, carry_forward
        self.biller.charge(stored, "rebill" if old else "original", day, rated, read.id if old else None)
        demand = None if ncp_kw is None else f"{ncp_kw:f}"
        row = pos, utility.name, premise, hashed, account, rate_class, iso(start), iso(end), demand, stated
        batch.pending.reads.append(row + stored.state())
        history.append(stored)
        self._by_id[read.id] = stored
        if others:
            self._carry_on(utility, history, min(end, old.period_end) if old else end, day, read.id, stored)
        return True

    def cancel(self, utility: Utility, event: ReadCancelled, raw: bytes) -> None:
        history = self._of(utility)[event.premise]
        old = self._named(event.read, event.premise, history)
        if old.ended_by is not None:
            raise Refused(f"read {event.read} was already {self._fate(old)}")
        day = max(event.issued_on, utility.first_open_day, old.billed_on)
        self._end(old, self.batch.accept(utility, event, raw), day, event.id)
        self._carry_on(utility, history, old.period_end, day, event.id)

    def _end(self, old: Stored, pos: int, day: date, cause: str) -> None:
        if old.ended_by is None:
            self.biller.cancel(old, day, cause)
        old.ended_by = pos
        self.biller.save(old)

    def _carry_on(
        self, utility: Utility, history: list[Stored], since: date, day: date, cause: str, new: Stored | None = None
    ) -> None:
        """Re-rates the later reads whose ratchet or recovery class has moved."""
        live = [read for read in history if read.ended_by is None]
        later = [read for read in live if read.period_end > since and read is not new]
        for read in sorted(later, key=lambda read: read.period_end):
            if (past := past_of(read, live, utility.book)) != read.past:
                read.past_class, read.past_peak_kw = past
                load(self.batch.db, [read])
                issued_on = replay.latest_issue(replay.unfinished(self.batch.db), read, day)
                self.biller.rerate(utility, read, issued_on, cause)
                self.biller.save(read)

    def _replaced(self, utility: Utility, read: MeterRead, history: list[Stored]) -> Stored | None:
        if read.replaces:
            old = self._named(read.replaces, read.premise, history)
            # A cancelled read may still get its rebill, but a read is replaced only once.
            if old.ended_by is not None and (fate := self._fate(old)).startswith("replaced"):
                raise Refused(f"read {read.replaces} was already {fate}. Replace that one")
            return old
        period = read.period_start, read.period_end
        for old in history:
            if old.ended_by is None and (old.period_start, old.period_end) == period:
                load(self.batch.db, [old])
                if read.revised_at and old.read.revised_at and read.revised_at < old.read.revised_at:
                    raise Refused(f"read {old.read.id} is a later revision ({old.read.revised_at}) of this period")
                return old
        return None

    def _named(self, name: str, premise: str, history: Collection[Stored]) -> Stored:
        if name in self._by_id:
            pos: int | None = self._by_id[name].pos
        else:
            pos = self.batch.db.scalar(sa.select(t.journal.c.pos).where(t.journal.c.id == name))
        for read in history:
            if read.pos == pos:
                load(self.batch.db, [read])
                return read
        raise Refused(f"premise {premise} has no read {name!r}. Send that read first, or mend the id")

    def _fate(self, read: Stored) -> str:
        self.batch.flush()
        query = sa.select(t.journal.c.type, t.journal.c.id).where(t.journal.c.pos == read.ended_by)
        kind, name = self.batch.db.execute(query).one()
        return f"{'replaced' if kind == 'meter_read' else 'cancelled'} by {name}"

    def _of(self, utility: Utility) -> dict[str, list[Stored]]:
        if (found := self._reads.get(utility.name)) is not None:
            return found
        db, c = self.batch.db, t.reads.c
        premises, starts, corrects = set(), set(), False
        for event in self._events:
            if type(event) is MeterRead and not event.replaces:
                premises.add(event.premise)
                starts.add(event.period_start)
            elif isinstance(event, MeterRead | ReadCancelled):
                premises.add(event.premise)
                corrects = True
        matters: sa.ColumnElement[bool] = sa.true()
        if not corrects:
            # Of earlier reads, only those with a demand or a stated class can matter.
            since, ratchet = min(starts), utility.book.ratchet
            in_ratchet = c.period_end >= add_months(since, -ratchet.months - 1) if ratchet else sa.false()
            matters = (c.period_end > since) | c.recovery_class.is_not(None) | (c.ncp_kw.is_not(None) & in_ratchet)
        found = self._reads[utility.name] = defaultdict(list)
        for read in reads_of(db, premises, matters):
            if read.utility == utility.name:
                found[read.premise].append(read)
        return found
