"""A period's chain of charges: its original, and each cancel and rebill, in the order billed."""

from collections.abc import Sequence
from datetime import date
from itertools import pairwise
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


def reductions(chain: Sequence[Link], net_by_day: bool) -> list[tuple[Lowered, int]]:
    """The cents that its corrections take off earlier invoices. Each comes off the latest that raised the charge.

    With `net_by_day`, a reduction and an increase of one day count only as their sum.
    """
    raised, found = dict[tuple[str, int], list[tuple[date, int]]](), []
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
                    found.append((Lowered(step.rep, step.day, invoice_day, receivable), taken))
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
    steps, canceled = list[_Step](), None
    for link in chain:
        if canceled != (link.rep, link.charge.cause):
            steps.append(_Step(link.charge.billed_on, link.rep))
        steps[-1].add(link.charge)
        canceled = (link.rep, link.charge.cause) if link.charge.kind == "cancel" else None
    return steps


def _canceled_since(chain: Sequence[Link], rep: str, since: date, undoing: str | None) -> list[tuple[Charge, Charge]]:
    """Each of this REP's charges that was canceled on that day or later, with its cancel.

    A rebill that was canceled on its own day was a slip, unless what canceled it is the very change being undone.
    """
    return [
        (billed.charge, following.charge)
        for billed, following in pairwise(chain)
        if billed.rep == rep
        and following.charge.kind == "cancel"
        and following.charge.billed_on >= since
        and (
            billed is chain[0]
            or billed.charge.billed_on < following.charge.billed_on
            or following.charge.cause == undoing
        )
    ]


def canceled_since(chain: Sequence[Link], rep: str, since: date, undoing: str | None = None) -> list[Priced]:
    """The lines that a correction may bring back, whatever the time limit."""
    return [billed.priced for billed, _ in _canceled_since(chain, rep, since, undoing)]


def first_open_reduction(chain: Sequence[Link], rep: str, since: date, undoing: str | None = None) -> date | None:
    """The first day, from `since` on, whose corrections left this REP billed less than it had been."""
    stands = sum(sum(link.charge.priced.cents) for link in chain if link.rep == rep)
    canceled = _canceled_since(chain, rep, since, undoing)
    return min((cancel.billed_on for billed, cancel in canceled if sum(billed.priced.cents) > stands), default=None)


def takes_back_closed_credit(chain: Sequence[Link], rep: str, priced: Priced, since: date) -> bool:
    """Whether these lines would raise a charge whose last move was a reduction, before `since`."""
    moves = [step for step in _steps_by_day(chain) if step.rep == rep and (step.transition or step.delivery)]
    if len(moves) < 2 or moves[-1].transition + moves[-1].delivery >= 0 or moves[-1].day >= since:
        return False
    stands = chain[-1].charge.priced
    owed = 0 if chain[-1].charge.kind == "cancel" else sum(stands.cents) + sum(stands.forgone)
    return sum(priced.cents) + sum(priced.forgone) > owed
