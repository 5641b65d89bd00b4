"""An account on any day, folded from the nearest snapshot before it. Reads only."""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from datetime import date, timedelta

from riderflow.accounting import bearing
from riderflow.bank import advices
from riderflow.dates import DAY, month_end
from riderflow.events.codec import MODELS
from riderflow.events.facts import DebtAssumed, Fact, date_of, invoice_id
from riderflow.ledger.account import Account, Invoice, Reduction
from riderflow.ledger.assuming import transferred
from riderflow.ledger.fold import AMENDING, Watch, advance
from riderflow.ledger.ledger import Entry, Fields
from riderflow.store import account_facts
from riderflow.store import accounts as stored
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

_LOADED_FOR = timedelta(92)  # a long fold asks this often what bears on the days ahead
AMENDING_TYPES = [name for name, model in MODELS.items() if model in AMENDING]


def amending_facts(db: Transaction, account: int) -> list[Fact]:
    return account_facts.facts_of_type(db, AMENDING_TYPES, account).get(account, [])


def named_events(amending: Sequence[Fact]) -> set[str]:
    return {name for fact in amending if (name := getattr(fact, "payment", None) or getattr(fact, "event", None))}


def cash_facts(db: Transaction, account: int) -> list[Fact]:
    """All that decides which of an account's payments are one."""
    types = ["payment", "payment_accepted", "payment_returned", "voided"]
    return account_facts.facts_of_type(db, types, account).get(account, [])


def in_steps(
    db: Transaction,
    ref: AccountRef,
    book: Book,
    account: Account,
    through: date,
    watch: Watch | None = None,
    emitting: bool = True,
    taking_over: bool = True,
    monthly: bool = True,
    judged_through: date = date.max,
    without: Collection[str] = (),
) -> Iterator[list[Entry]]:
    """Advances `account` in place, pausing at the end of `through` and of each month with activity.

    The facts whose ids are in `without` are taken as never sent.
    """
    if account.day >= through:
        return
    invoices = stored.invoices(db, ref.account, account.day, through)
    facts = account_facts.facts_of_days(db, ref.account, account.day, through)
    reductions = stored.reductions(db, ref.account, account.day) if book.credits_follow_invoices else []
    assumed = {
        fact.id: _handed_over(db, fact, book, judged_through)
        for fact in facts
        if isinstance(fact, DebtAssumed) and fact.rep == ref.rep and (taking_over or fact.date < through)
    }
    invoice_days, fact_days = [invoice.billed_on for invoice in invoices], [date_of(fact) for fact in facts]
    active = {*invoice_days, *fact_days} | ({account.day + DAY} if account.day > date.min else set())
    ends = sorted({min(month_end(day), through) for day in active if monthly} | {through})

    def until(end: date) -> tuple[list[Invoice], list[Fact], list[Reduction]]:
        return (
            invoices[bisect_right(invoice_days, account.day) : bisect_right(invoice_days, end)],
            facts[bisect_right(fact_days, account.day) : bisect_right(fact_days, end)],
            [each for each in reductions if each.day > account.day and each.invoice_day <= end],
        )

    while ends:
        count = bisect_right(ends, _LOADED_FOR, key=lambda end: end - ends[0])
        stretch, ends = ends[:count], ends[count:]
        billed, dated, to_come = until(stretch[-1])
        days, in_play = (account.day + DAY, stretch[-1]), _in_play(account, billed, to_come)
        always, joined = bearing.on_days(db, ref.account, days, dated, in_play, book.rules >= advices.FIRST_RULES)
        for end in stretch:
            billed, dated, to_come = until(end)
            known = advices.as_one(dated + always, joined) if joined else dated + always
            known = [fact for fact in known if fact.id not in without] if without else known
            yield advance(account, book, billed, known, end, assumed, to_come, emitting, watch, judged_through)


def _in_play(account: Account, billed: Sequence[Invoice], reductions: Sequence[Reduction]) -> set[str]:
    """The invoices that may yet be paid, penalized or reduced."""
    days = {*(invoice.billed_on for invoice in billed), *(each.invoice_day for each in reductions)}
    return {
        *(invoice_id(account.utility, account.rep, day) for day in days),
        *(debt.invoice for debt in account.debts),
        *(dispute.invoice for dispute in account.disputes.values() if dispute.invoice),
        *account.relief,
    }


def _handed_over(db: Transaction, fact: DebtAssumed, book: Book, judged_through: date) -> list[Fields]:
    """What the first REP takes over on the same day cannot change what it hands over, so this ends."""
    (ref,) = stored.refs(db, fact.from_rep, fact.utility)
    account = stored.snapshot_before(db, ref, fact.date)
    months = in_steps(db, ref, book, account, fact.date, taking_over=False, judged_through=judged_through)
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


def history(
    db: Transaction,
    ref: AccountRef,
    book: Book,
    since: date,
    through: date,
    judged_through: date = date.max,
    without: Collection[str] = (),
) -> tuple[Account, list[Entry]]:
    """The account as `account_on` gives it for `through`, and its entries from `since`."""
    account = stored.snapshot_before(db, ref, min(since, through + DAY))
    months = in_steps(db, ref, book, account, through, judged_through=judged_through, without=without)
    entries = [entry for month in months for entry in month if entry.date >= since]
    account.day = min(account.day, judged_through)
    return account, entries


def account_on(db: Transaction, ref: AccountRef, book: Book, day: date, judged_through: date = date.max) -> Account:
    """At the end of a day. Days that are not closed are projected, as if nothing more were paid.

    With `judged_through`, the account's clock stops on that day, and later events count all the same.
    """
    account = stored.snapshot_before(db, ref, day + DAY)
    for _ in in_steps(db, ref, book, account, day, emitting=False, monthly=False, judged_through=judged_through):
        pass
    account.day = min(account.day, judged_through)
    return account
