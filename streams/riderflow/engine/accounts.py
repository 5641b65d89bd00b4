"""An account on any day, folded from the nearest snapshot before it. Reads only."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cache
from typing import Any, NamedTuple, cast

import sqlalchemy as sa
from pydantic import TypeAdapter

from riderflow.dates import DAY, month_end
from riderflow.events.codec import MODELS, decode
from riderflow.events.facts import DebtAssumed, Fact, date_of
from riderflow.ledger.account import Account, Invoice
from riderflow.ledger.fold import AMENDING, advance, transferred
from riderflow.ledger.posting import Entry
from riderflow.store import tables as t
from riderflow.tariff.book import Book

AMENDING_TYPES = [name for name, model in MODELS.items() if model in AMENDING]


class Ref(NamedTuple):
    account: int
    utility: str
    rep: str


@cache
def snapshot_format() -> TypeAdapter[Account]:
    return TypeAdapter(Account)


def refs(db: sa.Connection, rep: str | None = None, utility: str | None = None) -> list[Ref]:
    every = [Ref(*row) for row in db.execute(sa.select(t.accounts.c.account, t.accounts.c.utility, t.accounts.c.rep))]
    chosen = (ref for ref in every if rep in (None, ref.rep) and utility in (None, ref.utility))
    return sorted(chosen, key=lambda ref: (ref.utility, ref.rep))


_FACTS = sa.select(t.facts.c.account, t.journal.c.body).join(t.journal, t.journal.c.pos == t.facts.c.pos)
_FACTS_OF_DAYS = _FACTS.where(
    t.facts.c.account == sa.bindparam("account"),
    t.facts.c.day > sa.bindparam("after"),
    t.facts.c.day <= sa.bindparam("through"),
).order_by(t.facts.c.day)
_INVOICES_OF_DAYS = (
    sa.select(t.invoices.c.day, t.invoices.c.transition, t.invoices.c.delivery)
    .where(
        t.invoices.c.account == sa.bindparam("account"),
        t.invoices.c.day > sa.bindparam("after"),
        t.invoices.c.day <= sa.bindparam("through"),
    )
    .order_by(t.invoices.c.day)
)
_SNAPSHOT = (
    sa.select(t.snapshots.c.state)
    .where(t.snapshots.c.account == sa.bindparam("account"), t.snapshots.c.day < sa.bindparam("before"))
    .order_by(t.snapshots.c.day.desc())
    .limit(1)
)


def _decoded(rows: Any) -> list[Fact]:
    return [cast(Fact, decode(raw)) for _, raw in rows]


def facts_of_type(db: sa.Connection, types: Sequence[str], account: int | None = None) -> dict[int, list[Fact]]:
    query = _FACTS.where(t.facts.c.type.in_(types))
    found: dict[int, list[Fact]] = defaultdict(list)
    for number, raw in db.execute(query if account is None else query.where(t.facts.c.account == account)):
        found[number].append(cast(Fact, decode(raw)))
    return found


def amending_facts(db: sa.Connection, account: int) -> list[Fact]:
    return facts_of_type(db, AMENDING_TYPES, account)[account]


def named_payments(amending: Sequence[Fact]) -> set[str]:
    return {name for fact in amending if (name := getattr(fact, "payment", None))}


def snapshot_before(db: sa.Connection, ref: Ref, day: date) -> Account:
    state = db.scalar(_SNAPSHOT, {"account": ref.account, "before": day})
    return snapshot_format().validate_json(state) if state else Account(ref.utility, ref.rep)


def by_month(
    db: sa.Connection, ref: Ref, book: Book, account: Account, through: date, taking_over: bool = True
) -> Iterator[list[Entry]]:
    """Advances `account` in place, pausing at the end of each month with activity and at `through`."""
    if account.day >= through:
        return
    days = {"account": ref.account, "after": account.day, "through": through}
    invoices = [Invoice(*row) for row in db.execute(_INVOICES_OF_DAYS, days)]
    facts = _decoded(db.execute(_FACTS_OF_DAYS, days))
    always = amending_facts(db, ref.account)
    if names := named_payments(always):
        own = t.facts.c.account == ref.account, t.facts.c.type == "payment", t.journal.c.id.in_(names)
        always += _decoded(db.execute(_FACTS.where(*own)))
    assumed = {
        fact.id: _handed_over(db, fact, book)
        for fact in facts
        if isinstance(fact, DebtAssumed) and fact.rep == ref.rep and (taking_over or fact.date < through)
    }
    invoice_days, fact_days = [invoice.billed_on for invoice in invoices], [date_of(fact) for fact in facts]
    active = {*invoice_days, *fact_days} | ({account.day + DAY} if account.day > date.min else set())
    for end in sorted({min(month_end(day), through) for day in active} | {through}):
        billed = invoices[bisect_right(invoice_days, account.day) : bisect_right(invoice_days, end)]
        dated = facts[bisect_right(fact_days, account.day) : bisect_right(fact_days, end)]
        yield advance(account, book, billed, dated + always, end, assumed)


def _handed_over(db: sa.Connection, fact: DebtAssumed, book: Book) -> dict[str, Any]:
    """What the first REP takes over on the same day cannot change what it hands over, so this ends."""
    (ref,) = refs(db, fact.from_rep, fact.utility)
    account = snapshot_before(db, ref, fact.date)
    months = by_month(db, ref, book, account, fact.date, taking_over=False)
    return transferred((entry for month in months for entry in month), fact)


def history(db: sa.Connection, ref: Ref, book: Book, since: date, through: date) -> tuple[Account, list[Entry]]:
    """The account at the end of `through`, and its entries from `since`. Days not yet closed are projected."""
    account = snapshot_before(db, ref, min(since, through + DAY))
    entries = [entry for month in by_month(db, ref, book, account, through) for entry in month if entry.date >= since]
    return account, entries


def account_on(db: sa.Connection, ref: Ref, book: Book, day: date) -> Account:
    return history(db, ref, book, day + DAY, day)[0]
