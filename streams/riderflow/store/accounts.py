"""Accounts, with each one's invoices and reductions, its snapshots, and the entries posted to its feed."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
import sqlalchemy as sa

from riderflow.amounts import EXACT, ZERO
from riderflow.ledger.account import Account, Invoice, Reduction
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.store.transaction import Query, Transaction, among


def of_days(table: sa.Table, *only: str, order: Sequence[str] = ("day",)) -> Query:
    """An account's rows after one day and through another."""
    c = table.c
    own = c.account == sa.bindparam("account"), c.day > sa.bindparam("after"), c.day <= sa.bindparam("through")
    return Query([c[name] for name in only or c.keys()], *own, order=[c[name] for name in order])


_s = t.snapshots.c
_INVOICES = of_days(t.invoices, "day", "transition", "delivery")
_COUNTS = of_days(t.invoices, "day", "charges")
_REDUCTIONS = of_days(t.reductions, *Reduction._fields, order=("day", "invoice_day"))
_ENTRIES = of_days(t.entries, order=("day", "rank"))
_SNAPSHOT = Query(
    [_s.state], _s.account == sa.bindparam("account"), _s.day < sa.bindparam("day"), order=[_s.day.desc()], limit=1
)


class AccountRef(NamedTuple):
    """One REP's account at one utility."""

    account: int
    utility: str
    rep: str


@dataclass(slots=True)
class InvoiceTotal:
    account: int
    day: date
    first_seq: int
    last_seq: int
    transition: Decimal = ZERO
    delivery: Decimal = ZERO
    charges: int = 0


def _copy_own(db: Transaction, table: sa.Table, account: int) -> None:
    """In a rehearsal, of a table whose rows it may delete."""
    if db.origin:
        db.copy(table, table.c.account == account, once=account)


def last_seqs(db: Transaction) -> dict[AccountRef, int]:
    db.copy(t.accounts, once="all")
    return {
        AccountRef(number, utility, rep): seq
        for number, utility, rep, seq in db.rows(t.accounts, copied=True, raw=True)
    }


def save_seqs(db: Transaction, seqs: Mapping[AccountRef, int]) -> None:
    bulk.upsert(db, t.accounts, [{**ref._asdict(), "seq": seq} for ref, seq in seqs.items()])


def refs(db: Transaction, rep: str | None = None, utility: str | None = None) -> list[AccountRef]:
    chosen = (ref for ref in last_seqs(db) if rep in (None, ref.rep) and utility in (None, ref.utility))
    return sorted(chosen, key=lambda ref: (ref.utility, ref.rep))


def by_number(db: Transaction) -> dict[int, AccountRef]:
    return {ref.account: ref for ref in last_seqs(db)}


def last_active_day(db: Transaction, accounts: Collection[int]) -> date | None:
    """The last with an invoice or a fact."""
    days = [
        row.day
        for table in (t.invoices, t.facts)
        for row in db.rows(
            table, among(table.c.account, accounts), order=[table.c.day.desc()], limit=1, only=[table.c.day]
        )
    ]
    return max(days, default=None)


def last_event_day(db: Transaction, accounts: Collection[int], after: date) -> date | None:
    """The last day after this one on which an invoice, a fact or a payment's advice is dated."""
    days = [
        row[0]
        for day in (t.invoices.c.day, t.facts.c.day, t.facts.c.advised_on)
        for own in [(among(day.table.c.account, accounts), day.is_not(None), day > after)]
        for row in db.rows(day.table, *own, order=[day.desc()], limit=1, only=[day])
    ]
    return max(days, default=None)


def first_active_day(db: Transaction, account: int) -> date | None:
    firsts = (
        db.rows(table, table.c.account == account, order=[table.c.day], limit=1) for table in (t.invoices, t.facts)
    )
    return min((row.day for rows in firsts for row in rows), default=None)


def add_to_invoices(db: Transaction, sums: Collection[InvoiceTotal]) -> None:
    if not sums:
        return
    rows, c = (
        {(new.account, new.day): {name: getattr(new, name) for name in new.__slots__} for new in sums},
        t.invoices.c,
    )
    for old in db.rows(t.invoices, among(c.account, {s.account for s in sums}), among(c.day, {s.day for s in sums})):
        if row := rows.get((old.account, old.day)):
            row.update({name: EXACT.add(row[name], getattr(old, name)) for name in ("transition", "delivery")})
            row.update(first_seq=old.first_seq, charges=row["charges"] + old.charges)
    bulk.upsert(db, t.invoices, list(rows.values()))


def invoice_total(db: Transaction, account: int, day: date) -> InvoiceTotal | None:
    rows = db.rows(t.invoices, t.invoices.c.account == account, t.invoices.c.day == day)
    return InvoiceTotal(**rows[0]._asdict()) if rows else None


def counts_of_charges(db: Transaction, account: int, after: date) -> dict[date, int]:
    return dict(db.ask(_COUNTS, account=account, after=after, through=date.max))


def invoices(db: Transaction, account: int, after: date, through: date) -> list[Invoice]:
    return list(map(Invoice._make, db.ask(_INVOICES, account=account, after=after, through=through)))


def invoice_days(db: Transaction, account: int, before: date, limit: int) -> list[date]:
    """Latest first."""
    c = t.invoices.c
    return [
        row.day for row in db.rows(t.invoices, c.account == account, c.day < before, order=[c.day.desc()], limit=limit)
    ]


def reductions(db: Transaction, account: int, after: date) -> list[Reduction]:
    _copy_own(db, t.reductions, account)
    return list(map(Reduction._make, db.ask(_REDUCTIONS, copied=True, account=account, after=after, through=date.max)))


def add_reductions(db: Transaction, new: Mapping[int, Sequence[Reduction]]) -> None:
    """By account."""
    c, sums = t.reductions.c, dict[tuple[int, date, date], Reduction]()
    for account, own in new.items():
        _copy_own(db, t.reductions, account)
        for each in own:
            sums[account, each.day, each.invoice_day] = each.plus(sums.get((account, each.day, each.invoice_day)))
    for row in db.rows(t.reductions, among(c.account, new), among(c.day, {day for _, day, _ in sums}), copied=True):
        if (key := (row.account, row.day, row.invoice_day)) in sums:
            sums[key] = sums[key].plus(Reduction(*row[1:]))
    bulk.upsert(db, t.reductions, [{"account": key[0], **each._asdict()} for key, each in sums.items()])
    for (account, day, invoice_day), each in sums.items():
        if not (each.transition or each.delivery):  # it was taken back on its own day
            db.write(t.reductions.delete().where(c.account == account, c.day == day, c.invoice_day == invoice_day))


def clear_reductions(db: Transaction, account: int) -> None:
    _copy_own(db, t.reductions, account)
    db.write(t.reductions.delete().where(t.reductions.c.account == account))


def parse_snapshot(state: str) -> Account:
    return msgspec.json.decode(state, type=Account)


def snapshot_before(db: Transaction, ref: AccountRef, day: date) -> Account:
    _copy_own(db, t.snapshots, ref.account)
    rows = db.ask(_SNAPSHOT, copied=True, account=ref.account, day=day)
    return parse_snapshot(rows[0].state) if rows else Account(ref.utility, ref.rep)


def snapshot_of(ref: AccountRef, account: Account) -> dict[str, Any]:
    return {"account": ref.account, "day": account.day, "state": msgspec.json.encode(account).decode()}


def save_snapshots(db: Transaction, snapshots: Sequence[dict[str, Any]]) -> None:
    bulk.upsert(db, t.snapshots, snapshots)


def save_snapshot_ahead(db: Transaction, ref: AccountRef, account: Account) -> None:
    """Unless that day has one already."""
    if not with_snapshot_on(db, [ref.account], account.day):
        bulk.upsert(db, t.snapshots, [snapshot_of(ref, account) | {"ahead": True}])


def with_snapshot_on(db: Transaction, accounts: Collection[int], day: date) -> set[int]:
    return {row.account for row in db.rows(t.snapshots, among(_s.account, accounts), _s.day == day, only=[_s.account])}


def drop_snapshots_ahead(db: Transaction, refs: Collection[AccountRef]) -> None:
    for ref in refs:
        _copy_own(db, t.snapshots, ref.account)
    db.write(t.snapshots.delete().where(among(_s.account, [ref.account for ref in refs]), _s.ahead.is_not(None)))


def drop_snapshots(db: Transaction, since: Mapping[AccountRef, date]) -> None:
    c = t.snapshots.c
    for ref in since:
        _copy_own(db, t.snapshots, ref.account)
    outdated = t.snapshots.delete().where(c.account == sa.bindparam("number"), c.day >= sa.bindparam("since"))
    if since:
        db.write(outdated, [{"number": ref.account, "since": day} for ref, day in since.items()])


@dataclass(slots=True)
class Posted:
    """A ledger entry that has been posted."""

    account: int
    day: date
    type: str
    key: str
    rank: int
    telling: int  # how many times it has been posted; the id carries it
    live: bool
    fields: str

    @property
    def name(self) -> tuple[date, str, str]:
        return self.day, self.type, self.key


def posted_after(db: Transaction, account: int, day: date, kind: str | None = None) -> list[Posted]:
    c = t.entries.c
    if kind:
        rows = db.rows(t.entries, c.account == account, c.day > day, c.type == kind, order=[c.day, c.rank])
    else:
        rows = db.ask(_ENTRIES, account=account, after=day, through=date.max)
    return [Posted(*row) for row in rows]


def latest_posted(db: Transaction, account: int, kind: str, through: date, limit: int) -> list[Posted]:
    c = t.entries.c
    own = c.account == account, c.type == kind, c.live, c.day <= through
    return [Posted(**row._asdict()) for row in db.rows(t.entries, *own, order=[c.day.desc()], limit=limit)]


def save_posted(db: Transaction, entries: Iterable[Posted]) -> None:
    bulk.upsert(db, t.entries, [{name: getattr(entry, name) for name in Posted.__slots__} for entry in entries])


class Stated(NamedTuple):
    """An account's last balance_stated."""

    account: int
    day: date
    number: int  # counts those of that day
    fields: str


def last_stated(db: Transaction) -> dict[int, Stated]:
    return {row.account: Stated(*row) for row in db.rows(t.stated_balances)}


def save_stated(db: Transaction, stated: Iterable[Stated]) -> None:
    bulk.upsert(db, t.stated_balances, [each._asdict() for each in stated])
