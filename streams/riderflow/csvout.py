"""CSV that a spreadsheet opens without running or ruining any of it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_FORMULA = ("=", "+", "-", "@")
_DIGITS_A_SPREADSHEET_KEEPS = 15


def cell(value: object) -> str:
    """An apostrophe keeps formulas, and ids too long for a number cell, as text."""
    text = "" if value is None else str(value)
    if _NUMBER.fullmatch(text):
        return f"'{text}" if text.isdigit() and len(text) > _DIGITS_A_SPREADSHEET_KEEPS else text
    return f"'{text}" if text.lstrip().startswith(_FORMULA) or text.startswith(("\t", "\r")) else text


def lines(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> Iterator[str]:
    yield _line(columns)
    for row in rows:
        yield _line([row.get(column) for column in columns])


def _line(values: Sequence[object]) -> str:
    out = io.StringIO()
    csv.writer(out).writerow(map(cell, values))
    return out.getvalue()
