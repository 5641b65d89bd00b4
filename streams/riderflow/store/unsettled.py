"""Sums of the lines that stand and are provisional or unpriced. A report of them reads no charge."""

from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from riderflow.amounts import EXACT, from_cents
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

_c = t.unsettled.c


class Key(NamedTuple):
    utility: str
    rider: str
    state: Literal["provisional", "unpriced"]
    period_end: date
    invoiced_on: date  # the day from which the time limit counts


def add(db: Transaction, reads: Mapping[Key, int], cents: Mapping[Key, int]) -> None:
    if not reads:
        return
    rows = {key: {**key._asdict(), "reads": count, "amount": from_cents(cents[key])} for key, count in reads.items()}
    for old in db.rows(
        t.unsettled, among(_c.utility, {k.utility for k in rows}), among(_c.period_end, {k.period_end for k in rows})
    ):
        if row := rows.get(Key(*old[:5])):
            row.update(reads=row["reads"] + old.reads, amount=EXACT.add(row["amount"], old.amount))
    bulk.upsert(db, t.unsettled, list(rows.values()))


def of_utility(db: Transaction, utility: str) -> list[tuple[Key, int, Decimal]]:
    """With each key, its reads and its dollars."""
    rows = db.rows(t.unsettled, _c.utility == utility)
    return sorted((Key(*row[:5]), row.reads, row.amount) for row in rows if row.reads)
