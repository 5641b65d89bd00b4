"""Support that is posted or released (2.C.3, 2.C.5; 4.5.2). It moved, so it is booked even where forbidden."""

from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.ledger import credit
from riderflow.ledger.holdings import add, against_earnings, against_release, move
from riderflow.ledger.ledger import Ledger, Objection


def record(ledger: Ledger, fact: facts.Dated, words: str, into_cash: Decimal, objection: Objection | None) -> None:
    if objection:
        ledger.flag(fact, *objection)
    ledger.record(fact, f"{words}; {credit.reassess(ledger)}" if ledger.book.credit else words, deposit=into_cash)


def _in_cash(fact: facts.Support) -> Decimal:
    return fact.amount if fact.kind == "cash" else ZERO


def post(ledger: Ledger, fact: facts.CreditSupport) -> None:
    record(ledger, fact, add(ledger, fact), _in_cash(fact), None)


def earn(ledger: Ledger, fact: facts.DepositEarnings) -> None:
    objection = against_earnings(security := ledger.account.security)
    move(security, "cash", None, fact.amount)
    security.earnings += fact.amount
    record(ledger, fact, f"earnings of {dollars(fact.amount)} joined the deposit", fact.amount, objection)


def release(ledger: Ledger, fact: facts.SupportReleased) -> None:
    objection = against_release(ledger, fact)
    move(ledger.account.security, fact.kind, fact.provider, -fact.amount)
    words = f"{fact.kind} of {dollars(fact.amount)} released"
    record(ledger, fact, words, -_in_cash(fact), objection)
