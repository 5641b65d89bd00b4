"""Accounts, and what each is folded from: its invoices, reductions and dated facts, and its snapshots."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple, cast

import msgspec
import sqlalchemy as sa

from riderflow.amounts import EXACT, ZERO
from riderflow.dates import iso
from riderflow.events.codec import decode
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.ledger.account import Account, Invoice, Reduction
from riderflow.store import bulk, event_keys
from riderflow.store import tables as t
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Condition, Transaction, among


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


class NewFact(NamedTuple):
    account: int
    pos: int
    fact: Fact
    body: bytes


def last_seqs(db: Transaction) -> dict[AccountRef, int]:
    return {AccountRef(number, utility, rep): seq for number, utility, rep, seq in db.rows(t.accounts)}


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


def invoices(db: Transaction, account: int, after: date, through: date) -> list[Invoice]:
    c = t.invoices.c
    own = c.account == account, c.day > after, c.day <= through
    return list(map(Invoice._make, db.rows(t.invoices, *own, order=[c.day], only=[c.day, c.transition, c.delivery])))


def invoice_days(db: Transaction, account: int, before: date, limit: int) -> list[date]:
    """Latest first."""
    c = t.invoices.c
    return [
        row.day for row in db.rows(t.invoices, c.account == account, c.day < before, order=[c.day.desc()], limit=limit)
    ]


def reductions(db: Transaction, account: int, after: date) -> list[Reduction]:
    c = t.reductions.c
    db.copy(t.reductions, c.account == account, once=account)
    rows = db.rows(t.reductions, c.account == account, c.day > after, order=[c.day, c.invoice_day], copied=True)
    return [Reduction(row.day, row.invoice_day, row.transition, row.delivery) for row in rows]


def add_reductions(db: Transaction, new: Mapping[int, Sequence[Reduction]]) -> None:
    """By account."""
    c, sums = t.reductions.c, dict[tuple[int, date, date], Reduction]()
    for account, own in new.items():
        db.copy(t.reductions, c.account == account, once=account)
        for each in own:
            sums[account, each.day, each.invoice_day] = each.plus(sums.get((account, each.day, each.invoice_day)))
    for row in db.rows(t.reductions, among(c.account, new), among(c.day, {day for _, day, _ in sums}), copied=True):
        if (key := (row.account, row.day, row.invoice_day)) in sums:
            sums[key] = sums[key].plus(Reduction(*row[1:]))
    bulk.upsert(db, t.reductions, [{"account": key[0], **each._asdict()} for key, each in sums.items()])


def clear_reductions(db: Transaction, account: int) -> None:
    db.copy(t.reductions, t.reductions.c.account == account, once=account)
    db.write(t.reductions.delete().where(t.reductions.c.account == account))


def _advised_on(fact: Fact) -> date | None:
    advised_on = fact.advice_received_on if isinstance(fact, Payment) else None
    return advised_on if advised_on and advised_on > date_of(fact) else None


def new_fact_rows(facts: Sequence[NewFact]) -> Rows:
    columns: dict[str, Sequence[Any]] = {
        "account": [new.account for new in facts],
        "pos": [new.pos for new in facts],
        "id": [new.fact.id for new in facts],
        "type": [new.fact.type for new in facts],
        "day": [iso(date_of(new.fact)) for new in facts],
        "body": [new.body for new in facts],
        "advised_on": bulk.each([_advised_on(new.fact) for new in facts], iso),
    }
    return Rows(t.facts, columns)


@lru_cache(10_000)  # a month's facts are folded more than once
def _fact(body: bytes) -> Fact:
    return cast(Fact, decode(body))


def _facts(db: Transaction, *where: Condition) -> list[tuple[int, Fact]]:
    c = t.facts.c
    rows = sorted(db.rows(t.facts, *where, only=[c.day, c.pos, c.account, c.body]))
    return [(account, _fact(body)) for _, _, account, body in rows]


def facts_of_days(db: Transaction, account: int, after: date, through: date) -> list[Fact]:
    c = t.facts.c
    return [fact for _, fact in _facts(db, c.account == account, c.day > after, c.day <= through)]


def advised_after(db: Transaction, account: int, day: date) -> list[Fact]:
    """The payments whose advice came after this day, and after their money."""
    c = t.facts.c
    return [fact for _, fact in _facts(db, c.account == account, c.advised_on.is_not(None), c.advised_on > day)]


def facts_of_type(db: Transaction, types: Collection[str], account: int | None = None) -> dict[int, list[Fact]]:
    own = [] if account is None else [t.facts.c.account == account]
    found: dict[int, list[Fact]] = {}
    for number, fact in _facts(db, t.facts.c.type.in_(types), *own):
        found.setdefault(number, []).append(fact)
    return found


def facts_named(db: Transaction, account: int, ids: Collection[str]) -> list[Fact]:
    found = _facts(db, t.facts.c.account == account, among(t.facts.c.pos, event_keys.positions(db, ids)))
    return [fact for _, fact in found if fact.id in ids]


def fact_ids_after(db: Transaction, position: int) -> set[str]:
    return {row.id for row in db.rows(t.facts, t.facts.c.pos > position, only=[t.facts.c.id])}


def has_fact_on(db: Transaction, accounts: Collection[int], day: date) -> bool:
    return bool(db.rows(t.facts, among(t.facts.c.account, accounts), t.facts.c.day == day, limit=1))


def fact_count(db: Transaction, accounts: Collection[int]) -> int:
    return db.count(t.facts, among(t.facts.c.account, accounts))


def parse_snapshot(state: str) -> Account:
    return msgspec.json.decode(state, type=Account)


def snapshot_before(db: Transaction, ref: AccountRef, day: date) -> Account:
    c = t.snapshots.c
    db.copy(t.snapshots, c.account == ref.account, once=ref.account)
    rows = db.rows(t.snapshots, c.account == ref.account, c.day < day, order=[c.day.desc()], limit=1, copied=True)
    return parse_snapshot(rows[0].state) if rows else Account(ref.utility, ref.rep)


def snapshot_of(ref: AccountRef, account: Account) -> dict[str, Any]:
    return {"account": ref.account, "day": account.day, "state": msgspec.json.encode(account).decode()}


def save_snapshots(db: Transaction, snapshots: Sequence[dict[str, Any]]) -> None:
    bulk.upsert(db, t.snapshots, snapshots)


def drop_snapshots(db: Transaction, since: Mapping[AccountRef, date]) -> None:
    c = t.snapshots.c
    for ref in since:
        db.copy(t.snapshots, c.account == ref.account, once=ref.account)
    outdated = t.snapshots.delete().where(c.account == sa.bindparam("number"), c.day >= sa.bindparam("since"))
    db.write(outdated, [{"number": ref.account, "since": day} for ref, day in since.items()])


@dataclass(slots=True)
class Posted:
    """A ledger entry that has been told."""

    account: int
    day: date
    type: str
    key: str
    rank: int
    telling: int  # how many times it has been told; the id carries it
    live: bool
    fields: str

    @property
    def name(self) -> tuple[date, str, str]:
        return self.day, self.type, self.key


def posted_after(db: Transaction, account: int, day: date, kind: str | None = None) -> list[Posted]:
    c = t.entries.c
    of_kind = [c.type == kind] if kind else []
    rows = db.rows(t.entries, c.account == account, c.day > day, *of_kind, order=[c.day, c.rank])
    return [Posted(*row) for row in rows]


def latest_posted(db: Transaction, account: int, kind: str, through: date, limit: int) -> list[Posted]:
    c = t.entries.c
    own = c.account == account, c.type == kind, c.live, c.day <= through
    return [Posted(**row._asdict()) for row in db.rows(t.entries, *own, order=[c.day.desc()], limit=limit)]


def save_posted(db: Transaction, entries: Iterable[Posted]) -> None:
    bulk.upsert(db, t.entries, [{name: getattr(entry, name) for name in Posted.__slots__} for entry in entries])
