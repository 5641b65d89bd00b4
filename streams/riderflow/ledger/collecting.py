"""Money that the utility collects itself: a draw on the support, or a lock-box's receipts (2.D.3; 4.6.2.1).

It moved, so it is booked even where forbidden. The support is held for the bonds, so transition charges come first.
"""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES, Receivable
from riderflow.ledger import cash, credit, deposits, holdings, relief
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.claims import Claim, Paid, Spent, claims, in_order, settle
from riderflow.ledger.governing import governing_receivable
from riderflow.ledger.ledger import Ledger, Objection
from riderflow.tariff.book import Book


def _is_past_grace(debt: Debt, day: date) -> bool:
    return debt.default_on is not None and debt.default_on <= day


def _secured(account: Account, book: Book, in_default: bool) -> list[Debt]:
    def goes_with_a_default(debt: Debt) -> bool:
        return debt.due_on < account.day and book.rep_terms(debt.receivable, debt.billed_on).recourse_for_all_delinquent

    debts = (debt for debt in account.debts if debt.recourse)
    return [debt for debt in debts if _is_past_grace(debt, account.day) or (in_default and goes_with_a_default(debt))]


def open_to_recourse(account: Account, book: Book) -> list[Debt]:
    """Those past their grace and, where the terms say so, all else that a REP in default has let fall due."""
    return [debt for debt in _secured(account, book, account.status == "default") if debt.due]


def _secured_without_hindsight(account: Account, book: Book) -> list[Debt]:
    """Also those that a later correction excuses or covers, with the default that they had led to."""
    in_default = account.status == "default" or any(
        (debt.excused or debt.covered) and debt.owed > debt.withheld and _is_past_grace(debt, account.day)
        for debt in account.debts
    )
    return _secured(account, book, in_default)


def note_what_may_be_drawn(ledger: Ledger) -> None:
    """As the desk saw it that morning: before the day's money, and with what later corrections take off.

    A write-off is the utility's own bookkeeping, so what was written off may be drawn too.
    """
    account = ledger.account
    unpaid = sum((debt.owed - debt.withheld for debt in _secured_without_hindsight(account, ledger.book)), ZERO)
    written_off = (sum(own.written_off.values()) for own in account.relief.values() if own.recourse_on <= account.day)
    ledger.may_draw = unpaid + sum(written_off) + sum(account.spared_penalties.values())


def _against_draw(ledger: Ledger, fact: facts.Recourse, most: Decimal) -> Objection | None:
    if most <= 0 and ledger.terms.recourse_for_all_delinquent and not ledger.account.overdue:
        return "recourse", "recourse is for what is delinquent, and nothing is"
    if most <= 0:
        return "recourse", "recourse comes only after the grace period, and nothing is unpaid beyond it"
    if fact.amount > (held := sum((each.amount for each in holdings.drawn_on(ledger.account.security, fact)), ZERO)):
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(held)} held"
    if fact.amount > most:
        what = "delinquent" if ledger.terms.recourse_for_all_delinquent else "past its grace"
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(most)} {what}"
    return None


def _of(debts: Sequence[Debt], receivable: Receivable) -> list[Debt]:
    return [debt for debt in debts if debt.receivable == receivable]


def _collect(ledger: Ledger, name: str, receivable: Receivable, queue: Iterator[Claim], so_far: Spent) -> Spent:
    """Pays the queue, and then what was written off of that receivable."""
    spent, left = settle(so_far[1], queue, so_far[0])
    return relief.recover_oldest(ledger, name, left, spent, receivable) if ledger.version.recoveries else (spent, left)


def draw(ledger: Ledger, fact: facts.Recourse) -> None:
    account = ledger.account
    debts = open_to_recourse(account, ledger.book)
    if ledger.may_draw is None:
        objection = _against_draw(ledger, fact, sum((debt.due for debt in debts), ZERO))
    else:
        objection = _against_draw(ledger, fact, ledger.may_draw)
        ledger.may_draw -= fact.amount
    if debts and ledger.book.credit:
        credit.bind(ledger)
    if ledger.version.draws_judged_as_made:
        debts = _secured_without_hindsight(account, ledger.book)
    from_cash = holdings.take(account.security, fact)
    spent = list[Paid](), fact.amount
    for receivable in RECEIVABLES:
        spent = _collect(ledger, fact.id, receivable, in_order(_of(debts, receivable), account.day), spent)
    cash.book(ledger, fact.id, fact.amount, *spent, method="recourse")
    deposits.record(ledger, fact, f"{dollars(fact.amount)} drawn", -from_cash, objection)


def _charges_first(debts: Sequence[Debt]) -> Iterator[Claim]:
    return chain(claims(debts, "charges"), claims(debts, "penalty"))


def lock_box(ledger: Ledger, fact: facts.LockBoxReceipt) -> None:
    """A write-off ends the default and its lock-box, but what still comes in to recover it is no breach."""
    account, book, written_off = ledger.account, ledger.book, ledger.account.written_off
    debts = [
        d for d in account.debts if d.receivable == "transition" or book.rep_terms("delivery", d.billed_on).lock_box
    ]
    spent, left = list[Paid](), fact.amount
    for receivable in RECEIVABLES:
        own = _of(debts, receivable)
        if ledger.version.recoveries:
            due = _charges_first([debt for debt in own if debt.due_on <= account.day])
            spent, left = _collect(ledger, fact.id, receivable, due, (spent, left))
        spent, left = settle(left, _charges_first(own), spent)
    if account.remedy != "lock_box" and account.written_off == written_off:
        ledger.flag(fact, "lock_box", "no lock-box is in place")
    cash.book(ledger, fact.id, fact.amount, spent, left, method="lock_box")
    paid_delivery = any(paid.amounts["delivery"] for paid in spent)
    pays_delivery = paid_delivery or _of(debts, "delivery") or governing_receivable(account, book) == "delivery"
    words = f"{dollars(fact.amount - left)} paid {'what is owed' if pays_delivery else 'transition charges'}"
    if left:
        words += f"; {dollars(left)} is the REP's credit, which a refund releases"
    ledger.record(fact, words)
