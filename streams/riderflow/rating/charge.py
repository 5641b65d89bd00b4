"""A read's lines and totals.

Lines are made directly as the JSON that the charge carries: all but the quantity and the amount is the same
for every read of a kind, so it is written once per kind. Only names from the book and numbers go into it.
"""

from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from riderflow.amounts import CENT, EXACT, ZERO, rounded
from riderflow.errors import Refused
from riderflow.events.billing import MeterRead
from riderflow.events.fields import FLAGS, Unit
from riderflow.rating.demand import DERIVED, NO_PAST, Past, quantity
from riderflow.rating.plan import Kind, Plan, Step, plan
from riderflow.tariff.schedule import Schedule

PLANS_KEPT = 8192
_flags = attrgetter(*FLAGS)
_multiply, _quantize, _add = EXACT.multiply, EXACT.quantize, EXACT.add


class Rated(NamedTuple):
    lines: str  # a JSON array
    unpriced: str  # a JSON array
    transition: Decimal
    delivery: Decimal


class _Form(NamedTuple):
    """A plan, ready to fill in."""

    plan: Plan
    units: tuple[Unit, ...]
    blanks: list[tuple[Unit, Decimal, str, str, bool, bool]]  # unit, factor, head, middle, transition, standby
    unpriced: str


def _form(whole: Plan, lacking: tuple[Unit, ...] = ()) -> _Form:
    blanks, unpriced = [], []
    for step in whole.steps:
        if step.factor is None or step.unit in lacking:
            reason = step.found.why_not() if step.factor is None else f"the read has no {step.unit}"
            unpriced.append({"rider": step.rider.name, "reason": reason})
            continue
        head = f'{{"rider":"{step.rider.name}","quantity":"'
        transition = step.rider.receivable == "transition"
        blanks.append((step.unit, step.factor, head, _middle(step), transition, step.rider.standby))
    units = tuple(dict.fromkeys(step.unit for step in whole.steps))
    return _Form(whole, units, blanks, orjson.dumps(unpriced).decode())


def _middle(step: Step) -> str:
    cell = step.found.cell
    assert cell
    fields: dict[str, object] = {"unit": step.unit, "factor": f"{step.factor:f}", "effective": cell.dated}
    if cell.assumed:
        fields["assumed"] = True
    if step.found.state == "stale":
        fields["provisional"] = True
    return '",' + orjson.dumps(fields).decode()[1:-1]


class Rater:
    """Rates reads under one schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.book = schedule, schedule.book
        self._form = lru_cache(PLANS_KEPT)(lambda *kind: _form(plan(schedule, Kind(*kind))))

    def plan(self, read: MeterRead, past: Past = NO_PAST, carry_forward: bool = False) -> Plan:
        stated = read.recovery_class or past.recovery_class
        return self._form(read.rate_class, stated, _flags(read), read.period_end, carry_forward).plan

    def rate(self, read: MeterRead, past: Past = NO_PAST, carry_forward: bool = False, strict: bool = True) -> Rated:
        """A lacking determinant refuses a new read. Once accepted (`strict` off), it leaves the rider unpriced."""
        stated = read.recovery_class or past.recovery_class
        form = self._form(read.rate_class, stated, _flags(read), read.period_end, carry_forward)
        quantities = {}
        for unit in form.units:
            if (value := quantity(unit, read, past, self.book)) is not None:
                quantities[unit] = value, f"{value:f}"
        if len(quantities) < len(form.units):
            lacking = tuple(unit for unit in form.units if unit not in quantities)
            if strict:
                raise self._lacks(read, form.plan, lacking)
            form = _form(form.plan, lacking)
        lines, transition, delivery, standby_days = [], ZERO, ZERO, read.standby_days
        for unit, factor, head, middle, is_transition, prorated in form.blanks:
            value, text = quantities[unit]
            if prorated and standby_days is not None:
                days = (read.period_end - read.period_start).days
                amount = rounded(Fraction(_multiply(value, factor)) * standby_days / days)
                middle += f',"standby_days":{standby_days},"period_days":{days}'
            else:
                amount = _quantize(_multiply(value, factor), CENT) or ZERO
            lines.append(f'{head}{text}{middle},"amount":"{amount!s}"}}')
            if is_transition:
                transition = _add(transition, amount)
            else:
                delivery = _add(delivery, amount)
        return Rated(f"[{','.join(lines)}]", form.unpriced, transition, delivery)

    def _lacks(self, read: MeterRead, whole: Plan, lacking: tuple[Unit, ...]) -> Refused:
        needs, mend = [], "Add it" if len(lacking) == 1 else "Add them"
        for unit in lacking:
            steps = [step for step in whole.steps if step.unit == unit]
            either = " (or ncp_kw)" if unit in DERIVED and self.book.ratchet else ""
            needs.append(f"{unit}{either} for {', '.join(step.rider.name for step in steps)}")
            if flag := steps[0].rider.columns[steps[0].column].when:
                mend += f", or set {flag} to false"
        return Refused(f"{'an IDR' if read.idr else 'a'} {read.rate_class} read needs {' and '.join(needs)}. {mend}.")


def negated(lines: str) -> str:
    """The lines of a cancel: each quantity and amount negated, so quantity × factor still gives the amount."""
    lines = lines.replace('"quantity":"', '"quantity":"-').replace('"amount":"', '"amount":"-')
    lines = lines.replace('"amount":"--', '"amount":"').replace('"amount":"-0.00"', '"amount":"0.00"')
    if '"quantity":"-0' not in lines:
        return lines
    parsed = orjson.loads(lines)
    for line in parsed:
        if not Decimal(line["quantity"]):
            line["quantity"] = line["quantity"][1:]
    return orjson.dumps(parsed).decode()


def same_lines(one: str, other: str) -> bool:
    """Equal in value: a factor restated with another zero is no change."""
    return one == other or _values(one) == _values(other)


def _values(lines: str) -> list[dict[str, Any]]:
    return [
        {**line, "factor": Decimal(line["factor"]), "quantity": Decimal(line["quantity"])}
        for line in orjson.loads(lines)
    ]
