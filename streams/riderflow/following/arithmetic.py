"""What is wrong with a charge, judged from the feed alone. It shares no code with the rating that it checks."""

from collections.abc import Iterator
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from riderflow.amounts import CENT, EXACT, ZERO, rounded
from riderflow.errors import Refused
from riderflow.following.events import Event, Line, parse_lines

LINES_KEPT = 8192  # most homes' lines are those of some other home that used as many kWh


class Worked(NamedTuple):
    """A charge's lines, worked out again."""

    faults: tuple[str, ...]
    total: Decimal | None  # None if they cannot be read
    factors: tuple[tuple[str, str], ...]  # each with its rider


def worked(charge: Event) -> Worked:
    return _worked(bytes(charge.lines_json))


@lru_cache(LINES_KEPT)
def _worked(text: bytes) -> Worked:
    faults, total = [], ZERO
    try:
        lines = parse_lines(text)
        with localcontext(EXACT):
            for line in lines:
                total += line.amount
                is_prorated = line.period_days or line.month_days
                right = _prorated(line) if is_prorated else (line.quantity * line.factor).quantize(CENT)
                if (billed := line.amount + line.forgone if line.forgone else line.amount) != right:
                    faults.append(f"{line.rider} is {billed}, but {_working(line)} is {right}")
    except (ValueError, ArithmeticError) as why:
        return Worked((str(why) if isinstance(why, Refused) else "a figure of its lines is out of range",), None, ())
    return Worked(tuple(faults), total, tuple([(line.rider, str(line.factor)) for line in lines]))


def faults_of_charge(charge: Event) -> list[str]:
    faults, total, _ = worked(charge)
    if total is not None and total != charge.total:
        return [*faults, f"its total is {charge.total}, but its lines add up to {total}"]
    return list(faults)


def _shares(line: Line) -> list[tuple[int, int]]:
    pairs = (line.standby_days, line.period_days), (line.prorated_days, line.month_days)
    return [(days or 0, whole) for days, whole in pairs if whole]


def _prorated(line: Line) -> Decimal:
    exact = Fraction(EXACT.multiply(line.quantity, line.factor))
    for days, whole in _shares(line):
        exact *= Fraction(days, whole)
    return rounded(exact)


def _working(line: Line) -> str:
    return f"{line.quantity:f} × {line.factor:f}" + "".join(f" × {days} ÷ {whole}" for days, whole in _shares(line))


def faults_of_cancel(cancel: Event, undone: Event | None) -> Iterator[str]:
    """`undone` is the charge that it names, if that stands."""
    if undone is None:
        yield f"it undoes {cancel.undoes}, which is not in the feed or was undone already"
        return
    if worked(cancel).total is None or worked(undone).total is None:
        return
    ours = [(line.rider, line.factor, -line.quantity, -line.amount) for line in cancel.lines]
    theirs = [(line.rider, line.factor, line.quantity, line.amount) for line in undone.lines]
    if ours != theirs:
        yield f"its lines, in all {cancel.total}, are not the negative of {undone.id}'s, in all {undone.total}"
    if cancel.premise != undone.premise:
        yield f"it is for premise {cancel.premise}, but {undone.id} is for {undone.premise}"
    if cancel.reverses_invoice not in (None, undone.invoice):
        yield f"it says that {undone.id} is on {cancel.reverses_invoice}, but that is on {undone.invoice}"
