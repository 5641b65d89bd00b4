"""Support that is posted, released or drawn (2.C.3, 2.C.5, 2.D.3). It moved, so it is booked even where forbidden."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import cash, credit
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.claims import Claim, claims, in_order
from riderflow.ledger.holdings import add, against_earnings, against_release, drawn_on, move, take
from riderflow.ledger.ledger import Ledger, Objection


def _record(ledger: Ledger, fact: facts.Dated, words: str, into_cash: Decimal, objection: Objection | None) -> None:
    if objection:
        ledger.flag(fact, *objection)
    ledger.record(fact, f"{words}; {credit.reassess(ledger)}" if ledger.book.credit else words, deposit=into_cash)


def post(ledger: Ledger, fact: facts.CreditSupport) -> None:
    _record(ledger, fact, add(ledger, fact), fact.amount * (fact.kind == "cash"), None)


def earn(ledger: Ledger, fact: facts.DepositEarnings) -> None:
    objection = against_earnings(security := ledger.account.security)
    move(security, "cash", None, fact.amount)
    security.earnings += fact.amount
    _record(ledger, fact, f"earnings of {dollars(fact.amount)} joined the deposit", fact.amount, objection)


def release(ledger: Ledger, fact: facts.SupportReleased) -> None:
    objection = against_release(ledger, fact)
    move(ledger.account.security, fact.kind, fact.provider, -fact.amount)
    words = f"{fact.kind} of {dollars(fact.amount)} released"
    _record(ledger, fact, words, -fact.amount * (fact.kind == "cash"), objection)


def past_grace(account: Account) -> list[Debt]:
    return [d for d in account.debts if d.recourse and d.due and d.default_on and d.default_on <= account.day]


def against_draw(account: Account, fact: facts.Recourse) -> Objection | None:
    if not (debts := past_grace(account)):
        return "recourse", "recourse comes only after the grace period, and nothing is unpaid beyond it"
    if fact.amount > (held := sum((holding.amount for holding in drawn_on(account.security, fact)), ZERO)):
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(held)} held"
    if fact.amount > (owed := sum((debt.due for debt in debts), ZERO)):
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(owed)} past its grace"
    return None


def draw(ledger: Ledger, fact: facts.Recourse) -> None:
    account = ledger.account
    debts, objection = past_grace(account), against_draw(account, fact)
    if debts and ledger.book.credit:
        credit.bind(ledger)
    from_cash = take(account.security, fact)
    # The security is held for the bonds, so transition charges come first.
    queues = (in_order([debt for debt in debts if debt.receivable == name], account.day) for name in RECEIVABLES)
    cash.receive(ledger, fact.id, "recourse", fact.amount, chain.from_iterable(queues))
    _record(ledger, fact, f"{dollars(fact.amount)} drawn", -from_cash, objection)


def lock_box_claims(ledger: Ledger) -> tuple[Iterator[Claim], str]:
    """What a lock-box pays, in order and in words."""
    debts, book = ledger.account.debts, ledger.book
    transition = [debt for debt in debts if debt.receivable == "transition"]
    delivery = [d for d in debts if d.receivable == "delivery" and book.rep_terms("delivery", d.billed_on).lock_box]
    queue = chain.from_iterable(claims(own, part) for own in (transition, delivery) for part in ("charges", "penalty"))
    return queue, "what is owed" if delivery else "transition charges"


def lock_box(ledger: Ledger, fact: facts.LockBoxReceipt) -> None:
    if ledger.account.remedy != "lock_box":
        ledger.flag(fact, "lock_box", "no lock-box is in place")
    queue, what = lock_box_claims(ledger)
    left = cash.receive(ledger, fact.id, "lock_box", fact.amount, queue)
    rest = f"; {dollars(left)} is the REP's credit, which a refund releases" * bool(left)
    ledger.record(fact, f"{dollars(fact.amount - left)} paid {what}{rest}")
