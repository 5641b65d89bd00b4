"""An id is its sender's. An account event's is unique within its account, and any other within its utility."""

from collections.abc import Iterable
from typing import NamedTuple

from riderflow.errors import Refused
from riderflow.events.codec import Incoming
from riderflow.events.reads import MeterRead


class Key(NamedTuple):
    utility: str
    rep: str | None  # None for the utility's own events: reads, rate changes, policies and closes
    id: str

    @property
    def whose(self) -> str:
        return f"{self.rep} at {self.utility}" if self.rep else self.utility


def key_of(event: Incoming) -> Key:
    return Key(event.utility, None if isinstance(event, MeterRead) else vars(event).get("rep"), event.id)


def reps_of(event: Incoming) -> list[str]:
    """Whose accounts it is an event of. Assumed debt is in two."""
    fields = {} if isinstance(event, MeterRead) else vars(event)
    return [rep for name in ("rep", "from_rep") if (rep := fields.get(name))]


class Ambiguous(Refused):
    def __init__(self, keys: list[Key]) -> None:
        super().__init__(
            f"{len(keys)} events have the id {keys[0].id!r}: those of {'; '.join(key.whose for key in keys)}. "
            "Give the utility, and for an account's event the REP too"
        )


def chosen(keys: Iterable[Key], utility: str | None = None, rep: str | None = None) -> Key | None:
    """The one that a person means, of those with the same id. A utility named with no REP means its own event."""
    fitting = [key for key in keys if utility in (None, key.utility) and (not rep or key.rep in (None, rep))]
    if utility or rep:
        fitting = [key for key in fitting if key.rep == rep] or fitting
    if len(fitting) > 1:
        raise Ambiguous(fitting)
    return fitting[0] if fitting else None
