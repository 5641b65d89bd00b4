"""The desk's reports. Each is a list of flat rows, so that it prints as a table, JSON or CSV."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from riderflow.accounting.accounts import account_on, history
from riderflow.accounting.movements import AGES, OF_TRUSTEE, Movement
from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.ledger.account import Account
from riderflow.ledger.ledger import Entry
from riderflow.reports import status
from riderflow.reports.status import Subject, described
from riderflow.store import outbox
from riderflow.store.transaction import Transaction

Row = dict[str, Any]

COLUMNS = {
    "aging": ["utility", "rep", "as_of", "status", *AGES, "held_back", "unapplied", "balance"],
    "statement": ["utility", "rep", "date", "entry", "reference", "amount", "balance", "note", "belongs_to"],
    "forgone": ["utility", "rep", "billed_on", "premise", "read", "period_end", "cause", "billed", "forgone"],
    "exposure": ["utility", "rep", "as_of", "standing", "balance", "transition", "support",
                 "unsecured", "required", "proposed", "shortfall", "excess", "cure_by", "at_risk"],
    "trustee": ["utility", "date", "charges_collected", "penalties_collected", "owed", "penalties_assessed",
                "belongs_to"],
    "deadlines": ["utility", "rep", "last_day", "days_left", "kind", "subject", "amount"],
    "invoices": ["invoice", "billed_on", "due_on", "transition", "delivery", "amount", "held_back", "penalty",
                 "paid", "unpaid", "penalty_unpaid"],
}  # fmt: skip


def aging(db: Transaction, chosen: Iterable[Subject], restated: bool = False) -> Iterator[Row]:
    for subject in chosen:
        if standing := status.books_of(db, subject, restated).standing(subject.day):
            amounts = map(money, (*standing.ages, standing.held_back, standing.unapplied, standing.balance))
            yield dict(zip(COLUMNS["aging"], (*subject.ref[1:], subject.day, standing.status, *amounts), strict=True))


def exposed(account: Account, summary: Row) -> Row:
    """The support is set against the transition charges for `unsecured`, and against all that is owed for `at_risk`."""
    owed = sum((debt.owed for debt in account.debts if debt.receivable == "transition"), account.holdback.held)
    support = Decimal(summary["credit"]["support"])
    amounts = {
        "transition": owed,
        "unsecured": max(owed - support, ZERO),
        "at_risk": max(account.balance - max(support, ZERO), ZERO),
    }
    row = summary | summary["credit"] | {name: money(amount) for name, amount in amounts.items()}
    return {name: row[name] for name in COLUMNS["exposure"]}


def exposure(db: Transaction, chosen: Iterable[Subject]) -> Iterator[Row]:
    for subject in chosen:
        account = account_on(db, *subject)
        yield exposed(account, described(db, subject, account))


def statement(
    db: Transaction, chosen: Iterable[Subject], since: date = date.min, restated: bool = False
) -> Iterator[Row]:
    for subject in chosen:
        books = status.books_of(db, subject, restated)
        if (closing := books.standing(subject.day)) is None:
            continue
        moves = {Movement(since, "brought forward", "", "", ZERO): ZERO} if since > date.min else {}
        for each in (each for each in books.movements(since, subject.day) if each.is_of_receivable):
            row = each._replace(against="", amount=ZERO)
            moves[row] = moves.get(row, ZERO) + each.amount
        balance = closing.balance - sum(moves.values())
        for row, amount in moves.items():
            balance += amount
            values = row.day, row.what, row.reference, money(amount), money(balance), row.note, row.belongs_to
            yield dict(zip(COLUMNS["statement"], (*subject.ref[1:], *values), strict=True))


def trustee(
    db: Transaction, chosen: Iterable[Subject], since: date = date.min, restated: bool = False
) -> Iterator[Row]:
    days: dict[tuple[str, date, date], dict[str, Decimal]] = {}
    for subject in chosen:
        for each in status.books_of(db, subject, restated).movements(since, subject.day):
            if each.against in OF_TRUSTEE:
                key = subject.ref.utility, each.day, each.belongs_to or each.day
                days.setdefault(key, dict.fromkeys(COLUMNS["trustee"][2:-1], ZERO))[each.against] += each.amount
    for (utility, day, belongs_to), sums in sorted(days.items()):
        sums["owed"] = sums["charges_collected"] + sums["penalties_collected"]
        amounts = {name: money(amount) for name, amount in sums.items()}
        yield {"utility": utility, "date": day, **amounts, "belongs_to": belongs_to if belongs_to < day else None}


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
