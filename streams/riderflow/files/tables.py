"""CSV, TSV and xlsx as rows under a header, wherever the header is and however the file was saved."""

import csv
import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from datetime import date, datetime, time
from decimal import Decimal
from itertools import chain, dropwhile, islice, pairwise
from typing import Any, NamedTuple, TypeVar

from riderflow.amounts import EXACT
from riderflow.errors import Refused
from riderflow.files.cells import MacNumberCell, Notation, NumberCell, key
from riderflow.files.sources import ReadOptions, Source

HEADER_WITHIN_ROWS = 50
SAMPLE_ROWS = 2000
MAX_LINE_CHARACTERS = 2**20
MAX_WORKBOOK_BYTES = 2**30
DELIMITERS = ",;\t|"
ALIASES = {"esiid": "premise", "class": "rateclass"}
UNCOMPUTED = "#UNCOMPUTED FORMULA"

T = TypeVar("T")
Recognizes = Callable[[Collection[str]], bool]
Numbered = tuple[int, list[str]]
_TOTAL = re.compile(r"(grand ?|sub-?)?(totals?|sum)\b", re.IGNORECASE)
_UNDECODED = re.compile("[\udc80-\udcff]")


def column_key(text: str) -> str:
    return ALIASES.get(key(text), key(text))


class Row(NamedTuple):
    table: "Table"
    number: int
    cells: list[str]

    @property
    def place(self) -> str:
        return f"{self.table.origin} {self.number}"

    def text(self, column: str) -> str:
        at = self.table.columns.get(column)
        return self.cells[at] if at is not None and at < len(self.cells) else ""

    def get(self, column: str, parse: Callable[[str], T]) -> T:
        try:
            if (text := self.text(column)) == UNCOMPUTED:
                raise Refused("its formula has no stored result. Open the workbook and save it again")
            return parse(text)
        except Refused as why:
            raise Refused(f"column {self.table.title(column)}: {why}") from None

    def check_width(self) -> None:
        named = self.table.header
        if any(cell and (at >= len(named) or not named[at]) for at, cell in enumerate(self.cells)):
            raise Refused("it has a cell under no heading. A number with a comma in it needs quotes")


class Table:
    def __init__(
        self, origin: str, delimiter: str, above: list[list[str]], header: Numbered, rows: Iterator[Numbered]
    ) -> None:
        self.origin, self.delimiter, self.above, self.header = origin, delimiter, above, header[1]
        self.place = f"{origin} {header[0]}"
        self.columns: dict[str, int] = {}
        for at, title in enumerate(self.header):
            if title and self.columns.setdefault(column_key(title), at) != at:
                raise Refused(f"{self.place}: the column {title} is there twice")
        self.notation = Notation()
        self._numbers: list[str] = []
        self._dates: list[str] = []
        self._note = ReadOptions.note
        self._headers_at: list[int] = []
        self._rows = self._without_headers(rows)
        self._sample = list(islice(self._rows, SAMPLE_ROWS))

    def _without_headers(self, rows: Iterator[Numbered]) -> Iterator[Row]:
        for number, cells in rows:
            if cells == self.header:
                self._headers_at.append(number)
            elif any(cells):
                yield Row(self, number, cells)

    def headers_above(self, row: Row) -> int:
        """How often the header has come again, as it does where files are joined."""
        return bisect_left(self._headers_at, row.number)

    def title(self, column: str) -> str:
        return self.header[self.columns[column]] if column in self.columns else column

    def learn(
        self, numbers: Collection[str], dates: Collection[str], options: ReadOptions, american: bool = False
    ) -> None:
        """Settles the notation from the first rows. Without a sign to the contrary it is American."""

        def shown(columns: Collection[str], signs: Callable[[Iterator[str]], set[str]]) -> str | None:
            found = signs(row.text(column) for column in columns if column in self.columns for row in self._sample)
            return None if not found else found.pop() if len(found) == 1 else "both"

        self._numbers, self._dates = ([each for each in own if each in self.columns] for own in (numbers, dates))
        self._note = options.note
        decimal = options.decimal or shown(numbers, Notation.decimal_shown)
        foreign = self.delimiter == ";" or decimal == "comma"
        order = options.dates or shown(dates, Notation.dates_shown)
        self.notation.decimal = None if decimal == "both" or (foreign and not decimal) else decimal or "point"
        self.notation.dates = None if order == "both" or (foreign and not order and not american) else order or "mdy"
        if not order and not american and self.notation.dates:
            cells = ((row, column) for row in self._sample for column in dates)
            either = re.compile(r"([0-9]{1,2})[/-](?!\1[/-])[0-9]{1,2}[/-]")
            if found := next(((row, column) for row, column in cells if either.match(row.text(column))), None):
                row, column = found
                options.note(
                    f"{row.place}, column {self.title(column)}: {row.text(column)} could be day first, and no date "
                    "in the file settles it. Dates are read month first; pass --dates dmy if they are not"
                )

    def __iter__(self) -> Iterator[Row]:
        """Without totals rows, which are checked against the rows above them."""
        sums, subtotals = (dict.fromkeys(self._numbers, Decimal(0)) for _ in range(2))
        for row, following in pairwise(chain(self._sample, self._rows, [None])):
            assert row
            if self._is_total(row, following is None):
                self._check_total(row, sums, subtotals)
                subtotals = dict.fromkeys(self._numbers, Decimal(0))
                continue
            for column in self._numbers:
                if (number := self._number(row, column)) is not None:
                    sums[column], subtotals[column] = (
                        EXACT.add(sums[column], number),
                        EXACT.add(subtotals[column], number),
                    )
            yield row

    def _number(self, row: Row, column: str) -> Decimal | None:
        try:
            return self.notation.number(text) if (text := row.text(column)) else None
        except Refused:
            return None

    def _is_total(self, row: Row, is_last: bool) -> bool:
        """It has no date. It says that it is a total, or it is the last and has nothing but figures."""
        if not self._dates or any(any(map(str.isdigit, row.text(column))) for column in self._dates):
            return False
        filled = [cell for cell in row.cells if cell]
        figures = sum(bool(row.text(column)) for column in self._numbers)
        return any(_TOTAL.match(cell) for cell in filled) or (is_last and figures == len(filled))

    def _check_total(self, row: Row, sums: dict[str, Decimal], subtotals: dict[str, Decimal]) -> None:
        for column in self._numbers:
            if (total := self._number(row, column)) is None:
                continue
            if all(total != EXACT.quantize(own[column], total) for own in (sums, subtotals)):
                self._note(
                    f"{row.place} is a totals row, and is left out. It gives {self.title(column)} as {total:,f}, "
                    f"which does not match the rows above it: they add up to {sums[column]:,f}"
                )


def _is_header(cells: list[str], recognizes: Recognizes) -> bool:
    return recognizes({column_key(cell) for cell in cells})


def delimiter_of(source: Source, options: ReadOptions, recognizes: Recognizes) -> str | None:
    lines = source.head_text(options).replace("\0", "").splitlines()[:HEADER_WITHIN_ROWS]
    for line in lines:
        for delimiter in DELIMITERS:
            if not line.lstrip().startswith("{") and _is_header(line.split(delimiter), recognizes):
                return delimiter
    return None


def tables(source: Source, options: ReadOptions, recognizes: Recognizes, wanted: str) -> Iterator[Table]:
    """The file's table, or each such sheet of a workbook. `wanted` says what header was looked for."""
    found = False
    _refuse_old_workbook(source)
    if source.is_zip:
        sheets = _sheets(source)
        delimiter: str | None = ","
    else:
        delimiter = delimiter_of(source, options, recognizes)
        sheets = iter([(f"{source.name}, line", _text_rows(source, options, delimiter))] if delimiter else [])
    for origin, rows in sheets:
        above: list[list[str]] = []
        for number, cells in islice(rows, HEADER_WITHIN_ROWS):
            if _is_header(cells, recognizes):
                found = True
                yield Table(origin, delimiter or ",", above, (number, cells), rows)
                break
            above.append(cells)
        else:
            if any(map(any, above)):
                options.note(f"{origin.removesuffix(', row')} has no header that fits, and is left out")
    if not found:
        raise Refused(f"{source.name}: found no header in the first {HEADER_WITHIN_ROWS} rows. {wanted}")


def headless(source: Source, options: ReadOptions, header: list[str]) -> Iterator[Table]:
    """As `tables`, under a header that the user gives. Titles and headings above its rows are left out."""
    _refuse_old_workbook(source)
    lines = [] if source.is_zip else source.head_text(options).replace("\0", "").splitlines()[:HEADER_WITHIN_ROWS]

    def rows_that_fit(delimiter: str) -> int:
        cells = (re.sub('"[^"]*"', "", line).split(delimiter) for line in lines)
        return sum(len(each) >= len(header) for each in cells)

    delimiter = max(reversed(DELIMITERS), key=rows_that_fit) if any(map(rows_that_fit, DELIMITERS)) else ","
    sheets = _sheets(source) if source.is_zip else [(f"{source.name}, line", _text_rows(source, options, delimiter))]
    for origin, rows in sheets:
        rows = dropwhile(lambda row: not re.search("[0-9]", "".join(row[1])) or sum(map(bool, row[1])) < 2, rows)
        yield Table(origin, delimiter, [], (0, header), rows)


def _refuse_old_workbook(source: Source) -> None:
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise Refused(f"{source.name} is an old .xls or a locked workbook. Save it as .xlsx or CSV")


def _text_rows(source: Source, options: ReadOptions, delimiter: str) -> Iterator[Numbered]:
    def lines() -> Iterator[str]:
        noted = False
        for number, line in enumerate(source.lines(options, MAX_LINE_CHARACTERS), 1):
            if len(line) == MAX_LINE_CHARACTERS:
                raise Refused(f"{source.name}, line {number} is over {MAX_LINE_CHARACTERS:,} characters, the limit")
            if not line.isascii() and _UNDECODED.search(line):
                line = line.encode(errors="surrogateescape").decode("cp1252", "replace")
                if not noted:
                    options.note(f"{source.name}, line {number} is not UTF-8: read as Windows-1252. See --encoding")
                noted = True
            yield line.replace("\ufeff", "").rstrip("\x1a")

    reader, start = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and any(cell.count(delimiter) > 2 and "\n" in cell for cell in cells):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise Refused(f"{source.name}, line {start}: {error}. Is a quotation mark left open?") from None


def _sheets(source: Source) -> Iterator[tuple[str, Iterator[Numbered]]]:
    import openpyxl  # slow to import; it parses through defusedxml, so no entity is expanded

    with source.archive() as (archive, copy):
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise Refused(f"{source.name} unzips to over 1 GiB, the limit for a workbook. Save it as CSV")
        try:
            values, formulas = (openpyxl.load_workbook(copy, read_only=True, data_only=only) for only in (True, False))
        except Exception as error:  # openpyxl has no error class of its own for a damaged file
            raise Refused(f"{source.name} is not an xlsx workbook that can be read: {error}") from None
        for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
            origin = f"{source.name}, sheet {sheet.title}, row"
            yield origin, _sheet_rows(origin, sheet, twin, MacNumberCell if values.epoch.year == 1904 else NumberCell)


def _sheet_rows(origin: str, sheet: Any, formulas: Any, number_cell: type[NumberCell]) -> Iterator[Numbered]:
    number = 0
    try:
        for each in (sheet, formulas):
            each.reset_dimensions()  # writers often state them wrongly
        for number, pair in enumerate(zip(sheet.iter_rows(), formulas.iter_rows(), strict=True), 1):
            yield number, [_cell_text(cell, typed, number_cell) for cell, typed in zip(*pair, strict=True)]
    except Exception as error:
        raise Refused(f"{origin} {number + 1}: the workbook is damaged: {error}") from None


def _cell_text(cell: Any, typed: Any, number_cell: type[NumberCell]) -> str:
    value = cell.value
    if value is None:
        return UNCOMPUTED if typed.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        # A number cell is binary already. Fifteen digits are what the spreadsheet shows, and what was typed.
        return number_cell(f"{Decimal(f'{value:.15g}'):f}")
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return value.isoformat() if isinstance(value, date | time) else str(value).strip()
