"""Why this amount: for a charge, a read, an invoice or a penalty."""

from collections.abc import Collection
from datetime import date
from decimal import Decimal
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.amounts import EXACT, ZERO, money
from riderflow.engine import accounts, feeds, reports
from riderflow.engine.accounts import Ref
from riderflow.engine.charges import Stored, load, reads_of, select_reads
from riderflow.engine.standing import Subject, default_day
from riderflow.engine.tariffs import Shelf, Utility
from riderflow.errors import Refused
from riderflow.events.fields import iso_day
from riderflow.ledger.invoices import terms_on
from riderflow.rating import demand
from riderflow.store import tables as t

Row = dict[str, Any]


class NotFound(Refused):
    """The same whether the id does not exist or is another REP's."""


def explain(db: sa.Connection, shelf: Shelf, name: str, visible: Collection[Ref]) -> Row:
    utilities = shelf.recorded(db)
    parts = name.removeprefix("reversed:").split(":")
    if read := _read(db, name, visible):
        return _explain_read(db, utilities[read.utility], read, visible, None)
    read = _read(db, ":".join(parts[2:]), visible) if parts[0] == "charge" else None
    if read and parts[1] in map(str, range(1, len(read.charge_positions) + 1)):
        return _explain_read(db, utilities[read.utility], read, visible, name)
    if parts[0] == "penalty_assessed" and len(parts) == 6:
        parts = [parts[1], parts[2], parts[5]]
    elif parts[0] in ("invoice_issued", "penalty") and len(parts) > 3:
        parts = parts[1:4]
    for ref in visible:
        if len(parts) == 3 and [ref.utility, ref.rep] == parts[:2]:
            try:
                day = iso_day(parts[2])
            except ValueError:
                break
            if found := _explain_invoice(db, utilities[ref.utility], ref, day):
                return {"id": name, **found}
    raise NotFound(f"no charge, read, invoice or penalty has the id {name[:220]!r}")


def _read(db: sa.Connection, name: str, visible: Collection[Ref]) -> Stored | None:
    pos = sa.select(t.journal.c.pos).where(t.journal.c.id == name.replace("\0", "").encode(errors="replace").decode())
    found = select_reads(db, sa.select(t.reads).where(t.reads.c.pos == pos.scalar_subquery()))
    found = [read for read in found if read.account in {ref.account for ref in visible}]
    load(db, found)
    return found[0] if found else None


def _explain_read(
    db: sa.Connection, utility: Utility, stored: Stored, visible: Collection[Ref], charge: str | None
) -> Row:
    read, charges = stored.read, feeds.at_positions(db, stored.charge_positions)
    shown = next((c for c in charges if c["id"] == charge), None) or [c for c in charges if c["kind"] != "cancel"][-1]
    plan = utility.rater.plan(read, stored.past, stored.carry_forward)
    named = {entry["rider"] for entry in shown["lines"] + shown["unpriced"]}
    left_out = {**{step.rider.name: "not in force in the book of the time" for step in plan.steps}, **plan.left_out}
    chain: list[Row] = [
        {key: each.get(key) for key in ("id", "kind", "read", "rep", "cause", "billed_on", "invoice", "total")}
        for link in _chain(db, stored)
        if link.account in {ref.account for ref in visible}
        for each in feeds.at_positions(db, link.charge_positions)
    ]
    own = {ref.account for ref in visible}
    return {
        "id": charge or read.id,
        "about": "charge" if charge else "read",
        "charge": {key: value for key, value in shown.items() if key not in ("lines", "unpriced")},
        "stands": shown is charges[-1] and stored.ended_by is None,
        "lines": [_explain_line(db, utility, stored, line, own) for line in shown["lines"]],
        "unpriced": shown["unpriced"],
        "left_out": [{"rider": rider, "reason": why} for rider, why in left_out.items() if rider not in named],
        "chain": chain,
        "net": money(sum((Decimal(each["total"]) for each in chain), ZERO)),
    }


def _explain_line(db: sa.Connection, utility: Utility, stored: Stored, line: Row, visible: Collection[int]) -> Row:
    book, read, unit = utility.book, stored.read, line["unit"]
    quantity, factor = Decimal(line["quantity"]), Decimal(line["factor"])
    arithmetic = f"{quantity:f} × {factor:f} = {EXACT.normalize(EXACT.multiply(quantity, factor)):f}"
    if "standby_days" in line:
        arithmetic += f", × {line['standby_days']} standby days ÷ {line['period_days']} days"
    if abs(quantity) != demand.quantity(unit, read, stored.past, book):
        source = f"{unit} from the premise's reads as they stood then"
    elif getattr(read, unit, 0) is None and not _sees_all_of(db, stored, visible):
        source = f"{unit} from ncp_kw {read.ncp_kw} and the premise's demand in the months before"
    else:
        source = demand.describe(unit, read, stored.past, book)
    rider = book.riders.get(line["rider"])
    steps = utility.rater.plan(read, stored.past, stored.carry_forward).steps
    step = next((step for step in steps if step.rider is rider), None)
    cell = step.found.cell if step and step.found.factor == factor else None
    return {
        **line,
        "title": rider and rider.title,
        "receivable": rider and rider.receivable,
        "column": step and step.column,
        "determinant": source,
        "arithmetic": f"{arithmetic}, to the cent {line['amount']}",
        "sheet": (cell and cell.reference) or (rider and rider.sheet),
        "rate_change": cell and cell.change,
        "since_corrected": cell is None,
    }


def _sees_all_of(db: sa.Connection, stored: Stored, visible: Collection[int]) -> bool:
    """A peak may be from months that another REP served."""
    return all(read.account in visible for read in reads_of(db, {stored.premise}) if read.utility == stored.utility)


def _chain(db: sa.Connection, stored: Stored) -> list[Stored]:
    """The reads that this one replaced and those that replaced it, oldest first."""
    reads = reads_of(db, {stored.premise})
    by_pos, before = {read.pos: read for read in reads}, {read.ended_by: read for read in reads}
    chain = [stored]
    while chain[0].pos in before:
        chain.insert(0, before[chain[0].pos])
    while (following := by_pos.get(chain[-1].ended_by or 0)) is not None:
        chain.append(following)
    return chain


def _explain_invoice(db: sa.Connection, utility: Utility, ref: Ref, day: date) -> Row | None:
    if (stored := feeds.invoice_row(db, ref, day)) is None:
        return None
    subject = Subject(ref, utility.book, max(default_day(db, utility), day))
    invoice = reports.invoices(db, subject, day)[0]
    terms = terms_on(utility.book, accounts.amending_facts(db, ref.account), day)
    working = []
    for assessed in (entry for entry in invoice["entries"] if entry["type"] == "penalty_assessed"):
        eve = accounts.account_on(db, ref, utility.book, assessed["date"] - date.resolution)
        for debt in eve.debts:
            if debt.invoice == invoice["invoice"] and debt.due_on == eve.day and debt.unpaid:
                rate = terms[debt.receivable].penalty_rate
                working.append(
                    f"{debt.receivable}: of {debt.amount} due, {debt.unpaid} was unpaid at the end of {debt.due_on}. "
                    f"{debt.unpaid} × {rate:f} = {debt.unpaid * rate:f}, to the cent {assessed[debt.receivable]}"
                )
    for entry in invoice["entries"]:
        if entry.get("to") == "charges":
            entry["on_time"] = entry["date"] <= date.fromisoformat(invoice["due_on"])
    return {
        "about": "invoice",
        "utility": ref.utility,
        "rep": ref.rep,
        "as_of": subject.day,
        "issued": day < utility.first_open_day,
        "charges": stored.charges,
        **invoice,
        "penalty_working": working,
        "penalties_reversed": _reversed(db, ref, day),
    }


def _reversed(db: sa.Connection, ref: Ref, day: date) -> list[Row]:
    """Penalties on the invoice that were told and then taken back."""
    c = t.entries.c
    own = c.account == ref.account, c.day > day, c.type == "penalty_assessed", c.key == day.isoformat()
    if not db.scalar(sa.select(sa.func.count()).where(*own, ~c.live | (c.telling > 1))):
        return []
    told = (orjson.loads(body) for body in feeds.told(db, ref, ["penalty_reversed"]))
    return [event for event in told if event["invoice"].endswith(day.isoformat())]
