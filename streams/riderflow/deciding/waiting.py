"""Events that must wait for another, since Kafka gives no order across topics."""

from collections import defaultdict
from collections.abc import Iterable

from riderflow.deciding.decision import Waiting
from riderflow.errors import Refused
from riderflow.events.billing import ReadCancelled, ReadReleased
from riderflow.events.codec import Incoming
from riderflow.events.ids import Key, key_of, reps_of
from riderflow.events.reads import MeterRead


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


class WaitingRoom:
    def __init__(self, waiting: Iterable[Waiting]) -> None:
        self.seated: dict[Key, Waiting] = {}
        self._by_awaited: dict[str, dict[Key, int]] = defaultdict(dict)  # each with its place in line
        self._count = 0
        for each in waiting:
            self.seat(each)

    def seat(self, each: Waiting) -> None:
        self.seated[key_of(each.event)] = each
        self._by_awaited[each.awaits][key_of(each.event)] = self._count = self._count + 1

    def free(self, event: Incoming) -> list[Waiting]:
        """Those that waited for this event, oldest first. Another sender's event with the awaited id frees nothing."""
        reps, freed = reps_of(event), []
        for line in filter(None, map(self._by_awaited.get, keys_of(event))):
            own = [key for key in line if key.utility == event.utility and (not reps or key.rep in (None, *reps))]
            freed += [(line.pop(key), key) for key in own]
        return [self.seated.pop(key) for _, key in sorted(freed)]
