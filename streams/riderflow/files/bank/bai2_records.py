"""BAI2's logical records, from physical ones that may be lines, of a fixed length, or run together."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from riderflow.errors import Refused
from riderflow.files.sources import ReadOptions, Source

MOST_LINE_CHARACTERS = 2**26
MOST_RECORD_CHARACTERS = 2**20
FULL_LINE = 65  # the shortest in use: where the file states no length, a line so long may end in mid-word
_CODE = r"(?:0[123]|16|49|88|9[89]),"
_STARTS_A_RECORD = re.compile(_CODE)
# After a slash in a text, only what has the fields of a record starts one.
_RECORD = (
    r"(?:01,[^,/]*,[^,/]*,\d{6},|02,[^,/]*,[^,/]*,\d?,\d{6},|03,[^,/ ]+,(?:[A-Za-z]{3})?[,/]"
    r"|16,\d{3},[+-]?\d*,[0-2A-Za-z]?[,/]|(?:49|9[89]),[+-]?\d+,\d+(?:,\d+)?\s*(?:/|$)|88,(?! ?\d+/\d))"
)
_NEXT_ON_THE_LINE = re.compile(rf"(?<=/)\s*(?={_RECORD})(?<!\d/(?=88,))")
_LENGTH = re.compile(r"01,(?:[^,/]*,){5}([0-9]{2,4}),")
_OPEN_TRN = re.compile(r"TRN\*[0-9]?\*?[^ *\\]*$")
_LABEL = re.compile(r"[A-Z0-9]{2,5}:")


class Piece(NamedTuple):
    text: str  # after its code, without the slash that ends it
    is_closed: bool  # by a slash
    is_full: bool


@dataclass
class Record:
    number: int
    code: str
    pieces: list[Piece]  # its own, and each 88 that continues it

    def fields(self) -> Iterator[str]:
        return (field.strip() for field in ",".join(piece.text for piece in self.pieces).split(","))

    def text_after(self, count: int) -> str:
        """What follows so many fields. Only a text may be split between records, and then at any character."""
        text, before = "", None
        for piece in self.pieces:
            parts = piece.text.split(",", count)
            if len(parts) <= count:
                count -= len(parts)
                continue
            text += parts[-1] if before and _runs_on(before, parts[-1]) else f" {parts[-1]}"
            count, before = 0, piece
        return text


def _runs_on(before: Piece, after: str) -> bool:
    """Banks also start a new record for a new phrase, with no space at either end."""
    word = before.text.rpartition(" ")[2]
    if before.is_closed or not word or not after or _LABEL.match(after):
        return False
    if before.is_full or "*" in word or after[0] in "*-#":
        return True
    return after[0].isdigit() and (word[-1] in "#:-" or any(map(str.isdigit, word)))


def _unpadded(text: str) -> str:
    """One space at the end parts two words. More are padding, and so is any within a TRN segment."""
    bare = text.rstrip()
    return text if text == f"{bare} " and not _OPEN_TRN.search(bare[-80:]) else bare


def _physical(line: str, length: int) -> list[str]:
    if length and len(line) > length:
        cut = [line[at : at + length] for at in range(0, len(line), length)]
        if all(_STARTS_A_RECORD.match(each) or not each.strip() for each in cut):
            return cut
    return _NEXT_ON_THE_LINE.split(line)


def records(source: Source, options: ReadOptions) -> Iterator[Record]:
    record, length, size = None, 0, 0
    for number, line in enumerate(source.lines(options, MOST_LINE_CHARACTERS), 1):
        if len(line) == MOST_LINE_CHARACTERS:
            raise Refused(f"{source.name}, line {number} is over 64 MiB, the limit")
        line = line.lstrip(" \t\0\ufeff").rstrip("\n\0\x1a")
        if line.startswith("01,"):
            length = int(stated[1]) if (stated := _LENGTH.match(line)) else 0
        for text in (text for text in _physical(line, length) if text.strip()):
            is_closed, is_full = text.rstrip().endswith("/"), len(text.rstrip()) >= (length or FULL_LINE)
            body = text.rstrip()[:-1] if is_closed else _unpadded(text)
            code, _, rest = body.partition(",")
            if record and code == "88":
                record.pieces.append(Piece(rest, is_closed, is_full))
            elif record and record.code == "16" and not record.pieces[-1].is_closed and not re.match(r"\d\d,", text):
                last = record.pieces[-1]  # a line break within a text
                record.pieces[-1] = Piece(f"{last.text} {body}", is_closed, False)
            else:
                if record:
                    yield record
                record, size = Record(number, code, [Piece(rest, is_closed, is_full)]), 0
            if (size := size + len(text)) > MOST_RECORD_CHARACTERS:
                raise Refused(f"{source.name}, line {number}: its record is over 1 MiB, the limit")
    if record:
        yield record
