"""Pairing two lists of cash by amount, date and some evidence, in time that does not grow with the square of either.

Cash that is alike in all of those lies in one pile, and piles are compared, not their members.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from functools import cache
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
    by_day = {sign: sorted(piles.values(), key=_day_of) for sign, piles in offered.items()}
    reach = max([evidence.days, *(cash.lag for cash in payments)])

    @cache
    def piles_for(day: date, sign: Hashable) -> list[list[Cash]]:
        piles, today = by_day[sign], day.toordinal()
        first = bisect_left(piles, today - reach, key=_day_of)
        return [
            pile
            for pile in piles[first : bisect_right(piles, today + evidence.days, key=_day_of)]
            if today - _day_of(pile) <= max(evidence.days, pile[0].lag) and pile[0].earliest <= day <= pile[0].latest
        ]

    asked: dict[tuple[date, tuple[Hashable, ...]], list[Cash]] = defaultdict(list)
    for cash in lines:
        if (amount := amount_of(cash)) in amounts:
            signs = [(amount, sign) for sign in evidence.asks(cash) if (amount, sign) in offered]
            asked[cash.day, tuple(sign for sign in signs if piles_for(cash.day, sign))].append(cash)
    return (_Fit(own, pile) for (day, met), own in asked.items() for sign in met for pile in piles_for(day, sign))


def _chains(fits: Sequence[_Fit]) -> list[list[_Fit]]:
    """Fits that share some cash, at whatever remove, each chain in the order given."""
    heads: dict[Hashable, Hashable] = {}

    def head(item: Hashable) -> Hashable:
        while (above := heads.setdefault(item, item)) != item:
            heads[item] = heads[above]
            item = heads[item]
        return item

    for number, pile in {id(pile): pile for fit in fits for pile in fit}.items():
        for cash in pile:
            heads[head(id(cash))] = head(number)
    for fit in fits:
        heads[head(id(fit.lines))] = head(id(fit.payments))
    found: dict[Hashable, list[_Fit]] = defaultdict(list)
    for fit in fits:
        found[head(id(fit.lines))].append(fit)
    return list(found.values())


def chains(
    lines: Sequence[Cash], payments: Sequence[Cash], whole: Iterable[Evidence], part: Evidence
) -> list[set[Key]]:
    """The cash that could compete for one another, by evidence of the `whole` amount or of a `part` of it."""
    fits = [fit for each in whole for fit in _fits(lines, payments, each, any_amount=False)]
    fits += _fits(lines, payments, part, any_amount=True)
    piles = ({id(pile): pile for fit in chain for pile in fit}.values() for chain in _chains(fits))
    return [{cash.key for pile in own for cash in pile} for own in piles]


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
    """Each line's payment: the nearest in date, unless taking its chain in order of date leaves fewer over."""
    found: dict[Key, Cash] = {}
    for fits in _chains(list(_fits(lines, payments, evidence, any_amount=False))):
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
