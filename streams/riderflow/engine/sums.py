"""Adding a decision's charges to the sums that accounts and reports are made from."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from datetime import date

from riderflow.accounting.accounts import with_takers
from riderflow.amounts import ZERO, from_cents
from riderflow.engine.staging import Staged
from riderflow.engine.writer import Writer
from riderflow.ledger.account import Reduction
from riderflow.rating.chain import Lowered
from riderflow.store import accounts, plans, revenue, unsettled
from riderflow.store.accounts import AccountRef, InvoiceTotal


def add(writer: Writer, staged: Staged, seqs: Sequence[int]) -> None:
    """`seqs` are those of its charges."""
    invoices: dict[tuple[int, date], InvoiceTotal] = {}
    billed: dict[revenue.Billed, Counter[str]] = defaultdict(Counter)
    for utility, rep, day, period_end, rate_class, plan, numbers, cents, _ in staged.subtotals:
        account, first, last = writer.accounts[utility, rep].account, seqs[numbers[0]], seqs[numbers[-1]]
        total = invoices.setdefault((account, day), InvoiceTotal(account, day, first, last))
        total.first_seq, total.last_seq = min(total.first_seq, first), max(total.last_seq, last)
        total.charges += len(numbers)
        transition, delivery = plan.split(cents)
        total.transition += from_cents(transition)
        total.delivery += from_cents(delivery)
        by_rider = billed[revenue.Billed(day, utility, period_end, rate_class)]
        for rider, amount in zip(plan.riders, cents, strict=True):
            by_rider[rider] += amount
    plans.save(writer.db, {subtotal.plan for subtotal in staged.subtotals})
    accounts.add_to_invoices(writer.db, invoices.values())
    revenue.add(writer.db, billed)
    unsettled.add(writer.db, *staged.unsettled)
    for utility, lowered in staged.reductions.items():
        add_reductions(writer, utility, lowered)
    writer.written.subtotals += staged.subtotals


def add_reductions(writer: Writer, utility: str, lowered: Mapping[Lowered, int]) -> None:
    """The reduced invoices are folded again by whoever next looks, and their REPs hear of it at the next close."""
    by_account: dict[AccountRef, list[Reduction]] = defaultdict(list)
    for (rep, day, invoice_day, receivable), cents in lowered.items():
        if cents or writer.utility(utility).nets_by_day:  # a sum of 0 may be a slip and its undo
            parts = (ZERO, from_cents(cents)) if receivable else (from_cents(cents), ZERO)
            by_account[writer.accounts[utility, rep]].append(Reduction(day, invoice_day, *parts))
    if by_account:
        accounts.add_reductions(writer.db, {ref.account: own for ref, own in by_account.items()})
        since = {ref: min(each.invoice_day for each in own) for ref, own in by_account.items()}
        accounts.drop_snapshots(writer.db, with_takers(writer.db, since))
