"""A period's chain of charges: its original, and each cancel and rebill, in the order billed."""

from collections import Counter, defaultdict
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


class _Step(NamedTuple):
    """What some charges of one day added to one REP's account."""

    rep: str
    day: date
    cents: tuple[int, int]  # in the order of RECEIVABLES


def reductions(chain: Sequence[Link], net_by_day: bool) -> Counter[Lowered]:
    """The cents that its corrections take off earlier invoices. Each comes off the latest that raised the charge.

    With `net_by_day`, a reduction and an increase of one day count only as their sum.
    """
    raised, found = defaultdict[tuple[str, int], list[tuple[date, int]]](list), Counter[Lowered]()
    for rep, day, parts in _steps_by_day(chain) if net_by_day else _steps_by_correction(chain):
        for receivable, cents in enumerate(parts):
            invoices = raised[rep, receivable]
            if cents > 0:
                invoices.append((day, cents))
            while cents < 0 and invoices:
                invoice_day, billed = invoices.pop()
                taken = min(billed, -cents)
                cents += taken
                if billed > taken:
                    invoices.append((invoice_day, billed - taken))
                if invoice_day < day:
                    found[Lowered(rep, day, invoice_day, receivable)] += taken
    return found


def _sum(links: Sequence[Link]) -> _Step:
    transition, delivery = zip(*[link.charge.priced.split() for link in links], strict=True)
    return _Step(links[0].rep, links[0].charge.billed_on, (sum(transition), sum(delivery)))


def _steps_by_day(chain: Sequence[Link]) -> list[_Step]:
    days = defaultdict(list)
    for link in chain:
        days[link.charge.billed_on, link.rep].append(link)
    return [_sum(days[key]) for key in sorted(days)]


def _steps_by_correction(chain: Sequence[Link]) -> list[_Step]:
    """A rebill is one step with its cancel."""
    groups = [list(chain[:1])] if chain else []
    for last, link in pairwise(chain):
        if last.charge.kind == "cancel" and (last.rep, last.charge.cause) == (link.rep, link.charge.cause):
            groups[-1].append(link)
        else:
            groups.append([link])
    return list(map(_sum, groups))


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
    moves = [step for step in _steps_by_day(chain) if step.rep == rep and any(step.cents)]
    if len(moves) < 2 or sum(moves[-1].cents) >= 0 or moves[-1].day >= since:
        return False
    stands = chain[-1].charge.priced
    owed = 0 if chain[-1].charge.kind == "cancel" else sum(stands.cents) + sum(stands.forgone)
    return sum(priced.cents) + sum(priced.forgone) > owed
