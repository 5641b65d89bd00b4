"""The factor tables in a utility's own tariff: a PDF, or text copied from one. Nothing doubtful is guessed."""

import io
import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal

from riderflow.errors import Refused, printable
from riderflow.files import cells
from riderflow.files.sources import ReadOptions, Source
from riderflow.tariff.book import Book, Rider
from riderflow.tariff.changes import PrintedRow

MAX_BYTES = 64 * 2**20
MAX_PAGES = 2000
HEADER_LINES = 60  # between a table's heading and its first row
_DATE = re.compile(r"\s*([A-Za-z]{3,9})\s*\.?\s*(\d\s?\d?)\s*[,.]\s*(\d\s?\d\s?\d\s?\d)(?!\d)(.*)")
_FIGURES = re.compile(r"[\d\s.()$*−-]*")
_FIGURE = re.compile(r"\s*\$?\s*(\(|-|−)?\s*\$?\s*(\d*)\s*\.\s*(\d+(?: \d+(?![\d.]| \.))*)\s*(\))?")
_UNIT = re.compile(r"\(\s*\$\s*/\s*([^()]*)\)")
_TITLE = re.compile(r"\s*(?:[\d.]+\s+)?(?:Rider\s+)?((?:[A-Z][\w-]*\s+){2,7}\([A-Z]{2,6}\))\s*")
_UNITS = {"kwh": "kwh", "ncpkw": "ncp_kw", "4cpkw": "four_cp_kw", "billingkw": "billing_kw", "retail": "month"}


@dataclass
class Tables:
    rows: list[PrintedRow] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def counts(self) -> Counter[str]:
        return Counter(row.rider for row in self.rows)


@dataclass
class _Line:
    place: str
    text: str


def read(source: Source, book: Book, options: ReadOptions) -> Tables:
    known = {cells.key(rider.table.heading): rider for rider in book.riders.values() if rider.table}
    if not known:
        raise Refused(
            f"the {book.utility} book describes no table of its tariff. Use `rates set`, or give a rider a [table]"
        )
    tables = _Reader(known).read(list(_lines(source, options)))
    if not tables.rows:
        wanted = ", ".join(rider.name for rider in known.values())
        why = tables.left_out[0] if tables.left_out else "If it is a scan, it has no text"
        raise Refused(f"{source.name} has no row of {book.utility}'s {wanted} that can be read. {why}")
    return tables


def _lines(source: Source, options: ReadOptions) -> Iterator[_Line]:
    if b"%PDF-" not in source.head[:1024]:
        for number, line in enumerate(source.lines(options, 2**20), 1):
            if source.bytes_read > MAX_BYTES:
                raise Refused(f"{source.name} is over 64 MiB, the limit for a tariff")
            if line.strip():
                yield _Line(f"{source.name}, line {number}", _plain(line))
        return
    import pypdf  # slow to import

    logging.getLogger("pypdf").setLevel(logging.ERROR)
    if len(data := io.BufferedReader(source).read(MAX_BYTES + 1)) > MAX_BYTES:
        raise Refused(f"{source.name} is over 64 MiB, the limit for a tariff")
    try:
        pages = pypdf.PdfReader(io.BytesIO(data)).pages
        texts = [page.extract_text() for page in pages] if len(pages) <= MAX_PAGES else None
    except Exception as error:  # pypdf lets many kinds of error out of a damaged file
        raise Refused(f"{source.name} is not a PDF that can be read: {error}") from None
    if texts is None:
        raise Refused(f"{source.name} has over {MAX_PAGES:,} pages, the limit")
    for number, text in enumerate(texts, 1):
        yield from (_Line(f"{source.name}, page {number}", _plain(line)) for line in text.splitlines() if line.strip())


def _plain(line: str) -> str:
    return " ".join(re.sub(r"[|\ufeff\u200b\x1a]|\\(?=\$)", " ", line).split())


def _figures(text: str) -> list[Decimal] | None:
    """None if anything else is among them. A stray space may split one: 0 .018410, or 0.0184 10."""
    found, at = [], 0
    while figure := _FIGURE.match(text, at):
        sign, whole, places, closed = figure.groups()
        if (sign == "(") != bool(closed):
            return None
        found.append(Decimal(f"{'-' if sign else ''}{whole or 0}.{places.replace(' ', '')}"))
        at = figure.end()
    return None if text[at:].strip() else found


def _day(found: re.Match[str]) -> date | None:
    try:
        return cells.Notation().day(f"{found[1]} {found[2].replace(' ', '')}, {found[3].replace(' ', '')}")
    except Refused:
        return None


class _Reader:
    def __init__(self, known: dict[str, Rider]) -> None:
        self.known, self.tables = known, Tables()
        self.title, self.since_title = "", 0
        self.header, self.units = "", list[str]()
        self.strays: dict[str, list[_Line]] = {}

    def read(self, lines: list[_Line]) -> Tables:
        at = 0
        while at < len(lines):
            line, at = lines[at], at + 1
            if (
                (dated := _DATE.fullmatch(line.text))
                and (day := _day(dated))
                and (dated[4].strip()[:1] or "0") in "0123456789.($-−"
            ):
                figures = dated[4]
                while at < len(lines) and self._runs_on(figures, lines[at].text):
                    figures, at = f"{figures} {lines[at].text}", at + 1
                if re.search(r"\.\s?\d", figures):
                    self._row(line, day, figures)
            elif (
                len(re.findall(r"\d\s?\.\s?\d\d", line.text)) > 3 and self.since_title <= HEADER_LINES and self._rider()
            ):
                self._leave_out(line, "it has no effective date that can be read")
            else:
                self._heading(line.text)
        for title, strays in self.strays.items():
            what = f'the table "{title}"' if title else "a table with no heading"
            self.tables.left_out.append(
                f"{strays[0].place}: {what} is not one that the book knows: {len(strays)} rows left out"
            )
        self._drop_conflicts()
        return self.tables

    def _rider(self) -> Rider | None:
        return self.known.get(cells.key(self.title))

    def _runs_on(self, figures: str, following: str) -> bool:
        """A PDF may break a row over lines. A page number has no point in it."""
        rider = self._rider()
        wanted = len(rider.table.columns) if rider and rider.table else 1
        return (
            figures.count(".") < wanted
            and "." in following
            and bool(_FIGURES.fullmatch(following))
            and "*" not in following
        )

    def _heading(self, text: str) -> None:
        self.since_title += 1
        title = _TITLE.fullmatch(text.strip("#* "))
        if cells.key(text) in self.known or title:
            self.title, self.since_title, self.header, self.units = title[1] if title else text, 0, "", []
        elif re.match(r"[=#* ]*\d+(\.\d+){3,} ", text):  # the next section of the tariff
            self.title = ""
        else:
            self.header += f" {text}"

    def _row(self, line: _Line, day: date, text: str) -> None:
        rider = self._rider() if self.since_title <= HEADER_LINES else None
        if rider is None or rider.table is None:
            self.strays.setdefault(self.title if self.since_title <= HEADER_LINES else "", []).append(line)
            return
        self._read_units(len(rider.table.columns))
        columns, figures, self.since_title = rider.table.columns, _figures(text), 0
        if figures is None or any(abs(figure) >= 10**6 for figure in figures):
            self._leave_out(line, "it has something that is not a figure")
        elif len(figures) != len(columns):
            self._leave_out(line, f"it has {len(figures)} figures, and the table has {len(columns)} columns")
        elif len({figure.as_tuple().exponent for figure in figures}) > 1:
            self._leave_out(line, "its figures do not all have the same number of places, so one is damaged")
        elif not self.units:
            self._leave_out(line, f"the table's header does not give a known unit for each of {len(columns)} columns")
        elif odd := self._odd_units(rider):
            self._leave_out(
                line, f"the header's unit for {odd} is not one that the book has had, so the columns may have moved"
            )
        else:
            units = dict(zip(columns, self.units, strict=True))
            self.tables.rows.append(PrintedRow(rider.name, day, dict(zip(columns, figures, strict=True)), units))

    def _read_units(self, count: int) -> None:
        """A line of units holds until the next. "($ / Retail" may be broken from its "Customer)"."""
        printed = [cells.key(unit) for unit in _UNIT.findall(re.sub(r"/\s*Retail\b", "/Retail)", self.header))]
        if printed:
            units = [_UNITS.get(unit, "") for unit in printed]
            self.units = units if len(units) == count and all(units) else []
        self.header = ""

    def _odd_units(self, rider: Rider) -> str:
        assert rider.table
        for column, unit in zip(rider.table.columns, self.units, strict=True):
            if unit not in {rider.columns[column].unit, *(row.units.get(column) for row in rider.rows)}:
                return column
        return ""

    def _leave_out(self, line: _Line, why: str) -> None:
        rider = self._rider()
        self.tables.left_out.append(
            printable(f"{line.place}: the {rider and rider.name} row {line.text[:40]!r} is left out: {why}")
        )

    def _drop_conflicts(self) -> None:
        by_day: dict[tuple[str, date], list[PrintedRow]] = {}
        for row in self.tables.rows:
            by_day.setdefault((row.rider, row.effective), []).append(row)
        self.tables.rows = []
        for (rider, day), (first, *others) in by_day.items():
            if all(other == first for other in others):
                self.tables.rows.append(first)
            else:
                self.tables.left_out.append(f"{rider} has rows for {day} that differ, so they are left out")
