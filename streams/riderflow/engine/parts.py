"""Cutting a long stream of events into parts, and a part into batches."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from riderflow.engine.write.intake import Item, decoded
from riderflow.errors import Refused
from riderflow.events.billing import BillingPolicy, DayClosed, PeriodClosed, RateChange, RatesConfirmed
from riderflow.events.codec import Message
from riderflow.events.facts import Voided
from riderflow.events.reads import MeterRead

PART_EVENTS = 10_000
PART_BYTES = 8 * 2**20
MAY_REPLAY = {RateChange, RatesConfirmed, BillingPolicy, Voided}
_UNDER_THE_LOCK = {*MAY_REPLAY, DayClosed, PeriodClosed}
_WORTH_A_COMMIT = 500  # events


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


def batches(part: Iterable[Message]) -> Iterator[list[Item]]:
    """An event that may start a replay ends its batch.

    One that needs the writers' lock has its whole batch rated again under it, so a long stretch before such an event
    is a batch of its own. A payment needs the lock if it is late.
    """
    batch, reads_in_a_row = list[Item](), 0
    for item in map(decoded, part):
        if (kind := type(item.event)) is MeterRead:
            reads_in_a_row += 1
        elif kind is not str:
            if (len(batch) if kind in _UNDER_THE_LOCK else reads_in_a_row) >= _WORTH_A_COMMIT:
                yield batch
                batch = []
            reads_in_a_row = 0
        batch.append(item)
        if kind in MAY_REPLAY:
            yield batch
            batch = []
    if batch:
        yield batch


def utilities_of(items: Iterable[Item]) -> list[str]:
    return sorted({event.utility for _, event in items if not isinstance(event, str)})
