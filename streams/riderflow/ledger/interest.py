"""Interest on an overcharge (4.4.3) and on a dispute (2.D.7; 4.4.8)."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction

from riderflow.amounts import ZERO, dollars, rounded
from riderflow.dates import add_months
from riderflow.events.facts import invoice_id
from riderflow.ledger.account import Reduction
from riderflow.ledger.ledger import Ledger
from riderflow.tariff.terms import Terms


def pay_overcharge_interest(
    ledger: Ledger, reduction: Reduction, paid: Sequence[tuple[date, Decimal]], terms: Terms
) -> bool:
    """Whether any is owed."""
    account, months = ledger.account, terms.overcharge_interest_months
    if owed := bool(paid and months and reduction.day > add_months(reduction.invoice_day, months)):
        _pay_interest(ledger, invoice_id(account.utility, account.rep, reduction.invoice_day), paid)
    return owed


def _pay_interest(ledger: Ledger, invoice: str, paid: Sequence[tuple[date, Decimal]]) -> None:
    account, rates, name = ledger.account, ledger.book.interest_rates, f"overcharge:{invoice}"
    first, overpaid = min(day for day, _ in paid), sum((amount for _, amount in paid), ZERO)
    if not any(day <= first for day in rates):
        owed = (
            f"interest is owed to the REP on {dollars(overpaid)} overpaid on {invoice}, from {first} to {account.day}"
        )
        why = f"the book has no interest_rates{ledger.citation('rebilling')}"
        note_interest_not_computed(ledger, name, f"{owed}, and is not computed: {why}")
        return
    interest = rounded(
        sum((Fraction(amount) * (_growth(rates, day, account.day) - 1) for day, amount in paid), Fraction())
    )
    if interest:
        account.credit += interest
        account.adjusted -= interest
        kind = "overcharge_interest"
        ledger.emit("account_adjusted", f"{kind}:{invoice}", amount=-interest, kind=kind, fact=name, invoice=invoice)


def note_interest_not_computed(ledger: Ledger, name: str, words: str, part: str = "") -> None:
    """`part` tells apart two such notes for the fact of that name."""
    ledger.account.interest_not_computed.append(words)
    ledger.emit("fact_recorded", f"interest:{name}:{part}" if part else f"interest:{name}", fact=name, reason=words)


def _growth(rates: Mapping[date, Decimal], since: date, until: date) -> Fraction:
    """Compounded monthly, each month at a twelfth of the rate in force as it began; a part month by its days."""
    growth, months = Fraction(1), 0
    while (start := add_months(since, months)) < until:
        end, months = add_months(since, months + 1), months + 1
        rate = rates[max(day for day in rates if day <= start)]
        growth *= 1 + Fraction(rate) / 12 * Fraction((min(end, until) - start).days, (end - start).days)
    return growth


def simple_interest(
    ledger: Ledger, rate: Decimal, sums: Sequence[tuple[date, Decimal]], earlier: Decimal = ZERO
) -> Decimal:
    """Simple, on each sum from its day, and on `earlier` dollar-days."""
    dollar_days = sum(Fraction(amount) * max((ledger.account.day - day).days, 0) for day, amount in sums)
    return rounded((dollar_days + Fraction(earlier)) * Fraction(rate) / ledger.credit_terms.interest_year_days)
