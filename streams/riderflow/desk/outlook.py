"""What lies ahead of an account: how urgent it is, and what the desk should do about it."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

from riderflow.accounting import accounts, movements
from riderflow.amounts import ZERO, dollars
from riderflow.ledger.account import Account
from riderflow.ledger.advice import Advice, recommendations
from riderflow.reports import receivables, status
from riderflow.reports.status import Subject
from riderflow.store.transaction import Transaction

DAYS_AHEAD = 3  # of a deadline of the utility's own, from which it is reminded
_OUR_DEADLINES = {
    "true_up": "True up {subject} by {last_day}, or an increase cannot be billed.",
    "dispute_answer": "Answer dispute {subject} by {last_day}.",
    "return_excess": "Return the excess of the deposit by {last_day}.",
    "release_deposit": "Release the cash deposit by {last_day}.",
}
_VERBS = {"default": "defaults", "credit_default": "defaults", "penalty": "is penalized", "late": "is late"}
IN_DEFAULT, NEAR_DEFAULT, HAS_DEADLINE, NOTHING_DUE = range(4)


class Outlook(NamedTuple):
    urgency: tuple[int, date]  # the most urgent sorts first
    words: str


def outlook(summary: dict[str, Any]) -> Outlook:
    """The cure of an account's default, or else its next deadline."""
    if summary["status"] == "default":
        since = summary["default_since"]
        return Outlook((IN_DEFAULT, since), f"In default since {since}; the cure is {_cure(summary)}")
    coming = [each for each in summary["deadlines"] if each["kind"] in _VERBS]
    late = {invoice["invoice"] for invoice in summary["invoices"] if invoice["due_on"] < summary["judged_on"]}
    grave = [d for d in coming if d["kind"] == "credit_default" or (d["kind"] == "default" and d["subject"] in late)]
    if not (listed := grave or coming):
        return Outlook((NOTHING_DUE, date.max), "Nothing is due")
    last_day, kind = listed[0]["last_day"], listed[0]["kind"]
    amount = sum((Decimal(d["amount"]) for d in listed if (d["last_day"], d["kind"]) == (last_day, kind)), ZERO)
    days = (last_day - summary["as_of"]).days + 1
    when = " tomorrow" if days == 1 else f" in {days} days"
    if summary["judged_on"] < summary["as_of"]:  # there is no one day to count from
        when = ""
    what = f"{dollars(amount)} of support" if kind == "credit_default" else dollars(amount)
    words = f"{_VERBS[kind].capitalize()}{when} unless {what} arrives by {last_day}"
    return Outlook((NEAR_DEFAULT if grave else HAS_DEADLINE, last_day), words)


def _cure(summary: dict[str, Any]) -> str:
    needs = []
    if Decimal(summary["overdue"]):
        needs.append(f"{dollars(summary['overdue'])} paid")
    if summary["credit"]["standing"] == "short":
        needs.append(f"{dollars(summary['credit']['shortfall'])} more support")
    return " and ".join(needs) or "more support"


def reminders(account: Account, deadlines: Iterable[dict[str, Any]], day: date) -> list[Advice]:
    """The utility's own deadlines that are near, and a default of which it has given no notice."""
    found = [
        Advice(_OUR_DEADLINES[each["kind"]].format(**each))
        for each in deadlines
        if each["kind"] in _OUR_DEADLINES and (each["last_day"] - day).days <= DAYS_AHEAD
    ]
    if (since := account.default_since) and account.notices.get("default", date.min) < since:
        found.append(Advice(f"It has been in default since {since}, and has had no notice.", "default"))
    return found


def account_status(db: Transaction, subject: Subject, in_full: bool) -> dict[str, Any]:
    """An account as `status` has it. Unless `in_full`, only its headline and reminders, which are quicker."""
    account = accounts.account_on(db, *subject)
    if in_full:
        summary = status.described(db, subject, account)
        deadlines = summary["deadlines"]
    else:
        summary = status.headline(subject, account)
        deadlines = [each._asdict() for each in status.deadlines(db, subject, account, DAYS_AHEAD)]
    return summary | {
        "reminders": [each.words for each in reminders(account, deadlines, subject.day)],
        "judged_on": subject.judged_on,
        "later_events_through": status.later_events(db, subject),
    }


def overview(db: Transaction, subject: Subject) -> dict[str, Any]:
    """An account as the board and its own page have it, with the action that follows each piece of advice."""
    account = accounts.account_on(db, *subject)
    summary = status.described(db, subject, account)
    summary["judged_on"] = subject.judged_on
    urgency, words = outlook(summary)
    return summary | {
        "exposure": receivables.exposed(account, summary),
        "urgency": urgency,
        "outlook": words,
        "advice": [
            *(Advice(f"{words[0].upper()}{words[1:]}.") for words in status.missed(db, subject, account)),
            *recommendations(account, subject.book),
            *reminders(account, summary["deadlines"], subject.day),
        ],
        "ages": movements.aged(account),
    }
