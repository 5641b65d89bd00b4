"""Cutting a long stream of events into parts."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from riderflow.errors import Refused
from riderflow.events.codec import Message

PART_EVENTS = 10_000
PART_BYTES = 8 * 2**20


@contextmanager
def in_parts(messages: Iterable[Message]) -> Iterator[Iterator[list[Message]]]:
    """If a file turns unreadable, what was read before still counts. So that refusal is raised only on leaving."""
    refusals: list[Refused] = []

    def parts() -> Iterator[list[Message]]:
        part, size = list[Message](), 0
        try:
            for message in messages:
                part.append(message)
                size += len(message.raw)
                if len(part) == PART_EVENTS or size > PART_BYTES:
                    yield part
                    part, size = [], 0
        except Refused as why:
            refusals.append(why)
        if part:
            yield part

    yield parts()
    if refusals:
        raise refusals[0]
