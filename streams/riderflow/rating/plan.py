"""Which riders a kind of read pays on a date, and at what factor. A plan serves every read of its kind."""

from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.errors import unknown
from riderflow.events.fields import FLAGS, Unit
from riderflow.tariff.book import Rider
from riderflow.tariff.schedule import Found, Schedule


class Kind(NamedTuple):
    """All that decides a read's factors."""

    rate_class: str
    recovery_class: str | None
    flags: tuple[bool, ...]  # in the order of FLAGS
    read_date: date
    carry_forward: bool


class Step(NamedTuple):
    """A rider that the read pays. With no factor it is unpriced."""

    rider: Rider
    column: str
    found: Found
    unit: Unit
    factor: Decimal | None


class Plan(NamedTuple):
    steps: list[Step]
    left_out: dict[str, str]  # rider -> why


def plan(schedule: Schedule, kind: Kind) -> Plan:
    book = schedule.book
    if kind.rate_class not in book.classes:
        raise unknown(f"{book.utility} rate_class", kind.rate_class, book.classes)
    if kind.recovery_class and kind.recovery_class not in book.recovery_classes:
        raise unknown(f"{book.utility} recovery_class", kind.recovery_class, book.recovery_classes)
    # A class with no recovery class of its own is outside the recovery, whatever it states.
    default = book.default_recovery_class.get(kind.rate_class)
    classes = {"rate_class": kind.rate_class, "recovery_class": default and (kind.recovery_class or default)}
    flags = {flag for flag, is_set in zip(FLAGS, kind.flags, strict=True) if is_set}
    result = Plan([], {})
    for rider in sorted(book.riders.values(), key=lambda rider: (rider.order, rider.name)):
        columns = [
            name
            for name, column in rider.columns.items()
            if classes[rider.by] in rider.payers(name) and (column.when is None or column.when in flags)
        ]
        if rider.not_applicable:
            result.left_out[rider.name] = "the sheet says not applicable"
        elif not columns:
            result.left_out[rider.name] = f"class {kind.rate_class} does not pay it"
        elif exempt := [flag for flag in rider.unless if flag in flags]:
            result.left_out[rider.name] = f"the read is {exempt[0]}"
        elif lacking := [flag for flag in rider.only_if if flag not in flags]:
            result.left_out[rider.name] = f"the read is not {lacking[0]}"
        else:
            column = max(columns, key=lambda name: rider.columns[name].when is not None)
            found = schedule.find(rider, column, kind.read_date)
            if found.state == "not_in_force":
                result.left_out[rider.name] = found.why_not()
            else:
                billed = found.state == "priced" or kind.carry_forward
                result.steps.append(Step(rider, column, found, found.unit, found.factor if billed else None))
    return result
