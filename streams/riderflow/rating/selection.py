"""Which riders a kind of read pays on a date, and at what factor."""

from calendar import month_name
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.errors import unknown
from riderflow.events.fields import Unit
from riderflow.tariff.book import Column, Rider
from riderflow.tariff.schedule import Found, Schedule


class Options(NamedTuple):
    """How a read is to be billed. They are stored with it."""

    carry_forward: bool = False
    with_base: bool = False
    hold_suspect: bool = False


USUAL = Options()


class Kind(NamedTuple):
    """All that decides a read's factors."""

    rate_class: str
    recovery_class: str | None
    flags: frozenset[str]
    read_date: date
    options: Options
    band: Decimal | None  # the top of its load-factor band


class Step(NamedTuple):
    """A rider that the read pays. With no factor it is unpriced."""

    rider: Rider
    column: str
    found: Found
    unit: Unit
    factor: Decimal | None


class Selection(NamedTuple):
    steps: list[Step]
    left_out: dict[str, str]  # rider -> why


def select(schedule: Schedule, kind: Kind) -> Selection:
    book = schedule.book
    if kind.rate_class not in book.classes:
        raise unknown(f"{book.utility} rate_class", kind.rate_class, book.classes)
    if kind.recovery_class and kind.recovery_class not in book.recovery_classes:
        raise unknown(f"{book.utility} recovery_class", kind.recovery_class, book.recovery_classes)
    # A class with no recovery class of its own is outside the recovery, whatever it states.
    default = book.default_recovery_class.get(kind.rate_class)
    classes = {"rate_class": kind.rate_class, "recovery_class": default and (kind.recovery_class or default)}
    result = Selection([], {})
    for rider in book.riders_in_order():
        fitting = {n: c for n, c in rider.columns.items() if classes[rider.by] in rider.payers(n) and _fits(c, kind)}
        column = max(
            fitting, key=lambda name: (bool(fitting[name].when), bool(fitting[name].load_factor_to)), default=""
        )
        if why := _why_left_out(rider, fitting.get(column), kind):
            result.left_out[rider.name] = why
        elif (found := schedule.find(rider, column, kind.read_date)).state == "not_in_force":
            result.left_out[rider.name] = found.why_not()
        else:
            billed = found.state == "priced" or kind.options.carry_forward
            result.steps.append(Step(rider, column, found, found.unit, found.factor if billed else None))
    return result


def _fits(column: Column, kind: Kind) -> bool:
    return (column.when is None or column.when in kind.flags) and column.load_factor_to in (None, kind.band)


def _why_left_out(rider: Rider, column: Column | None, kind: Kind) -> str | None:
    if rider.not_applicable:
        return "the sheet says not applicable"
    if column is None:
        return f"class {kind.rate_class} does not pay it"
    if rider.base and not kind.options.with_base:
        return "it is a base charge, which --with-base adds"
    if exempt := [flag for flag in (*rider.unless, column.unless) if flag in kind.flags]:
        return f"the read is {exempt[0]}"
    if lacking := [flag for flag in rider.only_if if flag not in kind.flags]:
        return f"the read is not {lacking[0]}"
    if rider.months and kind.read_date.month not in rider.months:
        return f"it is billed only in {' and '.join(month_name[month] for month in rider.months)}"
    return None
