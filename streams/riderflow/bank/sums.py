"""Which amounts add up to a deposit."""

from collections.abc import Sequence
from functools import lru_cache

MOST_TRIED = 24  # amounts that may each be in or out, which is 16 million sets


@lru_cache(1024)
def sets_adding_up(cents: tuple[int, ...], total: int) -> list[set[int]] | None:
    """Up to two sets of places in `cents`. None if there are too many amounts to tell."""
    if (rest := sum(cents) - total) < 0:
        return []
    # A deposit is usually of nearly all the checks at hand, and then it is quicker to look for those left out.
    wanted = min(total, rest)
    places = [at for at, amount in enumerate(cents) if amount <= wanted]
    if len(places) > MOST_TRIED:
        return None
    ones, others = (_sums(cents, half, wanted) for half in (places[::2], places[1::2]))
    found = [(*one, *other) for part, own in ones.items() for other in others.get(wanted - part, ()) for one in own]
    return [set(each) if wanted == total else set(range(len(cents))) - set(each) for each in found[:2]]


def _sums(cents: Sequence[int], places: Sequence[int], most: int) -> dict[int, list[tuple[int, ...]]]:
    """Up to two ways of making each sum."""
    ways: dict[int, list[tuple[int, ...]]] = {0: [()]}
    for at in places:
        for part, own in list(ways.items()):
            if (more := part + cents[at]) <= most:
                ways[more] = [*ways.get(more, ()), *((*way, at) for way in own)][:2]
    return ways
