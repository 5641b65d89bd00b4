"""Reading what was told."""

from collections.abc import Collection, Iterator
from datetime import date
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.engine.accounts import Ref
from riderflow.engine.charges import reads_of
from riderflow.events.fields import DETERMINANTS
from riderflow.store import bulk
from riderflow.store import tables as t

MAX_POSITION = 2**63 - 1
LINE_COLUMNS = [
    *("invoice", "seq", "kind", "read", "premise", "rate_class", "period_start", "period_end", *DETERMINANTS),
    *("rider", "quantity", "unit", "factor", "effective", "amount"),
]
_o = t.outbox.c


def told(db: sa.Connection, ref: Ref | None = None, types: Collection[str] = (), after: int = 0) -> Iterator[str]:
    """One account's events by seq, or everyone's in the order told."""
    query = sa.select(_o.body).order_by(_o.seq if ref else _o.pos).execution_options(yield_per=1000)
    if ref:
        query = query.where(_o.account == ref.account)
    if after:
        query = query.where(_o.seq > after)
    return iter(db.scalars(query.where(_o.type.in_(types)) if types else query))


def page(db: sa.Connection, ref: Ref, after: int, limit: int) -> list[tuple[int, str, str]]:
    """seq, type and body."""
    query = sa.select(_o.seq, _o.type, _o.body).where(_o.account == ref.account, _o.seq > after)
    return [(seq, kind, body) for seq, kind, body in db.execute(query.order_by(_o.seq).limit(limit))]


def invoice_row(db: sa.Connection, ref: Ref, day: date) -> Any:
    return db.execute(sa.select(t.invoices).where(t.invoices.c.account == ref.account, t.invoices.c.day == day)).first()


def invoice_charges(db: sa.Connection, ref: Ref, day: date, after: int, limit: int) -> list[dict[str, Any]]:
    if (invoice := invoice_row(db, ref, day)) is None:
        return []
    seqs = _o.seq.between(max(after + 1, invoice.first_seq), invoice.last_seq)
    query = sa.select(_o.body).where(_o.account == ref.account, seqs, _o.day == day, _o.type == "charge")
    return [orjson.loads(body) for body in db.scalars(query.order_by(_o.seq).limit(limit))]


def at_positions(db: sa.Connection, positions: Collection[int]) -> list[dict[str, Any]]:
    query = sa.select(_o.body).where(bulk.among(db, _o.pos, positions)).order_by(_o.pos)
    return [orjson.loads(body) for body in db.scalars(query)]


def premise_charges(db: sa.Connection, premise: str, visible: Collection[Ref]) -> list[dict[str, Any]]:
    """A premise's charges, latest period first, but only those of the `visible` accounts."""
    accounts = {ref.account for ref in visible}
    reads = reads_of(db, {premise})
    charges = at_positions(db, [pos for read in reads if read.account in accounts for pos in read.charge_positions])
    return sorted(charges, key=lambda charge: charge["period_end"], reverse=True)


def last_position(db: sa.Connection) -> int:
    return bulk.last(db, _o.pos)


def between(db: sa.Connection, after: int, through: int, types: Collection[str] = ()) -> Iterator[list[Any]]:
    """Rows of pos, type, rep and body, a few hundred at a time."""
    query = sa.select(_o.pos, _o.type, t.accounts.c.rep, _o.body).where(_o.pos > after, _o.pos <= through)
    query = query.outerjoin(t.accounts, t.accounts.c.account == _o.account).order_by(_o.pos)
    with db.execute((query.where(_o.type.in_(types)) if types else query).execution_options(yield_per=500)) as rows:
        yield from map(list, rows.partitions())


def invoice_days(db: sa.Connection, ref: Ref, before: date, limit: int) -> list[date]:
    c = t.invoices.c
    return list(
        db.scalars(sa.select(c.day).where(c.account == ref.account, c.day < before).order_by(c.day.desc()).limit(limit))
    )


def flags(db: sa.Connection, ref: Ref, through: date, limit: int = 20) -> list[dict[str, Any]]:
    """The latest facts that the terms forbid."""
    c = t.entries.c
    query = sa.select(c.day, c.fields).where(
        c.account == ref.account, c.type == "fact_flagged", c.live, c.day <= through
    )
    return [
        {"date": day, **orjson.loads(fields)} for day, fields in db.execute(query.order_by(c.day.desc()).limit(limit))
    ]


def version(db: sa.Connection, rep: str | None) -> str:
    """For a REP it must not show how busy the others are, so it is made of that REP's own counts."""
    if rep is None:
        return str(bulk.last(db, t.journal.c.pos))
    own = t.accounts.c.rep == rep
    facts = sa.select(sa.func.count()).where(t.facts.c.account.in_(sa.select(t.accounts.c.account).where(own)))
    closed = db.scalars(sa.select(t.utilities.c.closed_through).order_by("utility"))
    seqs = sa.select(sa.func.sum(t.accounts.c.seq)).where(own)
    return " ".join(map(str, [*closed, db.scalar(seqs), db.scalar(facts)]))
