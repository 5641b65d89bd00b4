"""What a credit desk does to an account: waivers, write-offs, refunds and names."""

from riderflow.amounts import ZERO, dollars
from riderflow.events import facts
from riderflow.events.fields import RECEIVABLES
from riderflow.ledger import credit
from riderflow.ledger.posting import Forbidden, Ledger, by_receivable, claims, in_order, of_invoice, settle

NO_PARAGRAPH = "none"


def register(ledger: Ledger, fact: facts.RepRegistered) -> None:
    account = ledger.account
    account.name, account.duns = fact.name or account.name, fact.duns or account.duns
    ledger.record(fact, f"{fact.rep} is registered{f' as {account.name}' if account.name else ''}")


def waive(ledger: Ledger, fact: facts.PenaltyWaived) -> None:
    """What is unpaid of the penalty goes first. What was paid of it comes back as credit."""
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
        credit.excuse_default(ledger)


def write_off(ledger: Ledger, fact: facts.BalanceWrittenOff) -> None:
    account = ledger.account
    owed = sum((debt.owed for debt in account.debts if fact.invoice in (None, debt.invoice)), ZERO)
    if fact.amount > owed:
        raise Forbidden(NO_PARAGRAPH, f"only {dollars(owed)} is unpaid on {fact.invoice or 'the account'}")
    queue = of_invoice(account.debts, fact.invoice) if fact.invoice else in_order(account.debts, account.day)
    spent, _ = settle(fact.amount, queue)
    for invoice in dict.fromkeys(paid.invoice for paid in spent):
        parts = {name: -part for name, part in by_receivable(p for p in spent if p.invoice == invoice).items()}
        ledger.adjust(fact, "balance_written_off", sum(parts.values(), ZERO), invoice, invoice=invoice, **parts)
    ledger.record(fact, f"{dollars(fact.amount)} is written off")
    credit.excuse_default(ledger)


def refund(ledger: Ledger, fact: facts.Refund) -> None:
    account = ledger.account
    if fact.amount > account.credit:
        raise Forbidden(NO_PARAGRAPH, f"the account holds only {dollars(account.credit)} of credit")
    account.credit -= fact.amount
    ledger.adjust(fact, "refund", fact.amount)
    ledger.record(fact, f"{dollars(fact.amount)} of credit is paid back")
