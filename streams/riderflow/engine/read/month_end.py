"""The month's close: revenue by rider, and the double entries for a general ledger."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from riderflow.amounts import ZERO, from_cents, money
from riderflow.dates import DAY
from riderflow.engine.accounts import account_on, history
from riderflow.engine.read.status import Subject
from riderflow.errors import Refused, printable
from riderflow.events import facts
from riderflow.events.fields import Record
from riderflow.ledger.credit import cash
from riderflow.ledger.posting import Entry
from riderflow.store import accounts, outbox
from riderflow.store import revenue as stored_revenue
from riderflow.store.accounts import AccountRef
from riderflow.store.revenue import Billed
from riderflow.store.transaction import Transaction

Row = dict[str, Any]
COLUMNS = {
    "revenue": ["utility", "rider", "rate_class", "amount", "earlier_periods"],
    "journal": ["entry", "date", "utility", "rep", "what", "reference", "account", "debit", "credit"],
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


class _Posting(NamedTuple):
    day: date
    what: str
    reference: str
    debit: str
    credit: str
    amount: Decimal


_ADJUSTMENTS = {
    "refund": "cash",
    "dispute_refund": "disputes",
    **dict.fromkeys(("balance_written_off", "write_offs", "charge_off_credit"), "write_offs"),
    **dict.fromkeys(("dispute_interest", "overcharge_interest"), "interest"),
    **dict.fromkeys(("debt_assumed", "debt_transferred"), "transfers"),
}


def journal(db: Transaction, chosen: Iterable[Subject], since: date, names: LedgerAccounts) -> Iterator[Row]:
    """Each entry's rows balance. With a `since`, the first entries bring the balances forward."""
    entries: dict[tuple[date, AccountRef, str, str], dict[str, Decimal]] = {}
    for subject in chosen:
        for day, what, reference, debit, credit, amount in _postings(db, subject, since):
            sums = entries.setdefault((day, subject.ref, what, reference), defaultdict(Decimal))
            sums[names.name(debit, subject.ref)] += amount
            sums[names.name(credit, subject.ref)] -= amount
    ordered = sorted((pair for pair in entries.items() if any(pair[1].values())), key=lambda pair: pair[0][0])
    for number, ((day, ref, what, reference), sums) in enumerate(ordered, 1):
        for account, amount in sorted((pair for pair in sums.items() if pair[1]), key=lambda pair: pair[1] < 0):
            sides = money(max(amount, ZERO)), money(max(-amount, ZERO))
            yield dict(zip(COLUMNS["journal"], (number, day, *ref[1:], what, reference, account, *sides), strict=True))


def _postings(db: Transaction, subject: Subject, since: date) -> Iterator[_Posting]:
    ref, book, day = subject
    deposit = ZERO
    if since > date.min:
        eve = account_on(db, ref, book, min(since - DAY, day))
        deposit = cash(eve.security)
        yield _Posting(eve.day, "brought forward", "", "receivable", "opening", eve.balance)
        yield _Posting(eve.day, "brought forward", "", "deposit_cash", "deposits", deposit)
    entries = history(db, ref, book, since, day)[1]
    recorded = [entry.fields["fact"] for entry in entries if entry.type == "fact_recorded"]
    known = {fact.id: fact for fact in accounts.facts_named(db, ref.account, recorded)}
    for entry in entries:
        yield from _of_receivable(entry)
        fact = known.get(entry.fields["fact"]) if entry.type == "fact_recorded" else None
        if fact and (moved := _into_deposit(fact, deposit)):
            deposit += moved
            what = "payment (recourse)" if isinstance(fact, facts.Recourse) else fact.type.replace("_", " ")
            yield _Posting(entry.date, what, fact.id, "deposit_cash", "deposits", moved)


def _of_receivable(entry: Entry) -> Iterator[_Posting]:
    kind, day, _, fields = entry
    amount = Decimal(fields.get("amount", 0))
    if kind == "invoice_issued":
        yield from (
            _Posting(day, "invoice", fields["invoice"], "receivable", r, Decimal(fields[r]))
            for r in ("transition", "delivery")
        )
    elif kind == "penalty_assessed":
        yield _Posting(day, "penalty", fields["invoice"], "receivable", "penalties", amount)
    elif kind == "penalty_reversed":
        yield _Posting(day, "penalty waived", fields["fact"], "waivers", "receivable", amount)
    elif kind == "payment_applied":
        yield _Posting(day, f"payment ({fields['method']})", fields["payment"], "cash", "receivable", amount)
    elif kind == "account_adjusted":
        yield _Posting(
            day, fields["kind"].replace("_", " "), fields["fact"], "receivable", _ADJUSTMENTS[fields["kind"]], amount
        )


def _into_deposit(fact: facts.Fact, held: Decimal) -> Decimal:
    """Only cash is on the books. A draw takes cash first, unless it names other support."""
    if isinstance(fact, facts.DepositEarnings) or (isinstance(fact, facts.CreditSupport) and fact.kind == "cash"):
        return fact.amount
    if isinstance(fact, facts.SupportReleased) and fact.kind == "cash":
        return -fact.amount
    if isinstance(fact, facts.Recourse) and fact.kind in (None, "cash") and not fact.provider:
        return -min(fact.amount, held)
    return ZERO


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
        yield f"\n{first['date']} * {text(first['rep'])} {text(narration)}\n"
        yield from (f"  {row['account']}  {Decimal(row['debit']) - Decimal(row['credit'])} USD\n" for row in postings)
