"""BAI2: a file of groups of accounts of transactions, each level closed by a trailer with its control totals.

The `bai2` package cannot read a record that is continued in mid-field, and stops at the first total that is off.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from riderflow.amounts import dollars, from_cents
from riderflow.bank.lines import IN_TWICE, MONEY_IN, MOST_TEXT, Kind, Line, Statement, last_four
from riderflow.errors import Refused, printable
from riderflow.files.bank import bai2_codes
from riderflow.files.bank.bai2_records import Record, records
from riderflow.files.sources import ReadOptions, Source

_UPDATE, _DELETION, _CORRECTION, _TEST = "1234"  # a group's status
_INTERIM = ("1", "3")  # its as-of-date modifier
_OPENS = {"01": 0, "02": 1, "03": 2}  # at which depth
_CLOSES = {"99": "file", "98": "group", "49": "account"}
_DEPTH = _OPENS | {"16": 3, "49": 3, "98": 2, "99": 1}


def recognizes(source: Source, options: ReadOptions) -> bool:
    return not source.is_zip and source.head_text(options).lstrip().startswith("01,")


@dataclass
class _Level:
    total: int = 0
    records: int = 0
    parts: int = 0


class _Group(NamedTuple):
    status: str = _UPDATE
    day: date = date.min
    currency: str = ""
    is_interim: bool = False


class _Detail(NamedTuple):
    kind: Kind
    cents: int
    text: str
    named_by: str  # its fields as they stand, which give its id


@dataclass
class _Report:
    """Of one account, on one day."""

    group: _Group = field(default_factory=_Group)
    account: str = ""
    currency: str = ""
    summaries: dict[int, int] = field(default_factory=dict)  # cents, by type code
    details: list[_Detail] = field(default_factory=list)

    @property
    def proves_nothing_as(self) -> str | None:
        if self.currency not in ("", "USD"):
            return f"in {printable(self.currency[:3])}"
        return "interim" if self.group.is_interim and self.group.status != _DELETION else None

    @property
    def credits_stated(self) -> int:
        """Its total of credits or, with none, its largest sum of one kind of them."""
        of_kinds = [cents for code, cents in self.summaries.items() if bai2_codes.kind_of(code, "") in MONEY_IN]
        return self.summaries.get(bai2_codes.TOTAL_CREDITS, max(of_kinds, default=0))

    @property
    def balance_moved(self) -> bool:
        opening, closing = (self.summaries.get(code) for code in (10, 15))
        return opening is not None and closing is not None and opening != closing


def _whole(text: str, what: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        raise Refused(f"its {what} is not a whole number")  # not quoted, as it may be an account number
    return int(text)


def _day(text: str) -> date:
    try:
        if re.fullmatch(r"[0-9]{6}", text):
            return date(2000 + int(text[:2]), int(text[2:4]), int(text[4:]))
    except ValueError:
        pass
    raise Refused("its as-of date is not a date like 261109")


def _skip_availability(fields: Iterator[str]) -> int:
    """The funds type says how many fields follow it. Returns how many were read."""
    kind = next(fields, "").upper()
    if kind not in ("", "0", "1", "2", "Z", "V", "S", "D"):
        raise Refused("its funds type is none of 0, 1, 2, Z, V, S and D")
    count = 2 * _whole(next(fields, ""), "count of distributions") if kind == "D" else {"V": 2, "S": 3}.get(kind, 0)
    return (2 if kind == "D" else 1) + sum(1 for _ in zip(range(count), fields, strict=False))


class _Reader:
    def __init__(self) -> None:
        self.statement, self.levels, self.reports = Statement(), list[_Level](), list[_Report]()
        self.group = _Group()

    def take(self, record: Record) -> str | None:
        """Returns what is off, in a trailer."""
        if _DEPTH.get(record.code) != len(self.levels):
            raise Refused(
                f"a record {record.code} cannot come here" if record.code in _DEPTH else "it is no BAI2 record"
            )
        if record.code in _OPENS:
            self.levels.append(_Level())
        for level in self.levels:
            level.records += len(record.pieces)
        if record.code in _CLOSES:
            return self._trailer(record)
        if record.code == "01":
            written_at = "".join([*record.fields(), *[""] * 4][2:4])
            self.statement.written_at = max(self.statement.written_at, re.sub("[^0-9]", "", written_at)[:10])
        elif record.code == "02":
            self._group([*record.fields(), *[""] * 7])
        elif record.code == "03":
            self._account(record.fields())
        else:
            self._transaction(record)
        return None

    def _group(self, fields: list[str]) -> None:
        self.group = _Group(fields[2] or _UPDATE, _day(fields[3]), fields[5].upper(), fields[6] in _INTERIM)
        if self.group.status not in (_UPDATE, _DELETION, _CORRECTION, _TEST):
            raise Refused("its group status is none of 1, 2, 3 and 4")
        self.statement.days.add(self.group.day)
        self.statement.is_test |= self.group.status == _TEST

    def _account(self, fields: Iterator[str]) -> None:
        report = _Report(self.group, next(fields, ""), next(fields, "").upper() or self.group.currency)
        self.reports.append(report)
        for code in filter(None, fields):  # a line may end with a comma too many
            cents = _whole(next(fields, "") or "0", "amount")
            report.summaries[_whole(code, "type code")] = cents
            self.levels[-1].total += cents
            next(fields, "")  # a count of items
            _skip_availability(fields)

    def _transaction(self, record: Record) -> None:
        fields = record.fields()
        code, cents = _whole(next(fields, ""), "type code"), _whole(next(fields, "") or "0", "amount")
        read, rest = 2 + _skip_availability(fields), list(fields)
        self.levels[-1].total += cents
        if cents < 0 or cents >= 10**15:
            raise Refused("its amount is negative, or is too large")
        references = rest[:2]
        text = " ".join([*references, record.text_after(read + len(references))])[: 2 * MOST_TEXT]
        if not (kind := bai2_codes.kind_of(code, text)):
            self.statement.left_out["neither a credit nor a debit"] += 1
        elif cents:
            self.reports[-1].details.append(_Detail(kind, cents, text, " ".join(rest)[: 2 * MOST_TEXT]))

    def _trailer(self, record: Record) -> str | None:
        level, name, fields = self.levels.pop(), _CLOSES[record.code], record.fields()
        counted = {"total": level.total, "count of parts": level.parts, "count of records": level.records}
        stated = {what: _whole(next(fields, ""), what) for what in counted if name != "account" or "parts" not in what}
        if self.levels:
            self.levels[-1].total += stated["total"]
            self.levels[-1].parts += 1
        off = [
            f"its {what} is {value:,}, and the records give {counted[what]:,}"
            for what, value in stated.items()
            if value != counted[what]
        ]
        return f"the control totals of the {name} do not add up: {'; '.join(off)}" if off else None


def read(source: Source, options: ReadOptions) -> Statement:
    reader = _Reader()
    for record in records(source, options):
        place = f"{source.name}, line {record.number}"
        try:
            if off := reader.take(record):
                reader.statement.problems.append(f"{place}: {off}")
        except Refused as why:
            raise Refused(f"{place}: {why}") from None
    if reader.levels:
        raise Refused(f"{source.name} ends before its trailer (record 99), so it was cut. Download it again")
    statement, by_day = reader.statement, dict[tuple[str, date], list[_Report]]()
    for report in reader.reports:
        if doubt := report.proves_nothing_as:
            statement.set_aside.setdefault(doubt, []).extend(_lines(statement, report, report.details))
        elif report.group.status in (_DELETION, _CORRECTION):
            by_day[report.account, report.group.day] = [report]
            statement.corrected.add((last_four(report.account), report.group.day))
        else:
            by_day.setdefault((report.account, report.group.day), []).append(report)
    incomplete = {day for (_, day), own in by_day.items() if not _add_day(statement, own)}
    statement.covered = {(day, day) for _, day in by_day if day not in incomplete}
    return statement


def _lines(statement: Statement, report: _Report, details: list[_Detail]) -> list[Line]:
    day, account = report.group.day, report.account
    return [statement.line(kind, day, from_cents(cents), account, text, name) for kind, cents, text, name in details]


def _add_day(statement: Statement, reports: list[_Report]) -> bool:
    """Of one account's reports for one day. What a second says again counts once. Returns whether no credit lacks."""
    details, seen, last = list[_Detail](), Counter[_Detail](), reports[-1]
    for report in (each for each in reports if each.group.status != _DELETION):
        own = Counter[_Detail]()
        for detail in report.details:
            own[detail] += 1
            if own[detail] > seen[detail]:
                details.append(detail)
            else:
                statement.left_out[IN_TWICE] += 1
        seen |= own
    statement.lines += _lines(statement, last, details)
    about = f"account {last_four(last.account)} on {last.group.day}"
    if last.group.status == _DELETION:
        statement.notes.append(f"the bank has deleted what it reported for {about}")
        return False
    given = sum(detail.cents for detail in details if detail.kind in MONEY_IN)
    if (lacking := max(report.credits_stated for report in reports) - given) > 0:
        statement.notes.append(f"the file has no detail for {dollars(from_cents(lacking))} of the credits to {about}")
    elif not details and last.balance_moved:
        statement.notes.append(f"the file has no detail for {about}, whose balance moved")
    else:
        return True
    return False
