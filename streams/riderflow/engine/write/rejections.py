"""Input that could not be used: kept, told once, and open to a retry."""

from base64 import b64encode
from hashlib import sha256

import orjson

from riderflow.engine.write.batch import Batch
from riderflow.errors import Refused, printable
from riderflow.events.codec import MAX_EVENT_BYTES, Message
from riderflow.events.rejected_payments import payment_in
from riderflow.rating.selection import Options
from riderflow.store import rejected
from riderflow.store.rejected import Rejection
from riderflow.store.transaction import Transaction

REJECTED, RESOLVED = "rejected", "rejection_resolved"
LOST = "lost from "  # how the origin starts of a rejection that records records gone from Kafka
FAULT = "riderflow failed on it, through a fault of its own"  # how the reason starts, where the input may be right
ID_IS_TAKEN = "is taken by an event with other content"
MAX_TOLD_BYTES = 900_000  # under a Kafka broker's default limit


def our_fault(error: Exception) -> str:
    return f"{FAULT}: {error!r:.300}. Nothing of it was applied. Report this, and retry it once that is mended"


def reject(batch: Batch, message: Message, reason: str, choices: Options | None) -> dict[str, str]:
    """Returns its id, source and reason."""
    source, reason, pending = printable(message.place), printable(reason), batch.pending.rejections
    name = f"rejected:{sha256(source.encode() + b'|' + message.raw).hexdigest()[:24]}"
    if name in pending:
        pending[name] = pending[name]._replace(reason=reason)
    elif rejected.find(batch.db, name):
        rejected.reopen(batch.db, name, reason)
    else:
        event = {"type": REJECTED, "id": name, "reason": reason, "source": source}
        event |= {"fault": "riderflow"} if reason.startswith(FAULT) else {}
        body = orjson.dumps({**event, **_shown(message.raw[:MAX_TOLD_BYTES])})
        if len(body) > MAX_TOLD_BYTES:
            body = orjson.dumps({**event, **_shown(message.raw[:MAX_EVENT_BYTES]), "truncated": True})
        batch.note(REJECTED, orjson.dumps({"id": name, "reason": reason}))
        pos = batch.tell(None, REJECTED, None, body.decode()).pos
        place = printable(message.origin), message.position
        pending[name] = Rejection(name, pos, *place, reason, False, message.raw, choices, payment_in(message.raw))
    return {"id": name, "source": source, "reason": reason}


def _shown(raw: bytes) -> dict[str, str]:
    try:
        return {"input": raw.decode()}
    except UnicodeDecodeError:
        return {"input": raw.decode(errors="replace"), "input_base64": b64encode(raw).decode()}


def resolve(batch: Batch, name: str, how: str) -> None:
    batch.note(RESOLVED, orjson.dumps({"id": name, "how": how}))
    batch.flush()
    rejected.resolve(batch.db, name)


def kept(db: Transaction, name: str) -> Rejection:
    if (found := rejected.find(db, printable(name))) is None:
        raise Refused(f"nothing was rejected with the id {name!r}. `riderflow rejected list` shows the ids")
    return found
