"""Laying rows out for a width. No figure is ever folded or cut off: columns that do not fit go in another table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from rich import box
from rich.cells import cell_len
from rich.table import Table

from riderflow.errors import printable

GAP = 2
LONGEST_WORD = 40
NARROWEST_PROSE = 18
_FIGURE = re.compile(r"-?\d+\.\d+|-?\d{1,9}")
_CENTS = re.compile(r"-?\d+\.\d\d")


class _Column(NamedTuple):
    header: str
    cells: list[str]
    figures: bool
    least: int  # the narrowest that it may be
    most: int  # the width at which no cell folds


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else printable(str(value))


def _column(name: str, rows: Sequence[Mapping[str, Any]]) -> _Column:
    cells = [_text(row.get(name)) for row in rows]
    figures = name not in ("premise", "rep") and all(_FIGURE.fullmatch(cell) for cell in cells if cell)
    if figures:
        cells = [f"{Decimal(cell):,}" if _CENTS.fullmatch(cell) else cell for cell in cells]
    header = "REP" if name == "rep" else re.sub(r"(?<=\d)_(?=\d)", "-", name).replace("_", " ").strip() or name
    most = max(map(cell_len, [*header.split(), *cells]))
    word = max(cell_len(word) for text in (header, *cells) for word in text.split())
    least = min(most, max(min(word, LONGEST_WORD), NARROWEST_PROSE))
    return _Column(header, cells, figures, least, most)


def _spare(columns: Sequence[_Column], width: int) -> int:
    return width + GAP - sum(column.least + GAP for column in columns)


def _grid(columns: Sequence[_Column], width: int) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
    spare = max(_spare(columns, width), 0)
    for column in columns:
        extra = min(max(column.most, cell_len(column.header)) - column.least, spare)
        spare -= extra
        justify: Any = "right" if column.figures else "left"
        grid.add_column(column.header, justify=justify, overflow="fold", width=column.least + extra)
    for cells in zip(*(column.cells for column in columns), strict=True):
        grid.add_row(*cells)
    return grid


def fitted(rows: Sequence[Mapping[str, Any]], names: Sequence[str], width: int) -> Iterator[Table]:
    """Each table starts with the columns that say whose row it is."""
    columns = [_column(name, rows) for name in names]
    keys = columns[: 2 if names[0] == "utility" else 1]
    part = list(keys)
    for column in columns[len(keys) :]:
        if len(part) > len(keys) and _spare([*part, column], width) < 0:
            yield _grid(part, width)
            part = list(keys)
        part.append(column)
    yield _grid(part, width)
