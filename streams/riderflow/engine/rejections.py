"""Input that could not be used: kept, published once, and open to a retry."""

from base64 import b64encode

import orjson

from riderflow.deciding.arrivals import FAULT
from riderflow.deciding.decision import Rejected
from riderflow.deciding.intake import ID_IS_TAKEN
from riderflow.engine.writer import Writer
from riderflow.errors import Refused, printable
from riderflow.events.codec import MAX_EVENT_BYTES
from riderflow.events.rejected_input import identity_of
from riderflow.events.rejected_payments import payment_in
from riderflow.store import journal, rejected
from riderflow.store.rejected import Rejection
from riderflow.store.transaction import Transaction

LOST = "lost from "  # how the origin starts of a rejection that records records gone from Kafka
MAX_PUBLISHED_BYTES = 900_000  # under a Kafka broker's default limit


def keep(writer: Writer, new: Rejected) -> None:
    """The same input from the same place is one rejection, with its latest reason."""
    message, name, reason = new.message, new.id, printable(new.reason)
    identity = identity_of(message.raw, ID_IS_TAKEN in reason)
    if rejected.find(writer.db, name):
        rejected.reopen(writer.db, name, reason, identity)
        return
    event = {"type": journal.REJECTED, "id": name, "reason": reason, "source": new.source}
    event |= {"fault": "riderflow"} if reason.startswith(FAULT) else {}
    body = orjson.dumps({**event, **_shown(message.raw[:MAX_PUBLISHED_BYTES])})
    if len(body) > MAX_PUBLISHED_BYTES:
        body = orjson.dumps({**event, **_shown(message.raw[:MAX_EVENT_BYTES]), "truncated": True})
    writer.note(journal.REJECTED, {"id": name, "reason": reason})
    pos, place = writer.emit(None, journal.REJECTED, None, body.decode()), (printable(message.origin), message.position)
    said = payment_in(message.raw), identity
    rejected.add(writer.db, Rejection(name, pos, *place, reason, False, message.raw, new.options, *said))


def _shown(raw: bytes) -> dict[str, str]:
    try:
        return {"input": raw.decode()}
    except UnicodeDecodeError:
        return {"input": raw.decode(errors="replace"), "input_base64": b64encode(raw).decode()}


def resolve(writer: Writer, name: str, how: str) -> None:
    writer.note(journal.RESOLVED, {"id": name, "how": how})
    rejected.resolve(writer.db, name)


def kept(db: Transaction, name: str) -> Rejection:
    if (found := rejected.find(db, printable(name))) is None:
        raise Refused(f"nothing was rejected with the id {name!r}. `riderflow rejected list` shows the ids")
    return found
