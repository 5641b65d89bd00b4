"""Pricing a read. The arithmetic is on whole numbers, so it is exact and needs no decimal context."""

from collections.abc import Iterable
from datetime import date
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from itertools import compress
from operator import attrgetter

from riderflow.errors import Refused, unknown_field
from riderflow.events.fields import FLAGS, Unit
from riderflow.events.reads import FIELDS, MeterRead
from riderflow.rating import demand
from riderflow.rating.charge import PRICES_KEPT, Plan, Price, Priced, Unpriced
from riderflow.rating.demand import NO_PAST, Past
from riderflow.rating.selection import USUAL, Kind, Options, Selection, Step, check_classes, select
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

FORMS_KEPT = 8192
_flags = attrgetter(*FLAGS)


def check_declared(read: MeterRead, book: Book) -> None:
    """A misspelled field must not change a bill."""
    for name, value in (read.declared or {}).items():
        if name not in book.determinants and name not in book.flags:
            raise Refused(unknown_field(name, [*FIELDS, *book.determinants, *book.flags]))
        if value is not None and isinstance(value, bool) != (name in book.flags):
            raise Refused(f"{name}: should be {'true or false' if name in book.flags else 'a number'}")


@lru_cache(FORMS_KEPT)
def _cents_a_unit(plan: Plan) -> list[tuple[int, int, int]]:
    """For each price: which quantity it is on, and the numerator and denominator of its rate."""
    rates = [Fraction(price.factor) * price.share * 100 for price in plan.prices]
    return [(plan.units.index(p.unit), *rate.as_integer_ratio()) for p, rate in zip(plan.prices, rates, strict=True)]


def price(plan: Plan, quantities: Iterable[Decimal]) -> Priced:
    return _price(plan, *map(str, quantities))  # as text, since 40.0 is equal to 40 and is published otherwise


@lru_cache(PRICES_KEPT)
def _price(plan: Plan, *written: str) -> Priced:
    """Each quantity × its rate, rounded half away from zero. No quantity is negative."""
    quantities = tuple(map(Decimal, written))
    ratios, cents = [value.as_integer_ratio() for value in quantities], []
    for at, numerator, denominator in _cents_a_unit(plan):
        units, scale = ratios[at]
        over = scale * denominator
        cents.append((2 * units * numerator + over - (numerator < 0)) // (2 * over))
    return Priced(plan, quantities, tuple(cents))


class Form:
    """What one kind of read pays, ready for its quantities."""

    def __init__(self, selection: Selection, plan: Plan) -> None:
        self.selection, self.plan = selection, plan
        unpriced = (step.unit for step in selection.steps if step.unit not in plan.units)
        self.needs = (*plan.units, *dict.fromkeys(unpriced))


class Rater:
    """Rates reads under one schedule."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.book = schedule, schedule.book
        self._short_days = max((rule.under_days for rule in self.book.proration), default=0)
        self._forms = lru_cache(FORMS_KEPT)(self._new_form)
        self._plans: dict[int, Plan] = {}
        self.governed = lru_cache(FORMS_KEPT)(self._governed)

    def _governed(self, came_with: Options, read_date: date) -> Options:
        """How a read is billed: as the policy says, and where that is silent, as the read came."""
        return came_with.under(self.schedule.policy.on(read_date))

    def rate_again(self, read: MeterRead, past: Past, came_with: Options) -> Priced:
        """A read that was accepted before, under the factors and the policy as they are now."""
        return self.rate(read, past, self.governed(came_with, read.period_end), strict=False)

    def selection(self, read: MeterRead, past: Past = NO_PAST, options: Options = USUAL) -> Selection:
        return self.form(read, past, options).selection

    def check(self, read: MeterRead) -> None:
        check_declared(read, self.book)
        check_classes(self.book, read.rate_class, read.recovery_class)

    def rate(self, read: MeterRead, past: Past = NO_PAST, options: Options = USUAL, strict: bool = True) -> Priced:
        """A lacking determinant refuses a new read. Once accepted (`strict` off), it leaves the rider unpriced."""
        if strict and read.declared:
            check_declared(read, self.book)
        form, found, lacking = self.form(read, past, options), [], []
        for unit in form.needs:
            if (value := demand.quantity(unit, read, past, self.book)) is None:
                lacking.append(unit)
            else:
                found.append(value)
        if not lacking:
            return price(form.plan, found[: len(form.plan.units)])
        if strict:
            self._check_lacking(read, form.selection, lacking)
        known = dict(zip((unit for unit in form.needs if unit not in lacking), found, strict=True))
        plan = self.form(read, past, options, tuple(lacking)).plan
        return price(plan, [known[unit] for unit in plan.units])

    def form(self, read: MeterRead, past: Past, options: Options, lacking: tuple[Unit, ...] = ()) -> Form:
        days = read.days
        declared: tuple[str, ...] = ()
        if read.declared or read.devices:  # only an unmetered service counts its devices
            given = {"unmetered": bool(read.devices), **(read.declared or {})}
            declared = tuple([name for name, value in given.items() if value is True])
        banded = past.load_factor is not None or read.load_factor is not None
        return self._forms(
            read.rate_class,
            read.recovery_class or past.recovery_class,
            _flags(read),
            declared,
            read.period_end,
            options,
            demand.band_of(read, past, self.book) if banded else None,
            demand.on_4cp(read, past, self.book) if past.reached_4cp or read.no_4cp_history else None,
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
        on_4cp: bool | None,
        days: int | None,
        standby_days: int | None,
        lacking: tuple[Unit, ...],
    ) -> Form:
        raised = frozenset([*compress(FLAGS, flags), *declared])
        selection = select(self.schedule, Kind(rate_class, recovery_class, raised, day, options, band, on_4cp))
        prices, unpriced = [], []
        for step in selection.steps:
            if step.factor is None:
                unpriced.append(Unpriced(step.rider.name, step.why_unpriced))
            elif step.unit in lacking:
                unpriced.append(Unpriced(step.rider.name, f"the read has no {step.unit}"))
            else:
                prices.append(self._price(step, day, days, standby_days))
        plan = Plan(tuple(prices), tuple(unpriced))
        return Form(selection, self._plans.setdefault(plan.id, plan))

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
            provisional=step.found.state != "priced",
            projected=cell.end_assumed
            and cell.source is not None
            and day > max(book.checked_on or date.max, cell.confirmed_through),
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

    def _check_lacking(self, read: MeterRead, selection: Selection, lacking: list[Unit]) -> None:
        needs, mends = [], []
        for unit in lacking:
            steps = [step for step in selection.steps if step.unit == unit and not step.rider.quantity_optional]
            if not steps or (read.no_4cp_history and unit.startswith("four_cp")):
                continue
            either = f" (or {other})" if (other := demand.stands_in_for(unit, self.book)) else ""
            needs.append(f"{unit}{either} for {', '.join(step.rider.name for step in steps)}")
            if flag := steps[0].rider.columns[steps[0].column].when:
                mends.append(f", or set {flag} to false")
            if unit.startswith("four_cp"):
                mends.append(", or set no_4cp_history if the customer has had no summer yet")
        if needs:
            mend = ("Add it" if len(needs) == 1 else "Add them") + "".join(mends)
            raise Refused(
                f"{'an IDR' if read.idr else 'a'} {read.rate_class} read needs {' and '.join(needs)}. {mend}."
            )
