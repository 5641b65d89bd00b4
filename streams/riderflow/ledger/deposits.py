"""Support that is posted, released or drawn (2.C.3, 2.C.5, 2.D.3). It moved, so it is booked even where forbidden."""

from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.facts import SupportKind
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import cash, credit
from riderflow.ledger.account import Account, Debt, Holding, Security
from riderflow.ledger.claims import in_order
from riderflow.ledger.ledger import Ledger

Objection = tuple[str, str]  # a paragraph, and why it forbids the fact


def holding_of(security: Security, kind: SupportKind, provider: str | None) -> Holding | None:
    return next((h for h in security.holdings if h.kind == kind and (kind == "cash" or h.provider == provider)), None)


def move(security: Security, kind: SupportKind, provider: str | None, amount: Decimal) -> Holding:
    """A holding goes below zero where more has left it than is known to have been posted."""
    if (holding := holding_of(security, kind, provider)) is None:
        security.holdings.append(holding := Holding(kind, None if kind == "cash" else provider, ZERO))
    holding.amount += amount
    if not holding.amount:
        security.holdings.remove(holding)
    return holding


def _record(ledger: Ledger, fact: facts.Dated, words: str, into_cash: Decimal, objection: Objection | None) -> None:
    if objection:
        ledger.flag(fact, *objection)
    ledger.record(fact, f"{words}; {credit.reassess(ledger)}" if ledger.book.credit else words, deposit=into_cash)


def add(ledger: Ledger, fact: facts.CreditSupport) -> str:
    security = ledger.account.security
    holding, terms = move(security, fact.kind, fact.provider, fact.amount), ledger.book.credit
    unrated = terms and not credit.counts(holding, security, terms)
    return (
        f"{fact.kind} of {dollars(fact.amount)} added"
        + f", which counts once {fact.provider} has the ratings" * bool(unrated)
    )


def post(ledger: Ledger, fact: facts.CreditSupport) -> None:
    _record(ledger, fact, add(ledger, fact), fact.amount * (fact.kind == "cash"), None)


def against_earnings(security: Security) -> Objection | None:
    return None if holding_of(security, "cash", None) else ("2.C.5", "earnings join a cash deposit, and none is held")


def earn(ledger: Ledger, fact: facts.DepositEarnings) -> None:
    objection = against_earnings(security := ledger.account.security)
    move(security, "cash", None, fact.amount)
    security.earnings += fact.amount
    _record(ledger, fact, f"earnings of {dollars(fact.amount)} joined the deposit", fact.amount, objection)


def against_release(ledger: Ledger, fact: facts.SupportReleased) -> Objection | None:
    account, security, terms = ledger.account, ledger.account.security, ledger.book.credit
    holding = holding_of(security, fact.kind, fact.provider)
    if holding is None or fact.amount > holding.amount:
        return "2.C.5", f"only {dollars(holding.amount if holding else ZERO)} of that {fact.kind} is held"
    if terms and credit.counts(holding, security, terms):
        needed = credit.needed(account, terms)
        if credit.support(security, terms) - fact.amount < needed:
            return "2.C.3", f"it would leave less than the {dollars(needed)} required"
    return None


def release(ledger: Ledger, fact: facts.SupportReleased) -> None:
    objection = against_release(ledger, fact)
    move(ledger.account.security, fact.kind, fact.provider, -fact.amount)
    words = f"{fact.kind} of {dollars(fact.amount)} released"
    _record(ledger, fact, words, -fact.amount * (fact.kind == "cash"), objection)


def past_grace(account: Account) -> list[Debt]:
    return [d for d in account.debts if d.recourse and d.due and d.default_on and d.default_on <= account.day]


def _drawn_on(security: Security, fact: facts.Recourse) -> list[Holding]:
    named = (h for h in security.holdings if fact.kind in (None, h.kind) and fact.provider in (None, h.provider))
    return sorted((holding for holding in named if holding.amount > 0), key=lambda holding: holding.kind != "cash")


def against_draw(account: Account, fact: facts.Recourse) -> Objection | None:
    if not (debts := past_grace(account)):
        return "2.D.3", "recourse comes only after the grace period, and nothing is unpaid beyond it"
    if fact.amount > (held := sum((holding.amount for holding in _drawn_on(account.security, fact)), ZERO)):
        return "2.D.3", f"a draw of {dollars(fact.amount)} is above the {dollars(held)} held"
    if fact.amount > (owed := sum((debt.due for debt in debts), ZERO)):
        return "2.D.3", f"a draw of {dollars(fact.amount)} is above the {dollars(owed)} past its grace"
    return None


def take(security: Security, fact: facts.Recourse) -> Decimal:
    """Cash first, unless other support is named. Returns how much cash it took."""
    before, left, holdings = credit.cash(security), fact.amount, _drawn_on(security, fact)
    for holding in holdings:
        move(security, holding.kind, holding.provider, -(taken := min(left, holding.amount)))
        left -= taken
    if left:
        kind = fact.kind or (
            holdings[-1].kind if fact.provider and holdings else "guarantee" if fact.provider else "cash"
        )
        move(security, kind, fact.provider, -left)
    return before - credit.cash(security)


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
