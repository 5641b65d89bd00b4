"""Files of events: JSON Lines, or a table."""

import re
from collections.abc import Iterator, Mapping

from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.files import event_rows
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import delimiter_of, tables
from riderflow.files.usage import portal_csv
from riderflow.tariff.book import Book

MAX_KEPT_CHARACTERS = 2 * 2**20
_INDENTED_ARRAY = re.compile(r"\[\r?\n[ \t]+\{")


def messages(source: Source, books: Mapping[str, Book], options: ReadOptions) -> Iterator[Message]:
    name, start = source.name.lower(), source.head_text(options).lstrip()[:40]
    if start.startswith(("<?xml", "<feed")) or delimiter_of(source, options, portal_csv.recognizes):
        raise Refused(f"{source.name} looks like interval data. Turn it into reads with `riderflow import`")
    if start.startswith("ISA") and not start[3:4].isalnum():
        raise Refused(f"{source.name} is X12. Turn its 867s into reads with `riderflow import`")
    if (name.endswith(".json") and start.startswith("[")) or _INDENTED_ARRAY.match(start):
        raise Refused(f"{source.name} is a JSON array. Write one event on each line, with no brackets around them")
    named_as_table = name.endswith((".csv", ".tsv", ".xlsx", ".xls")) and not start.startswith("{")
    if source.is_zip or named_as_table or delimiter_of(source, options, event_rows.recognizes):
        for table in tables(source, options, event_rows.recognizes, event_rows.WANTED):
            yield from event_rows.messages(table, books, options)
    else:
        yield from _json_lines(source, options)


def _json_lines(source: Source, options: ReadOptions) -> Iterator[Message]:
    origin, lines = f"{source.name}, line", source.lines(options, MAX_KEPT_CHARACTERS)
    for number, line in enumerate(lines, 1):
        raw, problem = line.encode("utf-8", "surrogateescape").strip(b" \t\n\x1a"), None
        if len(line) == MAX_KEPT_CHARACTERS and (more := _rest_of(line, lines)):
            length = MAX_KEPT_CHARACTERS + more
            problem = f"the line is {length:,} characters. The limit is 64 KiB. Only its first {len(line):,} are kept"
        if raw or problem:
            yield Message(raw, origin, number, problem)


def _rest_of(piece: str, pieces: Iterator[str]) -> int:
    """Reads on to the end of a line, and counts what it passes."""
    count = 0
    while piece and not piece.endswith("\n"):
        piece = next(pieces, "")
        count += len(piece.removesuffix("\n"))
    return count
