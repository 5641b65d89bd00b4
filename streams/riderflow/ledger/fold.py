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
from riderflow.ledger import corrections, credit, desk, disputes, holdback, invoices, posting, remedies, status
from riderflow.ledger.account import Account, Invoice, Reduction
from riderflow.ledger.posting import Entry, Forbidden, Ledger
from riderflow.tariff.book import Book

# These reach back to days before their own, so `advance` needs all of them, whatever its dates.
AMENDING = (
    *(f.PaymentReturned, f.PaymentCleared, f.DisputeOpened, f.DisputeResolved),
    *(f.PayerClassified, f.PenaltyWaived, f.Voided),
)

# Facts of one day take effect in this order, and then by id. None marks those that `_apply` handles itself.
_STEPS: dict[type[Fact], Callable[[Ledger, Any], None] | None] = {
    f.RepRegistered: desk.register,
    f.Voided: None,
    f.PayerClassified: lambda ledger, fact: ledger.record(fact, f"billed as a {fact.kind} from this day"),
    f.CreditRating: credit.rate,
    f.CreditSupport: credit.add_support,
    f.DepositEarnings: credit.add_earnings,
    f.DepositReview: credit.review,
    f.BondsRetired: credit.retire_bonds,
    f.PolrAppointed: remedies.appoint_polr,
    f.Payment: posting.pay,
    f.PaymentCleared: None,
    f.PaymentReturned: None,
    f.PaymentAccepted: lambda ledger, fact: ledger.record(fact, f"payment {fact.payment} is no repeat"),
    f.PenaltyWaived: desk.waive,
    f.BalanceWrittenOff: desk.write_off,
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
    f.Refund: desk.refund,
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
    reductions: Sequence[Reduction] = (),
) -> list[Entry]:
    """Brings `account` to the end of `through`, in place, and returns the entries of the days between.

    `facts` are those of these days, plus every AMENDING fact and the events that they name. `reductions` are those of
    these days and all later ones: a charge that is taken back later was never owed.
    """
    sent = list(facts)
    known, sent_ids = f.standing(sent), {fact.id for fact in sent}
    amending = [fact for fact in known if isinstance(fact, AMENDING)]
    disputed = {fact.invoice for fact in amending if isinstance(fact, f.DisputeOpened) and fact.invoice}
    reduced = {f.invoice_id(account.utility, account.rep, each.invoice_day) for each in reductions}
    waived = frozenset(fact.invoice for fact in amending if isinstance(fact, f.PenaltyWaived))
    ledger = Ledger(account, book, frozenset(disputed | reduced), waived)
    invoice_on = {invoice.billed_on: invoice for invoice in billed}
    facts_on, reductions_of = _by_day(known, amending, account.rep), defaultdict(list)
    for each in reductions:
        reductions_of[each.day].append(each)
        reductions_of[each.invoice_day].append(each)
    waiting = sorted((day for day in {*invoice_on, *facts_on} if day > account.day), reverse=True)
    with localcontext(EXACT):
        while (day := min(waiting[-1] if waiting else date.max, status.next_turn(account))) <= through:
            if waiting and waiting[-1] == day:
                waiting.pop()
            account.day = day
            credit.open_day(ledger)
            invoices.assess_penalties(ledger)
            account.cover()
            status.open_day(ledger)
            if day in invoice_on:
                _bill(ledger, invoice_on[day], amending, reductions_of, disputed)
            for fact in facts_on.get(day, ()):
                try:
                    account.cover()
                    _apply(ledger, fact, known, sent_ids, assumed or {})
                except Forbidden as why:
                    ledger.tell("fact_flagged", fact.id, fact=fact.id, paragraph=why.paragraph, reason=why.reason)
            posting.use_credit(ledger, "end")
            account.cover()
            status.close_day(ledger)
    account.day = max(account.day, through)
    return ledger.entries


def _bill(
    ledger: Ledger,
    invoice: Invoice,
    amending: Sequence[Fact],
    reductions_of: Mapping[date, list[Reduction]],
    disputed: set[str],
) -> None:
    account, book, day = ledger.account, ledger.book, invoice.billed_on
    invoices.issue(ledger, invoice, invoices.terms_on(book, amending, day), reductions_of[day])
    for each in (each for each in reductions_of[day] if each.day == day):
        corrections.apply(ledger, each, invoices.terms_on(book, amending, each.invoice_day)["delivery"])
        name = f.invoice_id(account.utility, account.rep, each.invoice_day)
        if name not in disputed and all(other.day <= day for other in reductions_of[each.invoice_day]):
            for part in ("charges", "penalty"):  # nothing will need the dates of its payments again
                account.disputed_payments.pop(f"{part}:{name}", None)
    posting.use_credit(ledger, "start")


def transferred(entries: Iterable[Entry], fact: f.DebtAssumed) -> dict[str, Decimal]:
    """From the first REP's entries, what the new REP takes on. Empty if the fact was flagged."""
    for entry in entries:
        if entry.fields.get("kind") == "debt_transferred" and entry.fields["fact"] == fact.id:
            return {name: abs(Decimal(entry.fields[name])) for name in RECEIVABLES}
    return {}


def _by_day(known: Sequence[Fact], amending: Sequence[Fact], rep: str) -> dict[date, list[Fact]]:
    returned = {fact.payment for fact in amending if isinstance(fact, f.PaymentReturned)}
    moved = disputes.receipt_dates(amending)
    cleared = sorted((fact for fact in amending if isinstance(fact, f.PaymentCleared)), key=lambda fact: fact.date)
    cleared_on = {fact.payment: fact.date for fact in reversed(cleared)}

    def order(fact: Fact) -> tuple[int, bool, str]:
        # A payment that names an invoice goes first, and debt is handed over before any is taken on.
        later = not (fact.invoice or fact.allocations) if isinstance(fact, f.Payment) else fact.rep == rep
        return _RANK[type(fact)], later, fact.id

    days: dict[date, list[Fact]] = defaultdict(list)
    for fact in sorted(known, key=order):
        if not isinstance(fact, f.Payment):
            days[fact.date].append(fact)
        elif fact.id not in returned and (day := moved.get(fact.id, fact.counts_on or _cleared(fact, cleared_on))):
            days[day].append(fact)
    return days


def _cleared(check: f.Payment, cleared_on: Mapping[str, date]) -> date | None:
    day = cleared_on.get(check.id)
    return day if day and day >= check.received_on else None


def _apply(ledger: Ledger, fact: Fact, known: Sequence[Fact], sent_ids: set[str], assumed: Assumed) -> None:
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
    elif isinstance(fact, f.Voided):
        if fact.event not in sent_ids:
            raise Forbidden(desk.NO_PARAGRAPH, f"this account has no event {fact.event!r}")
        ledger.record(fact, f"event {fact.event} is void, and counts as never sent")
    elif isinstance(fact, f.PaymentReturned | f.PaymentCleared):
        _follow_payment(ledger, fact, known)


def _follow_payment(ledger: Ledger, fact: f.PaymentReturned | f.PaymentCleared, known: Sequence[Fact]) -> None:
    payment = next((other for other in known if isinstance(other, f.Payment) and other.id == fact.payment), None)
    if payment is None:
        raise Forbidden("2.D.2", f"no payment {fact.payment!r} has been received from this REP")
    if isinstance(fact, f.PaymentReturned):
        ledger.record(fact, f"payment {fact.payment} was returned, and counts as never received")
    elif payment.counts_on:
        raise Forbidden("2.D.2", f"payment {fact.payment} already counts from {payment.counts_on}")
    elif fact.date < payment.received_on:
        raise Forbidden("2.D.2", f"payment {fact.payment} was not received until {payment.received_on}")
    else:
        ledger.record(fact, f"check {fact.payment} cleared")
