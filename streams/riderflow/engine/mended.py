"""Taking a rejection off the open list once the event that it was meant to be is accepted."""

from collections import defaultdict

from riderflow.deciding.decision import Accepted, Decision, Rejected
from riderflow.engine import rejections
from riderflow.engine.writer import Writer
from riderflow.events.rejected_input import Stated, stated_in
from riderflow.store import rejected


def clear(writer: Writer, decision: Decision) -> None:
    """For a decision that has been written. An event mends only a rejection that came before it."""
    if writer.db.origin or not rejected.any_may_be_mended(writer.db):
        return
    events = {at: Stated.of(step.event) for at, step in enumerate(decision.steps) if isinstance(step, Accepted)}
    rejected_at = {step.id: at for at, step in enumerate(decision.steps) if isinstance(step, Rejected)}
    by_name = defaultdict(list)
    for at, event in events.items():
        for name in event.names:
            by_name[name].append(at)
    for each in rejected.known_as(writer.db, by_name):
        stated = stated_in(each.input)
        assert stated and each.identity
        later = (events[at] for at in by_name[each.identity] if at > rejected_at.get(each.id, -1))
        if mend := next((event for event in later if stated.may_be(event, writer.accounts)), None):
            rejections.resolve(writer, each.id, f"mended as {mend.id}")
