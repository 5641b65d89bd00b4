"""Which read of a period stands, given all of the period's reads and cancels, in whatever order they came.

An 867 has the day that it was made, and no time. Its cancel repeats the quantities of the read that it means, and how
it names that read is not known. So days are taken in order, and within a day the quantities decide.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from riderflow.events.billing import ReadCancelled
from riderflow.events.reads import MeterRead

Event = MeterRead | ReadCancelled
OTHER_KWH, NO_KWH, SAME_KWH = range(3)


class _Day(NamedTuple):
    day: str
    reads: list[MeterRead]
    cancels: list[ReadCancelled]


def current_read(events: Sequence[Event], moved_on: date = date.max) -> MeterRead | None:
    """`events` are in the order that they came, which matters only to those that do not say when they were made.

    `moved_on` is the first day on which a read was canceled that had some of this period's days, and other dates.
    """
    stands: MeterRead | None = None
    earlier: list[MeterRead] = []  # all reads of earlier days
    uncanceled: list[MeterRead] = []  # those of them that were superseded, and whose cancel may follow
    for number, (day, reads, cancels) in enumerate(_days(events)):
        if number == 0 and day < str(moved_on):
            stands, reads, cancels = _opening(reads, cancels)
        current = [stands, *reads] if stands else reads
        late = [c for c in cancels if _best_fit(c, uncanceled) > _best_fit(c, current)]
        uncanceled, cancels = _left(uncanceled, late), [c for c in cancels if c not in late]
        if stands and (cancel := _cancel_of(stands, cancels, [*earlier, *reads])):
            stands, cancels = None, [c for c in cancels if c is not cancel]
        if reads:
            left = _left(reads, cancels)
            uncanceled += [stands, *left[:-1]] if stands else left[:-1]
            stands = left[-1] if left else None
        earlier += current
    return stands


def fit(cancel: ReadCancelled, read: MeterRead) -> int:
    """The higher, the more of the read's quantities the cancel repeats."""
    if cancel.kwh != read.kwh:
        return OTHER_KWH if cancel.kwh else NO_KWH
    demand = read.value("ncp_kva") if read.ncp_kw is None else read.ncp_kw
    pairs = (cancel.estimated, read.estimated), (cancel.demand, demand), (cancel.power_factor, read.power_factor)
    return SAME_KWH + sum(said == was for said, was in pairs)


def _best_fit(cancel: ReadCancelled, reads: Sequence[MeterRead]) -> int:
    return max((fit(cancel, read) for read in reads), default=OTHER_KWH)


def _days(events: Sequence[Event]) -> list[_Day]:
    """A read that does not say when it was made follows all that came before it."""
    by_day, latest = defaultdict[str, list[Event]](list), ""
    for event in events:
        undated = latest if isinstance(event, MeterRead) else max(latest, str(event.issued_on))
        day = event.revised_at[:10] if event.revised_at else undated
        by_day[day].append(event)
        latest = max(latest, day)
    in_order = ((day, sorted(by_day[day], key=_place_in_its_day)) for day in sorted(by_day))
    return [
        _Day(day, [e for e in own if isinstance(e, MeterRead)], [e for e in own if isinstance(e, ReadCancelled)])
        for day, own in in_order
    ]


def _place_in_its_day(event: Event) -> tuple[bool, str, int, str]:
    """`import` stamps an original before a replacement. Then references decide, the shorter first, as numbers go."""
    reference = event.transaction or ""
    return event.revised_at is None, event.revised_at or "", len(reference), reference


def _opening(
    reads: list[MeterRead], cancels: list[ReadCancelled]
) -> tuple[MeterRead | None, list[MeterRead], list[ReadCancelled]]:
    """The read that the first day's replacements follow, and the rest of that day's reads and cancels.

    If that read has not come, one of the cancels is its own.
    """
    originals = [read for read in reads if read.x12_purpose != "replacement"]
    if len(originals) == len(reads) or len(originals) > 1:
        return None, reads, cancels
    if originals:
        return originals[0], [read for read in reads if read is not originals[0]], cancels
    return None, reads, sorted(cancels, key=lambda cancel: _best_fit(cancel, reads))[1:]


def _cancel_of(read: MeterRead, cancels: Sequence[ReadCancelled], others: Sequence[MeterRead]) -> ReadCancelled | None:
    """The read that stood as the day began has the first pick. It also takes a cancel that fits no read at all."""
    possible = [cancel for cancel in cancels if fit(cancel, read) or not _best_fit(cancel, others)]
    return max(possible, key=lambda cancel: fit(cancel, read), default=None)


def _left(reads: Sequence[MeterRead], cancels: Sequence[ReadCancelled]) -> list[MeterRead]:
    """Each cancel takes back one read: the best fits first, and of equals the earliest."""
    pairs = [(-fit(cancel, read), r, c) for r, read in enumerate(reads) for c, cancel in enumerate(cancels)]
    taken, spent = set[int](), set[int]()
    for misfit, r, c in sorted(pairs):
        if misfit != OTHER_KWH and r not in taken and c not in spent:
            taken.add(r)
            spent.add(c)
    return [read for r, read in enumerate(reads) if r not in taken]
