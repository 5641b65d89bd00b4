"""The allowance that a REP holds back for charge-offs, and its annual reconciliation (2.D.6)."""

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.ledger.claims import claims, emit_applied, settle
from riderflow.ledger.invoices import new_debt, terms_of
from riderflow.ledger.ledger import Forbidden, Ledger


def set_rate(ledger: Ledger, fact: facts.ChargeOffRate) -> None:
    ledger.account.holdback.rate = fact.rate
    ledger.record(fact, f"{fact.rate:%} of later invoices' transition charges may be held back")


def write_off(ledger: Ledger, fact: facts.WriteOff) -> None:
    if not (fact.terminated and fact.whole_account):
        raise Forbidden("write_offs", "only terminated customers whose entire accounts were written off count")
    ledger.account.holdback.written_off += fact.amount
    ledger.record(fact, f"{dollars(fact.amount)} written off counts at the next reconciliation")


def reconcile(ledger: Ledger, fact: facts.ChargeOffReconciliation) -> None:
    holdback, terms = ledger.account.holdback, terms_of(ledger, fact.date)["transition"]
    if holdback.reconciled_on and holdback.reconciled_on.year == fact.date.year:
        raise Forbidden("holdback", f"the reconciliation is annual, and this year's was on {holdback.reconciled_on}")
    held, written_off = holdback.held, holdback.written_off
    holdback.held, holdback.written_off, holdback.reconciled_on = ZERO, ZERO, fact.date
    ledger.adjust(fact.id, "write_offs", -min(held, written_off))
    if held > written_off:
        debt = new_debt(ledger.book, f"holdback:{fact.date}", "transition", fact.date, held - written_off, terms)
        ledger.owe(debt)
        outcome = f"{dollars(debt.amount)} is due on {debt.due_on}"
    else:
        holdback.pending_credit += written_off - held
        outcome = f"a credit of {dollars(written_off - held)} waits for the adjusted rates"
    ledger.record(fact, f"{dollars(held)} was held back and {dollars(written_off)} written off; {outcome}")


def adjust_rates(ledger: Ledger, fact: facts.RatesAdjusted) -> None:
    holdback = ledger.account.holdback
    amount, holdback.pending_credit = holdback.pending_credit, ZERO
    holdback.credit += amount
    ledger.adjust(fact.id, "charge_off_credit", -amount)
    ledger.record(fact, f"the adjusted rates are in effect, and with them a credit of {dollars(amount)}")
    if ledger.version.charge_off_credit_at_once:
        use_credit(ledger, fact.id)


def use_credit(ledger: Ledger, moment: str) -> None:
    if (held := ledger.account.holdback).credit:
        queue = claims((debt for debt in ledger.account.debts if debt.receivable == "transition"), "charges")
        spent, held.credit = settle(held.credit, queue)
        emit_applied(ledger, "credit_applied", f"charge_off_credit:{moment}", spent, source="charge_off_credit")
