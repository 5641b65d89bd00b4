"""Files of events: JSON Lines, or a table."""

import re
from collections.abc import Iterator, Mapping

from riderflow.errors import Refused
from riderflow.events.codec import Message
from riderflow.files import event_rows, intervals_csv
from riderflow.files.sources import Habits, Source
from riderflow.files.tables import delimiter_of, tables
from riderflow.tariff.book import Book

MAX_PIECE_CHARACTERS = 8 * 2**20
_INDENTED_ARRAY = re.compile(r"\[\r?\n[ \t]+\{")


def messages(source: Source, books: Mapping[str, Book], habits: Habits) -> Iterator[Message]:
    name, start = source.name.lower(), source.head_text(habits).lstrip()[:40]
    if start.startswith(("<?xml", "<feed")) or delimiter_of(source, habits, intervals_csv.recognises):
        raise Refused(f"{source.name} looks like interval data. Turn it into reads with `riderflow import`")
    if (name.endswith(".json") and start.startswith("[")) or _INDENTED_ARRAY.match(start):
        raise Refused(f"{source.name} is a JSON array. Write one event on each line, with no brackets around them")
    named_as_table = name.endswith((".csv", ".tsv", ".xlsx", ".xls")) and not start.startswith("{")
    if source.is_zip or named_as_table or delimiter_of(source, habits, event_rows.recognises):
        for table in tables(source, habits, event_rows.recognises, event_rows.WANTED):
            yield from event_rows.messages(table, books, habits)
    else:
        yield from _json_lines(source, habits)


def _json_lines(source: Source, habits: Habits) -> Iterator[Message]:
    origin, number, piece = f"{source.name}, line", 1, 0
    for line in source.lines(habits, MAX_PIECE_CHARACTERS):
        raw = line.encode(errors="surrogateescape")
        ends = len(line) < MAX_PIECE_CHARACTERS or line.endswith("\n")
        if piece or not ends:
            # Kept in pieces, so that neither memory nor any of the line is lost.
            piece += 1
            problem = f"the line is over {MAX_PIECE_CHARACTERS:,} characters. The limit is 64 KiB"
            yield Message(raw.removesuffix(b"\n"), f"{origin} {number}, piece", piece, problem)
        elif raw := raw.strip(b" \t\n\x1a"):
            yield Message(raw, origin, number)
        if ends:
            number, piece = number + 1, 0
