"""What follows a default: recourse, the three options, and debt that changes hands (2.D.2 to 2.D.4)."""

from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import credit
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.invoices import TermsByReceivable, new_debt
from riderflow.ledger.posting import Forbidden, Ledger, claims, in_order, receive, settle

OPTIONS = {
    "polr": "option (a), billing by the provider of last resort or a REP of the customer's choice",
    "arrangement": "option (b), an agreed arrangement",
    "lock_box": "option (c), a lock-box",
}


def past_grace(account: Account) -> list[Debt]:
    return [d for d in account.debts if d.recourse and d.owed and d.default_on and d.default_on <= account.day]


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
    if fact.amount > (owed := sum((debt.owed for debt in debts), ZERO)):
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
    left = receive(ledger, fact.id, "lock_box", fact.amount, chain(claims(debts, "charges"), claims(debts, "penalty")))
    ledger.record(fact, f"{dollars(fact.amount - left)} paid transition charges; {dollars(left)} is released")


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
    overdue = [debt for debt in account.debts if debt.due_on < account.day]
    owed = sum((debt.unpaid for debt in overdue), ZERO)
    amount = fact.amount or owed
    if not owed or amount > owed:
        raise Forbidden("2.D.2", f"only overdue charges can be assumed, and these are {dollars(owed)}")
    spent, _ = settle(amount, claims(overdue, "charges"))
    parts: dict[str, Decimal] = {name: -sum((paid.amounts[name] for paid in spent), ZERO) for name in RECEIVABLES}
    ledger.adjust(fact, "debt_transferred", -amount, **parts)


def take_over(ledger: Ledger, fact: facts.DebtAssumed, parts: dict[str, Decimal], terms: TermsByReceivable) -> None:
    """The new REP's side: `parts` is what left the first REP's account."""
    if not parts:
        raise Forbidden("2.D.2", f"only overdue charges can be assumed, and {fact.from_rep} had not that much")
    name = f"assumed:{fact.id}"
    for receivable in RECEIVABLES:
        if amount := parts[receivable]:
            debt = new_debt(name, receivable, fact.date, amount, terms[receivable])
            debt.penalty_rate = ZERO
            ledger.account.debts.append(debt)
    ledger.adjust(fact, "debt_assumed", sum(parts.values(), ZERO), invoice=name, **parts)


def recommendations(account: Account) -> list[str]:
    """What the terms call for next. A person's event decides."""
    advice = []
    held = sum((holding.amount for holding in account.security.holdings), ZERO)
    if drawable := min(held, sum((debt.owed for debt in past_grace(account)), ZERO)):
        advice.append(f"Recourse is open for up to {dollars(drawable)} (2.D.3).")
    if account.status != "default":
        return advice
    if account.polr:
        if not account.servicer_bills:
            advice.append("The provider of last resort is in default: billing passes to the servicer (2.D.4).")
    elif account.remedy_failed and not account.remedy:
        advice.append(f"Implement {OPTIONS['polr']} (2.D.3).")
    elif not account.remedy:
        advice.append(
            "The REP must now select (a) the provider of last resort, (b) an agreed arrangement or "
            "(c) a lock-box. If it does not, implement (a) (2.D.3)."
        )
    return advice
