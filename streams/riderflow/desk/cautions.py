"""What a person should look at twice before confirming payments or a lock, though nothing forbids it."""

from collections.abc import Iterator, Sequence
from datetime import date
from itertools import groupby

from riderflow.amounts import ZERO, counted, dollars
from riderflow.dates import DAY
from riderflow.desk.impact import Impact, Paid
from riderflow.engine.tariffs import Tariffs
from riderflow.events.billing import PeriodClosed
from riderflow.events.facts import Payment
from riderflow.reconciliation import findings, reviews
from riderflow.reports import history
from riderflow.store import account_facts, accounts, bank_lines
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction

FAR_OFF_DAYS = 60  # between a payment and the last closed day
NAMED = 5  # of each kind, before the rest are counted


def of(impact: Impact, db: Transaction, tariffs: Tariffs) -> list[str]:
    """`db` is the store as it is before the events."""
    found = [words for lock in impact.locks for words in _of_lock(lock, db, tariffs)]
    if not impact.payments:
        return found
    refs, recorded = {(ref.utility, ref.rep): ref for ref in accounts.refs(db)}, tariffs.recorded(db)
    for (utility, rep), group in groupby(sorted(impact.payments, key=_account), _account):
        payments, ref = list(group), refs.get((utility, rep))
        billed = impact.accounts[utility, rep].days if (utility, rep) in impact.accounts else set()
        if ref is None and not billed:
            found.append(
                f"{rep} is a new REP at {utility}: nothing has been billed to it. {_sum(payments)} opens its account"
            )
        found += _like_those_booked(db, ref, payments) if ref else []
        found += _unknown_invoices(db, ref, payments, billed)
        if closed := recorded[utility].closed_through if utility in recorded else None:
            found += _far_off(payments, closed)
    return found


def _account(payment: Paid) -> tuple[str, str]:
    return payment.utility, payment.rep


def _sum(payments: Sequence[Paid]) -> str:
    return dollars(sum((each.amount for each in payments), ZERO))


def _some(names: Sequence[object]) -> str:
    more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
    return ", ".join(map(str, names[:NAMED])) + more


def _like_those_booked(db: Transaction, ref: AccountRef, payments: Sequence[Paid]) -> Iterator[str]:
    new = {(each.amount, each.received_on) for each in payments}
    dated = account_facts.facts_of_days(db, ref.account, min(day for _, day in new) - DAY, date.max)
    alike = [fact for fact in dated if isinstance(fact, Payment) and (fact.amount, fact.received_on) in new]
    states = history.states(db, ref.account, alike) if alike else {}
    if named := [f"{dollars(p.amount)} on {p.received_on}" for p in alike if states.get(p.id) in (None, "uncleared")]:
        yield f"{ref.rep} already has a payment of {_some(named)}. Check that this is not the same money again"


def _unknown_invoices(
    db: Transaction, ref: AccountRef | None, payments: Sequence[Paid], billed: set[date]
) -> Iterator[str]:
    named = {date.fromisoformat(invoice[-10:]) for each in payments for invoice in each.invoices} - billed
    if unknown := sorted(day for day in named if not (ref and accounts.invoice_total(db, ref.account, day))):
        yield (
            f"{payments[0].rep} names an unknown invoice: nothing was billed to it at {payments[0].utility} on "
            f"{_some(unknown)}. That money goes to what else it owes, oldest first"
        )


def _far_off(payments: Sequence[Paid], closed: date) -> Iterator[str]:
    if far := [each for each in payments if abs((each.received_on - closed).days) > FAR_OFF_DAYS]:
        yield (
            f"{_sum(far)} from {far[0].rep} has a far-off date: {_some(sorted({each.received_on for each in far}))}, "
            f"over {FAR_OFF_DAYS} days from the last closed day, {closed}"
        )


def _of_lock(lock: PeriodClosed, db: Transaction, tariffs: Tariffs) -> Iterator[str]:
    yield (
        f"a lock is final, and cannot be undone. The reports of {lock.utility} through {lock.date} will never change, "
        "and whatever comes later for those days is posted on the day after"
    )
    if not bank_lines.has_any(db):
        return
    cash = reviews.current(db, tariffs)
    for lines, what, noun, mend in (
        (findings.unclaimed(cash), "of cash from these days is unclaimed", "credit", "Claim"),
        (findings.unbooked_returns(cash), "that the bank took back in these days is not booked", "debit", "Book"),
    ):
        if own := [line for line in lines if line.day <= lock.date]:
            total, each = sum((line.amount for line in own), ZERO), [f"{dollars(c.amount)} on {c.day}" for c in own]
            yield (
                f"{dollars(total)} {what}, in {counted(len(own), noun)}: {_some(each)}. "
                f"{mend} it first, or the locked figures will not have it"
            )
