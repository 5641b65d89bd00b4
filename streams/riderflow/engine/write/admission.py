"""What is decided before an event is journaled: whether its REP is a slip, and whether it must wait for another.

The journal holds only events that took effect, in the order that they did, so `verify` skips all of this.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import orjson

from riderflow.engine.write.batch import Batch
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming, Message
from riderflow.events.ids import Key, key_of, reps_of
from riderflow.events.reads import MeterRead
from riderflow.events.rejected_payments import bare
from riderflow.store import waiting
from riderflow.store.journal import SentWith
from riderflow.store.waiting import Waiting

WAITING, DISMISSED = "waiting", "waiting_dismissed"


class Waits(Refused):
    """The event cannot take effect before what `key` names."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(reason)
        self.key = key


def premise_key(event: MeterRead | ReadCancelled) -> str:
    """No id starts with a space."""
    return f" {event.utility} {event.premise}"


def replays_key(utility: str) -> str:
    """What a close waits for. No utility's name has an @."""
    return f" @replays {utility}"


def keys_of(event: Incoming) -> list[str]:
    """What an event, once accepted, may free."""
    return [event.id, premise_key(event)] if isinstance(event, MeterRead | ReadCancelled) else [event.id]


def event_named_by(event: Incoming) -> str | None:
    if isinstance(event, MeterRead):
        return event.replaces
    if isinstance(event, ReadCancelled | ReadReleased):
        return event.read
    fields = vars(event)  # asking a model for a field that it lacks is slow
    return fields.get("event") or fields.get("dispute") or fields.get("payment")


def check_rep(batch: Batch, utility: str, rep: str) -> None:
    """A new id that differs from a known one only in case, - or _ would split a REP's money between two accounts."""
    if (utility, rep) in batch.accounts or rep in (known := {name for _, name in batch.accounts}):
        return
    if alike := sorted(name for name in known if bare(name) == bare(rep)):
        raise Refused(
            f"REP {rep} is new, and looks like {alike[0]}. Use {alike[0]}, or send rep_registered for {rep} first"
        )


class WaitingRoom:
    """The waiting events that a batch could free or repeat."""

    def __init__(self, batch: Batch, events: Sequence[Incoming]) -> None:
        self.batch = batch
        self.seated: dict[Key, tuple[Waiting, Incoming]] = {}
        self._by_awaited: dict[str, list[Key]] = defaultdict(list)
        more: Collection[Incoming] = events if waiting.count(batch.db) else ()
        while more:
            found = waiting.concerning(batch.db, {key for event in more for key in keys_of(event)})
            named = [(each, each.event()) for each in found]
            more = [self._seat(each, event) for each, event in named if key_of(event) not in self.seated]

    def _seat(self, each: Waiting, event: Incoming) -> Incoming:
        self.seated[key_of(event)] = each, event
        self._by_awaited[each.awaits].append(key_of(event))
        return event

    def add(self, message: Message, event: Incoming, sent_with: SentWith, why: Waits) -> None:
        pos = self.batch.note(WAITING, orjson.dumps({"id": event.id, "awaits": why.key.strip()}))
        self.batch.pending.waiting[pos] = each = Waiting(event.id, pos, why.key, str(why), message, sent_with)
        self._seat(each, event)

    def freed_by(self, event: Incoming) -> list[tuple[Waiting, Incoming]]:
        """Another sender's event with the awaited id frees nothing."""
        reps, freed = reps_of(event), []
        for awaited in keys_of(event):
            for key in list(self._by_awaited.get(awaited, ())):
                if key.utility == event.utility and (not reps or key.rep in (None, *reps)):
                    self._by_awaited[awaited].remove(key)
                    freed.append(self.seated.pop(key))
        self.batch.pending.waiting |= {each.pos: None for each, _ in freed}
        return sorted(freed, key=lambda pair: pair[0].pos)
