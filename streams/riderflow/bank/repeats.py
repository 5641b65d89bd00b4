"""Payments and fees that look like an earlier one sent again. Each is booked, since dropping it could default a REP."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from datetime import date
from typing import NamedTuple

from riderflow.amounts import dollars
from riderflow.bank.advices import AS_ITS_ADVICE, is_a_part
from riderflow.bank.pairing import Key, fitting
from riderflow.bank.sameness import AS_A_PART, BY_TRACE, NEAR_DAYS, UNLIKE_TRACES, cash_of, key_of, line_of
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import Payment, date_of

_LOOKED_AT = 10


class Repeat(NamedTuple):
    event: Payment | ServiceCharge
    first: Payment | ServiceCharge
    alike: str  # in what, besides being near in date

    @property
    def key(self) -> Key:
        return self.event.utility, self.event.rep, self.event.id

    @property
    def day(self) -> date:
        return date_of(self.event) if isinstance(self.event, Payment) else self.event.date

    @property
    def is_a_fee(self) -> bool:
        return isinstance(self.event, ServiceCharge)

    @property
    def warning(self) -> str:
        event, first, kind = self.event, self.first, "service fee" if self.is_a_fee else "payment"
        whose = "" if first.rep == event.rep else f" from {first.rep}"
        return (
            f"{kind} {event.id} of {event.rep}, for {dollars(event.amount)} on {self.day}, is booked, and is likely a "
            f"repeat of {first.id}{whose}: {self.alike}. Void or accept it: see `riderflow repeats list`"
        )


def of_payments(payments: Sequence[Payment], advised: Collection[Key], credited: Collection[Key] = ()) -> list[Repeat]:
    """Of payments that count, in the order that they came. Two that each have a credit at the bank are two.

    `advised` are those from the bank that are already one with an advice.
    """
    found: dict[Key, Repeat] = {}
    from_the_bank = (*_of_money_from_the_bank(payments, advised), *_given_to_another_rep(payments, advised))
    for repeat in (*_by_trace(payments), *_by_id(payments), *from_the_bank):
        assert isinstance(repeat.event, Payment) and isinstance(repeat.first, Payment)
        if repeat.key not in credited or key_of(repeat.first) not in credited or _is_one_line(repeat):
            found.setdefault(repeat.key, repeat)
    return list(found.values())


def _is_one_line(repeat: Repeat) -> bool:
    """Earlier releases kept a line twice if it came in two formats."""
    both = [each for each in (repeat.event, repeat.first) if isinstance(each, Payment) and line_of(each)]
    return len(both) == 2 and both[0].received_on == both[1].received_on


def _by_trace(payments: Sequence[Payment]) -> Iterator[Repeat]:
    firsts: dict[Hashable, list[Payment]] = defaultdict(list)
    for payment in payments:
        for trace in () if is_a_part(payment) else cash_of(payment).traces:
            alike = firsts[payment.utility, payment.rep, payment.amount, trace]
            if first := next((each for each in reversed(alike) if _are_near(each, payment)), None):
                yield Repeat(payment, first, f"both have that amount and the trace {payment.trace}")
            else:
                alike.append(payment)


def _are_near(one: Payment, other: Payment) -> bool:
    return abs((date_of(one) - date_of(other)).days) <= NEAR_DAYS


def _by_id(payments: Sequence[Payment]) -> Iterator[Repeat]:
    firsts: dict[Hashable, Payment] = {}
    for payment in payments:
        first = firsts.setdefault((line_of(payment) or payment.id, payment.amount, payment.received_on), payment)
        if first.rep != payment.rep or (first is not payment and line_of(payment)):
            yield Repeat(payment, first, "both have that id, amount and date")


def _of_money_from_the_bank(payments: Sequence[Payment], advised: Collection[Key]) -> Iterator[Repeat]:
    """An advice that is counted beside what may be its own money."""
    if not (monies := [cash_of(payment) for payment in payments if line_of(payment)]):
        return
    at = {key_of(payment): number for number, payment in enumerate(payments)}
    advices = [cash_of(payment) for payment in payments if not line_of(payment)]
    for evidence in (*AS_ITS_ADVICE, UNLIKE_TRACES, AS_A_PART):
        among = [money for money in monies if evidence is AS_A_PART or money.key not in advised]
        for key, own in fitting(among, advices, evidence, _LOOKED_AT, any_amount=evidence is AS_A_PART).items():
            money = payments[at[key]]
            for advice in (payments[at[each.key]] for each in own):
                if advice.utility == money.utility and advice.id not in money.distinct_from:
                    yield Repeat(advice, money, "that was booked from the bank, and this may be its advice")


def _given_to_another_rep(payments: Sequence[Payment], advised: Collection[Key]) -> Iterator[Repeat]:
    """Cash from the bank, whose trace is on another REP's advice. It is the cash that may have been misplaced."""
    by_key = {key_of(payment): payment for payment in payments}
    monies = [cash_of(p)._replace(reps=frozenset()) for key, p in by_key.items() if line_of(p) and key not in advised]
    advices = [cash_of(payment) for payment in payments if monies and not line_of(payment)]
    for key, own in fitting(monies, advices, BY_TRACE._replace(days=NEAR_DAYS), _LOOKED_AT).items():
        for advice in (by_key[each.key] for each in own if each.key[1] != key[1]):
            yield Repeat(by_key[key], advice, "this was booked from the bank, and has that amount and trace")


def fee_key(fee: ServiceCharge) -> Hashable:
    return fee.utility, fee.rep, fee.premise, fee.date, fee.code, fee.amount


def of_fees(fees: Iterable[ServiceCharge]) -> Iterator[Repeat]:
    """Of fees that stand, in the order that they came."""
    firsts: dict[Hashable, ServiceCharge] = {}
    for fee in fees:
        if (first := firsts.setdefault(fee_key(fee), fee)) is not fee:
            yield Repeat(fee, first, f"both are {fee.code} at premise {fee.premise}, with that amount and date")
