"""Accounts as `status`, the API and the console show them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

from riderflow.accounting import accounts
from riderflow.accounting.periods import Books
from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.deciding.utility import Utility
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import unknown
from riderflow.events import facts
from riderflow.events.facts import invoice_id
from riderflow.ledger import advice, credit, disputes, remedies
from riderflow.ledger import deadlines as of_terms
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.deadlines import Deadline
from riderflow.ledger.governing import governing_terms
from riderflow.rating import time_limit
from riderflow.store import account_facts, outbox, reads, utilities
from riderflow.store import accounts as stored
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

TRUE_UP_DAYS_AHEAD = 30


class Subject(NamedTuple):
    """An account and the day on which to look at it."""

    ref: AccountRef
    book: Book
    day: date


def books_of(db: Transaction, subject: Subject, restated: bool = False) -> Books:
    locked_through = None if restated else utilities.states(db)[subject.ref.utility].locked_through
    return Books(db, subject.ref, subject.book, locked_through)


def subjects(
    db: Transaction,
    tariffs: Tariffs,
    as_of: date | None = None,
    rep: str | None = None,
    utility: str | None = None,
    live: bool = False,
) -> Iterator[Subject]:
    """With `live`, the day looked at by default is the first open one once a fact is dated on it."""
    recorded, chosen = tariffs.recorded(db), stored.refs(db, rep, utility)
    if utility and utility not in recorded:
        raise unknown("utility", utility, recorded)
    if rep and not chosen:
        raise unknown("REP", rep, {ref.rep for ref in stored.refs(db, utility=utility)})
    days = {name: as_of or default_day(db, recorded[name]) for name in {ref.utility for ref in chosen}}
    for name, day in days.items() if live and not as_of else ():
        if account_facts.has_fact_on(db, [ref.account for ref in stored.refs(db, utility=name)], day + DAY):
            days[name] = day + DAY
    return (Subject(ref, recorded[ref.utility].book, days[ref.utility]) for ref in chosen)


def default_day(db: Transaction, utility: Utility) -> date:
    """The last closed day or, until one is closed, the last with an invoice, a fact or a held read."""
    if utility.closed_through:
        return utility.closed_through
    own = [ref.account for ref in stored.refs(db, utility=utility.name)]
    last = stored.last_active_day(db, own) or reads.last_read_date(db, own)
    assert last, "an account is opened by one of these"
    return last


def statuses(db: Transaction, chosen: Iterable[Subject]) -> list[dict[str, Any]]:
    return [described(db, subject, accounts.account_on(db, *subject)) for subject in chosen]


def headlines(db: Transaction, chosen: Iterable[Subject]) -> list[dict[str, Any]]:
    found = ((accounts.account_on(db, *subject), subject.book) for subject in chosen)
    return [headline(account, book) for account, book in found]


def deadlines(db: Transaction, subject: Subject, account: Account, days: int = TRUE_UP_DAYS_AHEAD) -> list[Deadline]:
    """The account's, and those of estimated reads with no more than `days` left in which to be raised (4.4.3)."""
    ref, book, day = subject
    found = of_terms.deadlines(account, book)
    if (limit := book.rep_terms("delivery", day).rebill_days) is None:
        return found
    first = day - timedelta(limit)
    last, alike = min(first + timedelta(days), day), defaultdict(list)
    for each in reads.estimates(db, ref.account, first, last):
        counts_from = time_limit.true_up_counts_from(book, each.invoiced_on, each.read_on)
        if first <= counts_from <= last and (last_day := time_limit.last_day(book, counts_from)) < date.max:
            alike[last_day, each.invoiced_on].append(each)
    charges = outbox.at(db, [each.charge for same in alike.values() for each in same])
    totals = {event.pos: sum(event.charge.priced.cents) for event in charges}
    for (last_day, invoiced_on), same in alike.items():
        what = f"{len(same):,} estimated reads of {invoice_id(ref.utility, ref.rep, invoiced_on)}"
        amount = from_cents(sum(totals[each.charge] for each in same))
        found.append(Deadline(last_day, "true_up", what if same[1:] else same[0].read, amount))
    return sorted(found)


def headline(account: Account, book: Book) -> dict[str, Any]:
    """What a table of all accounts shows of each."""
    return {
        "utility": account.utility,
        "rep": account.rep,
        "name": account.name,
        "duns": account.duns,
        "as_of": account.day,
        "status": account.status,
        "balance": money(account.balance),
        "overdue": money(account.overdue),
        "penalties": money(account.penalties),
        "default_since": account.default_since,
        "recommendations": [each.words for each in advice.recommendations(account, book)],
    }


def described(db: Transaction, subject: Subject, account: Account) -> dict[str, Any]:
    book, by_invoice = subject.book, dict[str, list[Debt]]()
    for debt in (debt for debt in account.debts if debt.owed):
        by_invoice.setdefault(debt.invoice, []).append(debt)
    return {
        **headline(account, book),
        "billed": money(account.billed),
        "paid": money(account.paid),
        "adjusted": money(account.adjusted),
        "unapplied": money(account.credit + account.holdback.credit),
        "held_back": money(account.holdback.held),
        "withheld": money(sum((debt.withheld for debt in account.debts), ZERO)),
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
        "remedy_in_words": account.remedy and remedies.in_short(governing_terms(account, book), account.remedy),
        "polr": account.polr,
        "servicer_bills": account.servicer_bills,
        "notices_sent": account.notices,
        "interest_not_computed": account.interest_not_computed,
        "disputes": [
            {
                "dispute": name,
                "about": dispute.about,
                "amount": money(dispute.amount),
                "withheld": money(dispute.withheld),
                "invoice": dispute.invoice,
                "opened_on": dispute.opened_on,
                "informal_through": book.credit and disputes.window_ends(dispute, book.credit),
                "complaint_on": dispute.complaint_on,
            }
            for name, dispute in account.disputes.items()
        ],
        "deadlines": [
            {**deadline._asdict(), "amount": money(deadline.amount)} for deadline in deadlines(db, subject, account)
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
        "deposit_until": security.default_deposit_until,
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


def registered(db: Transaction) -> list[tuple[str, str, str]]:
    """Each REP's utility, name and latest DUNS number."""
    found: dict[tuple[str, str], str] = {}
    for own in account_facts.facts_of_type(db, ["rep_registered", "voided"]).values():
        for fact in sorted(
            (f for f in facts.without_voided(own) if isinstance(f, facts.RepRegistered)), key=lambda fact: fact.date
        ):
            found |= {(fact.utility, fact.rep): fact.duns} if fact.duns else {}
    return [(*account, duns) for account, duns in found.items()]
