"""What follows a default: recourse, the three options, and debt that changes hands (2.D.2 to 2.D.4; 4.6.2)."""

from decimal import Decimal
from itertools import chain
from typing import NamedTuple

from riderflow.amounts import ZERO, dollars, money
from riderflow.dates import DAY
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import credit, status
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.invoices import TermsByReceivable, new_debt
from riderflow.ledger.posting import Forbidden, Ledger, by_receivable, claims, in_order, receive, settle
from riderflow.tariff.book import Book

OPTIONS = {
    "polr": "option (a), billing by the provider of last resort or a REP of the customer's choice",
    "arrangement": "option (b), an agreed arrangement",
    "lock_box": "option (c), a lock-box",
}


def past_grace(account: Account) -> list[Debt]:
    return [d for d in account.debts if d.recourse and d.due and d.default_on and d.default_on <= account.day]


def draw(ledger: Ledger, fact: facts.Recourse) -> None:
    account, security = ledger.account, ledger.account.security
    debts = past_grace(account)
    holdings = sorted(
        (h for h in security.holdings if fact.kind in (None, h.kind) and fact.provider in (None, h.provider)),
        key=lambda holding: holding.kind != "cash",
    )
    if not debts:
        raise Forbidden("2.D.3", "recourse comes only after the grace period, and nothing is unpaid beyond it")
    if fact.amount > (held := sum((holding.amount for holding in holdings), ZERO)):
        raise Forbidden("2.D.3", f"a draw of {dollars(fact.amount)} is above the {dollars(held)} held")
    if fact.amount > (owed := sum((debt.due for debt in debts), ZERO)):
        raise Forbidden("2.D.3", f"a draw of {dollars(fact.amount)} is above the {dollars(owed)} past its grace")
    credit.bind(ledger)
    left = fact.amount
    for holding in holdings:
        taken = min(left, holding.amount)
        credit.take(security, holding, taken)
        left -= taken
    # The security is held for the bonds, so transition charges come first.
    queues = (in_order([debt for debt in debts if debt.receivable == name], account.day) for name in RECEIVABLES)
    receive(ledger, fact.id, "recourse", fact.amount, chain.from_iterable(queues))
    ledger.record(fact, f"{dollars(fact.amount)} drawn; {credit.reassess(ledger)}")


def _only_in_default(account: Account) -> None:
    if account.status != "default":
        raise Forbidden("2.D.3", f"the options are for a REP in default, and this one is {account.status}")


def select(ledger: Ledger, fact: facts.RemedySelected) -> None:
    account = ledger.account
    _only_in_default(account)
    if account.remedy_failed and fact.option != "polr":
        raise Forbidden("2.D.3", "once a REP has failed to select or keep to an option, only (a) is left")
    account.remedy = fact.option
    ledger.record(fact, f"{OPTIONS[fact.option]}, is in place")


def fail(ledger: Ledger, fact: facts.RemedyFailed) -> None:
    account = ledger.account
    _only_in_default(account)
    account.remedy, account.remedy_failed = None, True
    ledger.record(fact, f"the servicer must implement {OPTIONS['polr']}")


def lock_box(ledger: Ledger, fact: facts.LockBoxReceipt) -> None:
    account = ledger.account
    if account.remedy != "lock_box":
        raise Forbidden("2.D.3(c)", "no lock-box is in place")
    debts = [debt for debt in account.debts if debt.receivable == "transition"]
    delivery = [
        d
        for d in account.debts
        if d.receivable == "delivery" and ledger.book.rep_terms("delivery", d.billed_on).lock_box
    ]
    queue = chain.from_iterable(claims(own, part) for own in (debts, delivery) for part in ("charges", "penalty"))
    left = receive(ledger, fact.id, "lock_box", fact.amount, queue)
    paid = f"{dollars(fact.amount - left)} paid {'what is owed' if delivery else 'transition charges'}"
    ledger.record(fact, f"{paid}; {dollars(left)} is released")


def appoint_polr(ledger: Ledger, fact: facts.PolrAppointed) -> None:
    account = ledger.account
    if not fact.ended and credit.standing(account, ledger.credit_terms) != "met":
        raise Forbidden("2.D.4", "a provider of last resort must first meet the credit requirements")
    account.polr, account.servicer_bills = not fact.ended, False
    ledger.record(fact, f"{fact.rep} is {'no longer ' if fact.ended else ''}the provider of last resort")


def pass_to_servicer(ledger: Ledger, fact: facts.ServicerBilling) -> None:
    account = ledger.account
    if not account.polr or not (fact.ineligible or account.status == "default"):
        raise Forbidden("2.D.4", "billing passes only from a provider of last resort in default or ineligible")
    account.servicer_bills = True
    ledger.record(fact, "the servicer bills until a new provider of last resort is named")


def hand_over(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    """The first REP's side. Its penalties stay with it."""
    account = ledger.account
    overdue = [debt for debt in account.debts if debt.due_on < account.day and debt.charges_due]
    owed = sum((debt.charges_due for debt in overdue), ZERO)
    amount = fact.amount or owed
    if not owed or amount > owed:
        raise Forbidden("2.D.2", f"only overdue charges can be assumed, and these are {dollars(owed)}")
    spent, _ = settle(amount, claims(overdue, "charges"))
    parts = {name: -part for name, part in by_receivable(spent).items()}
    ledger.adjust(fact, "debt_transferred", -amount, **parts)


def take_over(ledger: Ledger, fact: facts.DebtAssumed, parts: dict[str, Decimal], terms: TermsByReceivable) -> None:
    """The new REP's side: `parts` is what left the first REP's account."""
    if not parts:
        raise Forbidden("2.D.2", f"only overdue charges can be assumed, and {fact.from_rep} had not that much")
    name = f"assumed:{fact.id}"
    for receivable in RECEIVABLES:
        if amount := parts[receivable]:
            debt = new_debt(ledger.book, name, receivable, fact.date, amount, terms[receivable])
            debt.penalty_rate = ZERO
            ledger.account.debts.append(debt)
    ledger.adjust(fact, "debt_assumed", sum(parts.values(), ZERO), invoice=name, **parts)


class Advice(NamedTuple):
    """`action` is the event, or the document, that follows it."""

    words: str
    action: str | None = None
    fields: dict[str, str] = {}


def recommendations(account: Account, book: Book) -> list[Advice]:
    """What the terms call for next. A person's event decides."""
    advice, security = [], account.security
    cited = book.rep_terms("delivery", account.day).paragraphs.get("default", "2.D.3")
    if late := status.delinquencies(account, book):
        last = min(debt.default_on or account.day for debt in late) - DAY
        owed = dollars(sum((debt.due for debt in late), ZERO))
        words = f"A notice of delinquency is due: {owed} is past due, and default follows after {last} (4.4.6)."
        advice.append(Advice(words, "delinquency"))
    held = sum((holding.amount for holding in security.holdings), ZERO)
    if drawable := min(held, sum((debt.due for debt in past_grace(account)), ZERO)):
        advice.append(
            Advice(
                f"Recourse is open for up to {dollars(drawable)} ({cited}).", "recourse", {"amount": money(drawable)}
            )
        )
    if security.default_deposit and book.credit and (short := credit.shortfall(account, book.credit)):
        words = (
            f"After its default the REP must add {dollars(short)} of deposit, "
            f"held through {security.default_deposit_until} (4.5.2)."
        )
        advice.append(Advice(words, "credit_support", {"kind": "cash", "amount": money(short)}))
    advice += [Advice(f"{words[0].upper()}{words[1:]}.") for words in account.interest_not_computed[-3:]]
    if account.status != "default":
        return advice
    if account.polr:
        if not account.servicer_bills:
            words = "The provider of last resort is in default: billing passes to the servicer (2.D.4)."
            advice.append(Advice(words, "servicer_billing"))
    elif account.remedy_failed and not account.remedy:
        advice.append(Advice(f"Implement {OPTIONS['polr']} ({cited}).", "remedy_selected", {"option": "polr"}))
    elif not account.remedy:
        words = (
            "The REP must now select (a) the provider of last resort, (b) an agreed arrangement or "
            f"(c) a lock-box. If it does not, implement (a) ({cited})."
        )
        advice.append(Advice(words, "remedy_selected"))
    return advice
