"""Auditing a file of billed lines, with no store. Lines are sorted on disk and checked a premise at a time."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any

import orjson

from riderflow.amounts import ZERO, money
from riderflow.dates import add_months
from riderflow.errors import Refused
from riderflow.events.codec import meter_read
from riderflow.events.reads import MeterRead
from riderflow.files.bill_lines import BillLine, lines_of
from riderflow.files.sources import ReadOptions, Source
from riderflow.rating.audit import TOTAL, Billed, Finding, findings
from riderflow.rating.bill import fold
from riderflow.rating.premise import NEW, Premise
from riderflow.rating.rater import Rater
from riderflow.store.spool import Spool
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

COLUMNS = [
    *("premise", "period_start", "period_end", "rider", "row", "kind", "billed", "expected", "difference", "cause"),
    *("invoice", "dispute_by", "disputable"),
]


@dataclass
class Audit:
    as_of: date
    lines: int = 0
    reads: int = 0
    billed: Decimal = ZERO
    overbilled: Decimal = ZERO
    underbilled: Decimal = ZERO
    disputable: Decimal = ZERO
    findings: list[dict[str, Any]] = field(default_factory=list)
    by_cause: dict[str, list[Decimal]] = field(default_factory=lambda: defaultdict(list))

    def add(self, line: BillLine, found: Finding, dispute_by: date | None) -> None:
        difference = None if found.expected is None else found.billed - found.expected
        disputable = None if dispute_by is None else self.as_of <= dispute_by
        if difference is not None:
            self.overbilled += max(difference, ZERO)
            self.underbilled -= min(difference, ZERO)
            self.disputable += max(difference, ZERO) if disputable else ZERO
            self.by_cause[found.general_cause or found.cause].append(difference)
        amounts = (None if amount is None else money(amount) for amount in (found.billed, found.expected, difference))
        values = (line.premise, line.period_start, line.period_end, found.rider, found.row, found.kind, *amounts)
        window = (line.invoice or None, dispute_by and str(dispute_by), disputable)
        self.findings.append(dict(zip(COLUMNS, (*values, found.cause, *window), strict=True)))

    def report(self) -> dict[str, Any]:
        causes = sorted(self.by_cause.items(), key=lambda pair: -abs(sum(pair[1], ZERO)))
        return {
            "lines": self.lines,
            "reads": self.reads,
            "billed": money(self.billed),
            "in_dispute": money(self.overbilled),
            "underbilled": money(self.underbilled),
            "net": money(self.overbilled - self.underbilled),
            "as_of": str(self.as_of),
            "still_disputable": money(self.disputable),
            "counts": Counter(found["kind"] for found in self.findings),
            "by_cause": [{"cause": c, "lines": len(own), "difference": money(sum(own, ZERO))} for c, own in causes],
            "findings": self.findings,
        }


def audit(
    source: Source,
    books: Mapping[str, Book],
    utility: str | None,
    options: ReadOptions,
    as_of: date,
    schedules: Iterable[Schedule] = (),
) -> Audit:
    """`schedules` are a store's: its books with their rate changes."""
    result, raters = Audit(as_of), {each.book.utility: Rater(each) for each in schedules}
    with Spool(BillLine) as spool:
        spool.extend(lines_of(source, books, utility, options))
        with_base = spool.has("is_base", True)  # a file of riders alone lacks nothing
        ordered = spool.sorted_by("utility", "premise", "period_end", "period_start")
        for (name, _), of_premise in groupby(ordered, key=lambda line: (line.utility, line.premise)):
            rater = raters[name] = raters.get(name) or Rater(Schedule(books[name]))
            premise = NEW
            for _, of_read in groupby(of_premise, key=lambda line: (line.period_end, line.period_start)):
                lines = list(of_read)
                result.lines += len(lines)
                result.billed += sum(Decimal(line.amount) for line in lines)
                premise = _check(rater, _uncanceled(lines), premise, with_base, result)
    if not result.lines:
        raise Refused(f"{source.name} has no billed lines under its header")
    return result


def _uncanceled(lines: Iterable[BillLine]) -> list[BillLine]:
    """Without each line that a later one cancels, and without that later one."""
    left: list[BillLine] = []
    for line in lines:
        amount = Decimal(line.amount)
        undone = [old for old in left if amount and (old.rider, Decimal(old.amount)) == (line.rider, -amount)]
        if undone:
            left.remove(undone[0])
        else:
            left.append(line)
    return left


def _read(book: Book, lines: list[BillLine]) -> MeterRead:
    """What the lines say of their read. Where each has its own quantity, most of them settle it."""
    fields: dict[str, Any] = {"id": "audit", "utility": book.utility, "rep": "audit"}
    quantities: dict[str, Counter[Decimal]] = defaultdict(Counter)
    for line in lines:
        if line.problem:
            raise Refused(line.problem)
        for unit, given in orjson.loads(line.quantities).items():
            quantities[unit][Decimal(given)] += 1
        for name, value in orjson.loads(line.read).items():
            first = fields.setdefault(name, value)
            if first != value and not (name in book.units and Decimal(first) == Decimal(value)):
                raise Refused(f"the rows of this read give {name} as both {first} and {value}")
    agreed = {unit: min(counts, key=lambda value: (-counts[value], value)) for unit, counts in quantities.items()}
    return meter_read(agreed | fields)


def _dispute_by(book: Book, line: BillLine) -> date | None:
    """Months from the due date. With no invoice date in the file, the read date stands in, so it errs early."""
    day = date.fromisoformat(line.billed_on or line.period_end)
    terms = book.rep_terms("delivery", day)
    if terms.dispute_months is None:
        return None
    due = date.fromordinal(day.toordinal() + terms.due_days)
    due = book.calendar.payable_on(due) if terms.due_date_moves else due
    return add_months(date.fromisoformat(line.due_on) if line.due_on else due, terms.dispute_months)


def _check(rater: Rater, lines: list[BillLine], premise: Premise, with_base: bool, result: Audit) -> Premise:
    lines = [line for line in lines if line.rider != TOTAL] or lines  # beside its lines, a total only repeats them
    if not (charging := [line for line in lines if Decimal(line.amount)]):
        return premise
    result.reads += 1
    billed = [
        Billed(
            each.row, each.rider, Decimal(each.amount), Decimal(each.factor) if each.factor else None, each.description
        )
        for each in lines
    ]
    try:
        # A line of no amount may be of a canceled bill, so its quantity counts only where no other line has one.
        stated = {unit for line in charging for unit in orjson.loads(line.quantities)}
        read = _read(rater.book, charging + [line for line in lines if orjson.loads(line.quantities).keys() - stated])
        past, following = fold(read, premise, rater.book, "trusted")
        found, premise = list(findings(rater, read, past, billed, with_base)), following
    except Refused as why:
        found = [Finding("unpriced", line.rider, line.row, line.amount, None, str(why)) for line in billed]
    for finding in found:
        line = next((line for line in lines if line.row == finding.row), charging[-1])
        result.add(line, finding, _dispute_by(rater.book, line))
    return premise
