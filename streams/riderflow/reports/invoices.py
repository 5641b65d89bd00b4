"""An account's invoices, with what was paid of each."""

from datetime import date
from decimal import Decimal

from riderflow.amounts import ZERO, money
from riderflow.dates import DAY
from riderflow.ledger.ledger import Entry
from riderflow.reports.report import Row
from riderflow.reports.status import Subject, history_of
from riderflow.store.transaction import Transaction

INVOICE_COLUMNS = ["invoice", "billed_on", "due_on", "transition", "delivery", "amount", "held_back", "penalty",
                   "paid", "unpaid", "penalty_unpaid"]  # fmt: skip


def invoices_of(db: Transaction, subject: Subject, since: date = date.min) -> list[Row]:
    """The invoices billed from `since`, each with the entries that name it."""
    account, entries = history_of(db, subject, since)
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
        amounts["paid"].append(-_given_back(later, sum(amounts["penalty"], ZERO)))
        row = {"billed_on": issued.date, "held_back": "0.00", **issued.fields}
        row |= {column: money(sum(parts, ZERO)) for column, parts in amounts.items()}
        row["entries"] = [{"type": entry.type, "date": entry.date, **entry.fields} for entry in later]
        terms = subject.book.rep_terms("transition" if Decimal(row["transition"]) else "delivery", issued.date)
        grace = terms.grace_days or 0
        row["grace_through"] = date.fromisoformat(row["due_on"]) + DAY * grace
        row["penalty_through"] = row["grace_through"] + DAY * terms.penalty_grace_days
        rows.append(row)
    return rows


def _given_back(entries: list[Entry], penalty: Decimal) -> Decimal:
    """What was paid of a penalty beyond the `penalty` that still stands. A waiver made credit of it."""
    paid = (Decimal(e.fields["amount"]) for e in entries if e.type.endswith("_applied") and e.fields["to"] == "penalty")
    return max(sum(paid, ZERO) - penalty, ZERO)
