"""A payment listed as a remittance advice lists it: a row for each invoice that it pays."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import groupby
from typing import Any, NamedTuple

import orjson

from riderflow.events.codec import UNREADABLE
from riderflow.store.spool import Spool

ALLOCATED = "allocated"  # with this column, `amount` is the whole payment's on every row


class Parsed(NamedTuple):
    number: int
    raw: bytes
    problem: str
    payment: str  # its id, if it is a row of one


def joined(rows: Iterable[Parsed]) -> Iterator[Parsed]:
    """One event for the rows of each payment, wherever they stand, in the order of their first rows."""
    with Spool(Parsed) as listed, Spool(Parsed) as payments:
        listed.extend(rows)
        for _, own in groupby(listed.sorted_by("payment"), key=lambda row: row.payment):
            payments.extend(_payment(list(own)))
        yield from payments.sorted_by("number")


def _payment(rows: list[Parsed]) -> list[Parsed]:
    parts: list[dict[str, Any]] = [orjson.loads(raw) for raw in dict.fromkeys(row.raw for row in rows)]
    itemized = any(ALLOCATED in part for part in parts)
    if bad := next((row for row in rows if row.problem), None):
        why = f"row {bad.number} of the same payment cannot be read"
        return [row if row.problem else _refused(row, why) for row in rows]
    if not itemized and len({part.get("invoice") for part in parts}) == 1:
        return rows  # one payment, perhaps repeated
    own, whole = ALLOCATED if itemized else "amount", dict[str, Any]()
    for part in parts:
        if own not in part and (not itemized or "invoice" in part):
            return [_refused(row, f"a row of its payment has no {own}") for row in rows]
        for name, value in part.items():
            if name not in ("invoice", own, "meta") and whole.setdefault(name, value) != value:
                why = f"the rows of its payment give {name} as both {whole[name]} and {value}"
                return [_refused(row, why) for row in rows]
    whole.setdefault("amount", f"{sum(Decimal(part.get(own, 0)) for part in parts):f}")
    whole["allocations"] = [{"invoice": part["invoice"], "amount": part[own]} for part in parts if "invoice" in part]
    whole |= {"meta": parts[0]["meta"]} if "meta" in parts[0] else {}
    repeated = [row for number, row in enumerate(rows) if row.raw in (other.raw for other in rows[:number])]
    return [row._replace(raw=orjson.dumps(whole)) for row in (rows[0], *repeated)]


def _refused(row: Parsed, why: str) -> Parsed:
    return row._replace(raw=orjson.dumps({UNREADABLE: why, "fields": orjson.loads(row.raw)}), problem=why)
