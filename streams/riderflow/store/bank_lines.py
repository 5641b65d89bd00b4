"""What the statements that were reconciled have said. It is no part of any account."""

from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from riderflow.amounts import money, to_cents
from riderflow.bank.lines import AccountDay, Line, Span
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Condition, Transaction, among

_c = t.bank_lines.c


def _line(row: Any) -> Line:
    matched = tuple(tuple(key.split(" ", 2)) for key in row.payment.split("\n")) if row.payment else ()
    by_duns = tuple(row.by_duns.split()) if row.by_duns else ()
    own = row.id, row.kind, row.day, row.amount, row.bank_account, row.text
    return Line(*own, by_duns, matched, row.dismissed_by, bool(row.withdrawn), is_old=row.withdrawn is None)


def _row(line: Line) -> dict[str, Any]:
    row = {name: getattr(line, name) for name in ("id", "kind", "day", "bank_account", "text", "dismissed_by")}
    return row | {
        "amount": to_cents(line.amount),
        "payment": "\n".join(map(" ".join, line.matched_before)) or None,
        "by_duns": " ".join(line.by_duns) or None,
        "withdrawn": line.withdrawn,
    }


def of_days(db: Transaction, span: Span, debits_of: Collection[Decimal] | None = None) -> list[Line]:
    """With `debits_of`, a plain debit only if it has one of those amounts."""
    where: list[Condition] = [_c.day.between(*span)]
    if debits_of is not None:
        where.append((_c.kind != "debit") | among(sa.type_coerce(_c.amount, sa.Text), list(map(money, debits_of))))
    return [_line(row) for row in db.rows(t.bank_lines, *where, order=[_c.day, _c.id])]


def has_any(db: Transaction) -> bool:
    return bool(db.rows(t.bank_lines, only=[_c.id], limit=1))


def save(db: Transaction, lines: Iterable[Line]) -> None:
    bulk.upsert(db, t.bank_lines, list(map(_row, lines)))


def dismiss(db: Transaction, name: str, by: str) -> bool:
    return bool(db.write(t.bank_lines.update().where(_c.id == name).values(dismissed_by=by)))


def covered(db: Transaction) -> set[Span]:
    return {(row.first_day, row.last_day) for row in db.rows(t.bank_days)}


def cover(db: Transaction, spans: Iterable[Span]) -> None:
    longest = dict(sorted([*covered(db), *spans]))
    bulk.upsert(db, t.bank_days, [{"first_day": first, "last_day": longest[first]} for first, _ in spans])


def corrected(db: Transaction) -> dict[AccountDay, str]:
    return {(row.bank_account, row.day): row.written_at for row in db.rows(t.bank_corrections)}


def correct(db: Transaction, days: Mapping[AccountDay, str]) -> None:
    rows = [{"bank_account": account, "day": day, "written_at": at} for (account, day), at in days.items()]
    bulk.upsert(db, t.bank_corrections, rows)


def review(db: Transaction) -> str | None:
    return next((row.state for row in db.rows(t.bank_review)), None)


def hold_review(db: Transaction) -> str | None:
    """As `review`. Others who keep a statement wait until this transaction ends."""
    if db.postgres:
        db.write(sa.text("LOCK TABLE bank_review IN EXCLUSIVE MODE"))
    return review(db)


def save_review(db: Transaction, state: str) -> None:
    bulk.upsert(db, t.bank_review, [{"id": 1, "state": state}])
