"""X12 interchanges as transactions, with every envelope's count checked. pyx12 cuts the text into segments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TextIO, cast

from pyx12.errors import X12Error
from pyx12.rawx12file import RawX12File

from riderflow.errors import Refused, printable
from riderflow.files.sources import ReadOptions, Source

ISA_CHARACTERS = 106
MOST_SEGMENTS = 500_000  # of one transaction
_PIECE, _BLANK = 8192, " \t\r\n\0\x1a"


class Segment(list[str]):
    """Its elements, numbered as the guides number them. One that is left off is empty."""

    number = 0  # within its transaction

    def at(self, position: int) -> str:
        return self[position] if position < len(self) else ""

    def refused(self, why: str) -> Refused:
        return Refused(f"segment {self.number} ({printable('*'.join(self))[:80]}): {why}")


@dataclass
class Transaction:
    is_test: bool
    component_mark: str
    segments: list[Segment] = field(default_factory=list)  # from ST, without SE
    count: int = 0
    problem: str = ""

    @property
    def reference(self) -> str:
        return next((segment.at(2) for segment in self.segments[:5] if segment[0] == "BPT"), "")

    @property
    def name(self) -> str:
        return printable(f"transaction {self.reference[:40] or 'with no reference'} (ST {self.segments[0].at(2)[:20]})")


def recognizes(source: Source, options: ReadOptions) -> bool:
    start = "" if source.is_zip else source.head_text(options).lstrip(_BLANK)
    return start.startswith("ISA") and not start[3:4].isalnum()


class _Text:
    """What pyx12 reads, an interchange at a time, since each has delimiters of its own."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.pieces, self.ahead = pieces, ""

    def read(self, size: int) -> str:
        while len(self.ahead) < size and (piece := next(self.pieces, "")):
            self.ahead += piece
        text, self.ahead = self.ahead[:size], self.ahead[size:]
        return text

    def at_interchange(self, unread: str) -> bool:
        """Moves to the start of the next, if there is one. A mailbox may have wrapped its ISA over lines."""
        self.ahead = unread + self.ahead
        while (start := self.read(_PIECE)) and not start.strip(_BLANK):
            pass
        start = start.lstrip(_BLANK) + self.read(_PIECE)
        while "\n" in start[: ISA_CHARACTERS - 1]:
            start = start.replace("\n", "", 1)
        self.ahead = start + self.ahead
        return bool(start)


def _segments(reader: RawX12File, text: _Text) -> Iterator[str]:
    """pyx12 stops without a word at an empty segment, a very long one, and a last one with no terminator."""
    while True:
        yield from reader
        if reader.seg_term in reader.buffer:
            continue
        if len(reader.buffer) > 2 * _PIECE:
            raise Refused(f"a segment is over {2 * _PIECE:,} characters, so its delimiters are not the ISA's")
        if more := text.read(_PIECE):
            reader.buffer += more
            continue
        last, reader.buffer = reader.buffer, ""
        yield last
        return


def transactions(source: Source, options: ReadOptions) -> Iterator[Transaction]:
    text, unread = _Text(source.lines(options, _PIECE)), ""
    try:
        while text.at_interchange(unread):
            try:
                reader = RawX12File(cast(TextIO, text))
            except X12Error:
                raise Refused("an interchange must start with an ISA of 106 characters, of version 00401") from None
            lines = (line.replace("\n", "").strip(_BLANK) for line in _segments(reader, text))
            segments = (Segment(map(str.strip, line.split(reader.ele_term))) for line in lines if line)
            yield from _interchange(segments, reader.subele_term, options.note)
            unread = reader.buffer
    except Refused as why:
        raise Refused(f"{source.name}: {why}") from None


def _miscounted(trailer: Segment, count: int, control: str, what: str) -> str:
    if not trailer.at(1).isdecimal() or trailer.at(1).lstrip("0") != str(count).lstrip("0"):
        return f"{trailer[0]} counts {printable(trailer.at(1))[:20]} {what}, and there are {count:,}"
    if trailer.at(2).lstrip("0") != control.lstrip("0"):
        return f"{trailer[0]} has another control number than its header"
    return ""


def _next(segments: Iterator[Segment], *expected: str) -> Segment:
    if (segment := next(segments, None)) is None:
        raise Refused("it ends before its IEA, so it was cut. Get it again")
    if expected and segment[0] not in expected:
        raise Refused(
            f"{' or '.join(expected)} should come next, not {printable(segment[0])[:20]}. It may have been cut"
        )
    return segment


def _interchange(
    segments: Iterator[Segment], component_mark: str, note: Callable[[str], None]
) -> Iterator[Transaction]:
    isa, groups = _next(segments, "ISA"), 0
    if isa.at(15) not in ("P", "T"):
        raise Refused("ISA15 is neither P, for production, nor T, for a test")
    while (gs := _next(segments, "GS", "TA1", "IEA"))[0] != "IEA":
        if gs[0] == "TA1":
            note(_acknowledgment(gs))
            continue
        groups, count = groups + 1, 0
        while (st := _next(segments, "ST", "GE"))[0] == "ST":
            count += 1
            yield _transaction(Transaction(isa.at(15) == "T", component_mark), st, segments)
        if why := _miscounted(st, count, gs.at(6), "transactions"):
            raise Refused(why)
    if why := _miscounted(gs, groups, isa.at(13), "groups"):
        raise Refused(why)


def _acknowledgment(ta1: Segment) -> str:
    verdict = {"A": "accepted", "E": "accepted with errors", "R": "rejected"}.get(ta1.at(4), "received")
    return f"a TA1 says that your interchange {printable(ta1.at(1))[:20]} was {verdict}. It is not usage: left out"


def _transaction(made: Transaction, segment: Segment, rest: Iterator[Segment]) -> Transaction:
    while segment[0] != "SE":
        if made.count and segment[0] in ("ISA", "GS", "ST", "GE", "IEA"):
            raise Refused(f"{made.name} has no SE, so part of it is missing")
        made.count = segment.number = made.count + 1
        if made.count <= MOST_SEGMENTS:
            made.segments.append(segment)
        segment = _next(rest)
    made.problem = _miscounted(segment, made.count + 1, made.segments[0].at(2), "segments")
    if made.count > MOST_SEGMENTS:
        made.problem = f"it has {made.count:,} segments. The limit is {MOST_SEGMENTS:,}"
    return made
