"""The CSV or workbook that a bank's site gives. A row is a credit only if the file shows that it is."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import groupby, pairwise
from typing import NamedTuple

from riderflow.amounts import CENT, ZERO
from riderflow.bank.lines import IN_TWICE, MONEY_IN, Kind, Statement, kind_by_text, masked
from riderflow.errors import Refused, printable
from riderflow.files.bank import bai2_codes, balances
from riderflow.files.bank import vocabulary as v
from riderflow.files.cells import key, split_time
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, Table, column_key, headless, tables

_WANTED = (
    "A statement is BAI2, OFX, or a table with a date and either an amount or columns of credits and debits. "
    "If it has no header, name its columns, like --columns date,amount,-,check,description."
)
_UNUSED = "unused"


class _Transaction(NamedTuple):
    day: date
    amount: Decimal  # credits are positive
    account: str
    text: str
    balance: Decimal | None
    kind: Kind | None  # None: it is pending
    currency: str


class _Placed(NamedTuple):
    entry: _Transaction
    place: str
    section: tuple[str, int]  # its table, and how many headers are above it


def _first(names: tuple[str, ...], columns: Collection[str]) -> str:
    return next((name for name in names if name in columns), "")


def _recognizes(columns: Collection[str]) -> bool:
    return bool(_first(v.DATES, columns) and _first((*v.AMOUNTS, *v.CREDITS), columns))


def _header(columns: str) -> list[str]:
    names = [name.strip() for name in columns.split(",")]
    if not _recognizes({column_key(name) for name in names}):
        raise Refused("the columns must include date, and either amount or credit and debit. Write - for one to skip")
    return [name if key(name) not in ("", "skip", "ignore") else f"{_UNUSED} {at}" for at, name in enumerate(names, 1)]


def read(source: Source, options: ReadOptions, columns: str | None) -> Statement:
    statement, rows = Statement(), list[_Placed]()
    found = headless(source, options, _header(columns)) if columns else tables(source, options, _recognizes, _WANTED)
    for table in found:
        rows += _Columns(table, options, statement).entries()
    if len(once := _once(rows)) < len(rows):
        statement.left_out[IN_TWICE] = len(rows) - len(once)
    by_account: dict[tuple[str, str], list[_Placed]] = defaultdict(list)
    for row in once:
        day, amount, account, text, _, kind, currency = row.entry
        by_account[account, currency].append(row)
        if kind and amount:
            lines = statement.set_aside.setdefault(f"in {currency}", []) if currency else statement.lines
            lines.append(statement.line(kind, day, abs(amount), account, text))
    statement.problems += filter(None, map(_balance_problem, by_account.values()))
    if statement.lines:
        statement.covered.add((min(statement.days), max(statement.days)))
    elif statement.left_out["a balance or a total"] and not statement.set_aside:
        statement.notes.append("the file has no detail")
    elif not (rows or statement.left_out):
        statement.notes.append("the file has no rows")
    statement.days.update(day for day, _ in statement.no_credits)
    return statement


def _balance_problem(rows: Sequence[_Placed]) -> str | None:
    """The balance may or may not count what is pending."""
    steps = [balances.Step(place, entry.day, entry.amount, entry.balance) for entry, place, _ in rows]
    posted = [step for step, row in zip(steps, rows, strict=True) if row.entry.kind]
    return balances.problem(steps) and balances.problem(posted)


def _once(rows: Sequence[_Placed]) -> list[_Placed]:
    """Equal rows of one download are so many transactions. But what two downloads in one file both have counts once."""
    found, seen = list[_Placed](), Counter[_Transaction]()
    for download in _downloads(rows):
        own = Counter[_Transaction]()
        for row in download:
            own[row.entry] += 1
            if own[row.entry] > seen[row.entry]:
                found.append(row)
        seen |= own
    return found


def _downloads(rows: Sequence[_Placed]) -> Iterator[Sequence[_Placed]]:
    """Another starts at a header, where the dates turn back, or where a day's rows all come again."""
    starts, direction = {0, len(rows)}, 0
    for at, (before, row) in enumerate(pairwise(rows), 1):
        step = (row.entry.day - before.entry.day).days
        if row.section != before.section or step * direction < 0:
            starts.add(at)
            direction = 0
        else:
            direction = direction or step
    for _, day in groupby(range(len(rows)), lambda at: rows[at].entry.day):
        places = list(day)
        entries, half = [rows[at].entry for at in places], len(places) // 2
        if entries[:half] == entries[half:] and (len(set(entries)) > 1 or entries[0].balance is not None):
            starts.add(places[half])
    return (rows[start:end] for start, end in pairwise(sorted(starts)))


class _Columns:
    def __init__(self, table: Table, options: ReadOptions, statement: Statement) -> None:
        self.table, self.statement, columns = table, statement, table.columns
        self.date, self.account, self.code, self.balance, self.status, self.amount, self.credit, self.debit = (
            _first(names, columns)
            for names in (v.DATES, v.ACCOUNTS, v.CODES, v.BALANCES, v.STATUSES, v.AMOUNTS, v.CREDITS, v.DEBITS)
        )
        self.figures = [name for name in (self.amount, self.credit, self.debit) if name]
        self.sides = [name for name in v.SIDES if name in columns]
        not_text = (*v.DATES, *v.ACCOUNTS, *self.figures, "currency", "status")
        self.texts = [name for name in columns if name not in not_text and "bal" not in name and _UNUSED not in name]
        table.learn(self.figures, [self.date], options)
        self.is_signed = self.marks_only_credits = False

    def entries(self) -> Iterator[_Placed]:
        rows = list(self.table)
        self.is_signed = any(map(self._is_negative, rows))
        self.marks_only_credits = not self.is_signed and any(v.MARKED.fullmatch(row.text(self.amount)) for row in rows)
        self._refuse_reversed_signs(rows)
        for row in rows:
            try:
                if entry := self._entry(row):
                    yield _Placed(entry, row.place, (self.table.origin, self.table.headers_above(row)))
            except Refused as why:
                raise Refused(f"{row.place}: {masked(printable(str(why)))}") from None

    def _is_negative(self, row: Row) -> bool:
        try:
            return self._number(row.text(self.amount)) < 0 and not self._is_summary(row)
        except Refused:
            return False

    def _refuse_reversed_signs(self, rows: Sequence[Row]) -> None:
        """Some downloads show money in as negative. Among others, a negative credit is one that was taken back."""
        against = []
        for row in (row for row in rows if self.is_signed):
            side = next(filter(None, (self._side(row.text(column)) for column in self.sides)), 0)
            if side and (side < 0) == self._is_negative(row):
                return
            if side > 0 and kind_by_text(False, " ".join(map(row.text, self.texts))) == "debit":
                against.append(row)
        if against:
            raise Refused(
                f"{against[0].place}: its type says credit and its amount is negative, and no row's sign agrees with "
                "its type. If money in is negative in this file, take the minus signs out"
            )

    def _day(self, text: str) -> date:
        return self.table.notation.day(split_time(text)[0])

    def _entry(self, row: Row) -> _Transaction | None:
        row.check_width()
        left_out, text, state = self.statement.left_out, " ".join(map(row.text, self.texts)), self._state(row)
        if self._is_summary(row):
            left_out["a balance or a total"] += 1
            self.statement.days.update(self._leave_out(row, text))
            return None
        if state != "posted":
            left_out[state] += 1
            self._leave_out(row, text)
            if state == "failed" or not row.text(self.balance) or v.IS_PENDING.match(row.text(self.date)):
                return None
        day, amount = row.get(self.date, self._day), self._signed(row, text)
        if amount != amount.quantize(CENT):
            raise Refused(f"{amount:f} is not in whole cents")
        if state == "posted":
            self.statement.days.add(day)
        kind = self._kind_by_code(row, text)
        if kind is None or (kind in MONEY_IN) != (amount > 0):
            kind = kind_by_text(amount > 0, text)
        balance = row.get(self.balance, self._number) if any(map(str.isdigit, row.text(self.balance))) else None
        currency = printable(row.text("currency").upper()[:3]).replace("USD", "").strip("$")
        return _Transaction(
            day, amount, row.text(self.account), text, balance, kind if state == "posted" else None, currency
        )

    def _leave_out(self, row: Row, text: str) -> list[date]:
        """Returns its day, if it has one."""
        try:
            day = row.get(self.date, self._day)
        except Refused:
            return []
        self.statement.no_credits.add((day, text))
        return [day]

    def _number(self, text: str) -> Decimal:
        marked = v.MARKED.fullmatch(text)
        if (number := self.table.notation.number(marked["figure"] if marked else text)).copy_abs() >= 10**13:
            raise Refused("it is too large")
        if marked and marked["credit"] and number < 0:
            raise Refused(f"{text[:40]!r} is both negative and a credit")
        return -abs(number) if marked and not marked["credit"] else number

    def _state(self, row: Row) -> str:
        status = key(row.text(self.status))
        if v.PENDING.fullmatch(status) or any(v.IS_PENDING.match(row.text(c)) for c in (self.date, *self.texts)):
            return "pending"
        if v.FAILED.fullmatch(status):
            return "failed"
        if self.status != "state" and not v.POSTED.fullmatch(status):
            raise Refused(f"its status, {row.text(self.status)[:40]!r}, does not show whether it has posted")
        return "posted"

    def _type_code(self, row: Row) -> int | None:
        code = row.text(self.code)
        return int(code) if code.isascii() and code.isdigit() and len(code) <= 3 else None

    def _kind_by_code(self, row: Row, text: str) -> Kind | None:
        return bai2_codes.kind_of(code, text) if (code := self._type_code(row)) else None

    def _is_summary(self, row: Row) -> bool:
        """By its type, or by a description that says nothing else."""
        if (code := self._type_code(row)) and (bai2_codes.is_a_balance(code) or code in (100, 400)):
            return True
        if any(v.SUMMARY.fullmatch(key(row.text(column))) for column in self.sides):
            return True
        cells = [row.text(c) for c in self.texts if c not in self.sides or not self._side(row.text(c))]
        worded = [cell for cell in cells if any(map(str.isalpha, cell))]
        return bool(worded and v.IS_A_BALANCE.fullmatch(worded[0]))

    @staticmethod
    def _side(text: str) -> int:
        return 1 if v.CREDIT.fullmatch(key(text)) else -1 if v.DEBIT.fullmatch(key(text)) else 0

    def _signed(self, row: Row, text: str) -> Decimal:
        figures = {column: row.get(column, self._number) for column in self.figures if row.text(column)}
        if not figures:
            raise Refused("it has no amount")
        if self.amount not in figures or len(figures) > 1:
            return figures.get(self.credit, ZERO) - abs(figures.get(self.debit, ZERO))
        if (amount := figures[self.amount]) <= 0 or v.MARKED.fullmatch(row.text(self.amount)):
            return amount
        if kind := self._kind_by_code(row, text):
            return amount if kind in MONEY_IN else -amount
        stated = [row.text(column) for column in self.sides]
        if self.is_signed:  # there, a check with no minus sign is one that was deposited
            stated = [each for each in stated if key(each) != "check"]
        if side := next(filter(None, map(self._side, stated)), 0):
            return side * amount
        if not self.is_signed:
            self._refuse_a_doubt(row, text)
        return amount

    def _refuse_a_doubt(self, row: Row, text: str) -> None:
        """Where no amount has a minus sign, the file may be of credits alone, or may not show its signs."""
        mend = "No amount in the file is negative. Add a column credit/debit, or give debits a minus sign"
        if self.marks_only_credits:
            raise Refused(f"other amounts are marked CR, and this is marked neither CR nor DR. {mend}")
        if types := [column for column in (*self.sides, self.code) if column and column != "details"]:
            said = next(filter(None, map(row.text, types)), "")
            raise Refused(f"its type, {said[:40]!r}, does not show whether it is a credit or a debit. {mend}")
        if (found := v.SOUNDS_LIKE_A_DEBIT.search(text)) and not v.SOUNDS_LIKE_A_CREDIT.search(text):
            raise Refused(f"it says {found[0]!r}, and nothing shows that it is a credit. {mend}")
