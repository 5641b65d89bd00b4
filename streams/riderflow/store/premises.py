"""One row for each premise: its value, and where its reads are."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from itertools import starmap
from operator import attrgetter
from typing import Any

import msgspec

from riderflow.rating.premise import NEW, Premise
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Transaction, among

_c = t.premises.c
_encode_lines, _decode = msgspec.json.Encoder().encode_lines, msgspec.json.Decoder(Premise).decode


class PremiseRow(msgspec.Struct, gc=False):
    """`state` is worth nothing unless `rules` is the digest of the book in force."""

    pos: int  # of its first read
    utility: str
    name: str
    last_pos: int
    rules: int | None
    state: str | None

    def value(self) -> Premise:
        return _decode(self.state) if self.state else NEW


def encoded(values: Mapping[str, Premise]) -> dict[str, str]:
    return dict(zip(values, _encode_lines(list(values.values())).decode().splitlines(), strict=True))


def named(db: Transaction, names: Collection[str], utility: str | None = None) -> list[PremiseRow]:
    rows = db.rows(t.premises, among(_c.premise, sorted(names)), raw=True) if names else ()
    return [row for row in starmap(PremiseRow, rows) if utility in (None, row.utility)]


def save(
    db: Transaction, rows: Mapping[str, PremiseRow | None], states: Mapping[str, str], rules: int, new_after: int
) -> None:
    """The rows of the premises in `states`. Those whose first read is after that position are not stored yet."""
    own = sorted([row for name in states if (row := rows[name])], key=attrgetter("pos"))
    stored = bisect_right(own, new_after, key=attrgetter("pos"))

    def columns(some: Sequence[PremiseRow]) -> dict[str, Sequence[Any]]:
        return {
            "pos": [row.pos for row in some],
            "last_pos": [row.last_pos for row in some],
            "rules": [rules] * len(some),
            "state": [states[row.name] for row in some],
        }

    new = own[stored:]
    names = {"utility": [row.utility for row in new], "premise": [row.name for row in new]}
    bulk.append(db, Rows(t.premises, columns(new) | names))
    bulk.amend(db, Rows(t.premises, columns(own[:stored])))
