"""Version 1 of the rules, where it differs. Nothing here is needed to understand today's ledger.

A store from format 0001 or 0002 is folded by these until `rates sync`, and `verify` redoes its early journal by them
for ever. So they never change, faults and all: the chief one is that an event which the terms forbid has no effect.
"""

from collections.abc import Iterable, Iterator
from datetime import date
from decimal import Decimal
from itertools import chain

from riderflow.amounts import ZERO, dollars
from riderflow.dates import DAY
from riderflow.events import facts
from riderflow.events.facts import invoice_id
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import assuming, cash, corrections, credit, deposits, disputes, invoices, remedies, rules, status
from riderflow.ledger.account import Debt, Dispute, Reduction
from riderflow.ledger.claims import Claim, Paid, Part, by_receivable, claims, settle, take_last_paid
from riderflow.ledger.ledger import NO_PARAGRAPH, Forbidden, Ledger
from riderflow.tariff.terms import Terms


def _cover(ledger: Ledger) -> None:
    debts = ledger.account.debts
    spare = sum((max(debt.excused - debt.unpaid, ZERO) for debt in debts if debt.excused), ZERO)
    for debt in sorted(debts, key=lambda debt: debt.due_on) if spare else debts:
        debt.covered = ZERO
        if spare:
            debt.covered = min(spare, debt.due)
            spare -= debt.covered


def _next_turn(ledger: Ledger) -> date:
    account = ledger.account
    days = [day for debt in account.debts for day in (debt.due_on + DAY, debt.default_on, debt.penalty_default_on)]
    days += [day + DAY for day in (account.security.cure_by, account.security.default_deposit_until) if day]
    return min((day for day in days if day and day > account.day), default=date.max)


def _default_reason(ledger: Ledger) -> str | None:
    day = ledger.account.day
    for debt in ledger.account.debts:
        if debt.charges_due and debt.default_on and debt.default_on <= day:
            return status.why_in_default(debt, "charges")
        if debt.penalty_unpaid and debt.due and debt.penalty_default_on and debt.penalty_default_on <= day:
            return status.why_in_default(debt, "penalty")
    return status.why_support_defaults(ledger.account)


def _open_day(ledger: Ledger) -> None:
    account = ledger.account
    credit.open_day(ledger)
    invoices.assess_penalties(ledger, account.debts)
    _cover(ledger)
    status.become_late(ledger, "start")
    if account.status != "default" and (reason := _default_reason(ledger)):
        status.become(ledger, "default", reason, "start")
    for debt in account.debts:
        defaults = (debt.default_on == account.day and debt.charges_due) or (
            debt.penalty_default_on == account.day and debt.due
        )
        if defaults and debt.receivable == "delivery":
            credit.require_deposit(ledger, ledger.book.rep_terms("delivery", debt.billed_on))


def _close_day(ledger: Ledger) -> None:
    _cover(ledger)
    ledger.account.debts = [debt for debt in ledger.account.debts if debt.owed or debt.excused]
    status.become_current(ledger)


def _in_order(debts: list[Debt], day: date, named: str | None = None) -> Iterator[Claim]:
    """The invoice named; charges already due, oldest first; penalties; charges not yet due; what is withheld."""
    if named:
        yield from _of_invoice(debts, named)
    yield from claims((debt for debt in debts if debt.due_on <= day), "charges")
    yield from claims(debts, "penalty")
    yield from claims((debt for debt in debts if debt.due_on > day), "charges")
    yield from claims(debts, "withheld")


def _of_invoice(debts: list[Debt], invoice: str) -> Iterator[Claim]:
    for part in ("charges", "penalty", "withheld"):
        yield from claims((debt for debt in debts if debt.invoice == invoice), part)


def _receive(ledger: Ledger, name: str, method: str, amount: Decimal, queue: Iterable[Claim]) -> Decimal:
    spent, left = settle(amount, queue)
    cash.tell_applied(ledger, "payment_applied", name, spent, payment=name, method=method)
    ledger.account.paid += amount - left
    return left


def _pay(ledger: Ledger, payment: facts.Payment) -> None:
    account, spent, left = ledger.account, list[Paid](), payment.amount
    for allocation in payment.allocations:
        spent, untaken = settle(allocation.amount, _of_invoice(account.debts, allocation.invoice), spent)
        left -= allocation.amount - untaken
    spent, left = settle(left, _in_order(account.debts, account.day, payment.invoice), spent)
    fields = {"payment": payment.id, "method": payment.method, "trace": payment.trace}
    cash.tell_applied(ledger, "payment_applied", payment.id, spent, **fields)
    account.paid += payment.amount
    if left:
        account.credit += left
        ledger.tell("payment_applied", f"credit:{payment.id}", amount=left, to="credit", **fields)


def _use_credit(ledger: Ledger, moment: str) -> None:
    account = ledger.account
    cash.use_charge_off_credit(ledger, moment)
    spent, account.credit = settle(account.credit, _in_order(account.debts, account.day))
    cash.tell_applied(ledger, "credit_applied", moment, spent, source="credit")


def _reduce(ledger: Ledger, reduction: Reduction, terms: Terms) -> None:
    account = ledger.account
    invoice = invoice_id(account.utility, account.rep, reduction.invoice_day)
    for debt in (debt for debt in account.debts if debt.invoice == invoice):
        debt.excused = max(debt.excused - getattr(reduction, debt.receivable), ZERO)
    overpaid: dict[str, Decimal] = {name: getattr(reduction, name) for name in RECEIVABLES}
    corrections.lower_unpaid(ledger, invoice, overpaid)
    account.credit += sum(overpaid.values())
    paid = take_last_paid(account, "charges", invoice, overpaid["delivery"])
    corrections.pay_overcharge_interest(ledger, reduction, paid, terms)


def _excuse_default(ledger: Ledger) -> None:
    account = ledger.account
    _cover(ledger)
    if account.status == "default" and account.security.default_deposit and not account.overdue:
        credit.end_default_deposit(ledger)


def _waive(ledger: Ledger, fact: facts.PenaltyWaived) -> None:
    account = ledger.account
    assessed = account.waivable.get(fact.invoice, {})
    standing = sum(assessed.values(), ZERO)
    if not standing or (amount := fact.amount or standing) > standing:
        raise Forbidden(NO_PARAGRAPH, f"only {dollars(standing)} of penalty stands on {fact.invoice}")
    spent, paid = settle(amount, claims((debt for debt in account.debts if debt.invoice == fact.invoice), "penalty"))
    parts = by_receivable(spent)
    account.credit += paid
    account.penalties -= amount
    for name in RECEIVABLES:
        back = min(paid, assessed[name] - parts[name])
        parts[name], paid = parts[name] + back, paid - back
        assessed[name] -= parts[name]
    ledger.tell("penalty_reversed", fact.id, amount=amount, invoice=fact.invoice, **parts, fact=fact.id)
    ledger.record(fact, f"{dollars(amount)} of the penalty on {fact.invoice} is waived")
    if spent:
        _excuse_default(ledger)


def _write_off(ledger: Ledger, fact: facts.BalanceWrittenOff) -> None:
    account = ledger.account
    owed = sum((debt.owed for debt in account.debts if fact.invoice in (None, debt.invoice)), ZERO)
    if fact.amount > owed:
        raise Forbidden(NO_PARAGRAPH, f"only {dollars(owed)} is unpaid on {fact.invoice or 'the account'}")
    queue = _of_invoice(account.debts, fact.invoice) if fact.invoice else _in_order(account.debts, account.day)
    spent, _ = settle(fact.amount, queue)
    for invoice in dict.fromkeys(paid.invoice for paid in spent):
        parts = {name: -part for name, part in by_receivable(p for p in spent if p.invoice == invoice).items()}
        ledger.adjust(fact.id, "balance_written_off", sum(parts.values(), ZERO), invoice, invoice=invoice, **parts)
    ledger.record(fact, f"{dollars(fact.amount)} is written off")
    _excuse_default(ledger)


def _refund(ledger: Ledger, fact: facts.Refund) -> None:
    account = ledger.account
    if fact.amount > account.credit:
        raise Forbidden(NO_PARAGRAPH, f"the account holds only {dollars(account.credit)} of credit")
    account.credit -= fact.amount
    ledger.adjust(fact.id, "refund", fact.amount)
    ledger.record(fact, f"{dollars(fact.amount)} of credit is paid back")


def _forbid(objection: deposits.Objection | None) -> None:
    if objection:
        raise Forbidden(*objection)


def _post(ledger: Ledger, fact: facts.CreditSupport) -> None:
    if ledger.credit_terms:
        ledger.record(fact, f"{deposits.add(ledger, fact)}; {credit.reassess(ledger)}")


def _earn(ledger: Ledger, fact: facts.DepositEarnings) -> None:
    _forbid(deposits.against_earnings(security := ledger.account.security))
    deposits.move(security, "cash", None, fact.amount)
    security.earnings += fact.amount
    ledger.record(fact, f"earnings of {dollars(fact.amount)} joined the deposit; {credit.reassess(ledger)}")


def _release(ledger: Ledger, fact: facts.SupportReleased) -> None:
    if ledger.credit_terms:
        _forbid(deposits.against_release(ledger, fact))
        deposits.move(ledger.account.security, fact.kind, fact.provider, -fact.amount)
        ledger.record(fact, f"{fact.kind} of {dollars(fact.amount)} released; {credit.reassess(ledger)}")


def _draw(ledger: Ledger, fact: facts.Recourse) -> None:
    account, debts = ledger.account, deposits.past_grace(ledger.account)
    _forbid(deposits.against_draw(account, fact))
    credit.bind(ledger)
    deposits.take(account.security, fact)
    queues = (_in_order([debt for debt in debts if debt.receivable == name], account.day) for name in RECEIVABLES)
    _receive(ledger, fact.id, "recourse", fact.amount, chain.from_iterable(queues))
    ledger.record(fact, f"{dollars(fact.amount)} drawn; {credit.reassess(ledger)}")


def into_deposit(fact: facts.Fact, held: Decimal) -> Decimal:
    """What a fact moved in or out of a cash deposit of `held`, which these rules' entries do not say."""
    if isinstance(fact, facts.DepositEarnings) or (isinstance(fact, facts.CreditSupport) and fact.kind == "cash"):
        return fact.amount
    if isinstance(fact, facts.SupportReleased) and fact.kind == "cash":
        return -fact.amount
    if isinstance(fact, facts.Recourse) and fact.kind in (None, "cash") and not fact.provider:
        return -min(fact.amount, held)
    return ZERO


def _lock_box(ledger: Ledger, fact: facts.LockBoxReceipt) -> None:
    if ledger.account.remedy != "lock_box":
        raise Forbidden("2.D.3(c)", "no lock-box is in place")
    queue, what = remedies.lock_box_claims(ledger)
    left = _receive(ledger, fact.id, "lock_box", fact.amount, queue)
    ledger.record(fact, f"{dollars(fact.amount - left)} paid {what}; {dollars(left)} is released")


def _assume(ledger: Ledger, fact: facts.DebtAssumed) -> None:
    account = ledger.account
    if fact.rep == account.rep:
        if not ledger.assumed.get(fact.id):
            raise Forbidden("2.D.2", f"only overdue charges can be assumed, and {fact.from_rep} had not that much")
        assuming.take_over(ledger, fact)
        return
    overdue = [debt for debt in account.debts if debt.due_on < account.day and debt.charges_due]
    owed = sum((debt.charges_due for debt in overdue), ZERO)
    amount = fact.amount or owed
    if not owed or amount > owed:
        raise Forbidden("2.D.2", f"only overdue charges can be assumed, and these are {dollars(owed)}")
    spent, _ = settle(amount, claims(overdue, "charges"))
    parts = {name: -part for name, part in by_receivable(spent).items()}
    ledger.adjust(fact.id, "debt_transferred", -amount, **parts)


def _open_dispute(ledger: Ledger, fact: facts.DisputeOpened) -> None:
    if ledger.credit_terms:
        _forbid(disputes.against_opening(ledger, fact))
        disputes.register(ledger, fact)


def _take_off(ledger: Ledger, _: facts.DisputeResolved, dispute: Dispute, part: Part, amount: Decimal) -> disputes.Won:
    account = ledger.account
    debts = [debt for debt in account.debts if debt.invoice == dispute.invoice]
    dropped = min(amount, dispute.withheld)
    left = settle(dropped, claims(debts, "withheld"))[1]
    dispute.withheld -= dropped
    left = settle(amount - dropped + left, claims(debts, part))[1]
    account.credit += left
    return amount, take_last_paid(account, part, dispute.invoice, left)


def _unknown(ledger: Ledger, fact: facts.Dated) -> None:
    raise Forbidden(NO_PARAGRAPH, "the store's rules are older than this event. It counts after `riderflow rates sync`")


RULES = rules.Rules(
    next_turn=_next_turn,
    open_day=_open_day,
    excuse=lambda ledger, invoice: None,
    reduce=_reduce,
    use_credit=_use_credit,
    before_fact=_cover,
    steps={
        **rules.RULES.steps,
        facts.CreditSupport: _post,
        facts.DepositEarnings: _earn,
        facts.Payment: _pay,
        facts.PenaltyWaived: _waive,
        facts.BalanceWrittenOff: _write_off,
        facts.LockBoxReceipt: _lock_box,
        facts.Recourse: _draw,
        facts.DisputeOpened: _open_dispute,
        facts.DisputeResolved: lambda ledger, fact: disputes.end(ledger, fact, _take_off),
        facts.SupportReleased: _release,
        facts.DebtAssumed: _assume,
        facts.Refund: _refund,
        facts.CreditMemo: _unknown,
        facts.CreditRecovered: _unknown,
    },
    close_day=_close_day,
    dates_waived_payments=False,
)
