"""The cash and other support that is held for an account, and what may leave it."""

from decimal import Decimal

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.facts import SupportKind
from riderflow.ledger import credit
from riderflow.ledger.account import Holding, Security
from riderflow.ledger.ledger import Ledger, Objection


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


def add(ledger: Ledger, fact: facts.CreditSupport) -> str:
    security = ledger.account.security
    holding, terms = move(security, fact.kind, fact.provider, fact.amount), ledger.book.credit
    words = f"{fact.kind} of {dollars(fact.amount)} added"
    if terms and not credit.counts(holding, security, terms):
        words += f", which counts once {fact.provider} has the ratings"
    return words


def against_earnings(security: Security) -> Objection | None:
    return None if holding_of(security, "cash", None) else ("deposit", "earnings join a cash deposit, and none is held")


def against_release(ledger: Ledger, fact: facts.SupportReleased) -> Objection | None:
    account, security, terms = ledger.account, ledger.account.security, ledger.book.credit
    holding = holding_of(security, fact.kind, fact.provider)
    if holding is None or fact.amount > holding.amount:
        return "deposit", f"only {dollars(holding.amount if holding else ZERO)} of that {fact.kind} is held"
    if terms and credit.counts(holding, security, terms):
        needed = credit.needed(account, terms)
        if credit.support(security, terms) - fact.amount < needed:
            return "support", f"it would leave less than the {dollars(needed)} required"
    return None


def drawn_on(security: Security, fact: facts.Recourse) -> list[Holding]:
    named = (h for h in security.holdings if fact.kind in (None, h.kind) and fact.provider in (None, h.provider))
    return sorted((holding for holding in named if holding.amount > 0), key=lambda holding: holding.kind != "cash")


def take(security: Security, fact: facts.Recourse) -> Decimal:
    """Cash first, unless other support is named. Returns how much cash it took."""
    before, left, holdings = credit.cash(security), fact.amount, drawn_on(security, fact)
    for holding in holdings:
        move(security, holding.kind, holding.provider, -(taken := min(left, holding.amount)))
        left -= taken
    if left:
        kind = fact.kind or (
            holdings[-1].kind if fact.provider and holdings else "guarantee" if fact.provider else "cash"
        )
        move(security, kind, fact.provider, -left)
    return before - credit.cash(security)
