"""One utility's premises, as the events of a batch so far have left them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal

from riderflow.deciding.decision import AtUtility, Change
from riderflow.deciding.folding import Memo, folded
from riderflow.deciding.records import Read
from riderflow.events.billing import ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming, premises_named_by
from riderflow.events.reads import MeterRead
from riderflow.rating.chain import Link
from riderflow.rating.charge import ReadKey
from riderflow.rating.demand import Past
from riderflow.rating.premise import NEW, Premise


def needs_history(read: MeterRead, read_through: int) -> bool:
    """Any read but the premise's next one: a correction, or one out of order."""
    return bool(read.replaces) or read.formerly is not None or read.period_start.toordinal() < read_through


def with_history(events: Iterable[Incoming], premises: Mapping[str, Premise]) -> Iterable[Sequence[str]]:
    """For each of one utility's events in turn, the premises whose histories it needs."""
    read_through: dict[str, int] = {}
    for event in events:
        if isinstance(event, MeterRead):
            last = read_through.get(event.premise) or premises.get(event.premise, NEW).read_through
            read_through[event.premise] = max(last, event.period_end.toordinal())
            yield premises_named_by(event) if needs_history(event, last) else ()
        else:
            yield (event.premise,) if isinstance(event, ReadCancelled | ReadReleased) else ()


class Premises:
    def __init__(self, known: AtUtility) -> None:
        self.book, self._known = known.utility.book, known.premises
        self.values: dict[str, Premise] = {}  # those that have changed
        self.changes: dict[ReadKey, Change] = {}
        self.by_period = {name: list(history.by_period) for name, history in known.histories.items()}
        self._reads = {name: {r.usage.read: r for r in history.reads} for name, history in known.histories.items()}
        self._by_kwh: dict[Decimal, dict[ReadKey, Read]] = defaultdict(dict)
        for read in self.every_read():
            self._by_kwh[read.usage.kwh][read.usage.key] = read
        self._charges: list[Link] = []
        self._memo: Memo = {}
        self.is_half_done = False  # whether anything has changed since the charges were last taken

    def value(self, name: str) -> Premise:
        return self.values.get(name) or self._known.get(name, NEW)

    def history(self, name: str) -> list[Read]:
        """All of its reads, in the order that they came."""
        return list(self._reads[name].values())

    def every_read(self) -> Iterable[Read]:
        """Of the premises whose histories are known."""
        return (read for reads in self._reads.values() for read in reads.values())

    def with_kwh(self, kwh: Decimal) -> Iterable[Read]:
        return self._by_kwh[kwh].values()

    def as_they_stand(self, reads: Iterable[Read]) -> list[Read]:
        return [self._reads[read.usage.premise][read.usage.read] for read in reads]

    def add(self, read: Read, inherited: int, premise: Premise) -> None:
        """A new read, whose chain begins with `inherited` charges of other reads."""
        self.values[read.usage.premise] = premise
        self._note(None, read, inherited)
        if read.role is None and read.usage.premise in self.by_period:
            self.by_period[read.usage.premise].append(read.event)

    def save(self, before: Read, after: Read) -> Read:
        change = self.changes.get(before.usage.key)
        self._note(change.before if change else before, after, len(before.chain))
        return after

    def _note(self, first: Read | None, read: Read, old_charges: int) -> None:
        usage = read.usage
        self.changes[usage.key] = Change(first, read)
        self._charges += read.chain[old_charges:]
        self.is_half_done = True
        if usage.premise in self._reads and read.role != "service":
            self._reads[usage.premise][usage.read] = read
            self._by_kwh[usage.kwh][usage.key] = read

    def new_charges(self) -> list[Link]:
        """Those since this was last asked, in order."""
        charges, self._charges, self.is_half_done = self._charges, [], False
        return charges

    def folded(self, history: Sequence[Read]) -> tuple[Premise, dict[str, Past]]:
        return folded(history, self.book, self._memo)

    def before(self, day: date, history: Sequence[Read]) -> Premise:
        """As a read of this day finds it."""
        return self.folded([read for read in history if read.usage.period_end < day])[0]

    def fold_again(self, name: str) -> None:
        self.values[name] = self.folded(self.history(name))[0]
