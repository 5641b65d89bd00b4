"""What a correction may still bill once the time limit on underbillings has passed (4.4.3)."""

from collections import Counter
from decimal import Decimal

from riderflow.rating.charge import Plan, Priced
from riderflow.rating.demand import ONE

WITHDRAWN = "withdrawn after the time limit"


def _delivery(priced: Priced, cents: tuple[int, ...]) -> Counter[str]:
    pairs = zip(priced.plan.prices, cents, strict=False)
    return Counter({price.rider: amount for price, amount in pairs if price.receivable == "delivery"})


def _quantities_differ(one: Priced, other: Priced) -> bool:
    known = dict(zip(other.plan.units, other.quantities, strict=True))
    return any(known.get(unit, value) != value for unit, value in zip(one.plan.units, one.quantities, strict=True))


def within_limit(fresh: Priced, stood: Priced | None, waived: bool = False) -> Priced:
    """`fresh`, less what can no longer be billed. `stood` is what this REP had been billed for the period.

    A rider that the correction lowers is put right, and one that it raises stays as it was billed, unless the limit is
    `waived`. New quantities move every rider at once, credits against charges, so then it is their sum that decides.
    """
    owed = _delivery(fresh, fresh.cents)
    billed = _delivery(stood, stood.cents) if stood else Counter()
    was_forgone = _delivery(stood, stood.forgone) if stood else Counter()
    riders = [*owed, *(rider for rider in billed if rider not in owed)]
    moved = [rider for rider in riders if owed[rider] != billed[rider] + was_forgone[rider]]
    if waived or stood is None or _quantities_differ(fresh, stood):
        put_right = moved if waived or sum(owed[rider] - billed[rider] for rider in moved) <= 0 else []
    else:
        put_right = [rider for rider in moved if owed[rider] <= billed[rider]]
    forgone = {rider: owed[rider] - billed[rider] for rider in riders if rider not in put_right}
    if not any(forgone.values()):
        return fresh
    if stood and (gone := [p for p in stood.plan.prices if forgone.get(p.rider) and p.rider not in owed]):
        # A refund that was withdrawn too late still needs a line to stand on.
        kept = tuple(price._replace(unit="month", factor=Decimal(0), reference=WITHDRAWN) for price in gone)
        plan = Plan(fresh.plan.prices + kept, fresh.plan.unpriced)
        quantities = {"month": ONE, **dict(zip(fresh.plan.units, fresh.quantities, strict=True))}
        fresh = Priced(plan, tuple(quantities[unit] for unit in plan.units), fresh.cents + (0,) * len(kept))
    less = tuple(forgone.get(price.rider, 0) for price in fresh.plan.prices)
    return fresh._replace(
        cents=tuple(cents - gone for cents, gone in zip(fresh.cents, less, strict=True)), forgone=less
    )


def as_rated(priced: Priced) -> Priced:
    """Without the lines that only carry a withdrawn refund, which come last."""
    if not priced.forgone:
        return priced
    plan = Plan(tuple(price for price in priced.plan.prices if price.reference != WITHDRAWN))
    return Priced(plan, priced.quantities[: len(plan.units)], priced.cents[: len(plan.prices)])
