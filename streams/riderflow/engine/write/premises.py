"""The premises that one batch names at one utility: each one's row and, where it is needed, its history."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, islice

from riderflow.engine import histories
from riderflow.engine.histories import PREMISES_AT_ONCE
from riderflow.engine.tariffs import Utility
from riderflow.engine.write.billing import Biller
from riderflow.events.codec import Incoming, premises_named_by
from riderflow.events.reads import MeterRead
from riderflow.rating.premise import NEW, Premise, rules_digest
from riderflow.store import premises, reads
from riderflow.store.premises import PremiseRow
from riderflow.store.reads import StoredRead


def needs_history(read: MeterRead, premise: Premise) -> bool:
    """Any read but the premise's next one: a correction, or one out of order."""
    return bool(read.replaces) or read.formerly is not None or read.period_start.toordinal() < premise.read_through


class Premises:
    def __init__(self, biller: Biller, utility: Utility, events: Sequence[Incoming]) -> None:
        self.biller, self.batch, self.book = biller, biller.batch, utility.book
        self._rules = rules_digest(self.book)
        self._events = [event for event in events if event.utility == utility.name]
        self._rows: dict[str, PremiseRow] = {}
        self._last_stored: dict[str, int] = {}  # each premise's last read, as this batch began
        self._histories: dict[str, list[StoredRead]] = {}  # only a few hundred at a time
        self._added: dict[int, StoredRead] = {}  # by position, as is the next
        self._changed: dict[int, StoredRead] = {}
        self._named = set(chain.from_iterable(map(premises_named_by, self._events)))
        self._fetch_rows(self._named)

    @cached_property
    def _to_fetch(self) -> dict[str, None]:
        """The premises of the corrections still to come, in order."""
        taken = {read.usage.read for read in self._added.values()}
        to_come = (event for event in self._events if event.id not in taken)
        corrections = (e for e in to_come if not isinstance(e, MeterRead) or needs_history(e, self.value(e.premise)))
        return dict.fromkeys(chain.from_iterable(map(premises_named_by, corrections)))

    def _fetch_rows(self, names: set[str]) -> None:
        rows = premises.named(self.batch.db, names, self.book.utility)
        self._rows |= {row.name: row for row in rows}
        self._last_stored |= {row.name: row.last_pos for row in rows}
        stale = [row for row in rows if row.rules != self._rules]  # after an upgrade, or a change of the book's rules
        for start in range(0, len(stale), PREMISES_AT_ONCE):
            some = stale[start : start + PREMISES_AT_ONCE]
            found = histories.by_premise(reads.back_from(self.batch.db, [row.last_pos for row in some]))
            for row in some:
                row.rules = self._rules
                row.keep(histories.folded(found[row.name], self.book)[0])

    def value(self, name: str) -> Premise:
        return row.value() if (row := self._rows.get(name)) else NEW

    def history(self, name: str) -> list[StoredRead]:
        """All of its reads, in the order that they came."""
        if name not in self._named:
            self._named.add(name)
            self._fetch_rows({name})
        if name not in self._histories and name in self._last_stored:
            self._fetch_histories(name)
        added, pos = list[StoredRead](), self.last_pos(name)
        while pos in self._added:
            added.insert(0, read := self._added[pos])
            pos = read.previous
        return [*self._histories.get(name, ()), *(read for read in added if read.role != "service")]

    def _fetch_histories(self, name: str) -> None:
        """With those that the next corrections of the batch will need."""
        names = {name, *islice(self._to_fetch, PREMISES_AT_ONCE)}
        for each in names:
            self._to_fetch.pop(each, None)
        found = reads.back_from(self.batch.db, [self._last_stored[each] for each in names & self._last_stored.keys()])
        found = [self._changed.get(read.pos, read) for read in found]
        if len(self._histories) >= 2 * PREMISES_AT_ONCE:
            self._histories = {}
        self._histories |= {each: [] for each in names} | histories.by_premise(found)
        self.biller.fetch(found)

    def last_pos(self, name: str) -> int | None:
        return row.last_pos if (row := self._rows.get(name)) else None

    def add(self, read: StoredRead, value: Premise) -> None:
        name = read.usage.premise
        if (row := self._rows.get(name)) is None:
            row = self._rows[name] = PremiseRow(read.pos, self.book.utility, name, read.pos, self._rules, None)
        row.last_pos = read.pos
        row.keep(value)
        self.batch.pending.premises[row.pos] = row
        self.batch.pending.reads.append(read)
        self._added[read.pos] = read

    def save(self, read: StoredRead) -> None:
        self._changed[read.pos] = read
        self.biller.save(read)

    def fold_again(self, names: Iterable[str]) -> None:
        for name in names:
            row = self._rows[name]
            row.keep(histories.folded(self.history(name), self.book)[0])
            self.batch.pending.premises[row.pos] = row
