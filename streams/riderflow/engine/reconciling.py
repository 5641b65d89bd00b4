"""A statement beside the books: what is found, and the event that would mend each finding. It books nothing."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from decimal import Decimal
from hashlib import sha256
from typing import Any

from riderflow.amounts import money
from riderflow.bank.lines import LABELED_TRACE, Line, Statement, masked
from riderflow.bank.matching import Match, Receipt, match
from riderflow.engine.core import Engine
from riderflow.engine.read import status
from riderflow.errors import Refused, printable
from riderflow.events.facts import CreditSupport, LockBoxReceipt, Payment, PaymentCleared, PaymentReturned, standing
from riderflow.store import account_facts, accounts, bank_lines
from riderflow.store.transaction import Transaction

Row = dict[str, Any]
COLUMNS = ["finding", "date", "amount", "utility", "rep", "payment", "bank_account", "text", "id", "proposed"]
WORDS = {
    "no_payment": "a credit with no payment",
    "no_credit": "a payment with no credit",
    "return": "a return",
    "cleared": "a check that has cleared",
    "ambiguous": "a credit that more than one could be",
    "amount_differs": "a trace with another amount",
}
LOOK_BACK, LOOK_AHEAD = timedelta(120), timedelta(45)
LIKE = Decimal("0.06")  # an amount is like another to within a penalty
_EARLIEST, _LATEST = date.min + 3 * LOOK_BACK, date.max - 3 * LOOK_BACK


@dataclass
class Reconciliation:
    findings: list[Row] = field(default_factory=list)
    matched: list[Row] = field(default_factory=list)


def _window(days: Sequence[date]) -> tuple[date, date]:
    return max(min(days), _EARLIEST) - LOOK_BACK, min(max(days), _LATEST) + LOOK_AHEAD


def _receipts(db: Transaction, first: date, last: date) -> list[Receipt]:
    amending, found = account_facts.facts_of_type(db, ["voided", "payment_cleared", "payment_returned"]), []
    for ref in accounts.refs(db):
        dated = account_facts.facts_of_days(db, ref.account, first, last)
        facts = standing(list({fact.id: fact for fact in (*dated, *amending.get(ref.account, ()))}.values()))
        cleared = {fact.payment: fact.date for fact in facts if isinstance(fact, PaymentCleared)}
        returned = {fact.payment for fact in facts if isinstance(fact, PaymentReturned)}
        for fact in facts:
            if isinstance(fact, Payment):
                day = fact.counts_on or cleared.get(fact.id)
                state = "returned" if fact.id in returned else "counts" if day else "uncleared"
                found += [Receipt(fact.id, *ref[1:], day or fact.received_on, fact.amount, fact.trace, state)] * bool(
                    fact.amount
                )
            elif isinstance(fact, LockBoxReceipt) or (isinstance(fact, CreditSupport) and fact.kind == "cash"):
                found.append(Receipt(fact.id, ref.utility, ref.rep, fact.date, fact.amount, None, "other"))
    return found


def _matches(db: Transaction, lines: Sequence[Line], days: Sequence[date]) -> tuple[dict[str, Match], list[Receipt]]:
    """And the receipts that no credit has, of these lines or of an earlier statement."""
    first, last = _window(days)
    receipts, ids = _receipts(db, first, last), {line.id for line in lines}
    others = [kept for kept in bank_lines.of_days(db, first - LOOK_BACK, last + LOOK_BACK) if kept.line.id not in ids]
    # A payment that was booked from a line has that line's id.
    found = {r.id: Match("trace", (r,)) for r in receipts if r.id in ids}
    uncredited = []
    for kind in ("return", "credit"):
        taken = {name for kept in others if kept.line.kind == kind for name in (*kept.payments, kept.line.id)}
        free = [
            r for r in receipts if r.id not in taken and (r.state != "other" if kind == "return" else r.id not in ids)
        ]
        own = match([line for line in lines if line.kind == kind and line.id not in found], free)
        found |= own
        credited = {receipt.id for each in own.values() if each.how != "ambiguous" for receipt in each.receipts}
        uncredited = [receipt for receipt in free if receipt.id not in credited]
    return found, uncredited


def unclaimed(db: Transaction) -> list[Line]:
    """The stored credits that no payment has claimed since, and nobody has dismissed."""
    if not (lines := bank_lines.unmatched_credits(db)):
        return []
    found, _ = _matches(db, lines, [line.day for line in lines])
    return [line for line in lines if not (line.id in found and found[line.id].holds)]


def like_what_is_owed(lines: Sequence[Line], summary: Row) -> list[Line]:
    """The credits that could be what an account is about to be penalized or defaulted for."""
    owed = [
        summary["overdue"],
        *(d["amount"] for d in summary["deadlines"] if d["kind"] in ("late", "penalty", "default")),
    ]
    amounts = [amount for amount in map(Decimal, [*owed, *(i["unpaid"] for i in summary["invoices"])]) if amount > 0]
    return [line for line in lines if any(abs(line.amount - amount) <= LIKE * amount for amount in amounts)]


def dismiss(engine: Engine, name: str, by: str) -> None:
    with engine.store.noting() as db:
        if not bank_lines.dismiss(db, printable(name), by):
            raise Refused(f"no line of a statement has the id {name!r}. `riderflow reconcile` lists the unclaimed")


def reconcile(engine: Engine, statement: Statement, keep: bool = True, rep: str | None = None) -> Reconciliation:
    """`rep` is whom to propose a payment from, where nothing else tells."""
    result, lines = Reconciliation(), statement.lines
    if not statement.days:
        return result
    first, last = min(statement.days), max(statement.days)
    with engine.reading() as db:
        ids = {line.id for line in lines}
        earlier = [line for line in bank_lines.unmatched_credits(db) if line.id not in ids]
        found, uncredited = _matches(db, [*lines, *earlier], [first, last, *(line.day for line in earlier)])
        dismissed = {k.line.id: k.dismissed_by for k in bank_lines.of_days(db, first, last) if k.dismissed_by}
        unplaced = any(line.kind == "credit" and line.id not in found for line in lines)
        summaries = status.statuses(db, status.subjects(db, engine.tariffs, rep=rep)) if unplaced else []
    for line in lines:
        own = found.get(line.id)
        if own and own.holds:
            result.matched.append({**shown(line, own.receipts), "by": own.how})
        if line.id not in dismissed:
            result.findings += _findings(line, own, summaries, sure=bool(rep))
    doubted = {receipt.id for each in found.values() if not each.holds for receipt in each.receipts}
    for receipt in (r for r in uncredited if first <= r.day <= last and r.state in ("counts", "uncleared")):
        row = {"finding": "no_credit", "date": receipt.day, "amount": money(receipt.amount), "utility": receipt.utility}
        sure = receipt.state == "counts" and receipt.id not in doubted
        proposal = _about(receipt, "payment_returned", last) | {"note": "The bank's statement has no such credit"}
        result.findings.append(
            row | {"rep": receipt.rep, "payment": receipt.id, "proposed": proposal if sure else None}
        )
    result.findings = [
        dict.fromkeys(COLUMNS) | row | ({"proposed": None} if statement.doubt else {}) for row in result.findings
    ]
    if keep and not statement.doubt:
        payments = {name: [r.id for r in each.receipts] for name, each in found.items() if each.holds}
        with engine.store.noting() as db:
            bank_lines.save(db, [*lines, *earlier], payments, dismissed)
    return result


def shown(line: Line, receipts: Sequence[Receipt] = ()) -> Row:
    row = {"id": line.id, "date": line.day, "amount": money(line.amount), "bank_account": line.bank_account}
    named = {
        name: " ".join(dict.fromkeys(getattr(r, of) for r in receipts)) or None
        for name, of in (("utility", "utility"), ("rep", "rep"), ("payment", "id"))
    }
    return row | {"text": masked(line.text)} | named


def _findings(line: Line, own: Match | None, summaries: Sequence[Row], sure: bool) -> Iterator[Row]:
    if own is None and line.kind == "credit":
        payer = summaries[0] if sure and len(summaries) == 1 else payer_of(line, summaries)
        whose = {"utility": payer["utility"], "rep": payer["rep"]} if payer else {}
        yield shown(line) | whose | {"finding": "no_payment", "proposed": payment_for(line) | whose}
    elif own is None or not own.holds:
        yield shown(line, own.receipts if own else ()) | {
            "finding": own.how if own and line.kind == "credit" else "return"
        }
    else:
        for receipt in own.receipts:
            if line.kind == "return" and receipt.state != "returned":
                yield shown(line, [receipt]) | {
                    "finding": "return",
                    "proposed": _about(receipt, "payment_returned", line.day),
                }
            elif line.kind == "credit" and receipt.state == "uncleared":
                day = max(line.day, receipt.day)
                yield shown(line, [receipt]) | {
                    "finding": "cleared",
                    "proposed": _about(receipt, "payment_cleared", day),
                }


def _about(receipt: Receipt, kind: str, day: date) -> Row:
    name = f"bank-{sha256(f'{kind} {receipt.id}'.encode()).hexdigest()[:16]}"
    return {
        "type": kind,
        "id": name,
        "utility": receipt.utility,
        "rep": receipt.rep,
        "date": day,
        "payment": receipt.id,
    }


def payment_for(line: Line) -> Row:
    """All but whose it is. Its id is the line's, which is how it claims the line."""
    words = set(re.findall(r"[a-z]+", line.text.lower()))
    method = "wire" if words & {"wire", "fedwire"} else "check" if words & {"check", "lockbox"} else "eft"
    fields: Row = {
        "type": "payment",
        "id": line.id,
        "amount": money(line.amount),
        "method": method,
        "received_on": line.day,
    }
    trace = LABELED_TRACE.search(line.text)
    return fields | ({"cleared_on": line.day} if method == "check" else {}) | ({"trace": trace[1]} if trace else {})


def payer_of(line: Line, summaries: Sequence[Row]) -> Row | None:
    """The only account that the text names or, of several or none, the only one that owes just this amount."""
    text = " ".join(["", *re.findall(r"[a-z0-9]+", line.text.lower()), ""])

    def is_named(summary: Row) -> bool:
        names = (re.findall(r"[a-z0-9]+", (summary[field] or "").lower()) for field in ("rep", "name", "duns"))
        return any(len("".join(words)) > 2 and f" {' '.join(words)} " in text for words in names)

    named = list(filter(is_named, summaries))
    if len(named) != 1:
        amount = money(line.amount)
        named = [
            s
            for s in named or summaries
            if amount in (s["balance"], s["overdue"], *(i["unpaid"] for i in s["invoices"]))
        ]
    return named[0] if len(named) == 1 else None


def remarks(statement: Statement) -> list[str]:
    said = list(statement.problems)
    if statement.doubt:
        said.append(f"nothing is kept or proposed from this statement, since {statement.doubt}")
    return said
