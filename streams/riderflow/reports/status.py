"""Accounts as `status`, the API and the console show them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

from riderflow.accounting import accounts
from riderflow.accounting.periods import Books
from riderflow.amounts import ZERO, dollars, from_cents, money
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
from riderflow.ledger.ledger import Entry
from riderflow.rating import time_limit
from riderflow.store import account_facts, outbox, reads, utilities
from riderflow.store import accounts as stored
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

TRUE_UP_DAYS_AHEAD = 30
PASSED_DAYS = 6  # of an account's deadlines on open days, the first that are each judged on their own day
_OF_PAYING = {
    "penalty": "a penalty follows",
    "late": "the REP is late",
    "default": "default follows",
    "credit_default": "default follows",
}


class Subject(NamedTuple):
    """An account and the day on which to look at it. No deadline falls after `judged_through`."""

    ref: AccountRef
    book: Book
    day: date
    judged_through: date = date.max

    @property
    def judged_on(self) -> date:
        """The day against which its due dates are set."""
        return min(self.day, self.judged_through)


def books_of(db: Transaction, subject: Subject, restated: bool = False) -> Books:
    locked_through = None if restated else utilities.states(db)[subject.ref.utility].locked_through
    return Books(db, subject.ref, subject.book, locked_through, subject.judged_through)


def history_of(db: Transaction, subject: Subject, since: date) -> tuple[Account, list[Entry]]:
    return accounts.history(db, subject.ref, subject.book, since, subject.day, subject.judged_through)


def subjects(
    db: Transaction,
    tariffs: Tariffs,
    as_of: date | None = None,
    rep: str | None = None,
    utility: str | None = None,
    live: bool = False,
    now: bool = False,
) -> Iterator[Subject]:
    """Without `as_of`, each is looked at on its utility's default day.

    With `live` that is the first open day once a fact is dated on it. With `now` every accepted event counts, whatever
    its date, and no deadline falls on a day that is not closed.
    """
    recorded, chosen = tariffs.recorded(db), stored.refs(db, rep, utility)
    if utility and utility not in recorded:
        raise unknown("utility", utility, recorded)
    if rep and not chosen:
        raise unknown("REP", rep, {ref.rep for ref in stored.refs(db, utility=utility)})
    days = {name: days_of(db, recorded[name], as_of, live, now) for name in {ref.utility for ref in chosen}}
    return (Subject(ref, recorded[ref.utility].book, *days[ref.utility]) for ref in chosen)


def days_of(
    db: Transaction, utility: Utility, as_of: date | None = None, live: bool = False, now: bool = False
) -> tuple[date, date]:
    """A subject's `day` and `judged_through`."""
    if as_of:
        return as_of, date.max
    day, own = default_day(db, utility), stored.refs(db, utility=utility.name)
    numbers = [ref.account for ref in own]
    if not now:
        return day + DAY if live and account_facts.has_fact_on(db, numbers, day + DAY) else day, date.max
    last = stored.last_event_day(db, numbers, day) or day
    if last == utility.locked_through and any(Books(db, ref, utility.book, last).changes_since_lock() for ref in own):
        last += DAY  # on which those are posted
    return last, utility.closed_through or min(stored.first_active_day(db, each) or day for each in numbers)


def later_events(db: Transaction, subject: Subject) -> date | None:
    """The last date of the account's events that its day leaves out."""
    return stored.last_event_day(db, [subject.ref.account], subject.day)


def dateline(db: Transaction, chosen: Iterable[Subject]) -> list[str]:
    """Which days they are looked at on, in a sentence for each group of utilities that shares them."""
    states, groups = utilities.states(db), defaultdict[str, dict[str, None]](dict)
    for ref, _, day, judged_through in chosen:
        closed = states[ref.utility].closed_through
        closing = f"Days are closed through {closed}" if closed else "No day is closed yet"
        is_open = day > (closed or date.min)
        if judged_through < date.max:
            words = f"Now, with every event through {day}. {closing}"
            words += ", and no penalty or default is assumed for an open day." if is_open else "."
        else:
            words = f"At the end of {day}."
            words += f" {closing}, so this is a projection, as if nothing more were paid." if is_open else ""
        groups[words][ref.utility] = None
    return [f"{', '.join(names)}: {words}" if len(groups) > 1 else words for words, names in groups.items()]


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
    return [headline(subject, accounts.account_on(db, *subject)) for subject in chosen]


def _of_terms(db: Transaction, subject: Subject, account: Account) -> list[Deadline]:
    """Money that is dated after a deadline does not meet it, though its day is not yet closed."""
    ref, book, through, judged_through = subject
    found = of_terms.deadlines(account, book)
    if subject.judged_on == through or not (later := account_facts.latest(db, ref.account, through, 0, 1)):
        return found
    if (last := facts.date_of(later[0])) <= judged_through:
        return found
    at_the_close = of_terms.deadlines(accounts.account_on(db, ref, book, judged_through), book)
    days = sorted(
        {each.last_day for each in (*at_the_close, *found) if each.kind in _OF_PAYING and each.last_day < last}
    )
    for day in days[:PASSED_DAYS]:
        then = of_terms.deadlines(accounts.account_on(db, ref, book, day, judged_through), book)
        found = [each for each in found if each.last_day != day or each.kind not in _OF_PAYING]
        found += [each for each in then if each.last_day == day and each.kind in _OF_PAYING]
    return sorted(found)


def missed(db: Transaction, subject: Subject, account: Account) -> list[str]:
    """In words, the deadlines of open days for which what has come since came too late."""
    if subject.judged_on == subject.day:
        return []
    left = of_terms.deadlines(account, subject.book)
    return [
        f"what is dated after {each.last_day} is too late for the {dollars(each.amount)} that was needed by then "
        f"({each.subject}). Unless something earlier is entered, {_OF_PAYING[each.kind]} "
        f"when {each.last_day + DAY} is closed"
        for each in _of_terms(db, subject, account)
        if each not in left and (each.kind == "penalty" or account.status != "default")
    ]


def deadlines(db: Transaction, subject: Subject, account: Account, days: int = TRUE_UP_DAYS_AHEAD) -> list[Deadline]:
    """The account's, and those of estimated reads with no more than `days` left in which to be raised (4.4.3)."""
    ref, book, day = subject.ref, subject.book, subject.day
    found = _of_terms(db, subject, account)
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


def headline(subject: Subject, account: Account) -> dict[str, Any]:
    """What a table of all accounts shows of each."""
    return {
        "utility": account.utility,
        "rep": account.rep,
        "name": account.name,
        "duns": account.duns,
        "as_of": subject.day,
        "status": account.status,
        "balance": money(account.balance),
        "overdue": money(account.overdue),
        "penalties": money(account.penalties),
        "default_since": account.default_since,
        "recommendations": [each.words for each in advice.recommendations(account, subject.book)],
    }


def described(db: Transaction, subject: Subject, account: Account) -> dict[str, Any]:
    book, by_invoice = subject.book, dict[str, list[Debt]]()
    for debt in (debt for debt in account.debts if debt.owed):
        by_invoice.setdefault(debt.invoice, []).append(debt)
    return {
        **headline(subject, account),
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
