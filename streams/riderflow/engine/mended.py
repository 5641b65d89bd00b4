"""Taking a rejection off the open list once the event that it was meant to be is accepted."""

from collections import defaultdict
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from riderflow.deciding.decision import Accepted, Decision, Rejected
from riderflow.deciding.intake import ID_IS_TAKEN
from riderflow.engine import rejections
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.writer import Writer
from riderflow.events.rejected_input import Stated, stated_in
from riderflow.store import rejected
from riderflow.store.transaction import Transaction


@dataclass
class _Index:
    """Rejections by the name under which their event would come again. Some may have been dismissed since."""

    through: int = 0
    by_name: dict[str, dict[str, Stated]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, name: str, raw: bytes, reason: str) -> None:
        if stated := stated_in(raw[: rejected.NAMING_BYTES]):
            self.by_name[stated.names[-1 if ID_IS_TAKEN in reason else 0]][name] = stated

    def catch_up(self, db: Transaction) -> None:
        if (last := rejected.last_position(db)) != self.through:
            for each in rejected.listed(db, False, min(self.through, last), None, rejected.NAMING_BYTES):
                self.add(each.id, each.input, each.reason)
            self.through = last


# An engine goes on from its last look, so that a long list of rejections does not slow every batch.
_indexes: WeakKeyDictionary[Tariffs, _Index] = WeakKeyDictionary()


def clear(writer: Writer, decision: Decision) -> None:
    """For a decision that has been written. An event mends only a rejection that came before it."""
    if writer.db.origin:
        return
    index = _indexes.setdefault(writer.tariffs, _Index())
    index.catch_up(writer.db)
    if not (index.by_name or decision.outcome.rejected):
        return
    to_come = {step.id for step in decision.steps if isinstance(step, Rejected)}
    for step in decision.steps:
        if isinstance(step, Rejected):
            to_come.discard(step.id)
            index.add(step.id, step.message.raw, step.reason)  # it may be an old one that is open again
        elif isinstance(step, Accepted):
            event = Stated.of(step.event)
            for same in (index.by_name[name] for name in event.names if name in index.by_name):
                for name in (name for name, stated in same.items() if stated.may_be(event, writer.accounts)):
                    if name not in to_come and (kept := rejected.find(writer.db, name)) and not kept.resolved:
                        rejections.resolve(writer, name, f"mended as {event.id}")
