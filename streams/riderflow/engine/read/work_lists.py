"""What waits for a person: rejected input, suspect reads, and events that came before the one that they name."""

from typing import Any

from riderflow.engine.write.rejections import LOST
from riderflow.errors import printable
from riderflow.store import reads, rejected, waiting
from riderflow.store.transaction import Transaction

Row = dict[str, Any]


def _start(raw: bytes) -> str:
    return printable(raw[: rejected.START_BYTES].decode(errors="replace"))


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
        }
        for each in rejected.listed(db, everything, after, limit)
    ]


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
            "id": each.id,
            "pos": each.pos,
            "source": printable(each.message.place),
            "reason": printable(each.reason),
            "input_start": _start(each.message.raw),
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
