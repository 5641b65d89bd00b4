"""What waits for a person: rejected input, suspect reads, and events that came too soon."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from riderflow.deciding.arrivals import FAULT
from riderflow.deciding.intake import ID_IS_TAKEN
from riderflow.engine.rejections import LOST
from riderflow.errors import printable
from riderflow.events.rejected_input import NAMING_BYTES, bare, is_unreadable, stated_in
from riderflow.store import account_facts, accounts, reads, rejected, waiting
from riderflow.store.transaction import Transaction

Row = dict[str, Any]


def _start(raw: bytes) -> str:
    return printable(raw[: rejected.START_BYTES].decode(errors="replace"))


def _stated(raw: bytes) -> dict[str, str]:
    stated = stated_in(raw)
    return {name: value for name, value in stated._asdict().items() if value} if stated else {}


def rejections(db: Transaction, everything: bool = False, after: int = 0, limit: int | None = None) -> list[Row]:
    return [
        {
            "id": each.id,
            "pos": each.pos,
            "source": f"{each.origin} {each.position}",
            "reason": each.reason,
            "resolved": each.resolved,
            "input_start": _start(each.input),
            "lost": each.origin.startswith(LOST),
            "origin": each.origin.rpartition(", ")[0] or each.origin,
            "is_unreadable": is_unreadable(each.input),
            "is_payment": each.payment is not None,
            "stated": _stated(each.input),
            "our_fault": each.reason.startswith(FAULT),
        }
        for each in rejected.listed(db, everything, after, limit, NAMING_BYTES)
    ]


def last_rejection(db: Transaction) -> int:
    """Its position. "All" means those up to it, so that none that comes later is dismissed unseen."""
    return rejected.last_position(db)


def by_origin(rows: Sequence[Row]) -> list[Row]:
    """How many of these rejections each file or topic has, and how many of those are payments."""
    counts, payments = (
        Counter(row["origin"] for row in rows),
        Counter(row["origin"] for row in rows if row["is_payment"]),
    )
    return [{"origin": origin, "count": count, "payments": payments[origin]} for origin, count in counts.items()]


def rejected_payments(db: Transaction) -> list[Row]:
    """Each until it is retried or dismissed, or a mended one with its id is booked. `accounts` are whose it may be."""
    found, refs = [], accounts.refs(db)
    for each in rejected.open_payments(db):
        stated = each.payment
        assert stated
        own = [ref for ref in refs if bare(ref.rep) == bare(stated.rep)]
        own = [ref for ref in own if ref.utility == stated.utility.lower()] or own
        if ID_IS_TAKEN in each.reason or not any(
            account_facts.facts_named(db, ref.account, [stated.id]) for ref in own
        ):
            about = {"rejection": each.id, "reason": each.reason, "accounts": [(ref.utility, ref.rep) for ref in own]}
            found.append(stated._asdict() | about)
    return found


def of_account(payments: Sequence[Row], account: Row) -> list[Row]:
    """Those of `rejected_payments` that may be this account's."""
    own = (row for row in payments if (account["utility"], account["rep"]) in row["accounts"])
    return [{name: row[name] for name in ("id", "amount", "received_on", "rejection", "reason")} for row in own]


def suspect_reads(db: Transaction, after: int = 0, limit: int | None = None) -> list[Row]:
    return [
        {
            "read": read.usage.read,
            "pos": read.pos,
            "utility": read.account.utility,
            "rep": read.account.rep,
            "premise": read.usage.premise,
            "period_start": read.usage.period_start,
            "period_end": read.usage.period_end,
            "kwh": f"{read.usage.kwh:f}",
            "state": "billed" if read.review == "billed" else "held",
            "too_late": read.review == "late",
            "reason": read.why_in_review,
        }
        for read in reads.in_review(db, after, limit)
    ]


def waiting_events(db: Transaction, after: int = 0, limit: int | None = None) -> list[Row]:
    return [
        {
            **each.key._asdict(),
            "pos": each.pos,
            "source": printable(each.message.place),
            "reason": printable(each.reason),
            "input_start": _start(each.message.raw),
            "stated": _stated(each.message.raw),
        }
        for each in waiting.listed(db, after, limit)
    ]


def counts(db: Transaction) -> dict[str, int]:
    suspect = reads.review_counts(db)
    return {
        "rejected": rejected.open_count(db),
        "suspect": suspect["billed"],
        "held": suspect["held"] + suspect["late"],
        "waiting": waiting.count(db),
    }
