"""What `import` needs that a usage file does not say: each premise's REP, class and flags."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

import orjson

from riderflow.errors import Refused, printable, unknown
from riderflow.files import cells, event_rows
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, tables
from riderflow.store.spool import Spool
from riderflow.tariff.book import Book, book_of_premise

_OF_A_PERIOD = {"id", "period_start", "period_end", "kwh", "billed_on", "replaces", "move_in", "estimated"}


class Listed(NamedTuple):
    premise: str
    place: str
    fields: bytes


@dataclass(frozen=True)
class Request:
    rep: str | None
    rate_class: str | None
    utility: str | None = None
    premise: str | None = None
    read_day: int = 1
    allow_gaps: bool = False
    flags: Sequence[str] = ()
    first_day: date | None = None
    until: date | None = None
    allow_test: bool = False
    premises: Spool[Listed] | None = None
    registered: Sequence[tuple[str, str, str]] = field(default=())  # each REP's utility, name and DUNS

    def listed(self, premise: str) -> dict[str, Any]:
        rows = self.premises.find("premise", printable(premise)) if self.premises else []
        if len({row.fields for row in rows}) > 1:
            raise Refused(f"premise {premise} has rows that differ: {rows[0].place}, and {rows[-1].place}")
        return dict(orjson.loads(rows[0].fields)) if rows else {}

    def class_of(self, premise: str) -> str:
        if not (rate_class := self.listed(premise).get("rate_class") or self.rate_class):
            raise Refused(
                f"premise {printable(premise)} has no rate class. Pass --rate-class, or list it in --premises"
            )
        return str(rate_class)

    def any_class(self) -> str:
        first = next(self.premises.sorted_by(), None) if self.premises and not self.rate_class else None
        return self.class_of(first.premise if first else "of this file")

    def fields_for(self, premise: str, book: Book, duns: str = "") -> dict[str, Any]:
        """A premise's own row comes before what is said of all."""
        own = self.listed(premise)
        flags = [*self.flags, *own.pop("flags", ())]
        for flag in set(flags) - set(book.all_flags):
            raise unknown("flag", flag, book.all_flags)
        if (rate_class := cells.one_of(self.class_of(premise), book.classes)) not in book.classes:
            raise unknown(f"{book.utility} rate class", rate_class, book.classes)
        rep = own.get("rep") or self.rep or self._rep_with(duns, book.utility)
        return {**dict.fromkeys(flags, True), **own, "utility": book.utility, "rate_class": rate_class, "rep": rep}

    def _rep_with(self, duns: str, utility: str) -> str:
        """A DUNS+4 is one REP's. Its first nine digits may be shared, and are taken where they are not."""
        if not duns:
            raise Refused("the file does not name the REP. Pass --rep")
        exact = [each for each in self.registered if each[2] == duns]
        alike = exact or [
            each for each in self.registered if each[2][:9] == duns[:9] and 9 in (len(each[2]), len(duns))
        ]
        reps = {rep for at, rep, _ in alike if at == utility} or {rep for _, rep, _ in alike}
        if len(reps) != 1:
            found = f"{' and '.join(sorted(reps))} are" if reps else "no REP is"
            raise Refused(
                f"{found} registered with the DUNS {printable(duns)[:20]}. Pass --rep, or send a rep_registered"
            )
        return reps.pop()


@contextmanager
def premise_table(
    source: Source, books: Mapping[str, Book], utility: str | None, options: ReadOptions
) -> Iterator[Spool[Listed]]:
    """Its columns are those of a read. A column `flags` may list several."""
    with Spool(Listed) as spool:
        for table in tables(
            source, options, lambda c: {"premise", "rateclass"} <= set(c), "It needs premise and rate_class."
        ):
            event_rows.learn(table, books, options)
            left_out: set[str] = set()
            spool.extend(_listed(row, books, utility, left_out) for row in table)
            for title in sorted(left_out):
                options.note(f"{table.place}: the column {title} is no field, and is left out")
        yield spool


def _listed(row: Row, books: Mapping[str, Book], utility: str | None, left_out: set[str]) -> Listed:
    try:
        own = book_of_premise(books, row.text("premise"))
        name = utility or (own.utility if own else "")
        fields = event_rows.fields_of(row, "meter_read", books, name, skip=["flags"], leave_out=left_out.add)
        if not fields.get("premise"):
            raise Refused("it names no premise")
        if wrong := fields.keys() & _OF_A_PERIOD:
            raise Refused(f"{min(wrong)} belongs to one read, not to a premise")
    except Refused as why:
        raise Refused(f"{row.place}: {why}") from None
    fields["flags"] = row.text("flags").lower().replace(",", " ").replace(";", " ").split()
    del fields["type"]
    return Listed(fields.pop("premise"), row.place, orjson.dumps(fields, default=str))
