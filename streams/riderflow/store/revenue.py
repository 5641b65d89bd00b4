"""What was billed each day, by rider, class and read date. A report adds these up and reads no charge."""

from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

import orjson

from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

_c = t.revenue.c


class Billed(NamedTuple):
    day: date
    utility: str
    period_end: date
    rate_class: str


def _cents(text: str) -> Counter[str]:
    return Counter({rider: int(cents) for rider, cents in orjson.loads(text).items()})


def add(db: Transaction, new: Mapping[Billed, Counter[str]]) -> None:
    if not new:
        return
    sums = {key: Counter(cents) for key, cents in new.items()}
    days = among(_c.day, {key.day for key in new}), among(_c.period_end, {key.period_end for key in new})
    for row in db.rows(t.revenue, *days):
        if (key := Billed(row.day, row.utility, row.period_end, row.rate_class)) in sums:
            sums[key].update(_cents(row.cents))
    rows = [
        {**key._asdict(), "cents": orjson.dumps({rider: str(cents[rider]) for rider in sorted(cents)}).decode()}
        for key, cents in sums.items()
    ]
    bulk.upsert(db, t.revenue, rows)


def of_days(db: Transaction, utility: str, since: date, through: date) -> Iterator[tuple[Billed, Counter[str]]]:
    for row in db.rows(t.revenue, _c.day.between(since, through), _c.utility == utility):
        yield Billed(row.day, row.utility, row.period_end, row.rate_class), _cents(row.cents)


def recent(db: Transaction, utility: str) -> tuple[set[str], set[str]]:
    """The classes and the riders in the utility's latest rows."""
    rows = db.rows(t.revenue, _c.utility == utility, order=[_c.day.desc()], limit=2000, only=[_c.rate_class, _c.cents])
    return {row.rate_class for row in rows}, {rider for row in rows for rider in orjson.loads(row.cents)}
