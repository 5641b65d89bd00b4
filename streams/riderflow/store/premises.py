"""One row for each premise: its value, and where its reads are."""

from collections.abc import Collection, Sequence
from itertools import starmap
from typing import Any

import msgspec

from riderflow.rating.premise import NEW, Premise
from riderflow.store import tables as t
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Transaction, among

_c = t.premises.c
_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Premise).decode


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


def encoded(value: Premise) -> str:
    return _encode(value).decode()


def named(db: Transaction, names: Collection[str], utility: str | None = None) -> list[PremiseRow]:
    rows = db.stored(t.premises, among(_c.premise, sorted(names))) if names else ()
    return [row for row in starmap(PremiseRow, rows) if utility in (None, row.utility)]


def changed_rows(rows: Sequence[PremiseRow]) -> Rows:
    columns: dict[str, Sequence[Any]] = {
        "pos": [row.pos for row in rows],
        "last_pos": [row.last_pos for row in rows],
        "rules": [row.rules for row in rows],
        "state": [row.state for row in rows],
    }
    return Rows(t.premises, columns)


def new_rows(rows: Sequence[PremiseRow]) -> Rows:
    names = {"utility": [row.utility for row in rows], "premise": [row.name for row in rows]}
    return Rows(t.premises, changed_rows(rows).columns | names)
