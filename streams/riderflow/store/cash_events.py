"""Payments, fees and the events that bear on them, asked for across accounts."""

from collections.abc import Collection, Sequence
from datetime import date
from typing import cast

import sqlalchemy as sa

from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import Fact, Payment
from riderflow.store import journal
from riderflow.store import tables as t
from riderflow.store.account_facts import fact_of
from riderflow.store.transaction import Condition, Query, Transaction, among

Span = tuple[date, date]  # its first and last day
_f, _r = t.facts.c, t.reads.c
_FROM_THE_BANK = Query(
    [_f.pos],
    _f.account == sa.bindparam("account"),
    _f.day.between(sa.bindparam("first"), sa.bindparam("last")),
    _f.id.like("bank-%"),
    limit=1,
)
_OF_DAYS = Query(
    [_f.type, _f.body],
    _f.account == sa.bindparam("account"),
    _f.day.between(sa.bindparam("first"), sa.bindparam("last")),
)
_IS_A_FEE = _r.role == sa.literal_column("'service'")  # spelled out, so that the index of fees is used


def has_cash_from_the_bank(db: Transaction, account: int, first: date, last: date) -> bool:
    return bool(db.ask(_FROM_THE_BANK, account=account, first=first, last=last))


def payments(db: Transaction, account: int, span: Span) -> list[Payment]:
    rows = db.ask(_OF_DAYS, account=account, first=span[0], last=span[1])
    return [cast(Payment, fact_of(body)) for kind, body in rows if kind == "payment"]


def _facts(db: Transaction, *where: Condition) -> dict[int, Fact]:
    return {row.pos: fact_of(row.body) for row in db.rows(t.facts, *where, only=[_f.pos, _f.body])}


def of_types(db: Transaction, types: Collection[str]) -> dict[int, Fact]:
    """By position in the journal, as are the next two."""
    return _facts(db, among(_f.type, types))


def of_days(db: Transaction, accounts: Collection[int], types: Collection[str], span: Span) -> dict[int, Fact]:
    found = _facts(db, among(_f.account, accounts), _f.day.between(*span))
    return {pos: fact for pos, fact in found.items() if fact.type in types}


def added_after(db: Transaction, position: int) -> dict[int, Fact]:
    return _facts(db, _f.pos > position)


def _fees(db: Transaction, positions: Sequence[int]) -> list[ServiceCharge]:
    return [cast(ServiceCharge, entry.event()) for _, entry in sorted(journal.at(db, positions).items())]


def fees_of_day(db: Transaction, day: date) -> list[ServiceCharge]:
    """Those that stand, in the order that they came."""
    rows = db.rows(t.reads, _IS_A_FEE, _r.period_end == day, _r.ended_by.is_(None), only=[_r.pos])
    return _fees(db, [row.pos for row in rows])


def fees_that_share_a_day(db: Transaction) -> list[ServiceCharge]:
    """Those that stand beside another of their account, premise and date, in the order that they came."""
    count = sa.func.count().over(partition_by=[_r.period_end, _r.account, _r.premise])
    fees = sa.select(_r.pos, count.label("together")).where(_IS_A_FEE, _r.ended_by.is_(None)).subquery()
    return _fees(db, db.sql.scalars(sa.select(fees.c.pos).where(fees.c.together > 1)).all())
