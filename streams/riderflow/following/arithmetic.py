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
    total: Decimal | None = None  # None if they cannot be read
    forgone: Decimal = ZERO
    factors: tuple[tuple[str, str, str], ...] = ()  # rider, factor and unit
    kwh: tuple[Decimal, ...] = ()  # the quantities of those that are by the kWh
    days: tuple[int, ...] = ()  # the lengths that their shares of days give the period


def worked(charge: Event) -> Worked:
    return _worked(bytes(charge.lines_json))


@lru_cache(LINES_KEPT)
def _worked(text: bytes) -> Worked:
    try:
        lines = parse_lines(text)
        with localcontext(EXACT):
            faults = [fault for line in lines for fault in _faults_of_line(line)]
            total, forgone = (
                sum([line.amount for line in lines], ZERO),
                sum([line.forgone or ZERO for line in lines], ZERO),
            )
    except (ValueError, ArithmeticError) as why:
        return Worked((str(why) if isinstance(why, Refused) else "a figure of its lines is out of range",))
    riders = [line.rider for line in lines]
    faults += [f"it has {rider} more than once" for rider in dict.fromkeys(riders) if riders.count(rider) > 1]
    # A line with no factor and something forgone carries a refund that was withdrawn too late. No book has it.
    factors = tuple([(line.rider, str(line.factor), line.unit) for line in lines if line.factor or not line.forgone])
    kwh = tuple(dict.fromkeys([line.quantity for line in lines if line.unit == "kwh"]))
    days = {days for line in lines for days in (line.period_days, line.prorated_days) if days is not None}
    return Worked(tuple(faults), total, forgone, factors, kwh, tuple(days))


def _faults_of_line(line: Line) -> Iterator[str]:
    shares = _shares(line) if line.period_days or line.month_days else []
    right = _prorated(line) if shares else (line.quantity * line.factor).quantize(CENT)
    if (billed := line.amount + line.forgone if line.forgone else line.amount) != right:
        yield f"{line.rider} is {billed}, but {_working(line)} is {right}"
    if line.unit == "month" and abs(line.quantity) != 1:
        yield f"{line.rider} is billed for {line.quantity:f} months"
    if line.unit == "kwh" and line.month_days:
        yield f"{line.rider} is by the kWh, and is prorated"
    if line.period_days and not 0 <= (line.standby_days or 0) <= line.period_days:
        yield f"{line.rider} has {line.standby_days} standby days in a period of {line.period_days}"


def faults_of_charge(charge: Event) -> list[str]:
    assert charge.kwh is not None and charge.period_start and charge.period_end
    lines = worked(charge)
    faults, kwh = list(lines.faults), -charge.kwh if charge.kind == "cancel" else charge.kwh
    if lines.total is not None and lines.total != charge.total:
        faults.append(f"its total is {charge.total}, but its lines add up to {lines.total}")
    for quantity in lines.kwh:
        if quantity != kwh and quantity != kwh.to_integral_value():  # a book may bill whole kWh
            faults.append(f"a line is for {quantity:f} kWh, but the read has {charge.kwh:f}")
    for days in lines.days:
        if days != (length := (charge.period_end - charge.period_start).days):
            faults.append(f"a line is for a period of {days} days, but the read's has {length}")
    if lines.forgone < 0 and charge.kind == "original":
        faults.append(f"it forgoes {lines.forgone}, which raises it")
    return faults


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
    """`undone` is the charge that stands for its read, if any does."""
    if undone is None or undone.id != cancel.undoes:
        stands = undone.id if undone else "no charge"
        yield f"it undoes {cancel.undoes}, but {stands} stands for read {cancel.read}"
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


def fault_of_reversal(reversal: Event, undone: Event | None) -> str | None:
    """Of an account event. `undone` is the one that it names, unless that was taken back before."""
    if undone is None:
        return f"it takes back {reversal.reverses}, which is not in the feed or was taken back already"
    if reversal.amount is None:
        return None
    if reversal.type == "penalty_reversed" and undone.type == "penalty_assessed":
        right = undone.amount
    else:
        right = undone.amount.copy_negate() if undone.type == reversal.type and undone.amount is not None else None
    if (reversal.amount, reversal.invoice) == (right, undone.invoice):
        return None
    return f"at {reversal.amount}, it does not take back exactly {undone.id}, which is for {undone.amount}"
