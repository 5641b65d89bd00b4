"""Which of a premise's reads is meant by a read or a cancel that gives a period, and no id."""

from collections.abc import Sequence
from datetime import date

from riderflow.amounts import EXACT
from riderflow.deciding.records import Read
from riderflow.deciding.waiting import Waits, premise_key
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled
from riderflow.events.reads import MeterRead

History = Sequence[Read]
Period = tuple[date, date]


def is_weighed(event: MeterRead | ReadCancelled) -> bool:
    """With its period's other 867s, before it comes here: see x12_order.py. Any other event meets only what stands."""
    if isinstance(event, MeterRead):
        return bool(event.x12_purpose and event.revised_at and not event.replaces and not event.history_only)
    return bool(event.transaction and not event.read)


def period(event: MeterRead | ReadCancelled) -> Period:
    assert event.period_start and event.period_end
    return event.period_start, event.period_end


def last_of_period(dates: Period, history: History) -> Read | None:
    """The read that stands or, failing that, the last that was canceled, whose charges a rebill follows on from."""
    own = [old for old in history if period(old.event) == dates and not old.is_replaced]
    return max(reversed(own), key=lambda old: old.ended_by is None, default=None)


def no_read_yet(cancel: ReadCancelled) -> str:
    start, end = period(cancel)
    return f"premise {cancel.premise} has no read from {start} to {end} yet. It waits for that read"


def superseded_by(read: MeterRead, history: History) -> Read | None:
    if is_weighed(read):
        return last_of_period(period(read), history)
    for old in history if read.supersedes else ():
        if old.ended_by is None and period(old.event) == period(read):
            is_older = read.revised_at and old.event.revised_at and read.revised_at < old.event.revised_at
            if is_older and read.history_only == old.event.history_only:
                raise Refused(f"read {old.usage.read} is a later revision ({old.event.revised_at}) of this period")
            return old
    return None


def check_no_overlap(read: MeterRead, others: History) -> None:
    for other in (other.usage for other in others if other.ended_by is None):
        if not (other.period_start < read.period_end and read.period_start < other.period_end):
            continue
        days = f"{other.period_start} to {other.period_end}"
        overlap = f"its period overlaps read {other.read} ({days}) of premise {read.premise}"
        if read.replaces or read.transaction:  # the read date may be moving, and the other's correction be on its way
            raise Waits(premise_key(read), f"{overlap}. It waits for that read to be replaced or canceled")
        mend = f'To correct that read, set replaces to "{other.read}"'
        if (other.period_start, other.period_end) == (read.period_start, read.period_end):
            total = EXACT.add(other.kwh, read.kwh)
            mend = (
                f"If this is a second meter, send one read with their sum, {total:f} kWh, in that read's place. {mend}"
            )
        raise Refused(f"{overlap}. {mend}")


def canceled_by(cancel: ReadCancelled, history: History) -> Read | None:
    """The read that a cancel with no id means. None if a replacement came first, and has taken it back already."""
    same = [old for old in history if period(old.event) == period(cancel) and not old.role]
    if not same:
        raise Waits(premise_key(cancel), no_read_yet(cancel))
    if is_weighed(cancel):
        return next((old for old in same if old.ended_by is None), None)
    same = [old for old in same if old.usage.kwh == cancel.kwh] or same
    made_on = cancel.revised_at or "9999"
    earlier = [old for old in same if (old.event.revised_at or "") <= made_on]
    if not earlier and any(old.ended_by is not None for old in history if old.event.period_end == cancel.period_end):
        # A replacement of the cancel's own day is the one meant only where the read before it had other usage.
        earlier = [old for old in same if old.usage.kwh == cancel.kwh and (old.event.revised_at or "")[:10] <= made_on]
    return earlier[-1] if earlier and earlier[-1].ended_by is None else None
