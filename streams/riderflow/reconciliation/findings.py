"""What is left over, as the command, the console and the metrics show it."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from riderflow.amounts import money
from riderflow.bank import proposals
from riderflow.bank.lines import Line
from riderflow.bank.matching import Finding, Result
from riderflow.bank.proposals import Account
from riderflow.bank.receipts import Receipt
from riderflow.bank.sameness import line_of
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import Refused
from riderflow.events.facts import Payment
from riderflow.reconciliation import reviews
from riderflow.reports import status, work_lists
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
    "other_credit": "a credit that is no payment",
}
LIKE = Decimal("0.06")  # an amount is like another to within a penalty


def unclaimed(result: Result) -> list[Line]:
    """The credits that no payment accounts for, and nobody has dismissed."""
    return [each.line for each in result.findings if each.line and each.is_unclaimed]


def unclaimed_now(db: Transaction, tariffs: Tariffs) -> list[Line]:
    return unclaimed(reviews.current(db, tariffs)) if bank_lines.has_any(db) else []


def unbooked_returns(result: Result) -> list[Line]:
    return list(dict.fromkeys(each.line for each in result.findings if each.line and each.name == "return"))


def still_open(result: Result) -> list[Finding]:
    return [each for each in result.findings if each.stays_open]


def like_what_is_owed(lines: Sequence[Line], summary: Row) -> list[Line]:
    """The credits that could be what an account is about to be penalized or defaulted for."""
    owed = [
        summary["overdue"],
        *(d["amount"] for d in summary["deadlines"] if d["kind"] in ("late", "penalty", "default")),
    ]
    amounts = [amount for amount in map(Decimal, [*owed, *(i["unpaid"] for i in summary["invoices"])]) if amount > 0]
    return [line for line in lines if any(abs(line.amount - amount) <= LIKE * amount for amount in amounts)]


def likely_repeats(result: Result) -> list[Row]:
    return [
        {
            "id": each.event.id,
            "type": each.event.type,
            "utility": each.event.utility,
            "rep": each.event.rep,
            "date": each.day,
            "amount": money(each.event.amount),
            "trace": each.event.trace if isinstance(each.event, Payment) else None,
            "repeats": each.first.id,
            "repeats_rep": each.first.rep,
            "reason": each.alike,
        }
        for each in result.repeats
    ]


def work_counts(db: Transaction, result: Result) -> dict[str, int]:
    return work_lists.counts(db) | {"repeats": len(result.repeats)}


def shown(line: Line | None, receipts: Sequence[Receipt] = ()) -> Row:
    named = {
        name: " ".join(dict.fromkeys(each.key[at] for each in receipts)) or None
        for at, name in enumerate(("utility", "rep", "payment"))
    }
    if line is None:
        return {"date": receipts[0].cash.day, "amount": money(receipts[0].cash.amount)} | named
    row = {"id": line.id, "date": line.day, "amount": money(line.amount), "bank_account": line.bank_account}
    return row | {"text": line.text.replace("\n", " | ")} | named


def payers(db: Transaction, tariffs: Tariffs, result: Result, rep: str | None = None) -> dict[str, Account]:
    """Whose each unclaimed credit is, by its id, where something tells."""
    if not any(each.name == "no_payment" for each in result.findings):
        return {}
    owed = {
        (row["utility"], row["rep"]): {
            Decimal(amount) for amount in (row["balance"], row["overdue"], *(i["unpaid"] for i in row["invoices"]))
        }
        for row in status.statuses(db, status.subjects(db, tariffs, rep=rep))
    }
    return proposals.payers(result, owed, rep)


def rows(findings: Sequence[Finding], whose: dict[str, Account], result: Result) -> list[Row]:
    credits = [each.line for each in findings if each.line and each.name == "no_payment" and each.is_proved]
    payments, found = proposals.payments(credits, whose, result), []
    for each in findings:
        row: Row = dict.fromkeys(COLUMNS) | shown(each.line, each.receipts) | {"finding": each.name}
        row["payments"] = [dict(zip(("utility", "rep", "id"), one.key, strict=True)) for one in each.receipts]
        if payment := payments.get(row["id"]):
            found.append(row | {"utility": payment.get("utility"), "rep": payment.get("rep"), "proposed": payment})
        else:
            found.append(row | {"proposed": proposals.follow_up(each, result)})
    return found


def claim(result: Result, name: str, account: Account) -> Row:
    """The payment that gives an unclaimed credit to an account."""
    return proposals.payments([_unclaimed_credit(result, name)], {name: account}, result)[name]


def check_claim(db: Transaction, tariffs: Tariffs, payment: Payment) -> None:
    """Refuses a new payment for a credit that has been claimed or dismissed since the payment was proposed."""
    if not (name := line_of(payment)):
        return
    own = accounts.refs(db, payment.rep, payment.utility)
    if not any(account_facts.facts_named(db, ref.account, [payment.id]) for ref in own):
        _unclaimed_credit(reviews.current(db, tariffs), name)


def _unclaimed_credit(result: Result, name: str) -> Line:
    for line in unclaimed(result):
        if line.id == name:
            return line
    raise Refused("that credit is no longer unclaimed")
