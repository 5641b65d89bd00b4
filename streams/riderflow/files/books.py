"""Loading books from folders: book.toml, and a TOML and a CSV for each rider."""

import re
import tomllib
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from riderflow.errors import Refused, unknown
from riderflow.events.codec import validated
from riderflow.files import cells
from riderflow.files.sources import Habits, opened
from riderflow.files.tables import Row as TableRow
from riderflow.files.tables import column_key, tables
from riderflow.tariff.book import Book, Rider, Row

_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "rates" if (_PACKAGE / "rates").is_dir() else _PACKAGE.parents[1] / "rates"
_ABOUT_ROW = ("effective", "known_through", "assumed", "ends", "units", "reference")


def load_books(folder: Path | None = None, habits: Habits | None = None) -> dict[str, Book]:
    """The shipped books and, over them, `folder`: one book, or a folder of books."""
    found = {path.name: path for path in _book_folders(SHIPPED)}
    if folder is not None:
        if not (own := _book_folders(folder)):
            raise Refused(f"no book.toml in {folder} or in any folder directly under it")
        found |= {path.resolve().name: path for path in own}
    return {name: _load(name, path, habits or Habits()) for name, path in found.items()}


def _book_folders(folder: Path) -> list[Path]:
    return [folder] if (folder / "book.toml").exists() else sorted(path.parent for path in folder.glob("*/book.toml"))


def _toml(path: Path) -> dict[str, Any]:
    with opened(path) as source:
        text = "".join(source.lines(Habits(), 2**20))
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (tomllib.TOMLDecodeError, ArithmeticError) as error:
        raise Refused(f"{path}: {error}") from None


def _load(utility: str, folder: Path, habits: Habits) -> Book:
    riders = {path.stem: _rider(path, habits) for path in sorted(folder.glob("*.toml")) if path.name != "book.toml"}
    for path in folder.glob("*.csv"):
        if path.stem not in riders:
            raise Refused(f"{path} has no {path.stem}.toml beside it to say who pays it")
    fields = _toml(folder / "book.toml")
    try:
        book = validated(Book, {**fields, "utility": utility, "riders": riders})
        ZoneInfo(book.zone)
    except Refused as why:
        raise Refused(f"{folder / 'book.toml'}: {why}") from None
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise Refused(f"{folder / 'book.toml'}: zone {fields['zone']!r} is not one like America/Chicago") from None
    return book


def _rider(path: Path, habits: Habits) -> Rider:
    fields = _toml(path)
    try:
        rider = validated(Rider, {**fields, "name": path.stem})
    except Refused as why:
        raise Refused(f"{path}: {why}") from None
    if not rider.columns:
        return rider
    return rider.model_copy(update={"rows": tuple(_rows(path.with_suffix(".csv"), rider, habits))})


def _has_effective(columns: Collection[str]) -> bool:
    return len(columns) > 1 and bool({"effective", "effectivedate"} & set(columns))


def _rows(path: Path, rider: Rider, habits: Habits) -> Iterator[Row]:
    rows: dict[object, Row] = {}
    with opened(path) as source:
        for table in tables(source, habits, _has_effective, "It needs effective, and a column for each factor."):
            if "effective" not in table.columns:
                table.columns["effective"] = table.columns.pop("effectivedate")
            known = [*_ABOUT_ROW, *rider.columns]
            for column in table.columns.keys() - map(column_key, known):
                raise Refused(f"{table.place}: {unknown('column', table.title(column), known)}")
            table.learn([column_key(name) for name in rider.columns], ["effective", "knownthrough"], habits)
            for line in table:
                try:
                    row = _row(line, rider)
                    if rows.setdefault(row.effective, row) is not row:
                        raise Refused(f"there is already a row for {row.effective or 'undated'}")
                except Refused as why:
                    raise Refused(f"{line.place}: {why}") from None
    # A change of unit holds for the rows after it.
    units: dict[str, Any] = {}
    for row in sorted(rows.values(), key=lambda row: str(row.effective or "")):
        units = {**units, **row.units}
        yield row.model_copy(update={"units": units})


def _row(line: TableRow, rider: Rider) -> Row:
    notation = line.table.notation
    line.check_width()
    pairs = (pair.partition("=") for pair in line.text("units").split())
    assumed = re.findall(r"known.?through|\w+", line.text("assumed").lower())
    fields = {
        "effective": None if cells.key(line.text("effective")) == "undated" else line.get("effective", notation.day),
        "known_through": line.get("knownthrough", notation.day) if line.text("knownthrough") else None,
        "factors": {n: line.get(column_key(n), notation.number) for n in rider.columns if line.text(column_key(n))},
        "units": {cells.one_of(column, rider.columns): unit.lower() for column, _, unit in pairs},
        "ends": line.get("ends", cells.flag),
        "assumed": [cells.one_of(word, _ABOUT_ROW) for word in assumed],
        "reference": line.text("reference"),
    }
    row = validated(Row, fields)
    for column in row.units.keys() - rider.columns.keys():
        raise unknown("column in units:", column, rider.columns)
    if row.effective and row.known_through and row.known_through < row.effective:
        raise Refused(f"known_through {row.known_through} is before effective {row.effective}")
    if row.ends == bool(row.factors):
        raise Refused("a row has factors, or ends the rider, and not both")
    return row
