"""Events as they come in: decoded, and with how they were sent."""

import logging
from datetime import date
from typing import Any, NamedTuple

from msgspec import Struct

from riderflow.errors import Refused
from riderflow.events.codec import Incoming, Message, decode, with_source_in_id
from riderflow.rating.selection import USUAL, Options

KAFKA = "Kafka"  # who sends a worker's events
FAULT = "riderflow failed on it, through a fault of its own"  # how a reason starts, where the input may be right

log = logging.getLogger(__name__)


class SentWith(NamedTuple):
    options: Options = USUAL
    by: str = ""  # who entered it, as far as the way in knows
    arrived_on: date | None = None  # of a rate change
    by_source: bool = False  # a CloudEvent whose id another source had used, so that its source is part of its id
    batched: bool = False  # an account event whose hindsight waited for its batch's end. Earlier releases' did not

    def fields(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in self._fields[1:]}
        return {name: value for name, value in (self.options._asdict() | own).items() if value}

    @classmethod
    def of(cls, fields: dict[str, Any]) -> "SentWith":
        options = Options(*(fields.get(name, False) for name in Options._fields))
        arrived_on = date.fromisoformat(fields["arrived_on"]) if "arrived_on" in fields else None
        return cls(options, fields.get("by", ""), arrived_on, "by_source" in fields, "batched" in fields)

    def event_in(self, raw: bytes) -> Incoming:
        """Of input that was accepted, or that waits."""
        event = decode(raw, accepted=True)
        return with_source_in_id(event, raw) if self.by_source else event


class Item(NamedTuple):
    message: Message
    event: Incoming | str  # or why it is none


class Arrival(Struct, frozen=True, gc=False):
    message: Message
    event: Incoming | str
    sent_with: SentWith


def decoded(message: Message) -> Item:
    try:
        return Item(message, message.problem or decode(message.raw))
    except Refused as why:
        return Item(message, str(why))
    except Exception as error:
        return Item(message, our_fault(message, error))


def our_fault(message: Message, error: Exception) -> str:
    """The reason for rejecting it. Call this while handling the error."""
    log.exception("could not process %s", message.place)
    return f"{FAULT}: {error!r:.300}. Nothing of it was applied. Report this, and retry it once that is mended"
