"""Tables for people and JSON for machines on stdout; messages and progress on stderr."""

import codecs
import io
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import orjson
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from riderflow.cli import grids
from riderflow.errors import printable

_IN_ASCII = {
    "×": "x",
    "÷": "/",
    "Σ": "sum ",
    "−": "-",
    "–": "-",
    "…": "...",
    "§": "section ",
    "→": "->",
    "≥": ">=",
    "≤": "<=",
}


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(each) or each.encode("ascii", "backslashreplace").decode() for each in text), error.end


def survive_any_encoding() -> None:
    """What a terminal or a pipe cannot show is spelled out. JSON and CSV are always UTF-8."""
    codecs.register_error("riderflow", _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="riderflow")


def _console(stderr: bool = False) -> Console:
    """Users' text is never markup, and a pipe gets lines that are not folded."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 250
    return console


def _print(text: str, stream: TextIO) -> None:
    """On a terminal, prose breaks between words. An indented line may be a command to copy, so it stays whole."""
    text = printable(text)
    if stream.isatty() and not text.startswith(" "):
        text = textwrap.fill(text, shutil.get_terminal_size().columns, break_long_words=False, break_on_hyphens=False)
    print(text, file=stream)


def say(text: str = "") -> None:
    _print(text, sys.stdout)


def note(text: str) -> None:
    _print(text, sys.stderr)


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
    rows = list(rows)
    if title:
        say(title)
    if not rows:
        say(empty)
        return
    console = _console()
    for part in grids.fitted(rows, columns, console.width):
        console.print(part, crop=False)
        say()


def listing(
    rows: Sequence[Mapping[str, Any]], json: bool, columns: Sequence[str], empty: str = "Nothing to show."
) -> None:
    if json:
        as_json(rows)
    else:
        table(rows, columns, empty=empty)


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
