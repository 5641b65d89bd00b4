"""One row for each premise: its value, and where its reads are."""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec

from riderflow.rating.premise import NEW, Premise
from riderflow.store import tables as t
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Transaction, among

_c = t.premises.c
_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Premise).decode


class PremiseRow(msgspec.Struct, gc=False):
    """`value` is worth nothing unless `rules` is the digest of the book in force."""

    pos: int  # of its first read
    utility: str
    name: str
    last_pos: int
    rules: int | None
    value: Premise


def named(db: Transaction, names: Collection[str], utility: str | None = None) -> list[PremiseRow]:
    rows = db.rows(t.premises, among(_c.premise, sorted(names))) if names else ()
    return [
        PremiseRow(pos, own, name, last_pos, rules, _decode(state) if state else NEW)
        for pos, own, name, last_pos, rules, state in rows
        if utility in (None, own)
    ]


def changed_rows(rows: Sequence[PremiseRow]) -> Rows:
    columns: dict[str, Sequence[Any]] = {
        "pos": [row.pos for row in rows],
        "last_pos": [row.last_pos for row in rows],
        "rules": [row.rules for row in rows],
        "state": [_encode(row.value).decode() for row in rows],
    }
    return Rows(t.premises, columns)


def new_rows(rows: Sequence[PremiseRow]) -> Rows:
    names = {"utility": [row.utility for row in rows], "premise": [row.name for row in rows]}
    return Rows(t.premises, changed_rows(rows).columns | names)
