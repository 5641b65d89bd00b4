"""What may still be billed once the time limit on underbillings has passed (4.4.3)."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.dates import days_after
from riderflow.rating.charge import Charge, Plan, Price, Priced
from riderflow.rating.demand import ONE
from riderflow.tariff.book import Book

WITHDRAWN = "withdrawn after the time limit"


class Waiver(NamedTuple):
    """A reason to bill past the time limit. With riders, also to bill what was forgone on them before."""

    reason: str | None = None
    riders: tuple[str, ...] = ()


NO_WAIVER = Waiver()


def last_day(book: Book, invoiced_on: date) -> date:
    """On which what was first invoiced on that day may still be raised."""
    days = book.rep_terms("delivery", invoiced_on).rebill_days
    return date.max if days is None else days_after(invoiced_on, days)


def true_up_counts_from(book: Book, invoiced_on: date, read_on: date) -> date:
    """An estimate is trued up "within 150 days of the estimation". We take that to be its read date."""
    return min(read_on, invoiced_on) if book.rules >= 3 else invoiced_on


def last_day_for_first_bill(book: Book, read_on: date) -> date:
    """The limit counts from when the invoice should have been issued (4.4.1)."""
    days = book.rep_terms("delivery", read_on).invoice_business_days
    return date.max if days is None else last_day(book, book.calendar.business_days_after(read_on, days))


def _delivery(priced: Priced | None, cents: tuple[int, ...]) -> dict[str, int]:
    pairs = zip(priced.plan.prices if priced else (), cents, strict=False)
    return {price.rider: amount for price, amount in pairs if price.receivable == "delivery"}


def _quantities_differ(one: Priced, other: Priced) -> bool:
    known = dict(zip(other.plan.units, other.quantities, strict=True))
    return any(known.get(unit, value) != value for unit, value in zip(one.plan.units, one.quantities, strict=True))


def within_limit(fresh: Priced, stood: Sequence[Priced], waiver: Waiver = NO_WAIVER) -> Priced:
    """`fresh`, less what can no longer be billed.

    `stood` is what this REP had been billed for the period, last. Before it come the lines that were canceled on days
    that are still open. The REP has not relied on those credits, so whatever any of them allows is billed.
    """
    options = [_forgone(fresh, each, waiver) for each in stood if _quantities_differ(fresh, each)]
    if alike := [_forgone(fresh, each, waiver) for each in stood if not _quantities_differ(fresh, each)]:
        least = {rider: min((each.get(rider, 0) for each in alike), key=abs) for rider in alike[-1]}
        options.insert(0, {rider: cents for rider, cents in least.items() if cents})
    forgone = min(options or [_forgone(fresh, None, waiver)], key=lambda option: sum(option.values()))
    prices = {price.rider: price for each in stood for price in each.plan.prices}
    return _less(fresh, forgone, prices.values())


def _forgone(fresh: Priced, stood: Priced | None, waiver: Waiver) -> dict[str, int]:
    """A rider that the correction lowers is put right, and one that it raises stays as it was billed.

    New quantities move every rider at once, credits against charges, so then it is their sum that decides.
    What was forgone before stays forgone, but for the waiver's riders.
    """
    owed, billed = _delivery(fresh, fresh.cents), _delivery(stood, stood.cents if stood else ())
    was_forgone = _delivery(stood, stood.forgone if stood else ())
    short = {rider: owed.get(rider, 0) - billed.get(rider, 0) for rider in (*owed, *billed)}
    moved = [rider for rider in short if short[rider] != was_forgone.get(rider, 0) or rider in waiver.riders]
    if waiver.reason or stood is None or _quantities_differ(fresh, stood):
        put_right = moved if waiver.reason or sum(short[rider] for rider in moved) <= 0 else []
    else:
        put_right = [rider for rider in moved if short[rider] <= 0]
    return {rider: cents for rider, cents in short.items() if cents and rider not in put_right}


def within_room(fresh: Priced, earlier: Iterable[Charge]) -> Priced:
    """For a read of days that other reads had been billed for: it may take only the room that their cancels left.

    `earlier` are this REP's charges on those reads, in the order published.
    """
    room, prices = Counter[str](), dict[str, Price]()
    for charge in earlier:
        prices |= {price.rider: price for price in charge.priced.plan.prices}
        room.subtract(_delivery(charge.priced, charge.priced.cents))
        if room.total() < 0:
            room.clear()
    owed = _delivery(fresh, fresh.cents)
    if sum(owed.values()) <= room.total():
        return fresh
    forgone = {rider: cents for rider in (*owed, *room) if (cents := owed.get(rider, 0) - room[rider])}
    return _less(fresh, forgone, prices.values())


def _less(fresh: Priced, forgone: Mapping[str, int], earlier_prices: Iterable[Price]) -> Priced:
    if not forgone:
        return fresh
    owed = {price.rider for price in fresh.plan.prices if price.receivable == "delivery"}
    if gone := [price for price in earlier_prices if price.rider in forgone and price.rider not in owed]:
        # A refund that was withdrawn too late still needs a line to stand on.
        kept = tuple(price._replace(unit="month", factor=Decimal(0), reference=WITHDRAWN) for price in gone)
        plan = Plan(fresh.plan.prices + kept, fresh.plan.unpriced)
        quantities = {"month": ONE, **dict(zip(fresh.plan.units, fresh.quantities, strict=True))}
        fresh = Priced(plan, tuple(quantities[unit] for unit in plan.units), fresh.cents + (0,) * len(kept))
    less = tuple([forgone.get(price.rider, 0) for price in fresh.plan.prices])
    cents = tuple([cents - gone for cents, gone in zip(fresh.cents, less, strict=True)])
    return Priced(fresh.plan, fresh.quantities, cents, less)


def as_rated(priced: Priced) -> Priced:
    """Without the lines that only carry a withdrawn refund, which come last."""
    if not priced.forgone:
        return priced
    plan = Plan(tuple(price for price in priced.plan.prices if price.reference != WITHDRAWN))
    return Priced(plan, priced.quantities[: len(plan.units)], priced.cents[: len(plan.prices)])
