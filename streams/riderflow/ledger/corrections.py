"""A correction's credit belongs to the invoice that it corrects, with interest if it stood too long (4.4.3)."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from riderflow.amounts import ZERO, dollars, rounded
from riderflow.dates import add_months
from riderflow.events.facts import invoice_id
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger.account import Reduction
from riderflow.ledger.posting import Ledger, take_last_paid
from riderflow.tariff.terms import Terms


class Step(NamedTuple):
    """What one billing of a premise's period added to one account: an original, or a cancel with its rebill."""

    account: int
    day: date
    cents: tuple[int, int]  # in the order of RECEIVABLES


def reductions_in(steps: Sequence[Step]) -> Iterator[tuple[int, date, int, int]]:
    """Each as the number of its step, the invoice's day, which receivable, and the cents taken off.

    A reduction comes off the latest invoice that raised the charge.
    """
    raised: dict[tuple[int, int], list[tuple[date, int]]] = {}
    for number, (account, step_day, parts) in enumerate(steps):
        for at, cents in enumerate(parts):
            if cents > 0:
                raised.setdefault((account, at), []).append((step_day, cents))
            while cents < 0 and (standing := raised.get((account, at))):
                day, billed = standing.pop()
                taken = min(billed, -cents)
                cents += taken
                if billed > taken:
                    standing.append((day, billed - taken))
                if day < step_day:
                    yield number, day, at, taken


def apply(ledger: Ledger, reduction: Reduction, terms: Terms) -> None:
    """Lowers what is unpaid. What had been paid becomes credit. `terms` are the invoice's, for delivery charges."""
    account = ledger.account
    invoice = invoice_id(account.utility, account.rep, reduction.invoice_day)
    lowered, overpaid = dict.fromkeys(RECEIVABLES, ZERO), {name: getattr(reduction, name) for name in RECEIVABLES}
    for debt in account.debts:
        if debt.invoice == invoice:
            debt.excused = max(debt.excused - getattr(reduction, debt.receivable), ZERO)
            part = min(debt.unpaid, overpaid[debt.receivable])
            debt.unpaid -= part
            debt.withheld = min(debt.withheld, debt.unpaid)
            lowered[debt.receivable] += part
            overpaid[debt.receivable] -= part
    account.credit += sum(overpaid.values())
    if amount := sum(lowered.values()):
        key = f"charges:{invoice}:correction"
        ledger.tell("credit_applied", key, amount=amount, invoice=invoice, to="charges", **lowered, source="correction")
    paid = take_last_paid(account, "charges", invoice, overpaid["delivery"])
    months = terms.overcharge_interest_months
    if paid and months and reduction.day > add_months(reduction.invoice_day, months):
        _pay_interest(ledger, invoice, paid)


def _pay_interest(ledger: Ledger, invoice: str, paid: Sequence[tuple[date, Decimal]]) -> None:
    account, rates, name = ledger.account, ledger.book.interest_rates, f"overcharge:{invoice}"
    first, overpaid = min(day for day, _ in paid), sum((amount for _, amount in paid), ZERO)
    if not any(day <= first for day in rates):
        owed = (
            f"interest is owed to the REP on {dollars(overpaid)} overpaid on {invoice}, from {first} to {account.day}"
        )
        note_interest_not_computed(ledger, name, f"{owed}, and is not computed: the book has no interest_rates (4.4.3)")
        return
    interest = rounded(
        sum((Fraction(amount) * (_growth(rates, day, account.day) - 1) for day, amount in paid), Fraction())
    )
    if interest:
        account.credit += interest
        account.adjusted -= interest
        kind = "overcharge_interest"
        ledger.tell("account_adjusted", f"{kind}:{invoice}", amount=-interest, kind=kind, fact=name, invoice=invoice)


def note_interest_not_computed(ledger: Ledger, name: str, words: str) -> None:
    ledger.account.interest_not_computed.append(words)
    ledger.tell("fact_recorded", f"interest:{name}", fact=name, reason=words)


def _growth(rates: Mapping[date, Decimal], since: date, until: date) -> Fraction:
    """Compounded monthly, each month at a twelfth of the rate in force as it began; a part month by its days."""
    growth, months = Fraction(1), 0
    while (start := add_months(since, months)) < until:
        end, months = add_months(since, months + 1), months + 1
        rate = rates[max(day for day in rates if day <= start)]
        growth *= 1 + Fraction(rate) / 12 * Fraction((min(end, until) - start).days, (end - start).days)
    return growth
