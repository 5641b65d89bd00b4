"""Creditworthiness: ratings, deposits and other support (2.C.3 to 2.C.5; 4.5)."""

from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Literal

from riderflow.amounts import ZERO, dollars, rounded
from riderflow.dates import DAY, add_months, month_number
from riderflow.events import facts
from riderflow.events.facts import SCALES, Agency
from riderflow.ledger.account import Account, Default, Holding, Invoice, Security
from riderflow.ledger.business_days import cure_date
from riderflow.ledger.governing import governing_receivable
from riderflow.ledger.ledger import Forbidden, Ledger
from riderflow.tariff.terms import CreditTerms, Terms

Standing = Literal["unknown", "met", "short"]


def _passes(rating: str | None, agency: Agency, terms: CreditTerms) -> bool:
    scale = SCALES[agency]
    return agency not in terms.floors or rating in scale[: scale.index(terms.floors[agency]) + 1]


def is_rated(security: Security, terms: CreditTerms, provider: str | None = None) -> bool:
    ratings = security.ratings.get(provider or "", {})
    return all(_passes(ratings.get(agency), agency, terms) for agency in terms.floors)


def counts(holding: Holding, security: Security, terms: CreditTerms) -> bool:
    """A provider must have and maintain the ratings, so support from an unrated one does not count."""
    if holding.kind == "cash" or is_rated(security, terms, holding.provider):
        return True
    # For delivery charges alone, one agency's rating is enough (4.5.2.3).
    ratings = security.ratings.get(holding.provider or "", {})
    for_delivery = security.default_deposit or (security.retired and terms.one_rating_for_delivery)
    alone = bool(for_delivery) and not _binding(security, terms)
    return alone and any(_passes(ratings.get(agency), agency, terms) for agency in terms.floors)


def _binding(security: Security, terms: CreditTerms) -> Decimal:
    """The deposit for transition charges, once one has become necessary."""
    return ZERO if security.retired or is_rated(security, terms) else security.required or ZERO


def support(security: Security, terms: CreditTerms) -> Decimal:
    return sum((holding.amount for holding in security.holdings if counts(holding, security, terms)), ZERO)


def cash(security: Security) -> Decimal:
    return sum((holding.amount for holding in security.holdings if holding.kind == "cash"), ZERO)


def proposed_deposit(account: Account, terms: CreditTerms) -> Decimal:
    """Two months at the highest month's transition charges of the last twelve."""
    first = month_number(account.day) - terms.history_months
    months = [amount for month, amount in account.security.monthly_transition.items() if month > first]
    return max([ZERO, *months]) * terms.deposit_months


def needed(account: Account, terms: CreditTerms) -> Decimal:
    security = account.security
    if security.default_deposit:
        return security.default_deposit + _binding(security, terms)
    if security.retired or is_rated(security, terms):
        return ZERO
    return proposed_deposit(account, terms) if security.required is None else security.required


def shortfall(account: Account, terms: CreditTerms) -> Decimal:
    return max(needed(account, terms) - support(account.security, terms), ZERO)


def excess(account: Account, terms: CreditTerms) -> Decimal:
    """Cash that the REP is owed back. A proposal that nobody agreed to frees none."""
    security = account.security
    if not (security.agreed or security.retired or is_rated(security, terms)):
        return ZERO
    return max(min(support(security, terms) - needed(account, terms), cash(security)), ZERO)


def standing(account: Account, terms: CreditTerms | None) -> Standing:
    security = account.security
    if terms is None:
        return "unknown"
    if security.default_deposit:
        return "short" if shortfall(account, terms) else "met"
    if security.retired or is_rated(security, terms):
        return "met"
    # With no billing history the proposal is zero, but no support at all is not a deposit.
    if not shortfall(account, terms) and (security.agreed or support(security, terms)):
        return "met"
    return "unknown" if security.required is None else "short"


def note_billing(ledger: Ledger, invoice: Invoice, delivery_terms: Terms) -> None:
    if (terms := ledger.book.credit) is None:
        return
    if ledger.version.empty_invoices_ignored and not (invoice.transition or invoice.delivery):
        return
    security, month = ledger.account.security, month_number(ledger.account.day)
    _add_to(security.monthly_transition, month, invoice.transition, terms.history_months)
    if delivery_terms.default_deposit_months:
        _add_to(security.monthly_delivery, month, invoice.delivery, terms.history_months)


def _add_to(months: dict[int, Decimal], month: int, amount: Decimal, kept: int) -> None:
    if month not in months:
        for old in [old for old in months if old <= month - kept]:
            del months[old]
    months[month] = months.get(month, ZERO) + amount


def estimated_deposit(security: Security, months: int) -> Decimal:
    """Of delivery charges. A year's billing is estimated from the average month billed."""
    average = Fraction(sum(security.monthly_delivery.values())) / len(security.monthly_delivery)
    return max(rounded(average * months), ZERO)


def require_deposit(ledger: Ledger, terms: Terms) -> None:
    """After a default on delivery charges (4.5.2)."""
    security = ledger.account.security
    if not (terms.default_deposit_months and security.monthly_delivery):
        return
    security.default_deposit_until = add_months(ledger.account.day, terms.default_deposit_held_months) - DAY
    if not security.default_deposit:
        security.default_deposit = estimated_deposit(security, terms.default_deposit_months)
        security.release_by = security.return_by = None


def note_default(ledger: Ledger, invoice: str, part: str, amount: Decimal, terms: Terms) -> None:
    require_deposit(ledger, terms)
    security = ledger.account.security
    if terms.default_deposit_months and security.default_deposit_until:
        earlier = security.defaults.get(key := f"{part}:{invoice}")
        security.defaults[key] = Default(amount + (earlier.amount if earlier else ZERO), security.default_deposit_until)


def excuse_default(ledger: Ledger, invoice: str, part: str, amount: Decimal) -> None:
    """A default whose whole debt the utility gives up calls for no deposit. Any other default still does."""
    security = ledger.account.security
    if (default := security.defaults.get(key := f"{part}:{invoice}")) is None:
        return
    default.amount -= amount
    if default.amount <= 0:
        del security.defaults[key]
        security.default_deposit_until = max((each.deposit_until for each in security.defaults.values()), default=None)
        if not security.default_deposit_until or security.default_deposit_until < ledger.account.day:
            end_default_deposit(ledger)


def end_default_deposit(ledger: Ledger) -> None:
    security = ledger.account.security
    security.default_deposit, security.default_deposit_until, security.defaults = ZERO, None, {}
    reassess(ledger)


def open_day(ledger: Ledger) -> None:
    account, security, terms = ledger.account, ledger.account.security, ledger.book.credit
    if (
        terms
        and terms.transition_security_ends
        and account.day >= terms.transition_security_ends
        and not security.retired
    ):
        security.retired = True
        reassess(ledger)
    if security.default_deposit_until and account.day > security.default_deposit_until:
        end_default_deposit(ledger)


def bind(ledger: Ledger) -> None:
    """Until a size is agreed, the proposal of the day on which a deposit became necessary is the size."""
    account = ledger.account
    if governing_receivable(account, ledger.book) == "delivery" and ledger.terms.default_deposit_months:
        return  # these terms ask for no deposit but the one after a default (4.5.2.1)
    if not account.security.agreed and standing(account, ledger.credit_terms) != "short":
        account.security.required = proposed_deposit(account, ledger.credit_terms)


def _cure_date(ledger: Ledger) -> date:
    if (days := ledger.terms.cure_business_days) is None:
        return cure_date(ledger.account.day, ledger.credit_terms)
    return ledger.book.calendar.business_days_after(ledger.account.day, days)


def reassess(ledger: Ledger, starts_clock: bool = False) -> str:
    """Brings the deadlines in line with the standing, and says what it is."""
    account, security, terms = ledger.account, ledger.account.security, ledger.credit_terms
    free = security.retired or is_rated(security, terms)
    if free and not security.agreed:
        security.required = None
    now = standing(account, terms)
    if now != "short":
        security.cure_by = None
    elif starts_clock and not security.cure_by:
        security.cure_by = _cure_date(ledger)
    if not excess(account, terms):
        security.return_by = None
    if not (free and cash(security) > 0) or security.default_deposit:
        security.release_by = None
    elif not security.release_by:
        security.release_by = account.day + timedelta(terms.release_days)
    if now == "short":
        by = f", due by {security.cure_by}" if security.cure_by else ""
        return f"support is short by {dollars(shortfall(account, terms))}{by}"
    return "the credit requirements are met" if now == "met" else "the credit standing is unknown"


def rate(ledger: Ledger, fact: facts.CreditRating) -> None:
    security, terms = ledger.account.security, ledger.credit_terms
    matters = not fact.provider or any(holding.provider == fact.provider for holding in security.holdings)
    downgrade = matters and not _passes(fact.rating, fact.agency, terms)
    if downgrade:
        bind(ledger)
    security.ratings.setdefault(fact.provider or "", {})[fact.agency] = fact.rating
    outcome = reassess(ledger, starts_clock=downgrade)
    ledger.record(fact, f"{fact.agency} rates {fact.provider or fact.rep} {fact.rating}; {outcome}")


def agree(ledger: Ledger, required: Decimal) -> str:
    account, security, terms = ledger.account, ledger.account.security, ledger.credit_terms
    if security.default_deposit:  # the agreed size is that of the whole deposit
        security.default_deposit = max(required - _binding(security, terms), ZERO)
    else:
        security.required, security.agreed = required, True
    outcome = reassess(ledger, starts_clock=True)
    if over := excess(account, terms):
        security.return_by = security.return_by or _cure_date(ledger)
        outcome += f"; {dollars(over)} is to be returned by {security.return_by}"
    return f"the deposit is set at {dollars(required)}; {outcome}"


def review(ledger: Ledger, fact: facts.DepositReview) -> None:
    security, terms = ledger.account.security, ledger.credit_terms
    last = security.reviewed_on if ledger.terms.reviews_are_limited else None
    if last and fact.date < (earliest := add_months(last, terms.review_months)):
        raise Forbidden("deposit", f"the deposit was reviewed on {security.reviewed_on}, so not before {earliest}")
    security.reviewed_on = fact.date
    ledger.record(fact, agree(ledger, fact.required))


def retire_bonds(ledger: Ledger, fact: facts.BondsRetired) -> None:
    days = ledger.credit_terms.release_days
    ledger.account.security.retired = True
    ledger.record(fact, f"the bonds' term ended, so any cash goes back within {days} days; {reassess(ledger)}")
