"""A billed read set against the book: what differs, and what the numbers say of why."""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import ROUND_DOWN, ROUND_UP, Decimal
from fractions import Fraction
from typing import Literal, NamedTuple

from riderflow.amounts import CENT, EXACT, ZERO, rounded
from riderflow.dates import DAY
from riderflow.events.billing import MeterRead
from riderflow.events.fields import DETERMINANTS, Unit
from riderflow.rating.demand import DERIVED, Past, quantity
from riderflow.rating.rater import Rater
from riderflow.rating.rendering import priced_fields
from riderflow.rating.selection import Step

Kind = Literal["overcharge", "undercharge", "missing", "duplicate", "unpriced"]


class Billed(NamedTuple):
    row: int
    rider: str
    amount: Decimal


class Finding(NamedTuple):
    kind: Kind
    rider: str
    row: int | None
    billed: Decimal
    expected: Decimal | None
    cause: str


def findings(rater: Rater, read: MeterRead, past: Past, billed: Sequence[Billed]) -> Iterator[Finding]:
    plan, rated = rater.selection(read, past), priced_fields(rater.rate(read, past, strict=False))
    lines = {line["rider"]: line for line in rated["lines"]}
    unpriced = {entry["rider"]: entry["reason"] for entry in rated["unpriced"]}
    steps = {step.rider.name: step for step in plan.steps}
    for rider in dict.fromkeys([*lines, *(line.rider for line in billed)]):
        expected = Decimal(lines[rider]["amount"]) if rider in lines else ZERO
        own = sorted((line for line in billed if line.rider == rider), key=lambda line: line.amount != expected)
        if not own:
            if expected:
                working = f"{lines[rider]['quantity']} {lines[rider]['unit']} × {lines[rider]['factor']}"
                yield Finding("missing", rider, None, ZERO, expected, f"not billed; it is {working}")
            continue
        row, _, amount = own[0]
        if rider not in lines and rider not in plan.left_out:
            yield Finding("unpriced", rider, row, amount, None, unpriced.get(rider, "the book has no such rider"))
        elif amount != expected:
            cause = _cause(rater, read, past, steps[rider], amount) if rider in lines else plan.left_out[rider]
            yield Finding("overcharge" if amount > expected else "undercharge", rider, row, amount, expected, cause)
        if rider in rater.book.riders:
            for again in (line for line in own[1:] if line.amount):
                yield Finding("duplicate", rider, again.row, again.amount, ZERO, f"already billed in row {row}")


def _cause(rater: Rater, read: MeterRead, past: Past, step: Step, amount: Decimal) -> str:
    share = Fraction(1)
    if step.rider.standby and read.standby_days is not None:
        share = Fraction(read.standby_days, (read.period_end - read.period_start).days)
    for unit, factor, scale, cause in _suspects(rater, read, past, step, share):
        used = quantity(unit, read, past, rater.book)
        if used is not None and rounded(Fraction(used) * Fraction(factor) * scale) == amount:
            return cause
    used = quantity(step.unit, read, past, rater.book)
    assert used is not None and step.factor is not None
    if amount in (EXACT.multiply(used, step.factor).quantize(CENT, way, EXACT) for way in (ROUND_DOWN, ROUND_UP)):
        return "this is not rounded to the nearest cent"
    ratchet = step.unit in DERIVED and getattr(read, step.unit) is None
    hint = f"; the file gives no {step.unit}, so an earlier peak may explain it" if ratchet else ""
    return f"the book gives {used:f} {step.unit} × {step.factor:f}{hint}"


def _suspects(
    rater: Rater, read: MeterRead, past: Past, step: Step, share: Fraction
) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
    """Ways to get a line wrong, likeliest first."""
    schedule, rider, day = rater.schedule, step.rider, read.period_end
    assert step.factor is not None
    timeline = schedule.timelines[rider.name, step.column]
    now = sum(cell.effective <= day for cell in timeline) - 1

    def dated(at: int) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
        if 0 <= at < len(timeline) and (cell := timeline[at]).factor is not None and cell.unit:
            following = timeline[at + 1].effective if at + 1 < len(timeline) else date.max
            when = f"ended {following - DAY}" if at < now else f"takes effect {cell.effective}"
            yield cell.unit, cell.factor, share, f"this is the factor that {when}"

    def columns(same_class: bool) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
        for name, column in rider.columns.items():
            found = schedule.find(rider, name, day)
            if name != step.column and found.factor and (rider.payers(name) == rider.payers(step.column)) == same_class:
                flag = (column.when or rider.columns[step.column].when or "").upper()
                label = f"{'' if column.when else 'non-'}{flag}" if same_class else name
                for unit in (found.unit, step.unit):
                    yield unit, found.factor, share, f"this is the {label} rate"

    yield from columns(same_class=True)
    yield from dated(now - 1)
    yield from dated(now + 1)
    yield step.unit, step.factor, Fraction(1), "this is not prorated by the standby days"
    yield step.unit, -step.factor, share, "the sign is reversed"
    yield step.unit, step.factor * 2, share, "this is twice the amount"
    for places in (1, -1, 2, -2, 3, -3):
        yield step.unit, step.factor.scaleb(places), share, "the factor's decimal point has slipped"
    for unit in DETERMINANTS:
        yield unit, step.factor, share, f"this is billed on {unit}, not {step.unit}"
    yield from columns(same_class=False)
    for at in sorted(range(len(timeline)), key=lambda at: abs(at - now)):
        yield from dated(at)
