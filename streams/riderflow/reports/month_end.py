"""The month's close: revenue by rider, and the double entries for a general ledger."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from decimal import Decimal
from itertools import groupby

from riderflow.accounting.movements import DEPOSIT, MEMO, OF_TRUSTEE, Movement
from riderflow.accounting.periods import Books
from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.errors import Refused, printable
from riderflow.reports.ledger_accounts import LedgerAccounts
from riderflow.reports.report import Amount, Report, Row, Scope
from riderflow.reports.status import Subject, books_of
from riderflow.store import accounts, outbox
from riderflow.store import revenue as stored_revenue
from riderflow.store.accounts import AccountRef
from riderflow.store.revenue import Billed
from riderflow.store.transaction import Transaction


def _revenue(scope: Scope) -> list[Row]:
    """`earlier_periods` is the part of `amount` that is for reads dated before `since`."""
    db, since = scope.db, scope.since
    sums: dict[tuple[str, int, str, str], Counter[bool]] = defaultdict(Counter)
    for utility, group in groupby(scope.subjects, lambda subject: subject.ref.utility):
        own = list(group)
        book, day = own[0].book, own[0].day
        billed = (
            stored_revenue.of_days(db, utility, since, day)
            if scope.request.rep is None
            else _of_accounts(db, own, since)
        )
        for key, by_rider in billed:
            for rider, cents in by_rider.items():
                order = book.riders[rider].order if rider in book.riders else 10**9
                sums[utility, order, rider, key.rate_class][key.period_end < since] += cents
    return [
        REVENUE.row(utility, rider, rate_class, money(from_cents(cents.total())), money(from_cents(cents[True])))
        for (utility, _, rider, rate_class), cents in sorted(sums.items())
    ]


def _of_accounts(db: Transaction, chosen: Iterable[Subject], since: date) -> Iterator[tuple[Billed, Mapping[str, int]]]:
    """No sums are kept by REP, so this reads the charges."""
    for ref, _, day, _ in chosen:
        for invoice in accounts.invoices(db, ref.account, max(since, date.min + DAY) - DAY, day):
            for event in outbox.invoice_charges(db, ref.account, invoice.billed_on):
                usage, priced = event.charge.usage, event.charge.priced
                by_rider = {price.rider: cents for price, cents in zip(priced.plan.prices, priced.cents, strict=True)}
                yield Billed(invoice.billed_on, ref.utility, usage.period_end, usage.rate_class), by_rider


REVENUE = Report(
    "revenue",
    ["utility", "rider", "rate_class", Amount("amount", totaled=True), Amount("earlier_periods", totaled=True)],
    _revenue,
    grand_total="amount",
)


def _journal(scope: Scope) -> Iterator[Row]:
    """Each entry's rows balance. With a `since`, the first entries bring the balances forward."""
    names = scope.request.accounts or LedgerAccounts()
    entries: dict[tuple[date, AccountRef, str, str, date | None], dict[str, Decimal]] = {}
    for subject in scope.subjects:
        for each in _movements(books_of(scope.db, subject, scope.request.restated), scope.since, subject.day):
            sums = entries.setdefault(
                (each.day, subject.ref, each.what, each.reference, each.belongs_to), defaultdict(Decimal)
            )
            sums[names.name("deposit_cash" if each.against == DEPOSIT else "receivable", subject.ref)] += each.amount
            sums[names.name(each.against, subject.ref)] -= each.amount
    ordered = sorted((pair for pair in entries.items() if any(pair[1].values())), key=lambda pair: pair[0][0])
    for number, ((day, ref, what, reference, belongs_to), sums) in enumerate(ordered, 1):
        for account, amount in sorted((pair for pair in sums.items() if pair[1]), key=lambda pair: pair[1] < 0):
            sides = money(max(amount, ZERO)), money(max(-amount, ZERO))
            yield JOURNAL.row(number, day, *ref[1:], what, reference, account, *sides, belongs_to)


def _movements(books: Books, since: date, through: date) -> Iterator[Movement]:
    if since > date.min and (opening := books.day_end(eve := min(since - DAY, through))):
        yield Movement(eve, "brought forward", "", "opening", opening.balance)
        yield Movement(eve, "brought forward", "", DEPOSIT, opening.deposit)
    yield from (each for each in books.movements(since, through) if each.against not in (MEMO, *OF_TRUSTEE))


_BEANCOUNT_ACCOUNT = re.compile(r"(Assets|Liabilities|Equity|Income|Expenses)(:[A-Z0-9][A-Za-z0-9-]*)+")


def _beancount(rows: list[Row]) -> Iterator[str]:
    def text(words: str) -> str:
        return '"' + printable(words).replace("\\", "\\\\").replace('"', '\\"') + '"'

    names = sorted({row["account"] for row in rows})
    for name in (name for name in names if not _BEANCOUNT_ACCOUNT.fullmatch(name)):
        raise Refused(f"Beancount takes no account named {name!r}. Its names are like Assets:Receivable")
    yield 'option "operating_currency" "USD"\n\n'
    yield from (f"{rows[0]['date']} open {name} USD\n" for name in names)
    for _, group in groupby(rows, lambda row: row["entry"]):
        first, *_ = postings = list(group)
        narration = f"{first['what']} {first['reference']}".strip()
        if first["belongs_to"]:
            narration += f", of {first['belongs_to']}"
        yield f"\n{first['date']} * {text(first['rep'])} {text(narration)}\n"
        yield from (f"  {row['account']}  {Decimal(row['debit']) - Decimal(row['credit'])} USD\n" for row in postings)


JOURNAL = Report(
    "journal",
    ["entry", "date", "utility", "rep", "what", "reference", "account",
     Amount("debit", totaled=True), Amount("credit", totaled=True), "belongs_to"],
    _journal,
    exports={"beancount": _beancount},
)  # fmt: skip
