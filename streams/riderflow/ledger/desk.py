"""Facts that a credit desk notes on an account, and that move no money."""

from riderflow.events import facts
from riderflow.ledger.ledger import Forbidden, Ledger


def register(ledger: Ledger, fact: facts.RepRegistered) -> None:
    account = ledger.account
    account.name, account.duns = fact.name or account.name, fact.duns or account.duns
    ledger.record(fact, f"{fact.rep} is registered{f' as {account.name}' if account.name else ''}")


def note_notice(ledger: Ledger, fact: facts.NoticeSent) -> None:
    kinds = [fact.notice] if fact.notice else ["delinquency", "default"]
    ledger.account.notices |= dict.fromkeys(kinds, fact.date)
    ledger.record(fact, f"a notice of {' or '.join(kinds)} was sent")


def classify(ledger: Ledger, fact: facts.PayerClassified) -> None:
    ledger.record(fact, f"billed as a {fact.kind} from this day")


def void(ledger: Ledger, fact: facts.Voided) -> None:
    ledger.record(fact, f"event {fact.event} is void, and counts as never sent")


def follow_payment(ledger: Ledger, fact: facts.PaymentReturned | facts.PaymentCleared | facts.PaymentAccepted) -> None:
    payment = ledger.known.get(fact.payment)
    if isinstance(fact, facts.PaymentAccepted):
        ledger.record(fact, f"payment {fact.payment} is accepted as no repeat")
    elif not isinstance(payment, facts.Payment):
        raise Forbidden("payment", f"no payment {fact.payment!r} has been received from this REP")
    elif isinstance(fact, facts.PaymentReturned):
        ledger.record(fact, f"payment {fact.payment} was returned, and counts as never received")
    elif payment.counts_on:
        raise Forbidden("payment", f"payment {fact.payment} already counts from {payment.counts_on}")
    elif fact.date < payment.received_on:
        raise Forbidden("payment", f"payment {fact.payment} was not received until {payment.received_on}")
    else:
        ledger.record(fact, f"check {fact.payment} cleared")
