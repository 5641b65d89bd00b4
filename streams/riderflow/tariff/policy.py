"""A utility's billing policy: how its reads are billed, by read date."""

from collections.abc import Iterable, Iterator
from datetime import date
from itertools import pairwise
from typing import Literal, NamedTuple

from riderflow.dates import DAY
from riderflow.events.billing import BillingPolicy


class Choices(NamedTuple):
    """None where no policy has named one. The flags of a read's sender then decide."""

    with_base: bool | None = None
    carry_forward: bool | Literal["book"] | None = None
    hold_suspect: bool | None = None

    @classmethod
    def named_by(cls, event: BillingPolicy) -> "Choices":
        return cls(event.with_base, event.carry_forward, event.hold_suspect)

    def in_words(self) -> str:
        return ", ".join(WORDS[name][value] for name, value in self._asdict().items() if value is not None)


UNGOVERNED = Choices()
ALL_READS = date(1900, 1, 1)  # the earliest date that an event may have
WORDS: dict[str, dict[object, str]] = {
    "with_base": {True: "base charges are billed", False: "base charges are left out"},
    "carry_forward": {
        True: "every stale factor is carried forward",
        False: "no stale factor is carried forward",
        "book": "a stale factor holds as long as the book says",
    },
    "hold_suspect": {True: "suspect reads are held", False: "suspect reads are billed"},
}


class Policy:
    """`events` are those that stand, in the order that they came.

    Each choice holds until a later date names it. Of two for one date, the later issued wins, then the later to come.
    """

    def __init__(self, events: Iterable[BillingPolicy]) -> None:
        self.events = list(events)
        self.timeline: dict[date, Choices] = {}
        choices = UNGOVERNED
        for event in sorted(self.events, key=lambda event: (event.effective, event.issued_on)):
            named = {name: value for name, value in Choices.named_by(event)._asdict().items() if value is not None}
            self.timeline[event.effective] = choices = choices._replace(**named)

    def on(self, day: date) -> Choices:
        return next((choices for since, choices in reversed(self.timeline.items()) if since <= day), UNGOVERNED)


def differences(before: Policy, after: Policy) -> Iterator[tuple[date, date, set[str]]]:
    """Each stretch of read dates in which the two differ: its first day, its last, and the choices that differ."""
    for first, following in pairwise(sorted({*before.timeline, *after.timeline, date.max})):
        pairs = zip(Choices._fields, before.on(first), after.on(first), strict=True)
        if names := {name for name, was, now in pairs if was != now}:
            yield first, following - DAY, names
