"""Payments that look like an earlier one sent again."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.store import tables as t
from riderflow.store.transaction import Transaction


class Repeat(NamedTuple):
    account: int
    id: str
    first: str
    day: date
    amount: Decimal
    trace: str


def add(db: Transaction, repeats: Sequence[Repeat]) -> None:
    if repeats:
        db.write(t.repeats.insert(), [repeat._asdict() for repeat in repeats])


def listed(db: Transaction) -> list[Repeat]:
    return sorted((Repeat(*row) for row in db.rows(t.repeats)), key=lambda repeat: (repeat.day, repeat.id))
