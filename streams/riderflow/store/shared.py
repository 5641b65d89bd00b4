"""Values that many rows have in common. Each is stored once, under a number, and is never edited.

Such a table has that number and then the value's columns, of which the first is indexed.
"""

from collections.abc import Collection, Sequence
from itertools import count
from typing import Any

import sqlalchemy as sa

from riderflow.store import bulk
from riderflow.store.transaction import Transaction, among

Value = tuple[Any, ...]  # as it is stored


def numbers_of(db: Transaction, table: sa.Table, values: Sequence[Value]) -> list[int]:
    """Stores those that are new."""
    if not (wanted := dict.fromkeys(values)):
        return []
    numbers = {row[1:]: row[0] for row in db.rows(table, among(table.c[1], {value[0] for value in wanted}), raw=True)}
    if new := [value for value in wanted if value not in numbers]:
        numbers.update(zip(new, count(db.last(table.c.number) + 1)))
        columns = [numbers[value] for value in new], *zip(*new, strict=True)
        bulk.append(db, bulk.Rows(table, dict(zip(table.c.keys(), columns, strict=True))))
    return list(map(numbers.__getitem__, values))


def values_of(db: Transaction, table: sa.Table, numbers: Collection[int]) -> dict[int, Value]:
    return {row[0]: row[1:] for row in db.rows(table, among(table.c.number, numbers), raw=True)} if numbers else {}
