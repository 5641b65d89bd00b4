"""A payment listed as a remittance advice lists it: a row for each invoice, premise or charge that it pays."""

from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal, localcontext
from itertools import groupby
from typing import Any, NamedTuple
from zlib import crc32

import orjson

from riderflow.amounts import EXACT, counted
from riderflow.bank.sameness import NEAR_DAYS
from riderflow.errors import Refused
from riderflow.events.codec import MAX_PAYMENT_BYTES, UNREADABLE
from riderflow.store.spool import Spool

ALLOCATED = "allocated"  # with this column, `amount` is the whole payment's on every row
LINE = "line"  # a row's cells that say what it pays
LINE_COLUMNS = {
    *("premise", "esi", "meter", "read", "readid", "charge", "chargeid", "chargecode", "code", "rider"),
    *("periodstart", "periodend", "line", "description", "originalinvoice"),
}
Fields = dict[str, Any]


class Parsed(NamedTuple):
    number: int
    raw: bytes
    problem: str
    payment: str  # what the rows of its payment share, if it is a row of one


def joined(rows: Iterable[Parsed], note: Callable[[str], None]) -> Iterator[Parsed]:
    """One event for the rows of each payment, wherever they stand, in the order of their first rows."""
    with Spool(Parsed) as listed, Spool(Parsed) as events:
        digests = array("L")
        listed.extend(_digested(rows, digests))
        if (copies := _copies(digests)) > 1:
            note(
                f"the remittance has the same {counted(len(digests) // copies, 'row')} {copies} times over, and they "
                "all add up. If the file holds itself more than once, void its payments and send it mended"
            )
        for payment, own in groupby(listed.sorted_by("payment"), key=lambda row: row.payment):
            if not payment:
                events.extend(own)
                continue
            group = list(own)
            for each in _apart(group) if payment.startswith("trace ") else [group]:
                events.extend(_payment(each, note))
        yield from events.sorted_by("number")


def _digested(rows: Iterable[Parsed], digests: "array[int]") -> Iterator[Parsed]:
    for row in rows:
        if row.payment:
            digests.append(crc32(row.raw))
        yield row


def _copies(digests: "array[int]") -> int:
    """How many times the rows are the same run of rows."""
    count = len(digests)
    runs = (length for length in range(1, count // 2 + 1) if count % length == 0)
    return next((count // length for length in runs if digests[length:] == digests[:-length]), 1)


def _apart(rows: list[Parsed]) -> list[list[Parsed]]:
    """Of rows with one trace, which may come round again the next month."""
    if any(row.problem for row in rows):
        return [rows]
    fields = [orjson.loads(row.raw) for row in rows]
    if not all("received_on" in each for each in fields):
        return [rows]
    starts: list[date] = []
    for day in sorted({date.fromisoformat(each["received_on"]) for each in fields}):
        if not starts or (day - starts[-1]).days > NEAR_DAYS:
            starts.append(day)
    found: dict[int, list[Parsed]] = defaultdict(list)
    for row, each in zip(rows, fields, strict=True):
        found[bisect_right(starts, date.fromisoformat(each["received_on"]))].append(row)
    return list(found.values())


def _payment(rows: list[Parsed], note: Callable[[str], None]) -> list[Parsed]:
    """Whole or not at all."""
    try:
        if bad := next((row for row in rows if row.problem), None):
            raise Refused(f"row {bad.number} of the same payment cannot be read")
        with localcontext(EXACT):
            whole = _whole([orjson.loads(row.raw) for row in rows])
    except Refused as why:
        return [row if row.problem else _refused(row, str(why)) for row in rows]
    if len(raw := orjson.dumps(whole)) > MAX_PAYMENT_BYTES:
        note(f"payment {whole.get('id')} is booked whole, but its {len(rows):,} lines are over 32 MiB and are not kept")
        raw = orjson.dumps({**whole, "remitted": [{"lines_not_kept": str(len(rows))}]})
    return [rows[0]._replace(raw=raw)]


def _whole(parts: Sequence[Fields]) -> Fields:
    itemized = any(ALLOCATED in part for part in parts)
    own, whole = ALLOCATED if itemized else "amount", dict[str, Any]()
    by_invoice: dict[str | None, Decimal] = defaultdict(Decimal)
    for part in parts:
        if own not in part and (not itemized or "invoice" in part):
            raise Refused(f"a row of its payment has no {own}")
        by_invoice[part.get("invoice")] += Decimal(part.get(own, 0))
        for name, value in part.items():
            if name not in ("invoice", own, "meta", LINE) and not _same(name, whole.setdefault(name, value), value):
                raise Refused(f"the rows of its payment give {name} as both {whole[name]} and {value}")
    lines = sum(by_invoice.values(), Decimal(0))
    if (amount := Decimal(whole.setdefault("amount", f"{lines:f}"))) < 0:
        raise Refused(f"amount: {amount:f} is negative. A payment's lines may be, but not its total")
    if lines > amount:
        raise Refused(f"the allocations add up to {lines:f}, which is more than the amount, {amount:f}")
    if (itemized or len(by_invoice) > 1) and "allocations" not in whole:
        whole["allocations"] = _allocations(by_invoice, amount)
    elif invoice := next(iter(by_invoice)):
        whole["invoice"] = invoice
    if "meta" in parts[0]:
        whole["meta"] = parts[0]["meta"]
    if len(parts) > 1 or LINE in parts[0]:
        whole["remitted"] = [_line(part, own) for part in parts]
    return whole


def _same(name: str, one: Any, other: Any) -> bool:
    return bool(Decimal(one) == Decimal(other) if name == "amount" else one == other)


def _line(part: Fields, own: str) -> dict[str, str]:
    said = {"invoice": part.get("invoice"), "amount": part.get(own), **part.get(LINE, {})}
    said |= {f"meta.{name}": str(value) for name, value in part.get("meta", {}).items()}
    return {name: value for name, value in said.items() if value}


def _allocations(by_invoice: Mapping[str | None, Decimal], amount: Decimal) -> list[dict[str, str]]:
    """A line that takes a credit leaves less cash than the other lines name. It comes off the oldest of them, which
    is where the account's own credit goes."""
    named = {invoice: cents for invoice, cents in by_invoice.items() if invoice and cents > 0}
    over = sum(named.values()) - amount
    for invoice in sorted(named):
        taken = min(max(over, Decimal(0)), named[invoice])
        named[invoice], over = named[invoice] - taken, over - taken
    return [{"invoice": invoice, "amount": f"{left:f}"} for invoice, left in named.items() if left]


def _refused(row: Parsed, why: str) -> Parsed:
    return row._replace(raw=orjson.dumps({UNREADABLE: why, "fields": orjson.loads(row.raw)}), problem=why)
