"""Whether a read that has been billed is billed again, and for how much. A replay and its preview both ask here."""

from collections.abc import Sequence, Set

from riderflow.rating.charge import Plan, Priced
from riderflow.rating.time_limit import Waiver, as_rated, within_limit


def rebill(fresh: Priced, stood: Sequence[Priced], is_late: bool, waiver: Waiver, confirmed: Set[str]) -> Priced | None:
    """What takes the place of the lines that stand, which are the last of `stood`. None if they stay."""
    stands = stood[-1]
    owed_again = waiver.riders and any(line.forgone for line in stands.lines if line.price.rider in waiver.riders)
    if not owed_again and is_right(stands, fresh, confirmed):
        return None
    return within_limit(fresh, stood, waiver) if is_late else fresh


def is_right(stands: Priced, fresh: Priced, confirmed: Set[str]) -> bool:
    """A provisional line of a `confirmed` rider was right, so it is not billed again only to lose its mark."""
    rated = as_rated(stands)
    if confirmed and rated.plan.is_unsettled:
        prices = tuple(p._replace(provisional=False) if p.rider in confirmed else p for p in rated.plan.prices)
        if fresh.same_lines(Priced(Plan(prices), rated.quantities, rated.cents)):
            return True
    return fresh.same_lines(rated)
