"""Which of a premise's reads is meant by a read or a cancel that gives a period, and no id."""

from collections.abc import Sequence

from riderflow.amounts import EXACT
from riderflow.engine.write.admission import Waits, premise_key
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled
from riderflow.events.reads import MeterRead
from riderflow.store.reads import StoredRead

History = Sequence[StoredRead]


def superseded_by(read: MeterRead, history: History) -> StoredRead | None:
    period = read.period_start, read.period_end
    for old in history if read.supersedes else ():
        if old.ended_by is None and (old.event.period_start, old.event.period_end) == period:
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


def canceled_by(cancel: ReadCancelled, history: History) -> StoredRead | None:
    """The read that a cancel with no id means. None if a replacement came first, and has taken it back already."""
    period = cancel.period_start, cancel.period_end
    same = [old for old in history if (old.event.period_start, old.event.period_end) == period and not old.role]
    if not same:
        where = f"premise {cancel.premise} has no read from {period[0]} to {period[1]} yet"
        raise Waits(premise_key(cancel), f"{where}. It waits for that read")
    same = [old for old in same if old.usage.kwh == cancel.kwh] or same
    made_on = cancel.revised_at or "9999"
    earlier = [old for old in same if (old.event.revised_at or "") <= made_on]
    if not earlier and any(old.ended_by is not None for old in history if old.event.period_end == period[1]):
        # A replacement of the cancel's own day is the one meant only where the read before it had other usage.
        earlier = [old for old in same if old.usage.kwh == cancel.kwh and (old.event.revised_at or "")[:10] <= made_on]
    return earlier[-1] if earlier and earlier[-1].ended_by is None else None
