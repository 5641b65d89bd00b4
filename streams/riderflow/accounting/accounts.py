"""An account on any day, folded from the nearest snapshot before it. Reads only."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta

from riderflow.bank import advices
from riderflow.bank.sameness import CHECK_DAYS
from riderflow.dates import DAY, month_end
from riderflow.events.codec import MODELS
from riderflow.events.facts import DebtAssumed, Fact, Payment, PaymentAccepted, date_of
from riderflow.ledger.account import Account
from riderflow.ledger.assuming import transferred
from riderflow.ledger.fold import AMENDING, advance
from riderflow.ledger.ledger import Entry, Fields
from riderflow.store import account_facts, cash_events
from riderflow.store import accounts as stored
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

AMENDING_TYPES = [name for name, model in MODELS.items() if model in AMENDING]


def amending_facts(db: Transaction, account: int) -> list[Fact]:
    return account_facts.facts_of_type(db, AMENDING_TYPES, account).get(account, [])


def named_events(amending: Sequence[Fact]) -> set[str]:
    return {name for fact in amending if (name := getattr(fact, "payment", None) or getattr(fact, "event", None))}


def cash_facts(db: Transaction, account: int) -> list[Fact]:
    """All that decides which of an account's payments are one."""
    types = ["payment", "payment_accepted", "payment_returned", "voided"]
    return account_facts.facts_of_type(db, types, account).get(account, [])


def may_join(db: Transaction, ref: AccountRef, facts: Sequence[Fact]) -> bool:
    """Whether these could join a payment from the bank to its advice, or part the two."""
    if any(isinstance(fact, PaymentAccepted) for fact in facts):
        return True
    days, reach = [date_of(fact) for fact in facts if isinstance(fact, Payment)], timedelta(2 * CHECK_DAYS)
    return bool(days) and cash_events.has_cash_from_the_bank(db, ref.account, min(days) - reach, max(days) + reach)


def _joins(
    db: Transaction, ref: AccountRef, after: date, through: date, always: Sequence[Fact]
) -> list[advices.Joined]:
    """The payments from the bank, with their advices, that bear on these days."""
    reaching_back = [fact for fact in always if not isinstance(fact, Payment) and fact.date > after]
    names = named_events(reaching_back)
    names |= {fact.id for fact in always if isinstance(fact, Payment) and (fact.advice_received_on or after) > after}
    first, reach = min([after, *(date_of(fact) for fact in always if fact.id in names)]), timedelta(CHECK_DAYS)
    span = max(first, date.min + reach) - reach, min(through, date.max - reach) + reach
    if not cash_events.has_cash_from_the_bank(db, ref.account, *span):
        return []
    found = advices.joins(cash_facts(db, ref.account))
    return [each for each in found if max(map(date_of, (each.money, *each.advices))) >= first]


def in_steps(
    db: Transaction,
    ref: AccountRef,
    book: Book,
    account: Account,
    through: date,
    pauses: Iterable[date] = (),
    telling: bool = True,
    taking_over: bool = True,
    monthly: bool = True,
) -> Iterator[list[Entry]]:
    """Advances `account` in place, pausing at the end of `pauses`, of `through` and of each month with activity."""
    if account.day >= through:
        return
    invoices = stored.invoices(db, ref.account, account.day, through)
    facts = account_facts.facts_of_days(db, ref.account, account.day, through)
    reductions = stored.reductions(db, ref.account, account.day) if book.credits_follow_invoices else []
    always = amending_facts(db, ref.account)
    if names := named_events(always):
        always += account_facts.facts_named(db, ref.account, names)
    always += account_facts.advised_after(db, ref.account, account.day)
    joined = _joins(db, ref, account.day, through, always) if book.rules >= advices.FIRST_RULES else []
    assumed = {
        fact.id: _handed_over(db, fact, book)
        for fact in facts
        if isinstance(fact, DebtAssumed) and fact.rep == ref.rep and (taking_over or fact.date < through)
    }
    invoice_days, fact_days = [invoice.billed_on for invoice in invoices], [date_of(fact) for fact in facts]
    active = {*invoice_days, *fact_days} | ({account.day + DAY} if account.day > date.min else set())
    for end in sorted({min(month_end(day), through) for day in active if monthly} | {through, *pauses}):
        billed = invoices[bisect_right(invoice_days, account.day) : bisect_right(invoice_days, end)]
        dated = facts[bisect_right(fact_days, account.day) : bisect_right(fact_days, end)]
        to_come = [each for each in reductions if each.day > account.day and each.invoice_day <= end]
        known = advices.as_one(dated + always, joined) if joined else dated + always
        yield advance(account, book, billed, known, end, assumed, to_come, telling)


def _handed_over(db: Transaction, fact: DebtAssumed, book: Book) -> list[Fields]:
    """What the first REP takes over on the same day cannot change what it hands over, so this ends."""
    (ref,) = stored.refs(db, fact.from_rep, fact.utility)
    account = stored.snapshot_before(db, ref, fact.date)
    months = in_steps(db, ref, book, account, fact.date, taking_over=False)
    return transferred((entry for month in months for entry in month), fact)


def with_takers(db: Transaction, since: dict[AccountRef, date], before: date = date.max) -> dict[AccountRef, date]:
    """A REP that assumed another's debt must be folded again whenever that debt may have moved."""
    found = account_facts.facts_of_type(db, ["debt_assumed"]).values()
    handovers = [fact for facts in found for fact in facts if isinstance(fact, DebtAssumed)]
    refs = {(ref.utility, ref.rep): ref for ref in stored.refs(db)} if handovers else {}
    for fact in sorted(handovers, key=lambda fact: fact.date):
        taker = refs[fact.utility, fact.rep]
        if since.get(refs[fact.utility, fact.from_rep], date.max) <= fact.date < before:
            since[taker] = min(since.get(taker, date.max), fact.date)
    return since


def history(db: Transaction, ref: AccountRef, book: Book, since: date, through: date) -> tuple[Account, list[Entry]]:
    """The account at the end of `through`, and its entries from `since`. Days not yet closed are projected."""
    account = stored.snapshot_before(db, ref, min(since, through + DAY))
    entries = [entry for month in in_steps(db, ref, book, account, through) for entry in month if entry.date >= since]
    return account, entries


def account_on(db: Transaction, ref: AccountRef, book: Book, day: date) -> Account:
    account = stored.snapshot_before(db, ref, day + DAY)
    for _ in in_steps(db, ref, book, account, day, telling=False, monthly=False):
        pass
    return account
