"""An account's entries as accounting sees them. The journal, statements and the trustee's report add these up."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.accounting.accounts import account_on, history
from riderflow.amounts import ZERO
from riderflow.dates import DAY
from riderflow.events.facts import Fact, Recourse
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.ledger import Entry
from riderflow.ledger.superseded import security as first_rules
from riderflow.store import account_facts
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction
from riderflow.tariff.book import Book

DEPOSIT, MEMO = "deposits", "memo"
OF_TRUSTEE = ("charges_collected", "penalties_collected", "penalties_assessed")
# By days past the due date. The first ten are the grace period; a penalty alone has thirty more.
AGES = {"not_due": 0, "late_1_10": 10, "late_11_40": 40, "late_41_90": 90, "late_over_90": date.max.toordinal()}
_MOVE_NO_MONEY = ("voided", "payment_cleared", "rep_registered")
_ADJUSTMENTS = {
    "refund": "cash",
    "credit_memo": "credit_memos",
    "dispute_refund": "disputes",
    **dict.fromkeys(("balance_written_off", "write_offs", "charge_off_credit"), "write_offs"),
    **dict.fromkeys(("dispute_interest", "overcharge_interest"), "interest"),
    **dict.fromkeys(("debt_assumed", "debt_transferred"), "transfers"),
}


class Movement(NamedTuple):
    """`amount` is added to the receivable, against the general ledger's account `against`.

    Against DEPOSIT it is added to the cash deposit instead; against one OF_TRUSTEE, to that column; MEMO moves nothing.
    """

    day: date
    what: str
    reference: str
    against: str
    amount: Decimal
    note: str = ""
    belongs_to: date | None = None  # the day of a locked period that it puts right

    @property
    def is_of_receivable(self) -> bool:
        return self.against not in (DEPOSIT, *OF_TRUSTEE)


class DayEnd(NamedTuple):
    """An account at the end of a day."""

    status: str
    ages: tuple[Decimal, ...]  # in the order of AGES
    held_back: Decimal
    unapplied: Decimal
    balance: Decimal
    deposit: Decimal


def aged(account: Account) -> dict[str, Decimal]:
    return aged_on(account.debts, account.day)


def aged_on(debts: Sequence[Debt], day: date) -> dict[str, Decimal]:
    sums, names, limits = dict.fromkeys(AGES, ZERO), list(AGES), list(AGES.values())
    for debt in debts:
        if owed := debt.owed:
            sums[names[bisect_left(limits, (day - debt.due_on).days)]] += (due := debt.due)
            sums["not_due"] += owed - due
    return sums


def day_end_of(account: Account) -> DayEnd:
    return day_end_with(account, aged(account))


def day_end_with(account: Account, ages: dict[str, Decimal]) -> DayEnd:
    held, unapplied = account.holdback.held, account.credit + account.holdback.credit
    balance = sum(ages.values(), ZERO) + held - unapplied
    return DayEnd(account.status, tuple(ages.values()), held, unapplied, balance, credit.cash(account.security))


def with_hindsight(
    db: Transaction, ref: AccountRef, book: Book, since: date, through: date, judged_through: date = date.max
) -> list[Movement]:
    entries = history(db, ref, book, since, through, judged_through)[1]
    recorded = {entry.fields["fact"]: entry.fields["reason"] for entry in entries if entry.type == "fact_recorded"}
    facts, movements = (
        {fact.id: fact for fact in account_facts.facts_named(db, ref.account, recorded)},
        list[Movement](),
    )
    deposit = ZERO
    if facts and since > date.min:
        deposit = credit.cash(account_on(db, ref, book, since - DAY, judged_through).security)
    for entry in entries:
        movements += [*_of_receivable(entry), *_of_trustee(entry)]
        if entry.type == "fact_recorded" and (fact := facts.get(entry.fields["fact"])):
            stated = entry.fields.get("deposit")
            deposit += (moved := first_rules.into_deposit(fact, deposit) if stated is None else Decimal(stated))
            movements += _of_fact(entry.date, fact, moved)
    return [
        each._replace(note=_note(each.reference, recorded, facts)) if each.reference in recorded else each
        for each in movements
    ]


def _note(name: str, recorded: dict[str, str], facts: dict[str, Fact]) -> str:
    return ": ".join(filter(None, [recorded[name], getattr(facts.get(name), "note", None)]))


def _of_fact(day: date, fact: Fact, into_deposit: Decimal) -> Sequence[Movement]:
    what = "payment (recourse)" if isinstance(fact, Recourse) else fact.type.replace("_", " ")
    if fact.type in _MOVE_NO_MONEY:
        return [Movement(day, what, fact.id, MEMO, ZERO)]
    return [Movement(day, what, fact.id, DEPOSIT, into_deposit)] if into_deposit else []


def _of_receivable(entry: Entry) -> Iterator[Movement]:
    kind, day, _, fields = entry
    amount = Decimal(fields.get("amount", 0))
    if kind == "invoice_issued":
        yield from (
            Movement(day, "invoice", fields["invoice"], r, Decimal(fields[r])) for r in ("transition", "delivery")
        )
    elif kind == "penalty_assessed":
        yield Movement(day, "penalty", fields["invoice"], "penalties", amount)
    elif kind == "penalty_reversed":
        yield Movement(day, "penalty waived", fields["fact"], "waivers", -amount)
    elif kind == "payment_applied":
        yield Movement(day, f"payment ({fields['method']})", fields["payment"], "cash", -amount)
    elif kind == "account_adjusted":
        what = fields["kind"].replace("_", " ")
        if by := fields.get("undone_by"):
            what = "recovery" if by == "recovery" else f"{what}, reversed by a {by}"
        yield Movement(day, what, fields["fact"], _ADJUSTMENTS[fields["kind"]], amount)


def _of_trustee(entry: Entry) -> Iterator[Movement]:
    """Transition charges and their penalties belong to the indenture trustee from the day they are paid."""
    kind, day, _, fields = entry
    if kind == "penalty_assessed":
        column = "penalties_assessed"
    elif kind == "payment_applied" or fields.get("source") == "credit":
        column = "penalties_collected" if fields["to"] == "penalty" else "charges_collected"
    else:
        return
    if amount := Decimal(fields.get("transition", 0)):
        yield Movement(day, "", "", column, amount)
