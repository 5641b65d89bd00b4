"""Accounts as `status`, the API and the console show them."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple, cast

import sqlalchemy as sa

from riderflow.amounts import ZERO, money
from riderflow.dates import DAY
from riderflow.engine import accounts
from riderflow.engine.accounts import Ref
from riderflow.engine.tariffs import Shelf, Utility
from riderflow.errors import unknown
from riderflow.ledger import credit, disputes, remedies, status
from riderflow.ledger.account import Account, Debt
from riderflow.store import tables as t
from riderflow.tariff.book import Book


class Subject(NamedTuple):
    """An account and the day on which to look at it."""

    ref: Ref
    book: Book
    day: date


def subjects(
    db: sa.Connection,
    shelf: Shelf,
    as_of: date | None = None,
    rep: str | None = None,
    utility: str | None = None,
    live: bool = False,
) -> Iterator[Subject]:
    """With `live`, the day looked at by default is the first open one once a fact is dated on it."""
    utilities, chosen = shelf.recorded(db), accounts.refs(db, rep, utility)
    if utility and utility not in utilities:
        raise unknown("utility", utility, utilities)
    if rep and not chosen:
        raise unknown("REP", rep, {ref.rep for ref in accounts.refs(db, utility=utility)})
    days = {name: as_of or default_day(db, utilities[name]) for name in {ref.utility for ref in chosen}}
    for name, day in days.items() if live and not as_of else ():
        own = sa.select(t.accounts.c.account).where(t.accounts.c.utility == name)
        if db.scalar(sa.select(t.facts.c.pos).where(t.facts.c.account.in_(own), t.facts.c.day == day + DAY).limit(1)):
            days[name] = day + DAY
    return (Subject(ref, utilities[ref.utility].book, days[ref.utility]) for ref in chosen)


def default_day(db: sa.Connection, utility: Utility) -> date:
    """The last closed day or, until one is closed, the last with an invoice or a fact."""
    if utility.closed_through:
        return utility.closed_through
    own = sa.select(t.accounts.c.account).where(t.accounts.c.utility == utility.name)
    last = (db.scalar(sa.select(sa.func.max(x.c.day)).where(x.c.account.in_(own))) for x in (t.invoices, t.facts))
    return cast(date, max(day for day in last if day))


def statuses(db: sa.Connection, chosen: Iterator[Subject]) -> list[dict[str, Any]]:
    return [described(accounts.account_on(db, *subject), subject.book) for subject in chosen]


def described(account: Account, book: Book) -> dict[str, Any]:
    by_invoice: dict[str, list[Debt]] = {}
    for debt in account.debts:
        by_invoice.setdefault(debt.invoice, []).append(debt)
    return {
        "utility": account.utility,
        "rep": account.rep,
        "as_of": account.day,
        "status": account.status,
        "balance": money(account.balance),
        "overdue": money(account.overdue),
        "penalties": money(account.penalties),
        "default_since": account.default_since,
        "billed": money(account.billed),
        "paid": money(account.paid),
        "adjusted": money(account.adjusted),
        "unapplied": money(account.credit + account.holdback.credit),
        "held_back": money(account.holdback.held),
        "pending_charge_off_credit": money(account.holdback.pending_credit),
        "invoices": [
            {
                "invoice": name,
                "billed_on": debts[0].billed_on,
                "due_on": min(debt.due_on for debt in debts),
                "amount": money(sum((debt.amount for debt in debts), ZERO)),
                "unpaid": money(sum((debt.unpaid for debt in debts), ZERO)),
                "penalty_unpaid": money(sum((debt.penalty_unpaid for debt in debts), ZERO)),
            }
            for name, debts in by_invoice.items()
        ],
        "credit": _credit(account, book),
        "remedy": account.remedy,
        "polr": account.polr,
        "servicer_bills": account.servicer_bills,
        "recommendations": remedies.recommendations(account),
        "disputes": [
            {
                "dispute": name,
                "about": dispute.about,
                "amount": money(dispute.amount),
                "invoice": dispute.invoice,
                "opened_on": dispute.opened_on,
                "informal_through": book.credit and disputes.window_ends(dispute, book.credit),
                "complaint_on": dispute.complaint_on,
            }
            for name, dispute in account.disputes.items()
        ],
        "deadlines": [
            {**deadline._asdict(), "amount": money(deadline.amount)} for deadline in status.deadlines(account, book)
        ],
    }


def _credit(account: Account, book: Book) -> dict[str, Any]:
    security, terms = account.security, book.credit
    standing = credit.standing(account, terms)
    amounts = dict.fromkeys(("support", "proposed", "required", "shortfall", "excess"), ZERO)
    if terms:
        amounts["support"] = credit.support(security, terms)
        amounts["proposed"] = credit.proposed_deposit(account, terms)
        amounts["excess"] = credit.excess(account, terms)
    if terms and standing != "unknown":
        amounts |= {"required": credit.needed(account, terms), "shortfall": credit.shortfall(account, terms)}
    return {
        "standing": standing,
        "ratings": security.ratings.get("", {}),
        **{name: money(amount) for name, amount in amounts.items()},
        "earnings": money(security.earnings),
        "cure_by": security.cure_by,
        "return_by": security.return_by,
        "release_by": security.release_by,
        "holdings": [
            {
                "kind": holding.kind,
                "provider": holding.provider,
                "amount": money(holding.amount),
                "counts": bool(terms and credit.counts(holding, security, terms)),
            }
            for holding in security.holdings
        ],
    }
