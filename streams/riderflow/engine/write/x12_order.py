"""Taking in an 867's read or cancel so that the order of arrival does not matter.

Each is weighed with all that has come for its period. If it is the last word, it is billed or cancels like any other
event. If not, it is only kept. It may show that a third read is the one that stands, and then an ordinary replacement
or cancel follows it into the journal.
"""

from collections.abc import Sequence
from typing import NamedTuple

from riderflow.engine.write import meant
from riderflow.engine.write.admission import Waits, premise_key
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.premises import Premises, needs_history
from riderflow.engine.write.succession import Event, fit, standing
from riderflow.events.billing import ReadCancelled
from riderflow.events.codec import amended
from riderflow.events.reads import MeterRead
from riderflow.store import period_events
from riderflow.store.reads import StoredRead


class SetAside(NamedTuple):
    """What becomes of an event that is only kept."""

    warning: str | None
    follow_up: Event | None


def set_aside(premises: Premises, event: Event) -> SetAside | None:
    """None if it takes effect as it is."""
    is_read = isinstance(event, MeterRead)
    if not meant.is_weighed(event):
        return None
    if isinstance(event, MeterRead) and not needs_history(event, premises.value(event.premise)):
        return None
    history = premises.history(event.premise)
    known = _of_its_period(premises.batch, event, history)
    if isinstance(event, ReadCancelled) and not known and not _has_moved_rebill(event, history):
        raise Waits(premise_key(event), meant.no_read_yet(event))
    before, after = standing(known), standing([*known, event])
    if after is event or (not is_read and before and not after):
        return None
    follow_up = None if after is before else _to_make_stand(after, event, history)
    return SetAside(None if follow_up else _warning(event, known), follow_up)


def keep(batch: Batch, event: Event) -> None:
    """For the event just accepted, if it names a period and has no row among the reads."""
    if isinstance(event, MeterRead) or not event.read:
        period_events.add(batch.db, batch.journal_pos, event.utility, event.premise)


def _of_its_period(batch: Batch, event: Event, history: Sequence[StoredRead]) -> list[Event]:
    """In the order that they came. A read that was made to stand again counts once."""
    came: dict[int, Event] = {read.pos: read.event for read in history if not read.role}
    for pos in period_events.positions(batch.db, event.utility, event.premise):
        if isinstance(kept := batch.entry(pos).event(), Event):
            came[pos] = kept
    own = [came[pos] for pos in sorted(came) if meant.period(came[pos]) == meant.period(event)]
    first = {(each.type, each.transaction): each for each in reversed(own)}
    return [each for each in own if not each.transaction or first[each.type, each.transaction] is each]


def _has_moved_rebill(cancel: ReadCancelled, history: Sequence[StoredRead]) -> bool:
    """A rebill with other dates has come. The read that the cancel means would overlap it, and so cannot come first."""
    start, end = meant.period(cancel)
    return any(
        read.period_start < end and start < read.period_end and (read.revised_at or "")[:10] >= str(cancel.issued_on)
        for read in (stored.event for stored in history if not stored.role)
    )


def _to_make_stand(read: MeterRead | None, cause: Event, history: Sequence[StoredRead]) -> Event | None:
    last = meant.last_of_period(cause, history)
    if read:
        name = f"{read.id[:90]}:after:{(cause.transaction or cause.id)[:90]}"
        return amended(read, id=name, replaces=last.event.id if last else None, supersedes=False, x12_purpose=None)
    if last is None or last.ended_by is not None:
        return None
    return ReadCancelled(
        type="read_cancelled",
        id=f"{cause.id[:180]}:cancel",
        utility=cause.utility,
        premise=cause.premise,
        read=last.event.id,
        issued_on=last.event.period_end,
    )


def _warning(event: Event, known: Sequence[Event]) -> str | None:
    where = f"{event.id} of premise {event.premise}"
    if isinstance(event, MeterRead):
        return f"read {where} is kept and not billed: its cancel, or a later read of its period, came first"
    if any(fit(event, read) for read in known if isinstance(read, MeterRead)):
        return None
    return f"cancel {where} takes nothing back, as no read of its period has its kWh. It is kept for the read to come"


def as_first_imported(event: Event) -> Event:
    """Without the fields that earlier releases' `import` did not set, so that their events are still duplicates."""
    if isinstance(event, MeterRead):
        return amended(event, x12_purpose=None)
    return amended(event, transaction=None, estimated=False, demand=None, power_factor=None)
