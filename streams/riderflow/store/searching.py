"""Finding things by part of an id, in any case. Each of these scans its table, as far as its `limit`."""

from collections.abc import Collection
from datetime import date

import sqlalchemy as sa

from riderflow.store import tables as t
from riderflow.store.transaction import Transaction, among


def premises(db: Transaction, part: str, accounts: Collection[int], limit: int) -> list[str]:
    """Those with a read, or a fee, whose id or whose premise's has it."""
    c = t.reads.c
    fits = sa.or_(c.premise.icontains(part, autoescape=True), c.id.icontains(part, autoescape=True))
    return sorted(db.sql.scalars(sa.select(c.premise).where(fits, among(c.account, accounts)).distinct().limit(limit)))


def facts(db: Transaction, part: str, accounts: Collection[int], limit: int) -> list[bytes]:
    """Their bodies, the latest first."""
    c = t.facts.c
    fits = c.id.icontains(part, autoescape=True), among(c.account, accounts)
    return [row.body for row in db.rows(t.facts, *fits, order=[c.day.desc()], limit=limit, only=[c.body])]


def invoices(db: Transaction, part: str, accounts: Collection[int], limit: int) -> list[tuple[int, date]]:
    """Each one's account and billing date, the latest first."""
    c, owner = t.invoices.c, t.accounts.c
    name = owner.utility + ":" + owner.rep + ":" + sa.cast(c.day, sa.Text)
    fits = owner.account == c.account, name.icontains(part, autoescape=True), among(c.account, accounts)
    query = sa.select(c.account, c.day).where(*fits).order_by(c.day.desc(), c.account).limit(limit)
    return [(account, day) for account, day in db.sql.execute(query)]
