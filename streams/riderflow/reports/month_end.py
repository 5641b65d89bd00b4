"""The month's close: revenue by rider, and the double entries for a general ledger."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Annotated, Any

from pydantic import Field

from riderflow.accounting.movements import DEPOSIT, MEMO, OF_TRUSTEE, Movement
from riderflow.accounting.periods import Books
from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.errors import Refused, printable
from riderflow.events.fields import Record
from riderflow.reports.status import Subject, books_of
from riderflow.store import accounts, outbox
from riderflow.store import revenue as stored_revenue
from riderflow.store.accounts import AccountRef
from riderflow.store.revenue import Billed
from riderflow.store.transaction import Transaction

Row = dict[str, Any]
COLUMNS = {
    "revenue": ["utility", "rider", "rate_class", "amount", "earlier_periods"],
    "journal": ["entry", "date", "utility", "rep", "what", "reference", "account", "debit", "credit", "belongs_to"],
}
AccountName = Annotated[str, Field(min_length=1, max_length=200)]


class LedgerAccounts(Record):
    """The general ledger's names. {utility} and {rep} in one are filled in."""

    receivable: AccountName = "Assets:Receivable:{utility}:{rep}"
    cash: AccountName = "Assets:Cash"
    deposit_cash: AccountName = "Assets:DepositCash"
    deposits: AccountName = "Liabilities:Deposits:{utility}:{rep}"
    delivery: AccountName = "Income:Delivery:{utility}"
    transition: AccountName = "Income:Transition:{utility}"
    penalties: AccountName = "Income:Penalties"
    waivers: AccountName = "Expenses:Waivers"
    write_offs: AccountName = "Expenses:WriteOffs"
    credit_memos: AccountName = "Expenses:CreditMemos"
    disputes: AccountName = "Expenses:Disputes"
    interest: AccountName = "Expenses:Interest"
    transfers: AccountName = "Assets:DebtTransfers"
    opening: AccountName = "Equity:Opening"

    def name(self, role: str, ref: AccountRef) -> str:
        utility, rep = (
            re.sub(r"^(?=-)", "X", part[0].upper() + part[1:]) for part in (n.replace("_", "-") for n in ref[1:])
        )
        return str(getattr(self, role)).replace("{utility}", utility).replace("{rep}", rep)


def revenue(db: Transaction, chosen: Iterable[Subject], since: date, whole_utilities: bool) -> list[Row]:
    """`earlier_periods` is the part of `amount` that is for reads dated before `since`."""
    sums: dict[tuple[str, int, str, str], Counter[bool]] = defaultdict(Counter)
    for utility, group in groupby(chosen, lambda subject: subject.ref.utility):
        own = list(group)
        book, day = own[0].book, own[0].day
        billed = stored_revenue.of_days(db, utility, since, day) if whole_utilities else _of_accounts(db, own, since)
        for key, by_rider in billed:
            for rider, cents in by_rider.items():
                order = book.riders[rider].order if rider in book.riders else 10**9
                sums[utility, order, rider, key.rate_class][key.period_end < since] += cents
    return [
        dict(
            zip(
                COLUMNS["revenue"],
                (utility, rider, rate_class, *(money(from_cents(c)) for c in (cents.total(), cents[True]))),
                strict=True,
            )
        )
        for (utility, _, rider, rate_class), cents in sorted(sums.items())
    ]


def _of_accounts(db: Transaction, chosen: Iterable[Subject], since: date) -> Iterator[tuple[Billed, Mapping[str, int]]]:
    """No sums are kept by REP, so this reads the charges."""
    for ref, _, day in chosen:
        for invoice in accounts.invoices(db, ref.account, max(since, date.min + DAY) - DAY, day):
            for event in outbox.invoice_charges(db, ref.account, invoice.billed_on):
                usage, priced = event.charge.usage, event.charge.priced
                by_rider = {price.rider: cents for price, cents in zip(priced.plan.prices, priced.cents, strict=True)}
                yield Billed(invoice.billed_on, ref.utility, usage.period_end, usage.rate_class), by_rider


def journal(
    db: Transaction, chosen: Iterable[Subject], since: date, names: LedgerAccounts, restated: bool = False
) -> Iterator[Row]:
    """Each entry's rows balance. With a `since`, the first entries bring the balances forward."""
    entries: dict[tuple[date, AccountRef, str, str, date | None], dict[str, Decimal]] = {}
    for subject in chosen:
        for each in _movements(books_of(db, subject, restated), since, subject.day):
            sums = entries.setdefault(
                (each.day, subject.ref, each.what, each.reference, each.belongs_to), defaultdict(Decimal)
            )
            sums[names.name("deposit_cash" if each.against == DEPOSIT else "receivable", subject.ref)] += each.amount
            sums[names.name(each.against, subject.ref)] -= each.amount
    ordered = sorted((pair for pair in entries.items() if any(pair[1].values())), key=lambda pair: pair[0][0])
    for number, ((day, ref, what, reference, belongs_to), sums) in enumerate(ordered, 1):
        for account, amount in sorted((pair for pair in sums.items() if pair[1]), key=lambda pair: pair[1] < 0):
            sides = money(max(amount, ZERO)), money(max(-amount, ZERO))
            values = number, day, *ref[1:], what, reference, account, *sides, belongs_to
            yield dict(zip(COLUMNS["journal"], values, strict=True))


def _movements(books: Books, since: date, through: date) -> Iterator[Movement]:
    if since > date.min and (opening := books.standing(eve := min(since - DAY, through))):
        yield Movement(eve, "brought forward", "", "opening", opening.balance)
        yield Movement(eve, "brought forward", "", DEPOSIT, opening.deposit)
    yield from (each for each in books.movements(since, through) if each.against not in (MEMO, *OF_TRUSTEE))


_BEANCOUNT_ACCOUNT = re.compile(r"(Assets|Liabilities|Equity|Income|Expenses)(:[A-Z0-9][A-Za-z0-9-]*)+")


def beancount(rows: list[Row]) -> Iterator[str]:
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
        narration += f", of {first['belongs_to']}" * bool(first["belongs_to"])
        yield f"\n{first['date']} * {text(first['rep'])} {text(narration)}\n"
        yield from (f"  {row['account']}  {Decimal(row['debit']) - Decimal(row['credit'])} USD\n" for row in postings)
