"""Comparing two stores row by row, whichever database each is on."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from typing import Any

import cramjam
import orjson
import sqlalchemy as sa

from riderflow.store import accounts, event_keys, outbox
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among

PAGE = 5000
_RULES = list(t.premises.c).index(t.premises.c.rules)  # only `state` comes after it
# Two stores may number shared values differently, so those are compared by what they are.
_SHARED = {t.outbox: (t.outbox.c.amounts, t.amounts), t.reads: (t.reads.c.kind, t.read_kinds)}
Row = tuple[Any, ...]
_COMPARED = {t.unsettled: [t.unsettled.c.reads != 0]}  # a migration makes no row for what has been settled


class Comparison:
    """`stored` is the user's; `fresh` was recomputed from its journal."""

    def __init__(self, stored: Transaction, fresh: Transaction) -> None:
        self.stored, self.fresh, self.rows = stored, fresh, 0

    def differences(self) -> Iterator[Iterator[str]]:
        """Table by table."""
        yield from (self._of_table(table, *_COMPARED.get(table, ())) for table in t.DERIVED)
        plans = [row.plan for row in self.fresh.rows(t.plans)]
        # A migrated store has plans of its own, which say less. Those are compared by the charges that they give.
        shared = [row.plan for row in self.stored.rows(t.plans, among(t.plans.c.plan, plans))]
        yield from (self._of_table(table, among(table.c.plan, shared)) for table in (t.plans, t.prices))

    def _of_table(self, table: sa.Table, *where: sa.ColumnElement[bool]) -> Iterator[str]:
        for ours, theirs in zip_longest(
            _pages(self.stored, table, where), _pages(self.fresh, table, where), fillvalue=list[Row]()
        ):
            self.rows += max(len(ours), len(theirs))
            if ours == theirs:
                continue
            unequal = [pair for pair in zip_longest(ours, theirs) if pair[0] != pair[1]]
            bodies = self._bodies(unequal) if table is t.outbox else ({}, {})
            for found, expected in unequal:
                if found is None or expected is None or _name(table, found) != _name(table, expected):
                    has, should = (_name(table, row) if row else "no more rows" for row in (found, expected))
                    yield f"{table.name}: the store has {has} where the journal gives {should}"
                    return
                yield from _of_row(table, found, expected, *(each.get(expected[0]) for each in bodies))

    def _bodies(self, pairs: list[tuple[Row, Row]]) -> tuple[dict[int, str], dict[int, str]]:
        positions, stored = [expected[0] for _, expected in pairs if expected], {}
        with suppress(LookupError, ValueError, ArithmeticError, AssertionError):  # too garbled to tell
            stored = {event.pos: event.json() for event in outbox.at(self.stored, positions)}
        return stored, {event.pos: event.json() for event in outbox.at(self.fresh, positions)}


@cache
def _columns(table: sa.Table) -> list[sa.Column[Any]]:
    if table not in _SHARED:
        return list(table.c)
    number, values = _SHARED[table]
    return [column for column in table.c if column is not number] + list(values.c)[1:]


def _pages(db: Transaction, table: sa.Table, where: tuple[sa.ColumnElement[bool], ...]) -> Iterator[list[Row]]:
    """Raw values in an order that both databases agree on, so that even a garbled value can be shown."""
    if table is t.event_keys:
        return db.pages(event_keys.EVERY, list(event_keys.EVERY.c), order=list(event_keys.EVERY.c), size=PAGE)
    source: sa.FromClause = table
    if table in _SHARED:
        number, values = _SHARED[table]
        source = table.outerjoin(values, values.c.number == number)
    order = [
        k.collate("C" if db.postgres else "BINARY") if isinstance(k.type, sa.Text) else k for k in table.primary_key
    ]
    return db.pages(source, _columns(table), *where, order=order, size=PAGE)


def _of_row(
    table: sa.Table, found: Row, expected: Row, found_body: str | None, expected_body: str | None
) -> Iterator[str]:
    name = _name(table, expected) + (f" ({orjson.loads(expected_body)['id']})" if expected_body else "")
    if table is t.premises and found[_RULES] is None:  # migrated, and not folded yet
        found = (*found[:_RULES], *expected[_RULES:])
    for column, has, should in zip(_columns(table), found, expected, strict=True):
        if column is t.amounts.c.plan and found_body and expected_body:
            has, should = found_body, expected_body
        if has != should and not _mean_the_same(column, has := _read(column, has), should := _read(column, should)):
            has, should = _around_difference(str(has), str(should))
            yield f"{table.name}, {name}: {column.name} is {has}, but the journal gives {should}"


def _mean_the_same(column: sa.Column[Any], has: Any, should: Any) -> bool:
    """A newer release writes fields at their defaults that an older one left out."""
    if column is t.read_kinds.c.plain_options:
        return has is None
    with suppress(ValueError, TypeError):
        if column is t.snapshots.c.state:
            return accounts.parse_snapshot(has) == accounts.parse_snapshot(should)
    return False


def _read(column: sa.Column[Any], stored: Any) -> Any:
    """What a stored value stands for, unless it is garbled."""
    if isinstance(column.type, t.DayNumber | t.LongText):
        with suppress(TypeError, ValueError, OverflowError, cramjam.DecompressionError):
            return column.type.process_result_value(stored, None)
    return stored


def _name(table: sa.Table, row: Row) -> str:
    return " ".join(f"{c.name} {value}" for c, value in zip(_columns(table), row, strict=True) if c.primary_key)


def _around_difference(one: str, other: str) -> tuple[str, str]:
    at = next((i for i, (a, b) in enumerate(zip_longest(one, other)) if a != b), 0)
    start = max(at - 40, 0)
    first, second = (
        ("…" if start else "") + text[start : at + 25] + ("…" if len(text) > at + 25 else "") for text in (one, other)
    )
    return first, second
