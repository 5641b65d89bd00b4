"""The credits and returns of the statements that were reconciled. They are no part of any account."""

from collections.abc import Iterable, Mapping
from datetime import date
from typing import NamedTuple

from riderflow.bank.lines import Line, masked
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Condition, Transaction

_c = t.bank_lines.c


class Kept(NamedTuple):
    line: Line
    payments: tuple[str, ...]  # the ids of those that it was matched to
    dismissed_by: str | None


def _select(db: Transaction, *where: Condition) -> list[Kept]:
    rows = db.rows(t.bank_lines, *where, order=[_c.day, _c.id])
    return [
        Kept(Line(*row[:6]), tuple(row.payment.split("\n")) if row.payment else (), row.dismissed_by) for row in rows
    ]


def of_days(db: Transaction, first: date, last: date) -> list[Kept]:
    return _select(db, _c.day.between(first, last))


def unmatched_credits(db: Transaction) -> list[Line]:
    return [kept.line for kept in _select(db, _c.payment.is_(None), _c.kind == "credit", _c.dismissed_by.is_(None))]


def save(
    db: Transaction, lines: Iterable[Line], payments: Mapping[str, Iterable[str]], dismissed: Mapping[str, str]
) -> None:
    rows = [
        {
            **line._replace(text=masked(line.text))._asdict(),
            "payment": "\n".join(payments.get(line.id, ())) or None,
            "dismissed_by": dismissed.get(line.id),
        }
        for line in lines
    ]
    bulk.upsert(db, t.bank_lines, rows)


def dismiss(db: Transaction, name: str, by: str) -> bool:
    return bool(db.write(t.bank_lines.update().where(_c.id == name).values(dismissed_by=by)))
