"""A correction's credit belongs to the invoice that it corrects, with interest if it stood too long (4.4.3)."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from riderflow.amounts import ZERO
from riderflow.events.facts import invoice_id
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import relief
from riderflow.ledger.account import Account, Dispute, Reduction, Relief
from riderflow.ledger.claims import lower_unpaid
from riderflow.ledger.interest import pay_overcharge_interest
from riderflow.ledger.ledger import Ledger
from riderflow.tariff.terms import Terms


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
    disputes = _note_in_disputes(account, invoice, total := sum(left.values(), ZERO))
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
        if not ledger.version.interest_only_on_disputed:
            disputes = [(disputes[0][0], total)]
        _note_time_out_of_pocket(account, disputes, total, [*paid, *also_paid])
    excuse(ledger, invoice)


def _note_in_disputes(account: Account, invoice: str, amount: Decimal) -> list[tuple[Dispute, Decimal]]:
    """A rebill and the dispute that it settles are one credit, so it counts toward those that are open: by how much."""
    counted = []
    disputes = [each for each in account.disputes.values() if (each.about, each.invoice) == ("charges", invoice)]
    for dispute in disputes:
        amount -= (corrected := min(amount, dispute.amount - dispute.corrected))
        dispute.corrected += corrected
        counted.append((dispute, corrected))
        dispute.withheld -= (released := min(corrected, dispute.withheld))
        for debt in (debt for debt in account.debts if debt.invoice == invoice):
            debt.withheld, released = max(debt.withheld - released, ZERO), max(released - debt.withheld, ZERO)
    return counted


def _note_time_out_of_pocket(
    account: Account, disputes: Sequence[tuple[Dispute, Decimal]], total: Decimal, paid: Sequence[tuple[date, Decimal]]
) -> None:
    """Of a reduction of `total`, the disputed dollars are the last to be paid: first those unpaid, then the latest."""
    parts = [(account.day, total - sum(amount for _, amount in paid)), *paid]
    for dispute, left in disputes:
        for at, (day, amount) in enumerate(parts):
            taken = min(amount, left)
            dispute.corrected_dollar_days += taken * (account.day - day).days
            parts[at], left = (day, amount - taken), left - taken
