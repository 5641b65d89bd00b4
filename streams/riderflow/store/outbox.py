"""Every event published. A charge is kept as what it follows from; any other event, as its JSON."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import orjson
from msgspec import Struct, json

from riderflow.dates import iso
from riderflow.rating.charge import Charge, Plan, Priced, Usage
from riderflow.rating.rendering import charge_json
from riderflow.store import accounts, bulk, plans, reads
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


def _listed(cents: Sequence[tuple[int, ...]]) -> list[str]:
    """Each with commas between."""
    try:
        return orjson.dumps(cents)[2:-2].decode().split("],[") if cents else []
    except orjson.JSONEncodeError:  # over 64 bits
        return [",".join(map(str, each)) for each in cents]


def _quantities(quantities: Sequence[tuple[Decimal, ...]]) -> list[str]:
    texts = iter(bulk.plain(list(chain.from_iterable(quantities))))
    if len(sizes := set(map(len, quantities))) == 1 and (size := sizes.pop()):
        return list(map(",".join, zip(*[texts] * size, strict=True)))
    return [",".join(islice(texts, len(own))) for own in quantities]


def charge_columns(charges: Sequence[Charge]) -> dict[str, Sequence[Any]]:
    priced = [charge.priced for charge in charges]
    return {
        "day": [iso(charge.billed_on) for charge in charges],
        "plan": [each.plan.id for each in priced],
        "due_on": [iso(charge.due_on) for charge in charges],
        "quantities": _quantities([each.quantities for each in priced]),
        "cents": _listed([each.cents for each in priced]),
        "forgone": [_listed([each.forgone])[0] if each.forgone else None for each in priced],
        "kind": [None if charge.kind == "original" else charge.kind for charge in charges],
        "number": [None if charge.number == 1 else charge.number for charge in charges],
        "cause": [charge.cause for charge in charges],
        "cites_read": [charge.cites_read or None for charge in charges],
        "reverses_day": bulk.each([charge.reverses_day for charge in charges], iso),
    }


def charge_rows(
    columns: dict[str, Sequence[Any]],
    positions: Sequence[int],
    refs: Sequence[AccountRef],
    seqs: Sequence[int],
    read_positions: Sequence[int],
) -> Rows:
    places = {"pos": positions, "account": [ref.account for ref in refs], "seq": seqs, "read_pos": read_positions}
    return Rows(t.outbox, columns | places)


def other_rows(events: Sequence[Outgoing]) -> Rows:
    """Of events that are not charges."""
    columns: dict[str, Sequence[Any]] = {
        "pos": [event.pos for event in events],
        "account": [event.account and event.account.account for event in events],
        "seq": [event.seq for event in events],
        "day": [event.day and iso(event.day) for event in events],
        "type": [event.type for event in events],
        "body": [event.content for event in events],
    }
    return Rows(t.outbox, columns)


def _numbers(text: str | None) -> tuple[int, ...]:
    return _NUMBERS.decode(f"[{text}]") if text else ()


def priced_of(plan: Plan, quantities: str, cents: str, forgone: str | None) -> Priced:
    return Priced(
        plan, tuple(map(Decimal, quantities.split(","))) if quantities else (), _numbers(cents), _numbers(forgone)
    )


def _select(
    db: Transaction, *where: Condition, usages: Mapping[int, Usage] | None = None, **how: Any
) -> list[Outgoing]:
    if not (rows := db.rows(t.outbox, *where, only=_SELECTED, **how)):
        return []
    refs, found = accounts.by_number(db), []
    usages = {**(usages or {})}
    usages |= reads.usages(db, {row[0] for row in rows} - {None} - usages.keys())
    known = plans.load(db, {row[1] for row in rows} - {None})
    for read_pos, plan, pos, account, seq, day, kind_of_event, body, *of_charge in rows:
        if kind_of_event is None:
            due_on, quantities, cents, forgone, kind, number, cause, cites, undone = of_charge
            priced = priced_of(known[plan], quantities, cents, forgone)
            usage = usages[read_pos]
            body = Charge(usage, priced, day, due_on, kind or "original", number or 1, cause, bool(cites), undone)
        found.append(Outgoing(pos, refs.get(account), seq, kind_of_event or CHARGE, day, body, read_pos))
    return found


_SELECTED = [
    *(_c.read_pos, _c.plan, _c.pos, _c.account, _c.seq, _c.day, _c.type, _c.body),
    *(_c.due_on, _c.quantities, _c.cents, _c.forgone, _c.kind, _c.number, _c.cause, _c.cites_read, _c.reverses_day),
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
