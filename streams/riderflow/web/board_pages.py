"""The board: what needs doing today, and every account by its urgency."""

from datetime import date
from decimal import Decimal
from typing import Any

from fastapi import APIRouter, Response

from riderflow.accounting import accounts, movements
from riderflow.amounts import ZERO, dollars
from riderflow.ledger.account import Account
from riderflow.ledger.advice import Advice, recommendations
from riderflow.reconciliation import findings, reviews
from riderflow.reports import feeds, holds, provisional, receivables, status, work_lists
from riderflow.store.transaction import Transaction
from riderflow.web import api, charts
from riderflow.web.access import AsOf, Visit, Visitor
from riderflow.web.pages import render

ACCOUNTS_SHOWN, TASKS_SHOWN, DAYS_AHEAD = 40, 8, 3
router = APIRouter()
_OUR_DEADLINES = {
    "true_up": "True up {subject} by {last_day}, or an increase cannot be billed.",
    "dispute_answer": "Answer dispute {subject} by {last_day}.",
    "return_excess": "Return the excess of the deposit by {last_day}.",
    "release_deposit": "Release the cash deposit by {last_day}.",
}
_TODAY = {"unpriced": "Reads of today lack a factor for", "provisional": "Reads of today are billed provisionally for"}
_AHEAD = {
    "factor_known": "Check the tariff, then confirm or enter the factors. After {} nothing is known of",
    "provisional": "After {} the oldest provisional lines can no longer be raised, for",
    "unpriced": "After {} the oldest unpriced reads can no longer be billed, for",
}
_VERBS = {"default": "defaults", "credit_default": "defaults", "penalty": "is penalized", "late": "is late"}


def outlook(summary: dict[str, Any]) -> tuple[tuple[int, date], str]:
    """How urgent an account is, least value first, and its next deadline in words."""
    if summary["status"] == "default":
        needs = [f"{dollars(summary['overdue'])} paid"] * bool(Decimal(summary["overdue"]))
        needs += [f"{dollars(summary['credit']['shortfall'])} more support"] * (
            summary["credit"]["standing"] == "short"
        )
        return (
            0,
            summary["default_since"],
        ), f"In default since {summary['default_since']}; the cure is {' and '.join(needs) or 'more support'}"
    coming = [each for each in summary["deadlines"] if each["kind"] in _VERBS]
    late = {invoice["invoice"] for invoice in summary["invoices"] if invoice["due_on"] < summary["as_of"]}
    grave = [d for d in coming if d["kind"] == "credit_default" or (d["kind"] == "default" and d["subject"] in late)]
    if not (listed := grave or coming):
        return (3, date.max), "Nothing is due"
    last_day, kind = listed[0]["last_day"], listed[0]["kind"]
    amount = sum((Decimal(d["amount"]) for d in listed if (d["last_day"], d["kind"]) == (last_day, kind)), ZERO)
    days = (last_day - summary["as_of"]).days + 1
    when = "tomorrow" if days == 1 else f"in {days} days"
    what = f"{dollars(amount)}{' of support' * (kind == 'credit_default')}"
    return (1 if grave else 2, last_day), f"{_VERBS[kind].capitalize()} {when} unless {what} arrives by {last_day}"


def standing(db: Transaction, account: Account, subject: status.Subject) -> dict[str, Any]:
    summary = status.described(db, subject, account)
    urgency, words = outlook(summary)
    advice = recommendations(account, subject.book) + [
        Advice(_OUR_DEADLINES[each["kind"]].format(**each))
        for each in summary["deadlines"]
        if each["kind"] in _OUR_DEADLINES and (each["last_day"] - subject.day).days <= DAYS_AHEAD
    ]
    if account.default_since and account.notices.get("default", date.min) < account.default_since:
        advice.append(
            Advice(f"It has been in default since {account.default_since}, and has had no notice.", "default")
        )
    more = {"exposure": receivables.exposed(account, summary), "urgency": urgency, "outlook": words, "advice": advice}
    return summary | more | {"ages": movements.aged(account)}


def _of_books(visit: Visit, db: Transaction, chosen: str, as_of: date | None) -> list[tuple[str, str, list[str]]]:
    """What the books need: each utility, what to say, and of which riders."""
    found: dict[tuple[str, str], list[str]] = {}
    for name, utility in visit.engine.tariffs.recorded(db).items():
        if chosen in ("", name):
            day = as_of or visit.engine.today(utility.book.zone)
            said = [(_TODAY[state], rider) for rider, state in provisional.lacking(db, utility, day).items()]
            said += [(_AHEAD[d.kind].format(d.last_day), d.rider) for d in provisional.deadlines(db, utility, day)]
            for words, rider in said:
                found.setdefault((name, words), []).append(rider)
    return [(name, words, riders) for (name, words), riders in found.items()]


@router.get("/")
def board(visit: Visitor, as_of: AsOf, utility: str = "", rep: str = "", all: str = "") -> Response:
    with visit.engine.reading() as db:
        utilities = sorted({ref.utility for ref in visit.visible(db)})
        rows = [
            standing(db, accounts.account_on(db, *subject), subject)
            for subject in (
                status.subjects(db, visit.engine.tariffs, as_of, visit.holder.rep, live=True) if utilities else ()
            )
            if utility in ("", subject.ref.utility)
        ]
        cash = reviews.current(db, visit.engine.tariffs) if visit.is_operator else None
        work = findings.work_counts(db, cash) if cash else {}
        books = _of_books(visit, db, utility, as_of) if visit.is_operator else []
        held = holds.now(db) if visit.is_operator else {}
        credits = findings.unclaimed(cash) if cash else []
        payments = work_lists.rejected_payments(db) if visit.is_operator else []
    for row in rows:
        row["rejected_payments"] = work_lists.of_account(payments, row)
        row["unclaimed"] = findings.like_what_is_owed(credits, row)
    rows = [row for row in rows if rep.casefold() in f"{row['rep']} {row['name'] or ''}".casefold()]
    rows.sort(key=lambda row: (row["urgency"], -Decimal(row["overdue"])))
    page = {
        "rows": rows,
        "credits": credits,
        "returns": findings.unbooked_returns(cash) if cash else [],
        "held": held,
        "shown": len(rows) if all else ACCOUNTS_SHOWN,
        "tasks": [row for row in rows if row["advice"]],
        "tasks_shown": len(rows) if all else TASKS_SHOWN,
        "totals": {name: sum((Decimal(row[name]) for row in rows), ZERO) for name in ("balance", "overdue")},
        "bars": charts.bars({name: sum((row["ages"][name] for row in rows), ZERO) for name in movements.AGES}),
    }
    chosen = {"as_of": as_of, "utility": utility, "rep": rep}
    return render("board.html", visit, work=work, books=books, utilities=utilities, chosen=chosen, **page)


@router.get("/changes")
def changes(visit: Visitor) -> Response:
    """Changes whenever a page that this visitor can see might have."""
    with visit.engine.reading() as db:
        return api.as_json(feeds.version(db, visit.holder.rep))
