"""Taking in an 867's read or cancel so that the order of arrival does not matter.

Each is weighed with all that has come for its period. If it is the last word, it is billed or cancels like any other
event. If not, it is only kept. It may show that a third read is the one that stands, and then an ordinary replacement
or cancel follows it into the journal.
"""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from riderflow.deciding import meant
from riderflow.deciding.meant import Period
from riderflow.deciding.premises import Premises, needs_history
from riderflow.deciding.records import Read
from riderflow.deciding.succession import Event, current_read, fit
from riderflow.deciding.waiting import Waits, premise_key
from riderflow.events.billing import ReadCancelled
from riderflow.events.codec import amended
from riderflow.events.reads import MeterRead


class Ruling(NamedTuple):
    is_only_kept: bool = False
    follow_ups: Sequence[Event] = ()
    warning: str | None = None


TAKES_EFFECT = Ruling()


def weigh(premises: Premises, event: Event) -> Ruling:
    if not meant.is_weighed(event):
        return TAKES_EFFECT
    if isinstance(event, MeterRead) and not needs_history(event, premises.value(event.premise).read_through):
        return TAKES_EFFECT
    history, own = premises.history(event.premise), meant.period(event)
    known = _known(premises.by_period[event.premise])
    reads = [each for each in known if isinstance(each, MeterRead) and _overlap(meant.period(each), own)]
    # A rebill may have other dates. The read that it replaces overlaps it, and then waits for its own cancel.
    if isinstance(event, ReadCancelled) and not any(meant.period(r) == own or _is_since(r, event) for r in reads):
        raise Waits(premise_key(event), meant.no_read_yet(event))
    follow_ups: list[Event] = []
    for period in [*sorted({meant.period(read) for read in reads} - {own}), own]:
        before, after = _current_of_period(known, period), _current_of_period([*known, event], period)
        if after is before:
            continue
        if period == own and (after is event or (after is None and isinstance(event, ReadCancelled))):
            return Ruling(follow_ups=follow_ups)
        if follow_up := _to_make_stand(after, meant.last_of_period(period, history), event):
            follow_ups.append(follow_up)
    return Ruling(is_only_kept=True, follow_ups=follow_ups, warning=_warning(event, reads))


def _known(events: Sequence[Event]) -> list[Event]:
    """A read that was made to stand again counts once."""
    first = {(each.type, each.transaction): each for each in reversed(events)}
    return [each for each in events if not each.transaction or first[each.type, each.transaction] is each]


def _current_of_period(events: Sequence[Event], period: Period) -> MeterRead | None:
    others = [each for each in events if meant.period(each) != period and _overlap(meant.period(each), period)]
    moved_on = min((each.issued_on for each in others if isinstance(each, ReadCancelled)), default=date.max)
    return current_read([each for each in events if meant.period(each) == period], moved_on)


def _overlap(one: Period, other: Period) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def _is_since(read: MeterRead, cancel: ReadCancelled) -> bool:
    return (read.revised_at or "")[:10] >= str(cancel.issued_on)


def _to_make_stand(read: MeterRead | None, last: Read | None, cause: Event) -> Event | None:
    """`read`, or nothing, in the place of the period's `last`."""
    after = f"after:{(cause.transaction or cause.id)[:90]}"
    if read:
        replaces = last.event.id if last else None
        return amended(read, id=f"{read.id[:90]}:{after}", replaces=replaces, supersedes=False, x12_purpose=None)
    if last is None or last.ended_by is not None:
        return None
    return ReadCancelled(
        type="read_cancelled",
        id=f"{last.event.id[:90]}:canceled:{after}",
        utility=cause.utility,
        premise=cause.premise,
        read=last.event.id,
        issued_on=last.event.period_end,
    )


def _warning(event: Event, overlapping: Sequence[MeterRead]) -> str | None:
    where = f"{event.id} of premise {event.premise}"
    if isinstance(event, MeterRead):
        return f"read {where} is kept and not billed: its cancel, or a later read of its period, came first"
    if any(fit(event, read) for read in overlapping):
        return None
    return f"cancel {where} takes nothing back, as no read of its period has its kWh. It is kept for the read to come"


def as_first_imported(event: Event) -> Event:
    """Without the fields that earlier releases' `import` did not set, so that their events are still duplicates."""
    if isinstance(event, MeterRead):
        return amended(event, x12_purpose=None)
    return amended(event, transaction=None, estimated=False, demand=None, power_factor=None)
