"""The account as a function of dated facts: neither their order nor their repetition changes it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from decimal import localcontext

from riderflow.amounts import EXACT
from riderflow.dates import DAY
from riderflow.events import facts as f
from riderflow.events.facts import Fact
from riderflow.ledger import disputes, invoices
from riderflow.ledger.account import Account, Invoice, Reduction
from riderflow.ledger.ledger import Assumed, Entry, Forbidden, Ledger, Rules
from riderflow.ledger.rules import RULES
from riderflow.ledger.superseded.rules import FIRST_RULES
from riderflow.ledger.versions import version_of
from riderflow.tariff.book import Book

# These reach back to days before their own, so `advance` needs those that bear on its days, whatever their dates.
AMENDING = (
    *(f.PaymentReturned, f.PaymentCleared, f.DisputeOpened, f.DisputeResolved),
    *(f.PayerClassified, f.PenaltyWaived, f.Voided),
)

# Sees an account at the end of every day, and whether the day was quiet: with no fact, and no reduction to come.
Watch = Callable[[Account, bool], None]


def advance(
    account: Account,
    book: Book,
    billed: Iterable[Invoice],
    facts: Iterable[Fact],
    through: date,
    assumed: Assumed,
    reductions: Sequence[Reduction],
    emitting: bool = True,
    watch: Watch | None = None,
    judged_through: date = date.max,
) -> list[Entry]:
    """Brings `account` to the end of `through`, in place, and if `emitting` returns the entries of the days between.

    `facts` are those of these days, plus the AMENDING facts that bear on them and the events that those name.
    `reductions` are those of these days and all later ones: a charge that is taken back later was never owed.
    After `judged_through` invoices and facts still count, but nothing is penalized, falls late or defaults.
    """
    rules, known = FIRST_RULES if book.rules == 1 else RULES, f.without_voided(facts)
    ledger = _ledger(account, book, known, assumed, reductions, emitting, judged_through)
    invoice_on, facts_on = {invoice.billed_on: invoice for invoice in billed}, _by_day(known, book, account.rep)
    waiting = sorted((day for day in {*invoice_on, *facts_on} if day > account.day), reverse=True)
    with localcontext(EXACT):
        while (day := min(waiting[-1] if waiting else date.max, rules.next_turn(ledger))) <= through:
            if waiting and waiting[-1] == day:
                waiting.pop()
            if watch:
                _idle(account, day - DAY, watch)
            account.day = day
            if day <= judged_through:
                rules.open_day(ledger)
            else:
                ledger.may_draw = None
            if day in invoice_on:
                _bill(ledger, rules, invoice_on[day])
            for fact in facts_on.get(day, ()):
                try:
                    rules.before_fact(ledger)
                    rules.steps[type(fact)](ledger, fact)
                except Forbidden as why:
                    ledger.flag(fact, why.topic, why.reason, booked=False)
            rules.use_credit(ledger, "end")
            rules.close_day(ledger)
            if watch:
                watch(account, day not in facts_on and not reductions)
        if watch:
            _idle(account, through, watch)
    account.day = max(account.day, through)
    return ledger.entries


def _idle(account: Account, through: date, watch: Watch) -> None:
    while account.day < through:
        account.day += DAY
        watch(account, True)


def _ledger(
    account: Account,
    book: Book,
    known: Sequence[Fact],
    assumed: Assumed,
    reductions: Sequence[Reduction],
    emitting: bool,
    judged_through: date,
) -> Ledger:
    disputed = {fact.invoice for fact in known if isinstance(fact, f.DisputeOpened) and fact.invoice}
    waived = {fact.invoice for fact in known if isinstance(fact, f.PenaltyWaived)}
    kept = disputed | waived if version_of(book).keeps_waived_payments else disputed
    reduced = {f.invoice_id(account.utility, account.rep, each.invoice_day) for each in reductions}
    by_day = defaultdict(list)
    for each in reductions:
        by_day[each.day].append(each)
        by_day[each.invoice_day].append(each)
    payers = [fact for fact in known if isinstance(fact, f.PayerClassified)]
    by_id = {fact.id: fact for fact in known}
    draw_days = {fact.date for fact in known if isinstance(fact, f.Recourse)}
    return Ledger(
        account, book, by_id, payers, by_day, assumed, kept, waived, kept | reduced, draw_days, emitting, judged_through
    )


def _bill(ledger: Ledger, rules: Rules, invoice: Invoice) -> None:
    day = invoice.billed_on
    reductions = ledger.reductions.get(day, ())
    invoices.issue(ledger, invoice, invoices.terms_of(ledger, day), reductions)
    if reductions:
        _apply(ledger, rules, reductions)
    rules.use_credit(ledger, "start")


def _apply(ledger: Ledger, rules: Rules, reductions: Sequence[Reduction]) -> None:
    account, day = ledger.account, ledger.account.day
    if any(each.invoice_day == day for each in reductions):
        rules.excuse(ledger, f.invoice_id(account.utility, account.rep, day))
    for each in (each for each in reductions if each.day == day):
        rules.reduce(ledger, each, invoices.terms_of(ledger, each.invoice_day)["delivery"])
        name = f.invoice_id(account.utility, account.rep, each.invoice_day)
        if name not in ledger.named and all(other.day <= day for other in ledger.reductions[each.invoice_day]):
            for part in ("charges", "penalty"):  # nothing will need the dates of its payments again
                account.disputed_payments.pop(f"{part}:{name}", None)
            if ledger.version.forgets_payments_for_good:
                ledger.dated -= {name}


def _by_day(known: Sequence[Fact], book: Book, rep: str) -> dict[date, list[Fact]]:
    returned = {fact.payment for fact in known if isinstance(fact, f.PaymentReturned)}
    moved = disputes.receipt_dates(known)
    cleared = sorted((fact for fact in known if isinstance(fact, f.PaymentCleared)), key=lambda fact: fact.date)
    cleared_on = {fact.payment: fact.date for fact in reversed(cleared)}
    ranks = {name: rank for rank, name in enumerate(version_of(book).order)}
    days: dict[date, list[Fact]] = defaultdict(list)
    for fact in sorted(known, key=lambda fact: (_rank(fact, rep, ranks), fact.id)):
        if not isinstance(fact, f.Payment):
            days[fact.date].append(fact)
        elif fact.id not in returned and (day := moved.get(fact.id) or _counts_on(fact, cleared_on, book)):
            days[day].append(fact)
    return days


def _rank(fact: Fact, rep: str, ranks: Mapping[str, int]) -> int:
    if fact.rep != rep:
        return ranks.get(f"{fact.type} away", ranks[fact.type])
    fields = vars(fact)
    if fields.get("invoice") or fields.get("allocations"):
        return ranks.get(f"{fact.type} named", ranks[fact.type])
    return ranks[fact.type]


def _counts_on(payment: f.Payment, cleared_on: Mapping[str, date], book: Book) -> date | None:
    day = payment.counts_on or cleared_on.get(payment.id)
    if day is None or day < payment.received_on:
        return None
    waits = payment.advice_received_on and book.rep_terms("delivery", day).advice_counts  # 4.4.5
    return max(day, payment.advice_received_on or day) if waits else day
