"""Support that is posted, released or drawn, and the lock-box."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import credit, holdings
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.claims import Claim, claims
from riderflow.ledger.ledger import Forbidden, Ledger, Objection
from riderflow.ledger.superseded.money import in_order, receive


def forbid(objection: Objection | None) -> None:
    if objection:
        raise Forbidden(*objection)


def post(ledger: Ledger, fact: facts.CreditSupport) -> None:
    if ledger.credit_terms:
        ledger.record(fact, f"{holdings.add(ledger, fact)}; {credit.reassess(ledger)}")


def earn(ledger: Ledger, fact: facts.DepositEarnings) -> None:
    forbid(holdings.against_earnings(security := ledger.account.security))
    holdings.move(security, "cash", None, fact.amount)
    security.earnings += fact.amount
    ledger.record(fact, f"earnings of {dollars(fact.amount)} joined the deposit; {credit.reassess(ledger)}")


def release(ledger: Ledger, fact: facts.SupportReleased) -> None:
    if ledger.credit_terms:
        forbid(holdings.against_release(ledger, fact))
        holdings.move(ledger.account.security, fact.kind, fact.provider, -fact.amount)
        ledger.record(fact, f"{fact.kind} of {dollars(fact.amount)} released; {credit.reassess(ledger)}")


def draw(ledger: Ledger, fact: facts.Recourse) -> None:
    account, debts = ledger.account, _past_grace(ledger.account)
    forbid(_against_draw(account, fact))
    credit.bind(ledger)
    holdings.take(account.security, fact)
    queues = (in_order([debt for debt in debts if debt.receivable == name], account.day) for name in RECEIVABLES)
    receive(ledger, fact.id, "recourse", fact.amount, chain.from_iterable(queues))
    ledger.record(fact, f"{dollars(fact.amount)} drawn; {credit.reassess(ledger)}")


def into_deposit(fact: facts.Fact, held: Decimal) -> Decimal:
    """What a fact moved in or out of a cash deposit of `held`, which these rules' entries do not say."""
    if isinstance(fact, facts.DepositEarnings) or (isinstance(fact, facts.CreditSupport) and fact.kind == "cash"):
        return fact.amount
    if isinstance(fact, facts.SupportReleased) and fact.kind == "cash":
        return -fact.amount
    if isinstance(fact, facts.Recourse) and fact.kind in (None, "cash") and not fact.provider:
        return -min(fact.amount, held)
    return ZERO


def lock_box(ledger: Ledger, fact: facts.LockBoxReceipt) -> None:
    if ledger.account.remedy != "lock_box":
        raise Forbidden("lock_box", "no lock-box is in place")
    queue, what = _lock_box_claims(ledger)
    left = receive(ledger, fact.id, "lock_box", fact.amount, queue)
    ledger.record(fact, f"{dollars(fact.amount - left)} paid {what}; {dollars(left)} is released")


def _past_grace(account: Account) -> list[Debt]:
    return [d for d in account.debts if d.recourse and d.due and d.default_on and d.default_on <= account.day]


def _against_draw(account: Account, fact: facts.Recourse) -> Objection | None:
    if not (debts := _past_grace(account)):
        return "recourse", "recourse comes only after the grace period, and nothing is unpaid beyond it"
    if fact.amount > (held := sum((holding.amount for holding in holdings.drawn_on(account.security, fact)), ZERO)):
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(held)} held"
    if fact.amount > (owed := sum((debt.due for debt in debts), ZERO)):
        return "recourse", f"a draw of {dollars(fact.amount)} is above the {dollars(owed)} past its grace"
    return None


def _lock_box_claims(ledger: Ledger) -> tuple[Iterator[Claim], str]:
    """What a lock-box pays, in order and in words."""
    debts, book = ledger.account.debts, ledger.book
    transition = [debt for debt in debts if debt.receivable == "transition"]
    delivery = [d for d in debts if d.receivable == "delivery" and book.rep_terms("delivery", d.billed_on).lock_box]
    queue = chain.from_iterable(claims(own, part) for own in (transition, delivery) for part in ("charges", "penalty"))
    return queue, "what is owed" if delivery else "transition charges"
