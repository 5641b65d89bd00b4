"""Reading the events that were published."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import date
from typing import Any

import orjson

from riderflow.events.fields import DETERMINANTS
from riderflow.store import account_facts, accounts, histories, journal, outbox, utilities
from riderflow.store.accounts import AccountRef
from riderflow.store.outbox import Outgoing
from riderflow.store.transaction import Transaction

LINE_COLUMNS = [
    *("invoice", "seq", "kind", "read", "premise", "rate_class", "period_start", "period_end", *DETERMINANTS),
    *("rider", "quantity", "unit", "factor", "effective", "amount", "code", "forgone"),
]


def published(
    db: Transaction, ref: AccountRef | None = None, types: Collection[str] = (), after: int = 0
) -> Iterator[str]:
    """One account's events by seq, or everyone's in the order of publishing."""
    if ref:
        return (event.json() for event in outbox.feed(db, ref.account, after, types))
    everyones = outbox.between(db, 0, outbox.MAX_POSITION, types)
    return (event.json() for event in everyones if not after or (event.seq or 0) > after)


def as_published(events: Iterable[Outgoing]) -> list[dict[str, Any]]:
    return [orjson.loads(event.json()) for event in events]


def premise_charges(db: Transaction, premise: str, visible: Collection[AccountRef]) -> list[dict[str, Any]]:
    """A premise's charges, latest period first, but only those of the `visible` accounts."""
    events = outbox.at(db, {pos for read in histories.of_premises(db, {premise}) for pos in read.charges})
    charges = as_published(event for event in events if event.account in visible)
    return sorted(charges, key=lambda charge: charge["period_end"], reverse=True)


def flags(db: Transaction, ref: AccountRef, through: date, limit: int = 20) -> list[dict[str, Any]]:
    """The latest facts that the terms forbid."""
    found = accounts.latest_posted(db, ref.account, "fact_flagged", through, limit)
    return [{"date": entry.day, **orjson.loads(entry.fields)} for entry in found]


def version(db: Transaction, rep: str | None) -> str:
    """For a REP it must not show how busy the others are, so it is made of that REP's own counts."""
    if rep is None:
        return str(journal.last_position(db))
    seqs = {ref.account: seq for ref, seq in accounts.last_seqs(db).items() if ref.rep == rep}
    closed = [state.closed_through for state in utilities.states(db).values()]
    return " ".join(map(str, [*closed, sum(seqs.values()), account_facts.fact_count(db, seqs)]))


def last_stated(db: Transaction, ref: AccountRef) -> dict[str, Any] | None:
    """The figures of the account's last balance_stated."""
    stated = accounts.last_stated(db).get(ref.account)
    return orjson.loads(stated.fields) if stated else None


def is_ahead_of_feed(db: Transaction, ref: AccountRef, shown: Mapping[str, Any], closed_through: date | None) -> bool:
    """Whether an account as `status` has it may count what only the next close will publish.

    That is an open day, or what a correction on one does to an earlier invoice, its penalty and its status.
    """
    if closed_through is None or shown["as_of"] > closed_through:
        return True
    if shown["as_of"] == closed_through and (stated := last_stated(db, ref)):
        return any(shown[name] != stated[name] for name in ("balance", "overdue", "status"))
    return any(each.invoice_day <= shown["as_of"] for each in accounts.reductions(db, ref.account, closed_through))
