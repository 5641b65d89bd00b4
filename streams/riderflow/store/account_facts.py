"""The dated facts of accounts: payments, and all else that an account is folded from besides its invoices."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date
from functools import lru_cache
from typing import Any, NamedTuple, cast

import sqlalchemy as sa

from riderflow.dates import iso
from riderflow.deciding.waiting import event_named_by
from riderflow.events.codec import decode
from riderflow.events.facts import DisputeOpened, Fact, Payment, PenaltyWaived, date_of
from riderflow.store import accounts, bulk, event_keys
from riderflow.store import tables as t
from riderflow.store.accounts import of_days
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Condition, Query, Transaction, among, among_given

_f = t.facts.c
_FACT = ("day", "pos", "account", "body")
_OWN_FACTS = _f.account == sa.bindparam("account")
_FACTS = of_days(t.facts, *_FACT)
_ADVISED = Query(list(_f[_FACT]), _OWN_FACTS, _f.advised_on.is_not(None), _f.advised_on > sa.bindparam("after"))
_OF_TYPES = Query(list(_f[_FACT]), _OWN_FACTS, _f.type.in_(sa.bindparam("types", expanding=True)))
_NAMING, _AMENDING = (
    Query(list(_f[_FACT]), _OWN_FACTS, column.is_not(None), among_given(column, "values"))
    for column in (_f.names, _f.invoice)
)
_REACHING_BACK = Query(
    list(_f[_FACT]),
    _OWN_FACTS,
    sa.or_(_f.type == "payer_classified", _f.type == "dispute_resolved"),
    sa.or_(_f.type != "dispute_resolved", _f.day >= sa.bindparam("day")),
)


class NewFact(NamedTuple):
    account: int
    pos: int
    fact: Fact
    body: bytes


def _advised_on(fact: Fact) -> date | None:
    advised_on = fact.advice_received_on if isinstance(fact, Payment) else None
    return advised_on if advised_on and advised_on > date_of(fact) else None


def invoice_amended_by(fact: Fact) -> str | None:
    return fact.invoice if isinstance(fact, DisputeOpened | PenaltyWaived) else None


def new_fact_rows(facts: Sequence[NewFact]) -> Rows:
    columns: dict[str, Sequence[Any]] = {
        "account": [new.account for new in facts],
        "pos": [new.pos for new in facts],
        "id": [new.fact.id for new in facts],
        "type": [new.fact.type for new in facts],
        "day": [iso(date_of(new.fact)) for new in facts],
        "body": [new.body for new in facts],
        "advised_on": bulk.each([_advised_on(new.fact) for new in facts], iso),
        "names": [event_named_by(new.fact) for new in facts],
        "invoice": [invoice_amended_by(new.fact) for new in facts],
    }
    return Rows(t.facts, columns)


@lru_cache(10_000)  # a month's facts are folded more than once
def fact_of(body: bytes) -> Fact:
    return cast(Fact, decode(body))


def _in_order(rows: Iterable[Any]) -> list[tuple[int, Fact]]:
    return [(account, fact_of(body)) for _, _, account, body in sorted(map(tuple, rows))]


def _facts(db: Transaction, *where: Condition) -> list[tuple[int, Fact]]:
    return _in_order(db.rows(t.facts, *where, only=list(_f[_FACT])))


def facts_of_days(db: Transaction, account: int, after: date, through: date) -> list[Fact]:
    return [fact for _, fact in _in_order(db.ask(_FACTS, account=account, after=after, through=through))]


def latest(db: Transaction, account: int, through: date, skip: int, limit: int) -> list[Fact]:
    """The latest first."""
    own, order = (_f.account == account, _f.day <= through), [_f.day.desc(), _f.pos.desc()]
    rows = db.rows(t.facts, *own, order=order, limit=skip + limit, only=[_f.body])
    return [fact_of(row.body) for row in rows[skip:]]


def advised_after(db: Transaction, account: int, day: date) -> list[Fact]:
    """The payments whose advice came after this day, and after their money."""
    return [fact for _, fact in _in_order(db.ask(_ADVISED, account=account, after=day))]


def reaching_back_to(db: Transaction, account: int, day: date) -> list[Fact]:
    """The kinds of payer that it has been, and the ends of disputes from this day on, which may move a payment."""
    return [fact for _, fact in _in_order(db.ask(_REACHING_BACK, account=account, day=day))]


def facts_naming(db: Transaction, account: int, ids: Collection[str]) -> list[Fact]:
    return _having(db, account, _NAMING, ids)


def amending_invoices(db: Transaction, account: int, invoices: Collection[str]) -> list[Fact]:
    """Their disputes and waivers."""
    return _having(db, account, _AMENDING, invoices)


def _having(db: Transaction, account: int, query: Query, values: Collection[str]) -> list[Fact]:
    found = _in_order(db.ask(query, account=account, values=list(values))) if values else []
    return [fact for _, fact in found]


def facts_of_type(db: Transaction, types: Collection[str], account: int | None = None) -> dict[int, list[Fact]]:
    if account is None:
        facts = _facts(db, _f.type.in_(types))
    else:
        facts = _in_order(db.ask(_OF_TYPES, account=account, types=list(types)))
    found: dict[int, list[Fact]] = {}
    for number, fact in facts:
        found.setdefault(number, []).append(fact)
    return found


def facts_before(db: Transaction, account: int, types: Collection[str], position: int) -> list[Fact]:
    """Those that had been journaled by then."""
    return [fact for _, fact in _facts(db, _f.account == account, _f.type.in_(types), _f.pos < position)]


def facts_named(db: Transaction, account: int, ids: Collection[str]) -> list[Fact]:
    found = _facts(db, t.facts.c.account == account, among(t.facts.c.pos, event_keys.positions(db, ids)))
    return [fact for _, fact in found if fact.id in ids]


def reps_at(db: Transaction, positions: Collection[int]) -> dict[int, list[str]]:
    """For the facts at these journal positions, the REPs in whose accounts each is."""
    found: dict[int, list[str]] = {}
    if positions:
        refs = accounts.by_number(db)
        for pos, account in db.rows(t.facts, among(_f.pos, positions), only=[_f.pos, _f.account]):
            found.setdefault(pos, []).append(refs[account].rep)
    return found


def fact_ids_after(db: Transaction, position: int) -> set[str]:
    return {row.id for row in db.rows(t.facts, t.facts.c.pos > position, only=[t.facts.c.id])}


def has_fact_on(db: Transaction, accounts: Collection[int], day: date) -> bool:
    return bool(db.rows(t.facts, among(t.facts.c.account, accounts), t.facts.c.day == day, limit=1))


def fact_count(db: Transaction, accounts: Collection[int]) -> int:
    return db.count(t.facts, among(t.facts.c.account, accounts))
