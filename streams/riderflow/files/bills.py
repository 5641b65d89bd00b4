"""Auditing a file of billed lines, with no store. Lines are sorted on disk and checked a premise at a time."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import groupby
from typing import Any, NamedTuple

import orjson

from riderflow.amounts import ZERO, money
from riderflow.errors import Refused
from riderflow.events.billing import MeterRead
from riderflow.events.codec import validated
from riderflow.events.fields import DETERMINANTS, FLAGS, Digits
from riderflow.files import cells, event_rows
from riderflow.files.importing import book_for
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, column_key, tables
from riderflow.rating.audit import Billed, Finding, findings
from riderflow.rating.demand import past_of
from riderflow.rating.rater import Rater
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

TEMPLATE = "premise period_start period_end rate_class kwh ncp_kw billing_kw four_cp_kw idr rider amount"
COLUMNS = ["premise", "period_start", "period_end", "rider", "row", "kind", "billed", "expected", "difference", "cause"]
_NEEDED = ("premise", "period_start", "period_end", "rate_class", "kwh", "rider", "amount")
_OF_READ = {column_key(name) for name in (*_NEEDED[:4], *DETERMINANTS, *FLAGS, "recovery_class", "standby_days")}
_AMOUNT = Digits(13, 2, signed=True)


@dataclass
class Audit:
    lines: int = 0
    reads: int = 0
    billed: Decimal = ZERO
    overbilled: Decimal = ZERO
    underbilled: Decimal = ZERO
    findings: list[dict[str, Any]] = field(default_factory=list)

    def add(self, fields: dict[str, Any], found: Finding) -> None:
        difference = None if found.expected is None else found.billed - found.expected
        self.overbilled += max(difference or ZERO, ZERO)
        self.underbilled -= min(difference or ZERO, ZERO)
        amounts = (None if amount is None else money(amount) for amount in (found.billed, found.expected, difference))
        values = (*(fields[name] for name in COLUMNS[:3]), found.rider, found.row, found.kind, *amounts, found.cause)
        self.findings.append(dict(zip(COLUMNS, values, strict=True)))

    def report(self) -> dict[str, Any]:
        return {
            "lines": self.lines,
            "reads": self.reads,
            "billed": money(self.billed),
            "in_dispute": money(self.overbilled),
            "underbilled": money(self.underbilled),
            "net": money(self.overbilled - self.underbilled),
            "counts": Counter(found["kind"] for found in self.findings),
            "findings": self.findings,
        }


class _Line(NamedTuple):
    billed: Billed
    read: dict[str, Any]


def audit(source: Source, books: Mapping[str, Book], utility: str | None, options: ReadOptions) -> Audit:
    result, raters = Audit(), {name: Rater(Schedule(book)) for name, book in books.items()}
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE lines (utility, premise, period, row, rider, amount, read)")
        spool.executemany("INSERT INTO lines VALUES (?,?,?,?,?,?,?)", _lines(source, books, utility, options, result))
        rows = spool.execute("SELECT * FROM lines ORDER BY utility, premise, period, row")
        for (name, _), of_premise in groupby(rows, key=lambda row: row[:2]):
            earlier: list[MeterRead] = []
            for _, of_read in groupby(of_premise, key=lambda row: row[2]):
                lines = [_Line(Billed(r[3], r[4], Decimal(r[5])), orjson.loads(r[6])) for r in of_read]
                _check(raters[name], _standing(lines), earlier, result)
    if not result.lines:
        raise Refused(f"{source.name} has no billed lines under its header")
    return result


def _recognises(columns: Collection[str]) -> bool:
    return {"rider", "amount"} <= set(columns)


def _lines(
    source: Source, books: Mapping[str, Book], utility: str | None, options: ReadOptions, result: Audit
) -> Iterator[tuple[Any, ...]]:
    wanted = f"A bill needs the columns {', '.join(_NEEDED)}: see `riderflow template bill`."
    for table in tables(source, options, _recognises, wanted):
        if missing := [name for name in _NEEDED if column_key(name) not in table.columns]:
            raise Refused(f"{table.place}: there is no column {', '.join(missing)}. {wanted}")
        skip = table.columns.keys() - _OF_READ
        if unused := [table.title(column) for column in sorted(skip - {"rider", "amount", "utility"})]:
            options.note(f"{table.place}: the audit does not use {', '.join(unused)}")
        event_rows.learn(table, options)
        for row in table:
            if cells.key(next(filter(None, row.cells))).startswith("total") and not row.text("periodend"):
                continue
            try:
                line = _line(row, books, utility, skip)
            except ValueError as why:
                raise Refused(f"{row.place}: {why}") from None
            result.lines += 1
            result.billed += Decimal(line[5])
            yield line


def _line(row: Row, books: Mapping[str, Book], utility: str | None, skip: Collection[str]) -> tuple[Any, ...]:
    for name in ("premise", "period_start", "period_end", "rate_class", "rider"):
        if not row.text(column_key(name)):
            raise Refused(f"column {row.table.title(column_key(name))}: it is empty")
    book = book_for(books, row.text("utility") or utility, row.text("rateclass"))
    read = event_rows.fields_of(row, "meter_read", books, book.utility, skip)
    amount = _AMOUNT.check(row.get("amount", row.table.notation.number))
    period, rider = f"{read['period_end']} {read['period_start']}", cells.one_of(row.text("rider"), book.riders)
    return book.utility, read["premise"], period, row.number, str(rider), str(amount), orjson.dumps(read)


def _standing(lines: Iterable[_Line]) -> list[_Line]:
    """Without each line that a later one cancels, and without that later one."""
    left: list[_Line] = []
    for line in lines:
        _, rider, amount = line.billed
        undone = next((old for old in left if amount and old.billed[1:] == (rider, -amount)), None)
        if undone:
            left.remove(undone)
        else:
            left.append(line)
    return left


def _check(rater: Rater, lines: list[_Line], earlier: list[MeterRead], result: Audit) -> None:
    if not any(line.billed.amount for line in lines):
        return
    result.reads += 1
    fields: dict[str, Any] = {"id": "audit", "utility": rater.book.utility, "rep": "audit"}
    try:
        for line in (line for line in lines if line.billed.amount):
            for name, value in line.read.items():
                first = fields.setdefault(name, value)
                if first != value and not (name in DETERMINANTS and Decimal(first) == Decimal(value)):
                    raise Refused(f"the rows of this read give {name} as both {first} and {value}")
        read = validated(MeterRead, fields)
        found = list(findings(rater, read, past_of(read, earlier, rater.book), [line.billed for line in lines]))
        earlier.append(read)
    except Refused as why:
        found = [Finding("unpriced", rider, row, amount, None, str(why)) for (row, rider, amount), _ in lines]
    for finding in found:
        result.add(lines[0].read, finding)
