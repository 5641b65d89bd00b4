"""The utilities that a store bills: how far each is closed, and the log of its books and rate changes."""

from datetime import date
from typing import NamedTuple

from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction


class State(NamedTuple):
    utility: str
    closed_through: date | None
    revision: int  # the journal position of its last book or rate change
    locked_through: date | None
    feed_version: int


class Logged(NamedTuple):
    pos: int
    utility: str
    type: str
    body: bytes


def states(db: Transaction) -> dict[str, State]:
    return {row.utility: State(**row._asdict()) for row in sorted(db.rows(t.utilities), key=lambda row: row.utility)}


def save(db: Transaction, state: State) -> None:
    bulk.upsert(db, t.utilities, [state._asdict()])


def tariff_log(db: Transaction, utility: str) -> list[Logged]:
    c = t.tariff_log.c
    return [Logged(**row._asdict()) for row in db.rows(t.tariff_log, c.utility == utility, order=[c.pos])]


def log(db: Transaction, entry: Logged) -> None:
    db.write(t.tariff_log.insert(), [entry._asdict()])
