"""BAI2: a file of groups of accounts of transactions, each level closed by a trailer with its control totals.

The `bai2` package cannot read a record that is continued in mid-field, and stops at the first total that is off.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from riderflow.bank.lines import FEE_WORDS, MOST_TEXT, RETURN_WORDS, Statement
from riderflow.errors import Refused
from riderflow.files.sources import ReadOptions, Source

MOST_RECORD_CHARACTERS = 2**20
CREDITS, DEBITS = (range(100, 400), range(920, 960)), (range(400, 700), range(960, 1000))
RETURNS = {423, 468, 552, 555, 557, 558, 566, 694}  # debits that take back money received
_DELETED, _TEST = "2", "4"  # a group's status
_OPENS = {"01": 0, "02": 1, "03": 2}  # at which depth
_CLOSES = {"99": "file", "98": "group", "49": "account"}
_DEPTH = _OPENS | {"16": 3, "49": 3, "98": 2, "99": 1}
_NEXT_ON_THE_LINE = re.compile(r"(?<=/)\s*(?=(?:0[123]|16|49|88|9[89]),)")


def recognizes(source: Source, options: ReadOptions) -> bool:
    return not source.is_zip and source.head_text(options).lstrip().startswith("01,")


@dataclass
class _Record:
    number: int
    code: str
    pieces: list[str]  # its own line, and each 88 that continues it

    def fields(self) -> Iterator[str]:
        return (field.strip() for field in ",".join(self.pieces).split(","))


@dataclass
class _Level:
    total: int = 0
    records: int = 0
    parts: int = 0


def _records(source: Source, options: ReadOptions) -> Iterator[_Record]:
    record = None
    for number, line in enumerate(source.lines(options, MOST_RECORD_CHARACTERS), 1):
        if len(line) == MOST_RECORD_CHARACTERS:
            raise Refused(f"{source.name}, line {number} is over 1 MiB, the limit")
        for text in filter(None, _NEXT_ON_THE_LINE.split(line.strip(" \t\n\0\x1a"))):
            code, _, rest = text.rstrip().removesuffix("/").partition(",")
            if code == "88" and record:
                record.pieces.append(rest)
                continue
            if record:
                yield record
            record = _Record(number, code, [rest])
    if record:
        yield record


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


def _skip_availability(fields: Iterator[str]) -> None:
    """The funds type says how many fields follow it."""
    kind = next(fields, "").upper()
    if kind not in ("", "0", "1", "2", "Z", "V", "S", "D"):
        raise Refused("its funds type is none of 0, 1, 2, Z, V, S and D")
    count = 2 * _whole(next(fields, ""), "count of distributions") if kind == "D" else {"V": 2, "S": 3}.get(kind, 0)
    for _ in zip(range(count), fields, strict=False):
        pass


class _Reader:
    def __init__(self) -> None:
        self.statement, self.levels = Statement(), list[_Level]()
        self.day, self.status, self.currency, self.account = date.min, "", "", ""

    def take(self, record: _Record) -> str | None:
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
        if record.code == "02":
            self._group([*record.fields(), *[""] * 6])
        elif record.code == "03":
            self._account(record.fields())
        elif record.code == "16":
            self._transaction(record.fields())
        return None

    def _group(self, fields: list[str]) -> None:
        self.status, self.day, self.currency = fields[2], _day(fields[3]), fields[5].upper()
        if self.status == _DELETED:
            raise Refused("this group deletes what an earlier file reported. Ask the bank for a fresh statement")
        self.statement.days.add(self.day)
        self.statement.is_test |= self.status == _TEST

    def _account(self, fields: Iterator[str]) -> None:
        self.account, currency = next(fields, ""), next(fields, "").upper() or self.currency
        self.statement.currencies |= {currency[:3]} - {"", "USD"}
        for _type_code in filter(None, fields):  # a line may end with a comma too many
            self.levels[-1].total += _whole(next(fields, "") or "0", "amount")
            next(fields, "")  # a count of items
            _skip_availability(fields)

    def _transaction(self, fields: Iterator[str]) -> None:
        code, cents = _whole(next(fields, ""), "type code"), _whole(next(fields, "") or "0", "amount")
        _skip_availability(fields)
        self.levels[-1].total += cents
        text, amount = " ".join(fields)[: 2 * MOST_TEXT], Decimal(f"{cents}e-2")
        if cents < 0 or cents >= 10**15:
            raise Refused("its amount is negative, or is too large")
        if any(code in codes for codes in CREDITS):
            if cents:
                self.statement.add("credit", self.day, amount, self.account, text)
        elif code in RETURNS or (
            any(code in codes for codes in DEBITS) and RETURN_WORDS.search(text) and not FEE_WORDS.search(text)
        ):
            self.statement.add("return", self.day, amount, self.account, text)
        else:
            self.statement.other_debits += 1

    def _trailer(self, record: _Record) -> str | None:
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
    for record in _records(source, options):
        place = f"{source.name}, line {record.number}"
        try:
            if off := reader.take(record):
                reader.statement.problems.append(f"{place}: {off}")
        except Refused as why:
            raise Refused(f"{place}: {why}") from None
    if reader.levels:
        raise Refused(f"{source.name} ends before its trailer (record 99), so it was cut. Download it again")
    return reader.statement
