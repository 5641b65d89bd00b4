"""Money that is too unlike to be matched, and too like to be booked again before a person has looked."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal

from riderflow.amounts import ZERO, in_cents
from riderflow.bank.credits import MOST_NAMED
from riderflow.bank.pairing import Cash, Key, fitting
from riderflow.bank.receipts import Receipt
from riderflow.bank.repeats import Repeat
from riderflow.bank.sameness import BY_AMOUNT_LATER, BY_NAME, BY_NAME_LATER, UNLIKE_TRACES, same_payments
from riderflow.bank.sums import MOST_TRIED, sets_adding_up

MOST_OF_A_WIRE_FEE = Decimal(50)
_WIRE = re.compile(r"\b(fed)?wire", re.IGNORECASE)


def of_credits(
    unclaimed: Sequence[Cash], waiting: Sequence[Receipt], missed: Sequence[Receipt], draws: Sequence[Receipt]
) -> dict[Key, list[Receipt]]:
    """What each unclaimed credit may already be booked as.

    `waiting` are the payments with no credit, and `missed` those of them whose day a statement covers.
    """
    by_key = {each.key: each for each in (*waiting, *draws)}
    found = fitting(unclaimed, [each.cash for each in waiting], UNLIKE_TRACES, MOST_NAMED)
    # One payment holds back one credit, so that a REP that paid twice is still proposed the second.
    for among, evidence in ((missed, [BY_NAME_LATER]), (draws, [BY_NAME_LATER, BY_AMOUNT_LATER])):
        left = [line for line in unclaimed if line.key not in found]
        same = same_payments(left, [each.cash for each in among], evidence)
        found |= {key: [each.payment] for key, each in same.items()}
    near = fitting(unclaimed, [each.cash for each in waiting], BY_NAME, MOST_TRIED, any_amount=True)
    for line in (line for line in unclaimed if line.key not in found):
        by_wire = bool(_WIRE.search(line.text))
        if own := [cash for cash in near.get(line.key, ()) if _is_less_a_fee(line, by_key[cash.key], by_wire)]:
            found[line.key] = own[:MOST_NAMED]
    return {key: [by_key[cash.key] for cash in own] for key, own in found.items()}


def _is_less_a_fee(money: Cash, receipt: Receipt, came_by_wire: bool) -> bool:
    """A bank on a wire's way may keep its fee."""
    most = min(MOST_OF_A_WIRE_FEE, money.amount / 10)
    return (came_by_wire or receipt.is_wire) and ZERO < receipt.cash.amount - money.amount <= most


def of_advices(late: Sequence[Receipt], receipts: Sequence[Receipt]) -> Iterator[Repeat]:
    """Payments that the bank should have shown by now, beside cash from the bank that has had no advice."""
    advices = {each.key: each for each in late if not each.line}
    monies = {each.key: each for each in receipts if each.line and each.state == "counts" and not each.has_its_advice}
    if not (advices and monies):
        return
    ours, theirs = ([each.cash for each in own.values()] for own in (monies, advices))
    pairs = [(key, same.payment.key) for key, same in same_payments(ours, theirs, [BY_NAME_LATER]).items()]
    near = fitting(ours, theirs, BY_NAME, MOST_TRIED, any_amount=True)
    near_to: dict[Key, list[Cash]] = defaultdict(list)
    for key, own in near.items():
        pairs += [(key, part.key) for part in _parts(monies[key].cash, own)]
        for cash in own:
            near_to[cash.key].append(monies[key].cash)
            if _is_less_a_fee(monies[key].cash, advices[cash.key], monies[key].is_wire):
                pairs.append((key, cash.key))
    pairs += [(part.key, key) for key, own in near_to.items() for part in _parts(advices[key].cash, own)]
    for money_key, advice_key in pairs:
        money, advice = monies[money_key].payment, advices[advice_key].payment
        if money and advice and money.utility == advice.utility and advice.id not in money.distinct_from:
            yield Repeat(advice, money, "that was booked from the bank, and this has no credit of its own")


def _parts(whole: Cash, among: Sequence[Cash]) -> list[Cash]:
    """Some that add up to it."""
    smaller = [each for each in among if each.amount < whole.amount]
    sets = sets_adding_up(tuple(in_cents(each.amount) for each in smaller), in_cents(whole.amount))
    return [smaller[at] for at in sorted(sets[0])] if sets else []
