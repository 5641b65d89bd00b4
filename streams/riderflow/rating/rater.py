"""Pricing a read. The arithmetic is on whole numbers, so it is exact and needs no decimal context."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import compress
from operator import itemgetter

from riderflow.errors import Refused, unknown_field
from riderflow.events.billing import MeterRead
from riderflow.events.fields import DETERMINANTS, FLAGS, Unit
from riderflow.rating.charge import Plan, Price, Priced, Unpriced, Usage
from riderflow.rating.demand import NO_PAST, ONE, Past, band_of, quantity, stands_in_for
from riderflow.rating.selection import USUAL, Kind, Options, Selection, Step, select
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

FORMS_KEPT = 8192
_DEMANDS = (*DETERMINANTS[1:], "load_factor")
_NO_DEMANDS = (None,) * len(_DEMANDS)
_demands, _flags = itemgetter(*_DEMANDS), itemgetter(*FLAGS)


def usage_of(read: MeterRead, suspect: str | None = None) -> Usage:
    demands: tuple[tuple[str, Decimal], ...] = ()
    if (values := _demands(read.__dict__)) != _NO_DEMANDS or read.__pydantic_extra__:
        given = [*zip(_DEMANDS, values, strict=True), *sorted((read.__pydantic_extra__ or {}).items())]
        demands = tuple([(name, value) for name, value in given if type(value) is Decimal])
    period = read.period_start, read.period_end
    return Usage(read.id, read.premise, read.rate_class, *period, read.kwh, demands, read.estimated, suspect)


def check_declared(read: MeterRead, book: Book) -> None:
    """A misspelled field must not change a bill."""
    for name, value in (read.__pydantic_extra__ or {}).items():
        if name not in book.determinants and name not in book.flags:
            raise Refused(unknown_field(name, [*MeterRead.model_fields, *book.determinants, *book.flags]))
        if value is not None and isinstance(value, bool) != (name in book.flags):
            raise Refused(f"{name}: should be {'true or false' if name in book.flags else 'a number'}")


class _Form:
    """A plan, ready for quantities."""

    def __init__(self, selection: Selection, plan: Plan) -> None:
        self.selection, self.plan = selection, plan
        self.needs = tuple(dict.fromkeys(step.unit for step in selection.steps))  # an unpriced rider's too
        self.on_kwh_alone = set(self.needs) <= {"kwh", "month"}
        self.is_kwh = tuple(unit == "kwh" for unit in plan.units)
        self._kwh_first, self._after_kwh = self.is_kwh[:1] == (True,), (ONE,) * (len(plan.units) - 1)
        self._rates = [(plan.units.index(p.unit), Fraction(p.factor) * p.share * 100) for p in plan.prices]
        self._by_scale: dict[int, list[tuple[int, int, int]]] = {}

    def priced(self, quantities: tuple[Decimal, ...]) -> Priced:
        ratios = [value.as_integer_ratio() for value in quantities]
        terms = [(ratios[at][0], _rounding(rate, ratios[at][1])) for at, rate in self._rates]
        return Priced(self.plan, quantities, tuple([(n * times + plus) // over for n, (times, plus, over) in terms]))

    def priced_on_kwh(self, kwh: Decimal) -> Priced:
        """The same, for the commonest plans, with all that does not depend on the kWh's digits worked out once."""
        n, scale = kwh.as_integer_ratio()
        if (terms := self._by_scale.get(scale)) is None:
            terms = self._by_scale[scale] = [self._term(at, rate, scale) for at, rate in self._rates]
        cents = tuple([(n * times + plus) // over for times, plus, over in terms])
        quantities = (kwh, *self._after_kwh) if self._kwh_first else tuple([kwh if on else ONE for on in self.is_kwh])
        return tuple.__new__(Priced, (self.plan, quantities, cents, ()))

    def _term(self, at: int, rate: Fraction, scale: int) -> tuple[int, int, int]:
        if self.is_kwh[at]:
            return _rounding(rate, scale)
        times, plus, over = _rounding(rate, 1)
        return 0, (times + plus) // over, 1


def _rounding(rate: Fraction, scale: int) -> tuple[int, int, int]:
    """(n × times + plus) // over is n ÷ scale × rate, rounded half away from zero, for any n of zero or more."""
    numerator, denominator = rate.as_integer_ratio()
    return 2 * numerator, scale * denominator - (numerator < 0), 2 * scale * denominator


class Rater:
    """Rates reads under one schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.book = schedule, schedule.book
        self._short_days = max((rule.under_days for rule in self.book.proration), default=0)
        self._whole_kwh = "kwh" in self.book.whole_units
        self._forms = lru_cache(FORMS_KEPT)(self._new_form)
        self._plans: dict[int, Plan] = {}

    def selection(self, read: MeterRead, past: Past = NO_PAST, options: Options = USUAL) -> Selection:
        return self._form(read, past, options).selection

    def rate(self, read: MeterRead, past: Past = NO_PAST, options: Options = USUAL, strict: bool = True) -> Priced:
        """A lacking determinant refuses a new read. Once accepted (`strict` off), it leaves the rider unpriced."""
        if strict and read.__pydantic_extra__:
            check_declared(read, self.book)
        form = self._form(read, past, options)
        if form.on_kwh_alone and not self._whole_kwh:
            return form.priced_on_kwh(read.kwh)
        found = {unit: value for unit in form.needs if (value := quantity(unit, read, past, self.book)) is not None}
        if lacking := tuple(unit for unit in form.needs if unit not in found):
            if strict:
                raise self._lacks(read, form.selection, lacking)
            form = self._form(read, past, options, lacking)
        return form.priced(tuple([found[unit] for unit in form.plan.units]))

    def on_kwh_alone(self, read: MeterRead, options: Options) -> Callable[[Decimal], Priced] | None:
        """How any read that differs from this one only in its kWh is priced, where nothing else is needed."""
        form = self._form(read, NO_PAST, options)
        return form.priced_on_kwh if form.on_kwh_alone and not self._whole_kwh else None

    def _form(self, read: MeterRead, past: Past, options: Options, lacking: tuple[Unit, ...] = ()) -> _Form:
        declared = read.__pydantic_extra__
        days = (read.period_end - read.period_start).days
        banded = past.load_factor is not None or read.load_factor is not None
        return self._forms(
            read.rate_class,
            read.recovery_class or past.recovery_class,
            _flags(read.__dict__),
            tuple([name for name, value in declared.items() if value is True]) if declared else (),
            read.period_end,
            options,
            band_of(read, past, self.book) if banded else None,
            days if days < self._short_days or read.standby_days is not None else None,
            read.standby_days,
            lacking,
        )

    def _new_form(
        self,
        rate_class: str,
        recovery_class: str | None,
        flags: tuple[bool, ...],
        declared: tuple[str, ...],
        day: date,
        options: Options,
        band: Decimal | None,
        days: int | None,
        standby_days: int | None,
        lacking: tuple[Unit, ...],
    ) -> _Form:
        kind = Kind(rate_class, recovery_class, frozenset([*compress(FLAGS, flags), *declared]), day, options, band)
        selection, prices, unpriced = select(self.schedule, kind), [], []
        for step in selection.steps:
            if step.factor is None:
                unpriced.append(Unpriced(step.rider.name, step.found.why_not()))
            elif step.unit in lacking:
                unpriced.append(Unpriced(step.rider.name, f"the read has no {step.unit}"))
            else:
                prices.append(self._price(step, day, days, standby_days))
        plan = Plan(tuple(prices), tuple(unpriced))
        return _Form(selection, self._plans.setdefault(plan.id, plan))

    def _price(self, step: Step, day: date, days: int | None, standby_days: int | None) -> Price:
        rider, cell, book = step.rider, step.found.cell, self.book
        assert cell and step.factor is not None
        price = Price(
            rider.name,
            step.unit,
            step.factor,
            cell.dated,
            rider.receivable,
            assumed=cell.assumed,
            provisional=step.found.state == "stale",
            projected=cell.end_assumed and cell.source is not None and day > (book.checked_on or date.max),
            code=rider.code_on(day),
            reference=cell.reference or rider.sheet,
            source=cell.source,
        )
        if rider.standby and standby_days is not None:
            price = price._replace(standby_days=standby_days, period_days=days)
        rule = max((rule for rule in book.proration if rule.since <= day), key=lambda rule: rule.since, default=None)
        if rule and days is not None and days < rule.under_days and step.unit != "kwh":
            price = price._replace(prorated_days=days, month_days=rule.month_days)
        return price

    def _lacks(self, read: MeterRead, selection: Selection, lacking: tuple[Unit, ...]) -> Refused:
        needs, mend = [], "Add it" if len(lacking) == 1 else "Add them"
        for unit in lacking:
            steps = [step for step in selection.steps if step.unit == unit]
            either = f" (or {other})" if (other := stands_in_for(unit, self.book)) else ""
            needs.append(f"{unit}{either} for {', '.join(step.rider.name for step in steps)}")
            if flag := steps[0].rider.columns[steps[0].column].when:
                mend += f", or set {flag} to false"
        return Refused(f"{'an IDR' if read.idr else 'a'} {read.rate_class} read needs {' and '.join(needs)}. {mend}.")
