"""A read's lines and totals.

Lines are made directly as the JSON that the charge carries: all but the quantity and the amount is the same
for every read of a kind, so it is written once per kind. Only names from the book and numbers go into it.
"""

from decimal import Decimal, getcontext, setcontext
from fractions import Fraction
from functools import lru_cache
from itertools import count
from operator import itemgetter
from typing import Any, NamedTuple

import orjson

from riderflow.amounts import CENT, EXACT, ZERO, rounded, to_cents
from riderflow.errors import Refused
from riderflow.events.billing import MeterRead
from riderflow.events.fields import FLAGS, Unit
from riderflow.rating.demand import DERIVED, NO_PAST, Past, quantity
from riderflow.rating.plan import Kind, Plan, Step, plan
from riderflow.tariff.schedule import Schedule

PLANS_KEPT = 8192
RESULTS_KEPT = 20_000
_serials = count()
_flags = itemgetter(*FLAGS)


class Rated(NamedTuple):
    lines: str  # a JSON array
    unpriced: str  # a JSON array
    transition: Decimal
    delivery: Decimal


class _Form(NamedTuple):
    """A plan, ready to fill in. A monthly line has no blank: it is already in the text and in the sums."""

    serial: str  # no two forms share one
    plan: Plan
    units: tuple[Unit, ...]
    blanks: list[tuple[Unit, Decimal, str, str, bool, bool]]  # unit, factor, head, middle, transition, standby
    tail: str
    unpriced: str
    transition: Decimal
    delivery: Decimal


def _form(whole: Plan, lacking: tuple[Unit, ...] = ()) -> _Form:
    blanks, unpriced, text, sums = [], [], "[", {True: ZERO, False: ZERO}
    for step in whole.steps:
        if step.factor is None or step.unit in lacking:
            reason = step.found.why_not() if step.factor is None else f"the read has no {step.unit}"
            unpriced.append({"rider": step.rider.name, "reason": reason})
            continue
        text += f'{"" if text == "[" else ","}{{"rider":"{step.rider.name}","quantity":"'
        transition = step.rider.receivable == "transition"
        if step.unit == "month" and not step.rider.standby:
            text += f'1{_middle(step)},"amount":"{to_cents(step.factor)}"}}'
            sums[transition] = EXACT.add(sums[transition], to_cents(step.factor))
        else:
            blanks.append((step.unit, step.factor, text, _middle(step), transition, step.rider.standby))
            text = '"}'
    units = tuple(dict.fromkeys(step.unit for step in whole.steps if step.unit != "month" or step.rider.standby))
    listed = orjson.dumps(unpriced).decode()
    return _Form(str(next(_serials)), whole, units, blanks, text + "]", listed, sums[True], sums[False])


def _middle(step: Step) -> str:
    cell = step.found.cell
    assert cell
    fields: dict[str, object] = {"unit": step.unit, "factor": f"{step.factor:f}", "effective": cell.dated}
    if cell.assumed:
        fields["assumed"] = True
    if step.found.state == "stale":
        fields["provisional"] = True
    return '",' + orjson.dumps(fields).decode()[1:-1]


def _filled(form: _Form, quantities: dict[Unit, tuple[Decimal, str]], read: MeterRead) -> Rated:
    lines, transition, delivery = "", form.transition, form.delivery
    standby_days, callers = read.standby_days, getcontext()
    setcontext(EXACT)  # operators are three times as quick as a context's methods, and `localcontext` is slow
    try:
        for unit, factor, head, middle, is_transition, prorated in form.blanks:
            value, text = quantities[unit]
            if prorated and standby_days is not None:
                days = (read.period_end - read.period_start).days
                amount = rounded(Fraction(value * factor) * standby_days / days)
                middle += f',"standby_days":{standby_days},"period_days":{days}'
            else:
                amount = (value * factor).quantize(CENT) or ZERO
            lines = f'{lines}{head}{text}{middle},"amount":"{amount!s}'
            if is_transition:
                transition += amount
            else:
                delivery += amount
    finally:
        setcontext(callers)
    return Rated(lines + form.tail, form.unpriced, transition, delivery)


class Rater:
    """Rates reads under one schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.book = schedule, schedule.book
        self._form = lru_cache(PLANS_KEPT)(lambda *kind: _form(plan(schedule, Kind(*kind))))
        self._rated: dict[str, Rated] = {}

    def plan(self, read: MeterRead, past: Past = NO_PAST, carry_forward: bool = False) -> Plan:
        stated = read.recovery_class or past.recovery_class
        return self._form(read.rate_class, stated, _flags(read.__dict__), read.period_end, carry_forward).plan

    def rate(self, read: MeterRead, past: Past = NO_PAST, carry_forward: bool = False, strict: bool = True) -> Rated:
        """A lacking determinant refuses a new read. Once accepted (`strict` off), it leaves the rider unpriced."""
        stated = read.recovery_class or past.recovery_class
        form = self._form(read.rate_class, stated, _flags(read.__dict__), read.period_end, carry_forward)
        quantities, key = {}, form.serial
        for unit in form.units:
            if (value := quantity(unit, read, past, self.book)) is not None:
                quantities[unit] = value, (text := f"{value:f}")
                key = f"{key} {text}"
        if len(quantities) < len(form.units):
            lacking = tuple(unit for unit in form.units if unit not in quantities)
            if strict:
                raise self._lacks(read, form.plan, lacking)
            return _filled(_form(form.plan, lacking), quantities, read)
        if "." in key or read.standby_days is not None:
            return _filled(form, quantities, read)
        # A register counts whole kWh, so a day's reads have only a few thousand different quantities.
        if (rated := self._rated.get(key)) is None:
            if len(self._rated) == RESULTS_KEPT:
                self._rated.clear()
            rated = self._rated[key] = _filled(form, quantities, read)
        return rated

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
