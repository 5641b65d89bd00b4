"""A correction's credit belongs to the invoice that it corrects, with interest if it stood too long (4.4.3)."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction

from msgspec import Struct

from riderflow.amounts import ZERO, dollars, rounded
from riderflow.dates import add_months
from riderflow.events.facts import invoice_id
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import relief
from riderflow.ledger.account import Account, Dispute, Reduction, Relief
from riderflow.ledger.ledger import Ledger
from riderflow.tariff.terms import Terms


class Step(Struct, frozen=True, gc=False):
    """What one billing of a premise's period added to one account: an original, or a cancel with its rebill."""

    account: int
    day: date
    cents: tuple[int, int]  # in the order of RECEIVABLES


def reductions_in(steps: Sequence[Step]) -> Iterator[tuple[int, date, int, int]]:
    """Each as the number of its step, the invoice's day, which receivable, and the cents taken off.

    A reduction comes off the latest invoice that raised the charge.
    """
    raised: dict[tuple[int, int], list[tuple[date, int]]] = {}
    for number, step in enumerate(steps):
        account, step_day = step.account, step.day
        for at, cents in enumerate(step.cents):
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


def lower_unpaid(ledger: Ledger, invoice: str, amounts: dict[str, Decimal]) -> None:
    """Takes as much of each receivable's amount as is unpaid, off both the invoice and `amounts`."""
    lowered: dict[str, Decimal] = dict.fromkeys(RECEIVABLES, ZERO)
    for debt in (debt for debt in ledger.account.debts if debt.invoice == invoice):
        part = min(debt.unpaid, amounts[debt.receivable])
        debt.unpaid -= part
        debt.withheld = min(debt.withheld, debt.unpaid)
        lowered[debt.receivable] += part
        amounts[debt.receivable] -= part
    if amount := sum(lowered.values()):
        key = f"charges:{invoice}:correction"
        ledger.tell("credit_applied", key, amount=amount, invoice=invoice, to="charges", **lowered, source="correction")


def _less(amounts: dict[str, Decimal], total: Decimal) -> Decimal:
    """Takes up to `total` off `amounts`, delivery first, as only that can be withheld. Returns how much it took."""
    taken = ZERO
    for name in reversed(RECEIVABLES):
        amounts[name] -= (part := min(amounts[name], total - taken))
        taken += part
    return taken


def excuse(ledger: Ledger, invoice: str) -> None:
    """Marks what later corrections will take off an invoice, but for what a dispute has already set aside."""
    account, billed_on = ledger.account, date.fromisoformat(invoice[-10:])
    later = [
        each
        for each in ledger.reductions.get(billed_on, ())
        if each.invoice_day == billed_on and each.day > account.day
    ]
    debts, won = [debt for debt in account.debts if debt.invoice == invoice], account.relief.get(invoice, Relief()).won
    left: dict[str, Decimal] = {name: sum((getattr(each, name) for each in later), ZERO) for name in RECEIVABLES}
    _less(left, won + sum(debt.withheld for debt in debts))
    for debt in debts:
        debt.excused = min(left[debt.receivable], debt.amount)
        left[debt.receivable] -= debt.excused
        ledger.has_excused |= bool(debt.excused)
    ledger.has_paid_off = True


def apply(ledger: Ledger, reduction: Reduction, terms: Terms) -> None:
    """It settles a won dispute first, then lowers what is unpaid, then what was written off, and last what was paid.

    Only the last is credit. `terms` are the invoice's, for delivery charges.
    """
    account = ledger.account
    invoice = invoice_id(account.utility, account.rep, reduction.invoice_day)
    left: dict[str, Decimal] = {name: getattr(reduction, name) for name in RECEIVABLES}
    if (own := account.relief.get(invoice)) and (settled := _less(left, own.won)):
        own.won -= settled
        ledger.adjust(own.resolution, "dispute_refund", settled, "correction", invoice=invoice, undone_by="correction")
    disputes = _note_in_disputes(account, invoice, sum(left.values(), ZERO))
    lower_unpaid(ledger, invoice, left)
    undone = relief.undo_write_off(ledger, invoice, "charges", left, "correction", "correction")
    left = {name: left[name] - undone[name] for name in RECEIVABLES}
    paid = relief.give_back(account, "charges", invoice, left["delivery"])
    also_paid = relief.give_back(account, "charges", invoice, left["transition"])
    # What was neither unpaid nor paid had been held back, or set against a negative receivable.
    rest = sum(left.values(), ZERO) - sum(amount for _, amount in (*paid, *also_paid))
    account.holdback.held -= (held := min(rest, left["transition"], account.holdback.held))
    account.credit += rest - held
    if not pay_overcharge_interest(ledger, reduction, paid, terms) and disputes:
        disputes[0].corrected_dollar_days += sum(
            amount * (account.day - day).days for day, amount in (*paid, *also_paid)
        )
    excuse(ledger, invoice)


def _note_in_disputes(account: Account, invoice: str, amount: Decimal) -> list[Dispute]:
    """A rebill and the dispute that it settles are one credit, so it counts toward those that are open."""
    disputes = [each for each in account.disputes.values() if (each.about, each.invoice) == ("charges", invoice)]
    for dispute in disputes:
        amount -= (corrected := min(amount, dispute.amount - dispute.corrected))
        dispute.corrected += corrected
        dispute.withheld -= (released := min(corrected, dispute.withheld))
        for debt in (debt for debt in account.debts if debt.invoice == invoice):
            debt.withheld, released = max(debt.withheld - released, ZERO), max(released - debt.withheld, ZERO)
    return disputes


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
