"""Recomputes a store from its journal, in a scratch file, and compares the two row by row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby, islice, zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.engine import rejections, replay
from riderflow.engine.batch import Batch, Pending
from riderflow.engine.charges import Biller
from riderflow.engine.core import BATCH_EVENTS, Engine
from riderflow.engine.intake import decoded, record_edition, take_in
from riderflow.engine.tariffs import EDITION, parse_edition, recorded_names
from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.store import tables as t
from riderflow.store.database import Database

DIFFERENCES_NAMED = 10


@dataclass
class Verdict:
    journal_entries: int = 0
    rows_compared: int = 0
    replays_unfinished: int = 0
    differences: list[str] = field(default_factory=list)


def verify(store: Database, progress: Callable[[int], None] = lambda done: None) -> Verdict:
    verdict = Verdict()
    with TemporaryDirectory(prefix="riderflow-verify-") as folder, store.reading() as stored:
        scratch = Database(str(Path(folder, "scratch.db")), in_bulk=True)
        try:
            engine = Engine(scratch, {}, today=lambda zone: date.max)
            journal = stored.execute(sa.select(t.journal).order_by(t.journal.c.pos).execution_options(yield_per=1000))
            for (kind, carry_forward), run in groupby(
                journal, key=lambda row: (row.id is None and row.type, row.carry_forward)
            ):
                while rows := list(islice(run, 1 if kind == replay.STEP else BATCH_EVENTS)):
                    with engine.batch() as batch:
                        verdict.differences += _redo(batch, stored, rows, kind, carry_forward)
                    verdict.journal_entries += len(rows)
                    progress(verdict.journal_entries)
                    del verdict.differences[DIFFERENCES_NAMED:]
            verdict.replays_unfinished = len(engine.replays())
            with scratch.reading() as fresh:
                for table in t.DERIVED:
                    verdict.differences += islice(_compare(table, stored, fresh, verdict), DIFFERENCES_NAMED)
                if not verdict.replays_unfinished:
                    verdict.differences += islice(_misbilled(Batch(fresh, engine.shelf)), DIFFERENCES_NAMED)
        finally:
            scratch.close()
    del verdict.differences[DIFFERENCES_NAMED:]
    return verdict


def _redo(batch: Batch, stored: sa.Connection, rows: list[Any], kind: str | bool, carry_forward: bool) -> list[str]:
    if not kind:
        items = [decoded(Message(row.body, "journal, entry", row.pos)) for row in rows]
        outcome = take_in(batch, items, lambda zone: date.max, carry_forward)
        return [f"{found['source']} no longer stands: {found['reason']}" for found in outcome.rejections]
    for row in rows:
        try:
            if kind == EDITION:
                record_edition(batch, *parse_edition(row.body))
            elif kind == replay.STEP:
                replay.step(batch, orjson.loads(row.body)["limit"])
            elif kind == rejections.RESOLVED:
                batch.note(row.type, row.body)
            else:
                noted = orjson.loads(row.body)
                rejections.reject(batch, rejections.kept(stored, noted["id"]), noted["reason"])
        except (Refused, ValueError, KeyError) as why:
            return [f"journal, entry {row.pos} cannot be redone: {why}"]
    return []


def _rows(db: sa.Connection, table: sa.Table) -> Iterator[tuple[Any, ...]]:
    """Raw values in an order that both databases agree on, so that even a garbled value can be shown."""
    collation = "C" if db.dialect.name == "postgresql" else "BINARY"
    order = [key.collate(collation) if isinstance(key.type, sa.Text) else key for key in table.primary_key]
    values = [sa.cast(c, sa.Text) if isinstance(c.type, (sa.Date, t.Exact)) else c for c in table.columns]
    query: Any = sa.select(*values).order_by(*order)
    return (tuple(row) for row in db.execute(query.execution_options(yield_per=1000)))


def _compare(table: sa.Table, stored: sa.Connection, fresh: sa.Connection, verdict: Verdict) -> Iterator[str]:
    for found, expected in zip_longest(_rows(stored, table), _rows(fresh, table)):
        verdict.rows_compared += 1
        if found == expected:
            continue
        if found is None or expected is None or _name(table, found) != _name(table, expected):
            has, should = (_name(table, row) if row else "no more rows" for row in (found, expected))
            yield f"{table.name}: the store has {has} where the journal gives {should}"
            return
        for column, has, should in zip(table.columns, found, expected, strict=True):
            if has != should:
                has, should = _around_difference(str(has), str(should))
                yield f"{table.name}, {_name(table, expected)}: {column.name} is {has}, but the journal gives {should}"


def _name(table: sa.Table, row: tuple[Any, ...]) -> str:
    name = " ".join(f"{c.name} {value}" for c, value in zip(table.columns, row, strict=True) if c.primary_key)
    if table is t.outbox and (id := str(row[-1]).partition('"id":"')[2].partition('","')[0]):
        return f"{name} ({id})"
    return name


def _around_difference(one: str, other: str) -> tuple[str, str]:
    at = next((i for i, (a, b) in enumerate(zip_longest(one, other)) if a != b), 0)
    start = max(at - 40, 0)
    first, second = (
        ("…" if start else "") + text[start : at + 25] + "…" * (len(text) > at + 25) for text in (one, other)
    )
    return first, second


def _misbilled(batch: Batch) -> Iterator[str]:
    """The invariant itself: rating every live read afresh, under the final book, must change nothing."""
    for name in recorded_names(batch.db):
        sweep = replay.over(name, "verify", batch.journal_pos + 1, date.min, None)
        while not sweep.done:
            replay.rerate_next(Biller(batch), sweep, replay.READS_PER_STEP)
            charges = [orjson.loads(row[5]) for row in batch.pending.outbox]
            batch.pending = Pending()
            for charge in charges[1::2]:
                yield f"read {charge['read']}: its lines are not the final book's, which total {charge['total']}"
