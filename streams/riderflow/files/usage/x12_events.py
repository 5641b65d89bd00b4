"""867 transactions as events: reads, replacements, cancels and history."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import orjson

from riderflow.errors import Refused, printable, unknown
from riderflow.events.codec import UNREADABLE, Incoming, from_fields
from riderflow.files import cells
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.usage import x12
from riderflow.files.usage.request import Request
from riderflow.files.usage.x12 import Segment, Transaction
from riderflow.files.usage.x12_loops import OF_INTERVAL_METERS, day_in, loops
from riderflow.files.usage.x12_usage import Usage, usages
from riderflow.tariff.book import Book, book_of_premise

ORIGINAL, CANCEL, REPLACEMENT, HISTORY, INITIAL_READ = "00", "01", "05", "52", "SU"
# An 867 has the day that it was made, and no time. Within a day, these come in this order.
_SECOND = {ORIGINAL: 0, HISTORY: 0, CANCEL: 1, REPLACEMENT: 2}
KEPT_CHARACTERS = 8000  # of a transaction that is refused


class Refusal(NamedTuple):
    why: str
    transaction: Transaction

    def as_line(self) -> bytes:
        """For a file of events. It can only be rejected, which puts it on the work list."""
        segments = "~".join("*".join(segment) for segment in self.transaction.segments)
        fields = {"transaction": printable(self.transaction.reference), "x12": printable(segments[:KEPT_CHARACTERS])}
        return orjson.dumps({UNREADABLE: printable(self.why), **fields}) + b"\n"


def events(
    source: Source, books: Mapping[str, Book], request: Request, options: ReadOptions, refuse: Callable[[Refusal], None]
) -> Iterator[Incoming]:
    """A transaction that is not understood goes to `refuse`, and the others go on."""
    for transaction in x12.transactions(source, options):
        if transaction.is_test and not request.allow_test:
            raise Refused(f"{source.name} is a test interchange (ISA15 is T). Pass --allow-test to take it")
        try:
            yield from _Reader(transaction, books, request, options.note).events()
        except Refused as why:
            refuse(Refusal(f"{source.name}, {transaction.name} is refused: {why}", transaction))


class _Reader:
    def __init__(
        self, transaction: Transaction, books: Mapping[str, Book], request: Request, note: Callable[[str], None]
    ) -> None:
        self.transaction, self.books, self.request, self.note = transaction, books, request, note
        body = next((at for at, each in enumerate(transaction.segments) if each[0] == "PTD"), len(transaction.segments))
        self.header: Sequence[Segment] = transaction.segments[:body]

    def _only(self, *start: str) -> Segment | None:
        found = [segment for segment in self.header if segment[: len(start)] == list(start)]
        if len(found) > 1:
            raise found[1].refused("it is there twice")
        return found[0] if found else None

    def _duns(self, role: str) -> str:
        return party.at(4) if (party := self._only("N1", role)) else ""

    def events(self) -> list[Incoming]:
        transaction = self.transaction
        if transaction.problem:
            raise Refused(transaction.problem)
        if self.header[0].at(1) == "997":
            self.note(f"{transaction.name} is an acknowledgment (997), which is not usage: left out")
            return []
        if self.header[0].at(1) != "867":
            raise self.header[0].refused("it is not an 867")
        bpt, esi_id = self._only("BPT"), self._only("REF", "Q5")
        if not (bpt and bpt.at(2) and esi_id and esi_id.at(3)):
            raise Refused("it needs a BPT with a reference, and a REF Q5 with the ESI ID in REF03")
        purpose, premise = bpt.at(1), esi_id.at(3)
        if self.request.premise not in (None, premise):
            return []
        if purpose == INITIAL_READ:
            self.note(f"{transaction.name} is an initial read, which is not usage: left out")
            return []
        if purpose not in _SECOND or bpt.at(4) not in (("DD", "C1") if purpose == ORIGINAL else ("DD", "C1", "")):
            raise bpt.refused("its purpose (BPT01) or its kind (BPT04) is not known")
        for segment in (segment for segment in self.header if segment[0] in ("QTY", "MEA")):
            raise segment.refused("it is outside any PTD loop, and could change a quantity")
        found = list(loops(transaction.segments, transaction.component_mark))
        of_intervals = bpt.at(4) == "C1" or any(loop.kind in OF_INTERVAL_METERS for loop in found)
        book, periods = self._book(premise), list(usages(found, of_intervals, purpose == HISTORY))
        made = [self._event(bpt, book, premise, usage) for usage in periods]
        for usage in (usage for usage in periods if usage.outflow and purpose != CANCEL):
            self.note(
                f"premise {printable(premise)}, {usage.start} to {usage.end}: "
                f"{usage.outflow:,f} kWh of outflow is left out"
            )
        return made

    def _book(self, premise: str) -> Book:
        duns, by_premise = self._duns("8S")[:9], book_of_premise(self.books, premise)
        by_duns = next((book for book in self.books.values() if book.duns == duns), None)
        if utility := self.request.utility:
            if (name := cells.one_of(utility, self.books)) not in self.books:
                raise unknown("utility", utility, self.books)
            if by_duns and by_duns.utility != name:
                raise Refused(f"its DUNS is {by_duns.utility}'s, and --utility is {name}")
            return self.books[name]
        if by_duns and by_premise and by_duns is not by_premise:
            raise Refused(f"its DUNS is {by_duns.utility}'s, and its ESI ID is {by_premise.utility}'s")
        if (book := by_duns or by_premise) is None:
            raise Refused("no book has its utility's DUNS or its ESI ID. Pass --utility")
        return book

    def _event(self, bpt: Segment, book: Book, premise: str, usage: Usage) -> Incoming:
        purpose, reference, made_on = bpt.at(1), bpt.at(2), day_in(bpt, 3)
        name = f"867:{book.utility}:{reference}"
        fields: dict[str, Any] = {
            "id": f"{name}:{usage.end}" if purpose == HISTORY else name,
            "utility": book.utility,
            "premise": premise,
            "period_start": str(usage.start),
            "period_end": str(usage.end),
            "revised_at": f"{made_on}T00:00:0{_SECOND[purpose]}",
        }
        given = {name: f"{value:f}" if isinstance(value, Decimal) else value for name, value in usage.fields.items()}
        if purpose == CANCEL:
            fields |= {name: given[name] for name in ("kwh", "estimated", "power_factor") if name in given}
            fields |= {"demand": given.get("ncp_kw") or given.get("ncp_kva"), "transaction": reference}
            return from_fields({"type": "read_cancelled", **fields, "issued_on": str(made_on)})
        if not given:
            raise Refused(f"it gives no quantity from {usage.start}")
        if "ncp_kva" in given and "ncp_kva" not in book.determinants:
            raise Refused(f"it gives a demand in kVA, which {book.utility} does not bill on")
        fields |= {"transaction": reference, "supersedes": True, "history_only": purpose == HISTORY}
        if purpose == ORIGINAL:
            fields["x12_purpose"] = "original"
        elif purpose == REPLACEMENT:
            fields |= {"x12_purpose": "replacement", "billed_on": str(max(made_on, usage.end))}
        known = self.request.fields_for(premise, book, self._duns("SJ"))
        return from_fields({"type": "meter_read", **fields, **known, **given})
