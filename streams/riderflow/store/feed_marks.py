"""The digests of feeds at some of their events. They are in the store so that a restore takes them back too."""

from collections.abc import Iterable

from riderflow.events.cursors import Place
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

_c = t.feed_marks.c


def last_through(db: Transaction, account: int, seq: int) -> Place:
    rows = db.rows(t.feed_marks, _c.account == account, _c.seq <= seq, order=[_c.seq.desc()], limit=1)
    return Place(rows[0].seq, bytes(rows[0].digest)) if rows else Place()


def save(db: Transaction, marks: Iterable[tuple[int, Place]]) -> None:
    """Each with its account."""
    bulk.upsert(db, t.feed_marks, [{"account": account, **place._asdict()} for account, place in sorted(marks)])
