"""The money and its advice are one payment, whichever came first. Both events stand, and an account counts one."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from hashlib import sha256

from riderflow.amounts import ZERO
from riderflow.bank import pairing
from riderflow.bank.pairing import Cash, fitting
from riderflow.bank.sameness import (
    AS_A_PART,
    BY_BEST_TRACE,
    BY_NAME,
    BY_TRACE,
    NEAR_DAYS,
    cash_of,
    line_of,
    same_payments,
)
from riderflow.events import facts as f
from riderflow.events.codec import Incoming
from riderflow.events.facts import Fact, Payment

FIRST_RULES = 3  # the version of the ledger's rules from which an account counts them as one
MOST_PARTS = 100
AS_ITS_ADVICE = (BY_BEST_TRACE, BY_TRACE, BY_NAME)
_PART = re.compile(r".*:part:[0-9a-f]{8}")


@dataclass(frozen=True)
class Joined:
    money: Payment  # as it was booked from the bank
    advices: tuple[Payment, ...]

    @property
    def ids(self) -> list[str]:
        return [self.money.id, *(advice.id for advice in self.advices)]

    @cached_property
    def payment(self) -> Payment:
        """The money, with what its advices add. It counts from the earliest day that any of them gives."""
        money, advices = self.money, self.advices
        day = min([f.date_of(money), *(advice.counts_on for advice in advices if advice.counts_on)])
        trace = money.trace or next((advice.trace for advice in advices if advice.trace), None)
        advised_on = max((each.advice_received_on for each in advices if each.advice_received_on), default=None)
        fields = {"received_on": day, "cleared_on": money.cleared_on and day, "trace": trace}
        fields["advice_received_on"] = advised_on or money.advice_received_on
        if len(advices) == 1 and advices[0].invoice and advices[0].amount == money.amount:
            return money.model_copy(update={**fields, "invoice": advices[0].invoice, "allocations": ()})
        if allocations := tuple(part for advice in advices for part in _allocations(advice)):
            return money.model_copy(update={**fields, "invoice": None, "allocations": allocations})
        return money.model_copy(update=fields)


def _allocations(advice: Payment) -> Sequence[f.Allocation]:
    return [f.Allocation(invoice=advice.invoice, amount=advice.amount)] if advice.invoice else advice.allocations


def joins(facts: Iterable[Fact]) -> list[Joined]:
    """Of one account's payments, with the events that void, return and accept them."""
    known = f.without_voided(facts)
    accepted = {fact.payment for fact in known if isinstance(fact, f.PaymentAccepted)}
    returned_on = {fact.payment: fact.date for fact in known if isinstance(fact, f.PaymentReturned)}
    payments = {fact.id: fact for fact in known if isinstance(fact, Payment) and fact.amount}
    ordered = sorted(payments.values(), key=lambda payment: payment.id)
    if not (monies := [cash_of(payment) for payment in ordered if line_of(payment)]):
        return []
    advices = [cash_of(payment) for payment in ordered if not line_of(payment) and payment.id not in accepted]

    def allowed(money: Cash, advice: Cash) -> bool:
        """What is paid after a return is the money sent again, unless it is a late advice with the same trace."""
        money_id, advice_id = money.key[-1], advice.key[-1]
        if advice_id in payments[money_id].distinct_from or returned_on.get(advice_id, date.max) < money.day:
            return False
        if not set(money.traces).isdisjoint(advice.traces):
            return True
        if payments[advice_id].method == "check" and (payments[money_id].method == "wire" or money.traces):
            return False
        return advice.day <= returned_on.get(money_id, date.max)

    found = {key: [same.payment] for key, same in same_payments(monies, advices, AS_ITS_ADVICE, allowed).items()}
    taken = {own[0].key for own in found.values()}
    monies, advices = [each for each in monies if each.key not in found], [a for a in advices if a.key not in taken]
    parts = fitting(monies, advices, AS_A_PART, MOST_PARTS, any_amount=True)
    for money in monies:
        own = [part for part in parts.get(money.key, ()) if part.key not in taken and allowed(money, part)]
        if own and sum((part.amount for part in own), ZERO) <= money.amount:
            found[money.key] = own
            taken.update(part.key for part in own)
    return [Joined(payments[key[-1]], tuple(payments[a.key[-1]] for a in own)) for key, own in sorted(found.items())]


def chains(payments: Sequence[Payment]) -> list[list[Payment]]:
    """Money from the bank with all that could be its advice, and the money that those could advise, and so on.

    It does not ask which are void or returned, so a later event never parts a chain.
    """
    by_id = {payment.id: payment for payment in payments}
    monies = [cash_of(payment) for payment in payments if line_of(payment)]
    advices = [cash_of(payment) for payment in payments if not line_of(payment)]
    return [[by_id[key[-1]] for key in keys] for keys in pairing.chains(monies, advices, AS_ITS_ADVICE, AS_A_PART)]


def as_one(facts: Iterable[Fact], joined: Sequence[Joined]) -> list[Fact]:
    """The facts with one payment for each of `joined`. What named its advice names that payment."""
    names = {name: each.money.id for each in joined for name in each.ids}
    found: list[Fact] = [each.payment for each in joined]
    for fact in facts:
        name = vars(fact).get("payment")
        if name not in names or name == names[name]:
            if fact.id not in names:
                found.append(fact)
        elif not isinstance(fact, f.PaymentCleared):  # the bank's credit has cleared it
            found.append(fact.model_copy(update={"payment": names[name]}))
    return found


def as_separate_payment(first: Incoming, event: Incoming) -> Payment | None:
    """A payment under an id of its own, if it has the id of `first` and is another.

    An id that was made from a trace comes round again with the trace. And one advice may come in several files.
    """
    if not (isinstance(first, Payment) and isinstance(event, Payment) and first.rep == event.rep):
        return None
    if abs((event.received_on - first.received_on).days) > NEAR_DAYS:
        return _with_suffix(event, str(event.received_on)) if event.id == id_by_trace(event.rep, event.trace) else None
    ours, theirs = _premises(event), _premises(first)
    if not ours or not theirs or ours == theirs or not _is_all_in_its_lines(event):
        return None
    digest = sha256("\n".join(sorted(ours)).encode(errors="replace")).hexdigest()[:8]
    if ours.isdisjoint(theirs):
        return _with_suffix(event, f"part:{digest}")
    return _with_suffix(event, digest) if event.amount == first.amount else None


def id_by_trace(rep: str | None, trace: str | None) -> str:
    """Of a remittance that has no id."""
    return f"trace:{rep}:{trace}"


def is_a_part(payment: Payment) -> bool:
    """It came with the id of another, and paid for other premises."""
    return bool(_PART.fullmatch(payment.id))


def _with_suffix(payment: Payment, suffix: str) -> Payment:
    return payment.model_copy(update={"id": f"{payment.id[:180]}:{suffix}"})


def _premises(payment: Payment) -> set[str]:
    return {line["premise"] for line in payment.remitted if "premise" in line}


def _is_all_in_its_lines(payment: Payment) -> bool:
    """Otherwise its amount is that of the whole payment, which the other file has booked."""
    try:
        return sum(Decimal(line["amount"]) for line in payment.remitted) == payment.amount
    except (KeyError, ArithmeticError):
        return not any("amount" in line for line in payment.remitted)
