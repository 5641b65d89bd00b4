"""The desk's reports. Each is a list of flat rows, so that it prints as a table, JSON or CSV."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.engine.accounts import account_on, history
from riderflow.engine.read import status
from riderflow.engine.read.status import Subject, described
from riderflow.ledger.account import Account
from riderflow.ledger.posting import Entry
from riderflow.store import accounts as stored
from riderflow.store import outbox
from riderflow.store.transaction import Transaction

Row = dict[str, Any]

# By days past the due date. The first ten are the grace period; a penalty alone has thirty more.
AGES = {"not_due": 0, "late_1_10": 10, "late_11_40": 40, "late_41_90": 90, "late_over_90": date.max.toordinal()}
COLUMNS = {
    "aging": ["utility", "rep", "as_of", "status", *AGES, "held_back", "unapplied", "balance"],
    "statement": ["utility", "rep", "date", "entry", "reference", "amount", "balance", "note"],
    "forgone": ["utility", "rep", "billed_on", "premise", "read", "period_end", "cause", "billed", "forgone"],
    "exposure": ["utility", "rep", "as_of", "standing", "balance", "transition", "support",
                 "unsecured", "required", "proposed", "shortfall", "excess", "cure_by"],
    "trustee": ["utility", "date", "charges_collected", "penalties_collected", "owed", "penalties_assessed"],
    "deadlines": ["utility", "rep", "last_day", "days_left", "kind", "subject", "amount"],
    "invoices": ["invoice", "billed_on", "due_on", "transition", "delivery", "amount", "held_back", "penalty",
                 "paid", "unpaid", "penalty_unpaid"],
}  # fmt: skip
_MOVE_NO_MONEY = ("voided", "payment_cleared", "rep_registered")


def aged(account: Account) -> dict[str, Decimal]:
    sums = dict.fromkeys(AGES, ZERO)
    for debt in account.debts:
        sums[next(name for name, most in AGES.items() if (account.day - debt.due_on).days <= most)] += debt.due
        sums["not_due"] += debt.owed - debt.due
    return sums


def aging(db: Transaction, chosen: Iterable[Subject]) -> Iterator[Row]:
    for subject in chosen:
        account = account_on(db, *subject)
        row = described(db, subject, account) | {name: money(amount) for name, amount in aged(account).items()}
        yield {name: row[name] for name in COLUMNS["aging"]}


def exposed(account: Account, summary: Row) -> Row:
    """The support is sized on transition charges, so that is what it is set against."""
    owed = sum((debt.owed for debt in account.debts if debt.receivable == "transition"), account.holdback.held)
    unsecured = max(owed - Decimal(summary["credit"]["support"]), ZERO)
    row = summary | summary["credit"] | {"transition": money(owed), "unsecured": money(unsecured)}
    return {name: row[name] for name in COLUMNS["exposure"]}


def exposure(db: Transaction, chosen: Iterable[Subject]) -> Iterator[Row]:
    for subject in chosen:
        account = account_on(db, *subject)
        yield exposed(account, described(db, subject, account))


def statement(db: Transaction, chosen: Iterable[Subject], since: date = date.min) -> Iterator[Row]:
    for ref, book, day in chosen:
        account, entries = history(db, ref, book, since, day)
        moves: dict[tuple[date, str, str], Decimal] = {}
        recorded = {entry.fields["fact"]: entry.fields["reason"] for entry in entries if entry.type == "fact_recorded"}
        facts = {fact.id: fact for fact in stored.facts_named(db, ref.account, recorded)}
        for kind, when, _, fields in entries:
            if kind == "payment_applied":
                key, amount = ((when, f"payment ({fields['method']})", fields["payment"]), -Decimal(fields["amount"]))
            elif kind in ("invoice_issued", "penalty_assessed"):
                key, amount = (when, kind.partition("_")[0], fields["invoice"]), Decimal(fields["amount"])
            elif kind == "penalty_reversed":
                key, amount = (when, "penalty waived", fields["fact"]), -Decimal(fields["amount"])
            elif kind == "fact_recorded" and (fact := facts.get(fields["fact"])) and fact.type in _MOVE_NO_MONEY:
                key, amount = (when, fact.type.replace("_", " "), fact.id), ZERO
            elif kind == "account_adjusted":
                key, amount = ((when, fields["kind"].replace("_", " "), fields["fact"]), Decimal(fields["amount"]))
            else:
                continue
            moves[key] = moves.get(key, ZERO) + amount
        balance = account.balance - sum(moves.values())
        opening = {(since, "brought forward", ""): ZERO} if since > date.min else {}
        for (when, what, reference), amount in (opening | moves).items():
            balance += amount
            note = ": ".join(filter(None, [recorded.get(reference), getattr(facts.get(reference), "note", None)]))
            values = ref.utility, ref.rep, when, what, reference, money(amount), money(balance), note
            yield dict(zip(COLUMNS["statement"], values, strict=True))


def trustee(db: Transaction, chosen: Iterable[Subject], since: date = date.min) -> Iterator[Row]:
    """Transition charges and their penalties belong to the indenture trustee from the day they are paid."""
    days: dict[tuple[str, date], dict[str, Decimal]] = {}
    for ref, book, day in chosen:
        for kind, when, _, fields in history(db, ref, book, since, day)[1]:
            if kind == "penalty_assessed":
                column = "penalties_assessed"
            elif kind == "payment_applied" or fields.get("source") == "credit":
                column = "penalties_collected" if fields["to"] == "penalty" else "charges_collected"
            else:
                continue
            if amount := Decimal(fields.get("transition", 0)):
                days.setdefault((ref.utility, when), dict.fromkeys(COLUMNS["trustee"][2:], ZERO))[column] += amount
    for (utility, when), sums in sorted(days.items()):
        sums["owed"] = sums["charges_collected"] + sums["penalties_collected"]
        yield {"utility": utility, "date": when, **{name: money(amount) for name, amount in sums.items()}}


def deadlines(db: Transaction, chosen: Iterable[Subject], days: int) -> list[Row]:
    rows = [
        dict(zip(COLUMNS["deadlines"], (*ref[1:], last, (last - day).days, kind, subject, money(amount)), strict=True))
        for ref, book, day in chosen
        for last, kind, subject, amount in status.deadlines(
            db, Subject(ref, book, day), account_on(db, ref, book, day), days
        )
        if last <= day + timedelta(days)
    ]
    return sorted(rows, key=lambda row: row["last_day"])


def invoices(db: Transaction, subject: Subject, since: date = date.min) -> list[Row]:
    """The invoices billed from `since`, each with the entries that name it."""
    account, entries = history(db, subject.ref, subject.book, since, subject.day)
    named: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.type == "invoice_issued" or entry.fields.get("invoice") in named:
            named.setdefault(entry.fields["invoice"], []).append(entry)
    rows = []
    for name, (issued, *later) in named.items():
        debts = [debt for debt in account.debts if debt.invoice == name]
        amounts = {
            "penalty": [Decimal(e.fields["amount"]) for e in later if e.type == "penalty_assessed"]
            + [-Decimal(e.fields["amount"]) for e in later if e.type == "penalty_reversed"],
            "paid": [Decimal(e.fields["amount"]) for e in later if e.type.endswith("_applied")],
            "unpaid": [debt.unpaid for debt in debts],
            "penalty_unpaid": [debt.penalty_unpaid for debt in debts],
        }
        row = {"billed_on": issued.date, "held_back": "0.00", **issued.fields}
        row |= {column: money(sum(parts, ZERO)) for column, parts in amounts.items()}
        row["entries"] = [{"type": entry.type, "date": entry.date, **entry.fields} for entry in later]
        terms = subject.book.rep_terms("transition" if Decimal(row["transition"]) else "delivery", issued.date)
        grace = terms.grace_days or 0
        row["grace_through"] = date.fromisoformat(row["due_on"]) + DAY * grace
        row["penalty_through"] = row["grace_through"] + DAY * terms.penalty_grace_days
        rows.append(row)
    return rows


def forgone(db: Transaction, chosen: Iterable[Subject], since: date = date.min) -> Iterator[Row]:
    """What each correction could not bill. A later one may take some of that back, which is a negative row."""
    for ref, _, day in chosen:
        for event in outbox.with_forgone(db, ref.account, since, day):
            charge, usage = event.charge, event.charge.usage
            amounts = charge.priced.total, from_cents(sum(charge.priced.forgone))
            values = (
                *ref[1:],
                charge.billed_on,
                usage.premise,
                usage.read,
                usage.period_end,
                charge.cause,
                *map(money, amounts),
            )
            yield dict(zip(COLUMNS["forgone"], values, strict=True))
