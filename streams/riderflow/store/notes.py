"""What the workers note for one another and for the desk. No bill depends on it."""

from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

CLUSTER = "kafka cluster"  # the id of the one that this store bills from
CLOSE_FAILS = "close fails"  # why the clock cannot tell whether a day may close


def get(db: Transaction, name: str) -> str | None:
    return next((row.text for row in db.rows(t.notes, t.notes.c.name == name)), None)


def put(db: Transaction, name: str, text: str | None) -> None:
    if text is None:
        db.write(t.notes.delete().where(t.notes.c.name == name))
    else:
        bulk.upsert(db, t.notes, [{"name": name, "text": text}])
