"""Tables for people and JSON for machines on stdout; messages and progress on stderr."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import orjson
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from riderflow.engine.rejections import printable

_FIGURE = re.compile(r"-?\d+\.\d+|-?\d{1,9}")
_CENTS = re.compile(r"-?\d+\.\d\d")


def _console(stderr: bool = False) -> Console:
    """Users' text is never markup, and a pipe gets lines that are not folded."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 250
    return console


def say(text: str = "") -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def warn(text: str) -> None:
    note(f"warning: {text}")


def write(data: bytes) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(data)


def as_json(value: object) -> None:
    write(orjson.dumps(value, default=str, option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE))


def table(
    rows: Iterable[Mapping[str, Any]], columns: Sequence[str], title: str = "", empty: str = "Nothing to show."
) -> None:
    cells = [["" if row.get(name) is None else printable(str(row[name])) for name in columns] for row in rows]
    if title:
        say(title)
    if not cells:
        say(empty)
        return
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for at, name in enumerate(columns):
        figures = name not in ("premise", "rep") and all(_FIGURE.fullmatch(row[at]) for row in cells if row[at])
        whole = figures or max(len(row[at]) for row in cells) <= 10
        header = "REP" if name == "rep" else name.replace("_", " ")
        least = max(len(row[at]) for row in cells) if whole else None
        grid.add_column(header, justify="right" if figures else "left", overflow="fold", min_width=least)
        for row in cells:
            if figures and _CENTS.fullmatch(row[at]):
                row[at] = f"{Decimal(row[at]):,}"
    for row in cells:
        grid.add_row(*row)
    _console().print(grid)
    say()


@contextmanager
def progress() -> Iterator[Callable[[str, int, int | None], None]]:
    """Yields show(what, done, total). Only a terminal gets the bars."""
    console = _console(stderr=True)
    if not console.is_terminal:
        yield lambda what, done, total: None
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False) as bars:
        tasks: dict[str, Any] = {}

        def show(what: str, done: int, total: int | None) -> None:
            if what not in tasks:
                tasks[what] = bars.add_task(printable(what), total=total)
            bars.update(tasks[what], completed=done)

        yield show
