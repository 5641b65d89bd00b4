"""The account as a function of dated facts: neither their order nor their repetition changes it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal, localcontext
from typing import Any

from riderflow.amounts import EXACT
from riderflow.events import facts as f
from riderflow.events.facts import Fact
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import credit, disputes, holdback, invoices, posting, remedies, status
from riderflow.ledger.account import Account, Invoice
from riderflow.ledger.posting import Entry, Forbidden, Ledger
from riderflow.tariff.book import Book

# These reach back to days before their own, so `advance` needs all of them, whatever its dates.
AMENDING = (f.PaymentReturned, f.DisputeOpened, f.DisputeResolved, f.PayerClassified)

# Facts of one day take effect in this order, and then by id. None marks those that `_apply` handles itself.
_STEPS: dict[type[Fact], Callable[[Ledger, Any], None] | None] = {
    f.PayerClassified: lambda ledger, fact: ledger.record(fact, f"billed as a {fact.kind} from this day"),
    f.CreditRating: credit.rate,
    f.CreditSupport: credit.add_support,
    f.DepositEarnings: credit.add_earnings,
    f.DepositReview: credit.review,
    f.BondsRetired: credit.retire_bonds,
    f.PolrAppointed: remedies.appoint_polr,
    f.Payment: lambda ledger, fact: posting.pay(ledger, fact.id, fact.method, fact.amount, fact.invoice),
    f.PaymentReturned: None,
    f.RemedyFailed: remedies.fail,
    f.RemedySelected: remedies.select,
    f.ServicerBilling: remedies.pass_to_servicer,
    f.LockBoxReceipt: remedies.lock_box,
    f.Recourse: remedies.draw,
    f.DisputeOpened: disputes.open_dispute,
    f.ComplaintFiled: disputes.complain,
    f.DisputeResolved: disputes.resolve,
    f.SupportReleased: credit.release,
    f.ChargeOffRate: holdback.set_rate,
    f.WriteOff: holdback.write_off,
    f.ChargeOffReconciliation: None,
    f.RatesAdjusted: holdback.adjust_rates,
    f.DebtAssumed: None,
}
_RANK = {kind: rank for rank, kind in enumerate(_STEPS)}

# What left another REP's account by a debt_assumed fact: its id -> receivable -> amount.
Assumed = Mapping[str, dict[str, Decimal]]


def advance(
    account: Account,
    book: Book,
    billed: Iterable[Invoice],
    facts: Iterable[Fact],
    through: date,
    assumed: Assumed | None = None,
) -> list[Entry]:
    """Brings `account` to the end of `through`, in place, and returns the entries of the days between.

    `facts` are those of these days, plus every AMENDING fact and the payments that they name.
    """
    known = list({fact.id: fact for fact in facts}.values())
    amending = [fact for fact in known if isinstance(fact, AMENDING)]
    disputed = frozenset(fact.invoice for fact in amending if isinstance(fact, f.DisputeOpened) and fact.invoice)
    ledger = Ledger(account, book, disputed)
    invoice_on = {invoice.billed_on: invoice for invoice in billed}
    facts_on = _by_day(known, amending, account.rep)
    waiting = sorted((day for day in {*invoice_on, *facts_on} if day > account.day), reverse=True)
    with localcontext(EXACT):
        while (day := min(waiting[-1] if waiting else date.max, status.next_turn(account))) <= through:
            if waiting and waiting[-1] == day:
                waiting.pop()
            account.day = day
            invoices.assess_penalties(ledger)
            status.open_day(ledger)
            if day in invoice_on:
                invoices.issue(ledger, invoice_on[day], invoices.terms_on(book, amending, day))
                posting.use_credit(ledger, "start")
            for fact in facts_on.get(day, ()):
                try:
                    _apply(ledger, fact, known, assumed or {})
                except Forbidden as why:
                    ledger.tell("fact_flagged", fact.id, fact=fact.id, paragraph=why.paragraph, reason=why.reason)
            posting.use_credit(ledger, "end")
            status.close_day(ledger)
    account.day = max(account.day, through)
    return ledger.entries


def transferred(entries: Iterable[Entry], fact: f.DebtAssumed) -> dict[str, Decimal]:
    """From the first REP's entries, what the new REP takes on. Empty if the fact was flagged."""
    for entry in entries:
        if entry.fields.get("kind") == "debt_transferred" and entry.fields["fact"] == fact.id:
            return {name: abs(Decimal(entry.fields[name])) for name in RECEIVABLES}
    return {}


def _by_day(known: Sequence[Fact], amending: Sequence[Fact], rep: str) -> dict[date, list[Fact]]:
    returned = {fact.payment for fact in amending if isinstance(fact, f.PaymentReturned)}
    moved = disputes.receipt_dates(amending)

    def order(fact: Fact) -> tuple[int, bool, str]:
        # A payment that names an invoice goes first, and debt is handed over before any is taken on.
        later = fact.invoice is None if isinstance(fact, f.Payment) else fact.rep == rep
        return _RANK[type(fact)], later, fact.id

    days: dict[date, list[Fact]] = defaultdict(list)
    for fact in sorted(known, key=order):
        if not isinstance(fact, f.Payment):
            days[fact.date].append(fact)
        elif fact.id not in returned and (day := moved.get(fact.id, fact.counts_on)):
            days[day].append(fact)
    return days


def _apply(ledger: Ledger, fact: Fact, known: Sequence[Fact], assumed: Assumed) -> None:
    if step := _STEPS[type(fact)]:
        step(ledger, fact)
        return
    terms = invoices.terms_on(ledger.book, known, ledger.account.day)
    if isinstance(fact, f.ChargeOffReconciliation):
        holdback.reconcile(ledger, fact, terms["transition"])
    elif isinstance(fact, f.DebtAssumed) and fact.rep == ledger.account.rep:
        remedies.take_over(ledger, fact, assumed.get(fact.id, {}), terms)
    elif isinstance(fact, f.DebtAssumed):
        remedies.hand_over(ledger, fact)
    elif isinstance(fact, f.PaymentReturned):
        if not any(isinstance(other, f.Payment) and other.id == fact.payment for other in known):
            raise Forbidden("2.D.2", f"no payment {fact.payment!r} has been received from this REP")
        ledger.record(fact, f"payment {fact.payment} was returned, and counts as never received")
