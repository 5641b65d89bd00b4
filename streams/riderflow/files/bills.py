"""Auditing a file of billed lines, with or without a store. They are sorted on disk and checked a premise at a time."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any

import orjson

from riderflow.amounts import ZERO, counted, dollars, money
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
from riderflow.reports.billed_here import BilledHere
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
    books: dict[str, str] = field(default_factory=dict)  # by utility, the names of those that judged it
    assumed: Counter[str] = field(default_factory=Counter)  # lines, by the utility that was assumed for them
    cancels: list[Decimal] = field(default_factory=list)  # lines that cancel what is not in the file
    corrected: int = 0  # reads that the store has since canceled
    first_day: str = str(date.max)
    last_day: str = str(date.min)

    def count(self, book: Book, lines: Sequence[BillLine]) -> None:
        self.lines += len(lines)
        self.billed += sum(Decimal(line.amount) for line in lines)
        self.books[book.utility] = book.name
        self.assumed.update(line.utility for line in lines if line.is_book_assumed)
        self.first_day = min(self.first_day, lines[0].period_start)
        self.last_day = max(self.last_day, lines[0].period_end)

    def notes(self) -> list[str]:
        found = [
            f"Nothing in the file says whose invoice it is, so {self.books[name]}'s book is assumed for "
            f"{counted(lines, 'line')}. If it is another utility's, choose that one."
            for name, lines in self.assumed.items()
        ]
        if self.cancels:
            found.append(
                f"Cancels of earlier invoices are not checked, since what they cancel is not in the file: "
                f"{counted(len(self.cancels), 'line')}, {dollars(sum(self.cancels, ZERO))}."
            )
        if self.corrected:
            found.append(
                f"Already corrected, with nothing left to dispute: {counted(self.corrected, 'read')}. A later "
                "cancel credited each in full."
            )
        return found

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
            "utilities": self.books,
            "first_day": self.first_day,
            "last_day": self.last_day,
            "notes": self.notes(),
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
    store: BilledHere | None = None,
) -> Audit:
    """With a `store`, its books count with their rate changes, and it is asked about each read that differs."""
    result, raters = Audit(as_of), {each.book.utility: Rater(each) for each in (store.schedules() if store else ())}
    with Spool(BillLine) as spool:
        spool.extend(lines_of(source, books, utility, options))
        with_base = spool.has("is_base", True)  # a file of riders alone lacks nothing
        ordered = spool.sorted_by("utility", "premise", "period_end", "period_start")
        for (name, _), of_premise in groupby(ordered, key=lambda line: (line.utility, line.premise)):
            rater = raters[name] = raters.get(name) or Rater(Schedule(books[name]))
            premise = NEW
            for _, of_read in groupby(of_premise, key=lambda line: (line.period_end, line.period_start)):
                result.count(rater.book, lines := list(of_read))
                standing, cancels = _uncanceled(lines)
                result.cancels += [Decimal(line.amount) for line in cancels]
                premise = _check(rater, standing, premise, with_base, result, store)
    if not result.lines:
        raise Refused(f"{source.name} has no billed lines under its header")
    return result


def _uncanceled(lines: Sequence[BillLine]) -> tuple[list[BillLine], list[BillLine]]:
    """The lines that no later one cancels, and the cancels of lines that are not in the file."""
    left, cancels = list[BillLine](), list[BillLine]()
    for line in _as_billed(lines):
        amount = Decimal(line.amount)
        cancels_one = line.kind == "cancel" or (amount and not line.kind)
        undone = [old for old in left if cancels_one and (old.rider, Decimal(old.amount)) == (line.rider, -amount)]
        if undone:
            left.remove(undone[0])
        else:
            (cancels if line.kind == "cancel" else left).append(line)
    return left, cancels


def _as_billed(lines: Sequence[BillLine]) -> list[BillLine]:
    """However the file is sorted. With no `seq`, an invoice's first cancel of a rider comes before its rebills."""
    if not any(line.kind for line in lines):
        return list(lines)
    before, keyed = Counter[tuple[str, str, str]](), []
    for line in lines:
        turn = before[line.billed_on, line.rider, line.kind]
        before[line.billed_on, line.rider, line.kind] += 1
        keyed.append(((line.billed_on, line.seq, line.kind in ("cancel", "rebill"), turn, line.kind != "cancel"), line))
    return [line for _, line in sorted(keyed, key=lambda pair: pair[0])]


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


def _with_the_store(
    rater: Rater, lines: list[BillLine], billed: list[Billed], found: list[Finding], store: BilledHere, result: Audit
) -> list[Finding]:
    """An invoice has less of a read than the store does, and does not show what became of it."""
    first, amounts = lines[0], [(line.rider, Decimal(line.amount)) for line in lines]
    period = date.fromisoformat(first.period_start), date.fromisoformat(first.period_end)
    if (own := store.charge_with(first.utility, first.premise, period, amounts)) is None:
        return found
    if own.is_canceled:
        result.corrected += 1
        return []
    if own.read.role == "service":  # a fee has no factor to check
        return []
    options = rater.governed(own.read.options, own.read.usage.period_end)
    return list(findings(rater, own.read.event, own.read.past, billed, options.with_base))


def _check(
    rater: Rater, lines: list[BillLine], premise: Premise, with_base: bool, result: Audit, store: BilledHere | None
) -> Premise:
    lines = [line for line in lines if line.rider != TOTAL] or lines  # beside its lines, a total only repeats them
    if not (charging := [line for line in lines if Decimal(line.amount)]):
        return premise
    result.reads += 1
    billed = [
        Billed(
            each.row,
            each.rider,
            Decimal(each.amount) + Decimal(each.forgone),  # the book gives what was billed and what was given up
            Decimal(each.factor) if each.factor else None,
            each.description,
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
    if found and store:
        found = _with_the_store(rater, lines, billed, found, store, result)
    for finding in found:
        line = next((line for line in lines if line.row == finding.row), charging[-1])
        result.add(line, finding, _dispute_by(rater.book, line))
    return premise
