"""Where the journal has a premise's cancels that give a period, and its reads that were kept and never billed."""

from collections.abc import Collection, Mapping

from riderflow.events.billing import ReadCancelled
from riderflow.events.reads import MeterRead
from riderflow.store import journal
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

_c = t.period_events.c


def add(db: Transaction, events: Mapping[int, MeterRead | ReadCancelled]) -> None:
    """By position in the journal."""
    if rows := [{"pos": pos, "utility": event.utility, "premise": event.premise} for pos, event in events.items()]:
        db.write(t.period_events.insert(), rows)


def of_premises(db: Transaction, utility: str, premises: Collection[str]) -> dict[int, MeterRead | ReadCancelled]:
    rows = db.rows(t.period_events, among(_c.premise, premises), _c.utility == utility, only=[_c.pos])
    events = {pos: entry.event() for pos, entry in journal.at(db, [pos for (pos,) in rows]).items()}
    return {pos: event for pos, event in events.items() if isinstance(event, MeterRead | ReadCancelled)}
