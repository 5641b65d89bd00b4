"""Every event published. A charge is kept as what it follows from; any other event, as its JSON."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any

from msgspec import Struct, json
from msgspec.structs import replace

from riderflow.dates import day_number, day_of
from riderflow.rating.charge import PRICES_KEPT, Charge, Plan, Priced, Usage
from riderflow.rating.rendering import charge_json
from riderflow.store import accounts, bulk, plans, reads, shared
from riderflow.store import tables as t
from riderflow.store.accounts import AccountRef
from riderflow.store.bulk import Rows
from riderflow.store.transaction import Condition, Transaction, among

MAX_POSITION = 2**63 - 1
PAGE = 2000
CHARGE = "charge"
_c = t.outbox.c
_NUMBERS = json.Decoder(tuple[int, ...])


class Outgoing(Struct, gc=False):
    """An event in the outbox. Only a rejection has no account."""

    pos: int
    account: AccountRef | None
    seq: int | None
    type: str
    day: date | None
    content: Charge | str
    read_pos: int | None = None

    @property
    def charge(self) -> Charge:
        assert not isinstance(self.content, str)
        return self.content

    def json(self) -> str:
        if isinstance(self.content, str):
            return self.content
        assert self.account and self.seq
        return charge_json(self.content, self.account.utility, self.account.rep, self.seq)


def _listed(cents: tuple[int, ...]) -> str:
    return ",".join(map(str, cents))


@lru_cache(PRICES_KEPT)
def _amounts(priced: Priced) -> shared.Value:
    return _listed(priced.cents), priced.plan.id, ",".join([f"{quantity:f}" for quantity in priced.quantities])


def charge_columns(charges: Sequence[Charge]) -> dict[str, Sequence[Any]]:
    priced = [charge.priced for charge in charges]
    return {
        "day": [day_number(charge.billed_on) for charge in charges],
        "amounts": list(map(_amounts, priced)),
        "due_on": [day_number(charge.due_on) for charge in charges],
        "forgone": [_listed(each.forgone) if each.forgone else None for each in priced],
        "kind": [None if charge.kind == "original" else charge.kind for charge in charges],
        "number": [None if charge.number == 1 else charge.number for charge in charges],
        "cause": [charge.cause for charge in charges],
        "cites_read": [charge.cites_read or None for charge in charges],
        "reverses_day": bulk.each([charge.reverses_day for charge in charges], day_number),
    }


def add_charges(
    db: Transaction,
    columns: dict[str, Sequence[Any]],
    positions: Sequence[int],
    refs: Sequence[AccountRef],
    seqs: Sequence[int],
    read_positions: Sequence[int],
) -> None:
    places = {"pos": positions, "account": [ref.account for ref in refs], "seq": seqs, "read_pos": read_positions}
    amounts = shared.numbers_of(db, t.amounts, columns["amounts"])
    bulk.append(db, Rows(t.outbox, columns | places | {"amounts": amounts}))


def other_rows(events: Sequence[Outgoing]) -> Rows:
    """Of events that are not charges."""
    columns: dict[str, Sequence[Any]] = {
        "pos": [event.pos for event in events],
        "account": [event.account and event.account.account for event in events],
        "seq": [event.seq for event in events],
        "day": [event.day and day_number(event.day) for event in events],
        "type": [event.type for event in events],
        "body": [event.content for event in events],
    }
    return Rows(t.outbox, columns)


def _numbers(text: str | None) -> tuple[int, ...]:
    return _NUMBERS.decode(f"[{text}]") if text else ()


@lru_cache(PRICES_KEPT)
def _priced(plan: Plan, quantities: str, cents: str) -> Priced:
    return Priced(plan, tuple(map(Decimal, quantities.split(","))) if quantities else (), _numbers(cents))


def _priced_by_number(db: Transaction, numbers: Collection[int]) -> dict[int, Priced]:
    amounts = shared.values_of(db, t.amounts, numbers)
    known = plans.load(db, {plan for _, plan, _ in amounts.values()})
    return {number: _priced(known[plan], quantities, cents) for number, (cents, plan, quantities) in amounts.items()}


def _select(
    db: Transaction, *where: Condition, usages: Mapping[int, Usage] | None = None, **how: Any
) -> list[Outgoing]:
    if not (rows := db.rows(t.outbox, *where, only=_SELECTED, raw=True, **how)):
        return []
    refs, found = accounts.by_number(db), []
    usages = {**(usages or {})}
    usages |= reads.usages(db, {row[0] for row in rows} - {None} - usages.keys())
    by_number = _priced_by_number(db, {row[1] for row in rows} - {None})
    for read_pos, amounts, pos, account, seq, day, of_type, body, due, forgone, kind, nth, cause, cites, undone in rows:
        if of_type:
            found.append(Outgoing(pos, refs.get(account), seq, of_type, None if day is None else day_of(day), body))
            continue
        priced = replace(by_number[amounts], forgone=_numbers(forgone)) if forgone else by_number[amounts]
        day, due, undone = day_of(day), day_of(due), None if undone is None else day_of(undone)
        charge = Charge(usages[read_pos], priced, day, due, kind or "original", nth or 1, cause, bool(cites), undone)
        found.append(Outgoing(pos, refs[account], seq, CHARGE, day, charge, read_pos))
    return found


_SELECTED = [
    *(_c.read_pos, _c.amounts, _c.pos, _c.account, _c.seq, _c.day, _c.type, _c.body),
    *(_c.due_on, _c.forgone, _c.kind, _c.number, _c.cause, _c.cites_read, _c.reverses_day),
]


def _of_types(types: Collection[str]) -> list[Condition]:
    if not types:
        return []
    named = _c.type.in_(list(types))
    return [named | _c.type.is_(None) if CHARGE in types else named]


def last_position(db: Transaction) -> int:
    return db.last(_c.pos)


def at(db: Transaction, positions: Collection[int], usages: Mapping[int, Usage] | None = None) -> list[Outgoing]:
    """`usages` are those of the reads that the caller has already, by position."""
    return _select(db, among(_c.pos, positions), usages=usages, order=[_c.pos]) if positions else []


def between(
    db: Transaction, after: int, through: int, types: Collection[str] = (), of_accounts: Collection[int] | None = None
) -> Iterator[Outgoing]:
    """In the order published."""
    wanted = _of_types(types) + ([] if of_accounts is None else [among(_c.account + 0, of_accounts)])
    while page := _select(db, _c.pos > after, _c.pos <= through, *wanted, order=[_c.pos], limit=PAGE):
        yield from page
        after = page[-1].pos


def page(db: Transaction, account: int, after: int, limit: int, types: Collection[str] = ()) -> list[Outgoing]:
    return _select(db, _c.account == account, _c.seq > after, *_of_types(types), order=[_c.seq], limit=limit)


def feed(db: Transaction, account: int, after: int = 0, types: Collection[str] = ()) -> Iterator[Outgoing]:
    while events := page(db, account, after, PAGE, types):
        yield from events
        after = events[-1].seq or 0


def invoice_page(db: Transaction, account: int, day: date, after: int, limit: int) -> list[Outgoing]:
    if (invoice := accounts.invoice_total(db, account, day)) is None:
        return []
    seqs = _c.seq.between(max(after + 1, invoice.first_seq), invoice.last_seq)
    return _select(db, _c.account == account, seqs, _c.day == day, _c.type.is_(None), order=[_c.seq], limit=limit)


def invoice_charges(db: Transaction, account: int, day: date) -> Iterator[Outgoing]:
    after = 0
    while events := invoice_page(db, account, day, after, PAGE):
        yield from events
        after = events[-1].seq or 0


def with_forgone(db: Transaction, account: int, since: date, through: date) -> list[Outgoing]:
    own = _c.forgone.is_not(None), _c.account == account, _c.day.between(since, through)
    return sorted(_select(db, *own), key=lambda event: event.pos)


def _last_seq(db: Transaction, account: int, where: Condition) -> int:
    rows = db.rows(t.outbox, _c.account == account, where, order=[_c.seq.desc()], limit=1, only=[_c.seq])
    return rows[0].seq if rows else 0


def seq_at(db: Transaction, account: int, position: int) -> int:
    """How long an account's feed was when the outbox ended at that position."""
    return _last_seq(db, account, _c.pos + 0 <= position)


def last_seq_dated_through(db: Transaction, account: int, day: date) -> int:
    return _last_seq(db, account, _c.day <= day)
