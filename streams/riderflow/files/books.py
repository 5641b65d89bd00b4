"""Loading books from folders: book.toml, and a TOML and a CSV for each rider."""

import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from riderflow.errors import Refused, unknown
from riderflow.events.codec import validated
from riderflow.files import cells
from riderflow.files.sources import ReadOptions, opened
from riderflow.files.tables import Row as TableRow
from riderflow.files.tables import column_key, tables
from riderflow.ledger.business_days import public_holidays
from riderflow.tariff.book import Book, Rider, Row

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "rates" if (_PACKAGE / "rates").is_dir() else _PACKAGE.parents[1] / "rates"
_ABOUT_ROW = ("effective", "known_through", "assumed", "ends", "holds", "units", "reference", "source", "credit")
_UNLESS_STATED = {"rules": 3, "credits_follow_invoices": True}  # a book in a store keeps what it was recorded with
UNKNOWN, UNCHANGED = "unknown", "same"  # what a cell may say in place of a factor


class _Books(Mapping[str, Book]):
    """Each is read when first wanted, since most commands need only one."""

    def __init__(self, folders: dict[str, Path], options: ReadOptions) -> None:
        self._folders, self._options, self._loaded = folders, options, dict[str, Book]()

    def __getitem__(self, utility: str) -> Book:
        if utility not in self._loaded:
            self._loaded[utility] = _load(utility, self._folders[utility], self._options)
        return self._loaded[utility]

    def __contains__(self, utility: object) -> bool:
        return utility in self._folders

    def __iter__(self) -> Iterator[str]:
        return iter(self._folders)

    def __len__(self) -> int:
        return len(self._folders)


def load_books(folder: Path | None = None, options: ReadOptions | None = None) -> Mapping[str, Book]:
    """The shipped books and, over them, `folder`: one book, or a folder of books."""
    own = {path.resolve().name: path for path in _book_folders(folder)} if folder is not None else {}
    if folder is not None and not own:
        raise Refused(f"no book.toml in {folder} or in any folder directly under it")
    books = _Books({path.name: path for path in _book_folders(SHIPPED)} | own, options or ReadOptions())
    for utility in own:
        books[utility]  # a slip in the user's own shows at once
    return books


def _book_folders(folder: Path) -> list[Path]:
    return [folder] if (folder / "book.toml").exists() else sorted(path.parent for path in folder.glob("*/book.toml"))


def read_toml(path: Path) -> dict[str, Any]:
    with opened(path) as source:
        text = "".join(source.lines(ReadOptions(), 2**20))
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (tomllib.TOMLDecodeError, ArithmeticError) as error:
        raise Refused(f"{path}: {error}") from None


def _load(utility: str, folder: Path, options: ReadOptions) -> Book:
    riders = {path.stem: _rider(path, options) for path in sorted(folder.glob("*.toml")) if path.name != "book.toml"}
    for path in folder.glob("*.csv"):
        if path.stem not in riders:
            raise Refused(f"{path} has no {path.stem}.toml beside it to say who pays it")
    fields = _identity_of(utility) | _with_included(read_toml(folder / "book.toml"), folder)
    try:
        book = validated(Book, {**_UNLESS_STATED, **fields, "utility": utility, "riders": riders})
        ZoneInfo(book.zone)
        if book.credit and book.credit.holidays != "US":  # looking is slow
            public_holidays(book.credit.holidays, 2000)
    except Refused as why:
        raise Refused(f"{folder / 'book.toml'}: {why}") from None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise Refused(f"{folder / 'book.toml'}: zone {fields['zone']!r} is not one like America/Chicago") from None
    return book


def _identity_of(utility: str) -> dict[str, Any]:
    """A book that takes the place of a shipped one is known by the same marks, unless it gives its own."""
    shipped = read_toml(path) if (path := SHIPPED / utility / "book.toml").is_file() else {}
    return {name: shipped[name] for name in ("default", "esi_prefixes", "duns", "published_as") if name in shipped}


def _with_included(fields: dict[str, Any], folder: Path) -> dict[str, Any]:
    """`include` names a file beside the book's folder, or a shipped one. The book's own settings win."""
    if (name := fields.pop("include", None)) is None:
        return fields
    places = [place / f"{name}.toml" for place in (folder.resolve().parent, SHIPPED)]
    if (path := next((path for path in places if path.is_file()), None)) is None:
        raise Refused(f"{folder / 'book.toml'}: it includes {name}, but there is no {places[0]}")
    merged = read_toml(path)
    for key, own in fields.items():
        shared = merged.get(key)
        if isinstance(own, list) and isinstance(shared, list):
            merged[key] = own + shared
        else:
            merged[key] = shared | own if isinstance(own, dict) and isinstance(shared, dict) else own
    return merged


def _rider(path: Path, options: ReadOptions) -> Rider:
    fields = read_toml(path)
    try:
        rider = validated(Rider, {**fields, "name": path.stem})
    except Refused as why:
        raise Refused(f"{path}: {why}") from None
    if not rider.columns:
        return rider
    return rider.model_copy(update={"rows": tuple(_rows(path.with_suffix(".csv"), rider, options))})


def _has_effective(columns: Collection[str]) -> bool:
    return len(columns) > 1 and bool({"effective", "effectivedate"} & set(columns))


def _rows(path: Path, rider: Rider, options: ReadOptions) -> Iterator[Row]:
    rows: dict[object, Row] = {}
    with opened(path) as source:
        for table in tables(source, options, _has_effective, "It needs effective, and a column for each factor."):
            if "effective" not in table.columns:
                table.columns["effective"] = table.columns.pop("effectivedate")
            known = [*_ABOUT_ROW, *rider.columns]
            for column in table.columns.keys() - map(column_key, known):
                raise Refused(f"{table.place}: {unknown('column', table.title(column), known)}")
            table.learn([column_key(name) for name in rider.columns], ["effective", "knownthrough"], options)
            for line in table:
                try:
                    row = _row(line, rider)
                    if rows.setdefault(row.effective, row) is not row:
                        raise Refused(f"there is already a row for {row.effective or 'undated'}")
                except Refused as why:
                    raise Refused(f"{line.place}: {why}") from None
    # A change of unit holds for the rows after it.
    units: dict[str, Any] = {}
    ordered = sorted(rows.values(), key=lambda row: str(row.effective or ""))
    for row, following in zip_longest(ordered, ordered[1:]):
        units = {**units, **row.units}
        resumes = following.effective if row.ends and following and following.unknown else None
        yield row.model_copy(update={"units": units, "resumes": resumes})


def _row(line: TableRow, rider: Rider) -> Row:
    notation = line.table.notation
    line.check_width()
    pairs = (pair.partition("=") for pair in line.text("units").split())
    assumed = re.findall(r"known.?through|\w+", line.text("assumed").lower())
    said = {name: line.text(column_key(name)).lower() for name in rider.columns}
    figures = [name for name, text in said.items() if text not in ("", UNKNOWN, UNCHANGED)]
    fields = {
        "effective": None if cells.key(line.text("effective")) == "undated" else line.get("effective", notation.day),
        "known_through": line.get("knownthrough", notation.day) if line.text("knownthrough") else None,
        "factors": {name: line.get(column_key(name), notation.number) for name in figures},
        "unknown": [name for name, text in said.items() if text == UNKNOWN],
        "unchanged": [name for name, text in said.items() if text == UNCHANGED],
        "source": line.text("source").lower() or None,
        "units": {cells.one_of(column, rider.columns): unit.lower() for column, _, unit in pairs},
        "ends": line.get("ends", cells.flag),
        "holds": line.get("holds", cells.flag),
        "credit": line.text("credit"),
        "assumed": [cells.one_of(word, _ABOUT_ROW) for word in assumed],
        "reference": line.text("reference"),
    }
    row = validated(Row, fields)
    for column in row.units.keys() - rider.columns.keys():
        raise unknown("column in units:", column, rider.columns)
    if row.effective and row.known_through and row.known_through < row.effective:
        raise Refused(f"known_through {row.known_through} is before effective {row.effective}")
    if row.ends == bool(row.factors or row.unknown):
        raise Refused("a row has factors, or ends the rider, and not both")
    return row
