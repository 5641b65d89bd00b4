"""Which riders a kind of read pays on a date, and at what factor."""

from calendar import month_name
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.errors import unknown
from riderflow.events.fields import Unit
from riderflow.tariff.book import Book, Column, Rider
from riderflow.tariff.policy import UNGOVERNED, Choices
from riderflow.tariff.schedule import Found, Schedule


class Options(NamedTuple):
    """How a read is to be billed. Those that it came with are stored with it, and a policy overrules them."""

    carry_forward: bool = False
    with_base: bool = False
    hold_suspect: bool = False
    no_carry_forward: bool = False  # not even a factor that the book lets hold

    @classmethod
    def chosen(cls, carry_forward: bool | None, with_base: bool, hold_suspect: bool = False) -> "Options":
        """With `carry_forward` left open, a factor holds for as long as its book says."""
        return cls(carry_forward is True, with_base, hold_suspect, carry_forward is False)

    def under(self, policy: Choices) -> "Options":
        if policy == UNGOVERNED:
            return self
        with_base, carry, hold = policy
        return Options(
            self.carry_forward if carry is None else carry is True,
            self.with_base if with_base is None else with_base,
            self.hold_suspect if hold is None else hold,
            self.no_carry_forward if carry is None else carry is False,
        )

    def overruled_by(self, policy: Choices) -> list[str]:
        """Those that are asked for, and that the policy does not allow."""
        return [
            name for name, asked, has in zip(self._fields, self, self.under(policy), strict=True) if asked and not has
        ]


USUAL = Options()


class Kind(NamedTuple):
    """All that decides a read's factors."""

    rate_class: str
    recovery_class: str | None
    flags: frozenset[str]
    read_date: date
    options: Options
    band: Decimal | None  # the top of its load-factor band
    on_4cp: bool | None  # None: as its class and `idr` say


class Step(NamedTuple):
    """A rider that the read pays. With no factor it is unpriced."""

    rider: Rider
    column: str
    found: Found
    unit: Unit
    factor: Decimal | None

    @property
    def why_unpriced(self) -> str:
        column = self.rider.columns[self.column]
        return column.unpriced or (self.found.state == "unknown" and column.unknown_because) or self.found.why_not()


class Selection(NamedTuple):
    steps: list[Step]
    left_out: dict[str, str]  # rider -> why


def check_classes(book: Book, rate_class: str, recovery_class: str | None) -> None:
    if rate_class not in book.classes:
        raise unknown(f"{book.utility} rate_class", rate_class, book.classes)
    if recovery_class and recovery_class not in book.recovery_classes:
        raise unknown(f"{book.utility} recovery_class", recovery_class, book.recovery_classes)


def select(schedule: Schedule, kind: Kind) -> Selection:
    book = schedule.book
    check_classes(book, kind.rate_class, kind.recovery_class)
    # A class with no recovery class of its own is outside the recovery, whatever it states.
    default = book.default_recovery_class.get(kind.rate_class)
    classes = {"rate_class": kind.rate_class, "recovery_class": default and (kind.recovery_class or default)}
    result = Selection([], {})
    for rider in book.riders_in_order():
        flags = kind.flags
        if kind.on_4cp is not None and book.four_cp and rider.name in book.four_cp.riders:
            flags = flags | {"idr"} if kind.on_4cp else flags - {"idr"}
        own = {name: column for name, column in rider.columns.items() if classes[rider.by] in rider.payers(name)}
        fitting = {
            name: c for name, c in own.items() if c.when in (None, *flags) and c.load_factor_to in (None, kind.band)
        }
        name = max(fitting, key=lambda name: (bool(own[name].when), bool(own[name].load_factor_to)), default="")
        if why := _why_left_out(rider, own.get(name), kind):
            result.left_out[rider.name] = why
        elif (found := schedule.find(rider, name, kind.read_date)).state == "not_in_force":
            result.left_out[rider.name] = found.why_not()
        else:
            unit = (kind.on_4cp is False and own[name].without_4cp) or found.unit
            billed = _is_billed(found, kind.options) and not own[name].unpriced
            result.steps.append(Step(rider, name, found, unit, found.factor if billed else None))
    return result


def _is_billed(found: Found, options: Options) -> bool:
    if found.state == "provisional":
        return not options.no_carry_forward
    return found.state == "priced" or options.carry_forward


def _why_left_out(rider: Rider, column: Column | None, kind: Kind) -> str | None:
    if rider.not_applicable:
        return "the sheet says not applicable"
    if column is None:
        return f"class {kind.rate_class} does not pay it"
    if rider.base and not kind.options.with_base:
        return "it is a base charge, which a billing policy or --with-base adds"
    if exempt := [flag for flag in (*rider.unless, column.unless) if flag in kind.flags]:
        return f"the read is {exempt[0]}"
    if lacking := [flag for flag in rider.only_if if flag not in kind.flags]:
        return f"the read is not {lacking[0]}"
    if rider.months and kind.read_date.month not in rider.months:
        return f"it is billed only in {' and '.join(month_name[month] for month in rider.months)}"
    return None
