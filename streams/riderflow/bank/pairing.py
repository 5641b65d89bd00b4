"""Pairing two lists of cash by amount, date and some evidence, in time that does not grow with the square of either.

Cash that is alike in all of those lies in one pile, and piles are compared, not their members.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

Key = tuple[str, ...]


class Cash(NamedTuple):
    """What a bank's line or a payment says of some money."""

    key: Key
    amount: Decimal
    day: date
    reps: frozenset[str]  # whose it is, or whom its text names
    traces: tuple[str, ...]  # the best first
    text: str = ""
    lag: int = 0  # for how many days the bank's line may follow it, if that is longer than usual
    earliest: date = date.min  # the bank's line cannot be before this, or after the next
    latest: date = date.max


class Evidence(NamedTuple):
    """A line fits a payment if it asks for a sign that the payment offers, and they are at most `days` apart."""

    name: str
    days: int
    asks: Callable[[Cash], Iterable[Hashable]]
    offers: Callable[[Cash], Iterable[Hashable]]


class _Fit(NamedTuple):
    lines: list[Cash]
    payments: list[Cash]

    @property
    def gap(self) -> int:
        return (self.lines[0].day - self.payments[0].day).days


def _fits(lines: Sequence[Cash], payments: Sequence[Cash], evidence: Evidence, any_amount: bool) -> Iterator[_Fit]:
    def amount_of(cash: Cash) -> Decimal | None:
        return None if any_amount else cash.amount

    amounts = set(map(amount_of, lines))
    offered: dict[Hashable, dict[Hashable, list[Cash]]] = defaultdict(lambda: defaultdict(list))
    for cash in payments:
        if (amount := amount_of(cash)) in amounts:
            for sign in evidence.offers(cash):
                offered[amount, sign][cash.day, cash.lag, cash.earliest, cash.latest].append(cash)
    amounts = set(map(amount_of, payments))
    asked: dict[tuple[date, tuple[Hashable, ...]], list[Cash]] = defaultdict(list)
    for cash in lines:
        if (amount := amount_of(cash)) in amounts:
            asked[cash.day, tuple((amount, s) for s in evidence.asks(cash) if (amount, s) in offered)].append(cash)
    by_day = {sign: sorted(piles.values(), key=_day_of) for sign, piles in offered.items()}
    reach = max([evidence.days, *(cash.lag for cash in payments)])
    for (day, signs), own in asked.items():
        today = day.toordinal()
        for piles in map(by_day.__getitem__, signs):
            first = bisect_left(piles, today - reach, key=_day_of)
            for pile in piles[first : bisect_right(piles, today + evidence.days, key=_day_of)]:
                one = pile[0]
                if today - _day_of(pile) <= max(evidence.days, one.lag) and one.earliest <= day <= one.latest:
                    yield _Fit(own, pile)


def _day_of(pile: list[Cash]) -> int:
    return pile[0].day.toordinal()


def fitting(
    lines: Sequence[Cash], payments: Sequence[Cash], evidence: Evidence, most: int, any_amount: bool = False
) -> dict[Key, list[Cash]]:
    """Up to `most` of the payments that each line could be, the nearest first."""
    by_pile: dict[Key, tuple[list[Cash], dict[Key, Cash]]] = {}
    for fit in sorted(_fits(lines, payments, evidence, any_amount), key=lambda fit: abs(fit.gap)):
        _, own = by_pile.setdefault(fit.lines[0].key, (fit.lines, {}))
        own.update((cash.key, cash) for cash in fit.payments[: most - len(own)])
    listed = ((pile, list(own.values())) for pile, own in by_pile.values())
    return {line.key: own for pile, own in listed for line in pile}


def pairs(
    lines: Sequence[Cash],
    payments: Sequence[Cash],
    evidence: Evidence,
    allowed: Callable[[Cash, Cash], bool] = lambda line, payment: True,
) -> dict[Key, Cash]:
    """Each line's payment: the nearest in date, unless taking them in order of date leaves fewer over."""
    by_amount: dict[Decimal, list[_Fit]] = defaultdict(list)
    for fit in _fits(lines, payments, evidence, any_amount=False):
        by_amount[fit.lines[0].amount].append(fit)
    found: dict[Key, Cash] = {}
    for fits in by_amount.values():
        nearest = _take(sorted(fits, key=lambda fit: (abs(fit.gap), -fit.gap)), allowed)
        in_order = _take(sorted(fits, key=lambda fit: (fit.lines[0].day, -fit.gap)), allowed) if fits[1:] else {}
        found |= in_order if len(in_order) > len(nearest) else nearest
    return found


def _take(fits: Sequence[_Fit], allowed: Callable[[Cash, Cash], bool]) -> dict[Key, Cash]:
    found: dict[Key, Cash] = {}
    taken: set[Key] = set()
    queues = {id(pile): deque(pile) for fit in fits for pile in fit}
    for fit in fits:
        lines, payments, passed_over = queues[id(fit.lines)], queues[id(fit.payments)], list[Cash]()
        while lines and payments:
            if payments[0].key in taken:
                payments.popleft()
                continue
            line = lines.popleft()
            if payment := next((each for each in payments if each.key not in taken and allowed(line, each)), None):
                found[line.key] = payment
                taken.add(payment.key)
            else:
                passed_over.append(line)
        lines.extendleft(reversed(passed_over))
    return found
