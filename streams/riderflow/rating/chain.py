"""A period's chain of charges: its original, and each cancel and rebill, in the order billed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import accumulate, pairwise
from typing import NamedTuple

from msgspec import Struct

from riderflow.rating.charge import Charge, Priced


class Link(Struct, frozen=True, eq=False, gc=False):
    rep: str
    charge: Charge
    order: int  # a later one has a higher


class Lowered(NamedTuple):
    """What the corrections billed on `day` lower: one receivable of an earlier invoice."""

    rep: str
    day: date
    invoice_day: date
    receivable: int  # its place in RECEIVABLES


class _Step(Struct, gc=False):
    """What some charges of one day added to one REP's account."""

    day: date
    rep: str
    transition: int = 0
    delivery: int = 0

    def add(self, charge: Charge) -> None:
        transition, delivery = charge.priced.split()
        self.transition += transition
        self.delivery += delivery


def reductions(chain: Sequence[Link], net_by_day: bool) -> dict[Lowered, int]:
    """The cents that its corrections take off earlier invoices. Each comes off the latest that raised the charge.

    With `net_by_day`, a reduction and an increase of one day count only as their sum.
    """
    raised: dict[tuple[str, int], list[tuple[date, int]]] = {}
    found: dict[Lowered, int] = {}
    if len(chain) < 2:
        return found
    for step in _steps_by_day(chain) if net_by_day else _steps_by_correction(chain):
        for receivable, cents in enumerate((step.transition, step.delivery)):
            if cents > 0:
                raised.setdefault((step.rep, receivable), []).append((step.day, cents))
            while cents < 0 and (invoices := raised.get((step.rep, receivable))):
                invoice_day, billed = invoices.pop()
                taken = min(billed, -cents)
                cents += taken
                if billed > taken:
                    invoices.append((invoice_day, billed - taken))
                if invoice_day < step.day:
                    key = Lowered(step.rep, step.day, invoice_day, receivable)
                    found[key] = found.get(key, 0) + taken
    return found


def _steps_by_day(chain: Sequence[Link]) -> list[_Step]:
    steps: dict[tuple[date, str], _Step] = {}
    for link in chain:
        if (key := (link.charge.billed_on, link.rep)) not in steps:
            steps[key] = _Step(*key)
        steps[key].add(link.charge)
    return [steps[key] for key in sorted(steps)]


def _steps_by_correction(chain: Sequence[Link]) -> list[_Step]:
    """A rebill is one step with its cancel."""
    steps = list[_Step]()
    for number, link in enumerate(chain):
        if not (number and is_rebill_of(link, chain[number - 1])):
            steps.append(_Step(link.charge.billed_on, link.rep))
        steps[-1].add(link.charge)
    return steps


def is_rebill_of(link: Link, earlier: Link) -> bool:
    """Whether two neighbors in a chain are one correction."""
    return earlier.charge.kind == "cancel" and (earlier.rep, earlier.charge.cause) == (link.rep, link.charge.cause)


def canceled_since(chain: Sequence[Link], rep: str, since: date, undoing: str | None = None) -> list[Priced]:
    """This REP's lines that were canceled on that day or later. A correction may bring them back, whatever the limit.

    A rebill that was canceled on its own day was a slip, unless what canceled it is the very change being undone.
    """

    def stood(billed: Link, cancel: Charge) -> bool:
        return billed is chain[0] or billed.charge.billed_on < cancel.billed_on or cancel.cause == undoing

    return [
        billed.charge.priced
        for billed, following in pairwise(chain)
        if billed.rep == rep and following.charge.kind == "cancel"
        if following.charge.billed_on >= since and stood(billed, following.charge)
    ]


def day_to_net_with(chain: Sequence[Link], rep: str, cents: int, since: date) -> date | None:
    """The day, from `since` on, of the corrections that a change of so many cents takes back. None if there is none.

    A change that exactly undoes a correction belongs with that one. Any other increase takes back the latest
    reductions first, and goes back no further than it needs to. Whatever their order, the corrections must end up
    lowering the earlier invoices by their sum and no more.
    """
    moves = _not_undone(chain, rep, since)
    by_day = Counter[date]()
    for day, moved in moves:
        by_day[day] += moved
    undone = [day for day, moved in (*reversed(moves), *by_day.items()) if moved == -cents]
    no_day_is_closed = since == date.min  # then earlier corrections were never netted, and an undo must leave them so
    if undone and (no_day_is_closed or moves[-1][1] == -cents):
        return undone[0]
    choices = [*undone, _day_of_reductions(by_day, cents), *sorted(by_day, reverse=True)]
    if no_day_is_closed or (cents < 0 and not undone):
        return choices[0]
    return next((day for day in choices if _nets_whole(by_day, day or date.max, cents)), choices[0])


def _not_undone(chain: Sequence[Link], rep: str, since: date) -> list[tuple[date, int]]:
    """The day and the cents of each correction, in the order made."""
    moves: list[tuple[date, int]] = []
    for step in _steps_by_correction(chain[1:]):
        if step.rep == rep and step.day >= since and (moved := step.transition + step.delivery):
            if (step.day, -moved) in moves:
                moves.remove((step.day, -moved))
            else:
                moves.append((step.day, moved))
    return moves


def _day_of_reductions(by_day: Mapping[date, int], cents: int) -> date | None:
    """The latest day from which on the reductions cover an increase, or else come nearest to it."""
    best_day, most, lowered = None, 0, 0
    for day in sorted(by_day, reverse=True):
        lowered -= by_day[day]
        if most < cents and most < lowered:
            best_day, most = day, lowered
    return best_day


def _nets_whole(by_day: Mapping[date, int], day: date, cents: int) -> bool:
    """Whether, with so many cents on that day, no reduction stands that a later day's increase takes back."""
    after = {**by_day, day: by_day.get(day, 0) + cents}
    sums = list(accumulate(after[each] for each in sorted(after)))
    return min(sums) >= min(sums[-1], 0)


def takes_back_closed_credit(chain: Sequence[Link], rep: str, priced: Priced, since: date) -> bool:
    """Whether these lines would raise a charge whose last move was a reduction, before `since`."""
    moves = [step for step in _steps_by_day(chain) if step.rep == rep and (step.transition or step.delivery)]
    if len(moves) < 2 or moves[-1].transition + moves[-1].delivery >= 0 or moves[-1].day >= since:
        return False
    stands = chain[-1].charge.priced
    owed = 0 if chain[-1].charge.kind == "cancel" else sum(stands.cents) + sum(stands.forgone)
    return sum(priced.cents) + sum(priced.forgone) > owed
