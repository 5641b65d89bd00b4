"""A charge, as immutable values.

All that the reads of one kind share is in a `Plan`. A charge adds its own quantities and what they came to, in
whole cents, and its `Line`s follow from the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import compress
from operator import neg
from typing import Literal, NamedTuple

import orjson
from msgspec import Struct

from riderflow.amounts import from_cents, negated
from riderflow.events.fields import Receivable, SourceKind, Unit

RENDERING, SERVICE_RENDERING = 1, 2  # the versions of the JSON in which new charges and service fees are published
PRICES_KEPT = 16_384  # most reads are in whole kWh, so the same amounts come again and again
ReadKey = str  # unique in a store
Kind = Literal["original", "cancel", "rebill"]


class Price(NamedTuple):
    """What one line is billed at, and where that comes from."""

    rider: str
    unit: Unit
    factor: Decimal
    effective: date | None
    receivable: Receivable
    assumed: bool = False  # its effective date
    provisional: bool = False
    standby_days: int | None = None
    period_days: int | None = None
    prorated_days: int | None = None
    month_days: int | None = None
    projected: bool = False  # it is assumed still to hold after the book's newest evidence
    code: str | None = None
    reference: str | None = None
    source: SourceKind | None = None

    @property
    def share(self) -> Fraction:
        standby = Fraction(self.standby_days or 0, self.period_days) if self.period_days else Fraction(1)
        return standby * (Fraction(self.prorated_days or 0, self.month_days) if self.month_days else 1)

    @property
    def terms(self) -> "Price":
        """Without what does not decide its amount. A newer book that adds a code or a source rebills nothing."""
        return self._replace(receivable="delivery", projected=False, code=None, reference=None, source=None)


class Unpriced(NamedTuple):
    rider: str
    reason: str


@dataclass(frozen=True, eq=False)
class Plan:
    """The prices of one kind of read. It is stored once and never edited."""

    prices: tuple[Price, ...]
    unpriced: tuple[Unpriced, ...] = ()
    rendering: int = RENDERING

    @cached_property
    def id(self) -> int:
        """Follows from the content, so that writers need not agree on it."""
        content = [self.rendering, [list(each) for each in (*self.prices, *self.unpriced)]]
        return int.from_bytes(blake2b(orjson.dumps(content, default=str), digest_size=8).digest()) >> 1

    @cached_property
    def riders(self) -> tuple[str, ...]:
        return tuple(price.rider for price in self.prices)

    @cached_property
    def units(self) -> tuple[Unit, ...]:
        return tuple(dict.fromkeys(price.unit for price in self.prices))

    @cached_property
    def terms(self) -> tuple[Price, ...]:
        return tuple(price.terms for price in self.prices)

    @cached_property
    def is_unsettled(self) -> bool:
        """Whether a factor that is not known yet may change it."""
        return bool(self.unpriced) or any(price.provisional for price in self.prices)

    @cached_property
    def _is_transition(self) -> tuple[bool, ...]:
        return tuple(price.receivable == "transition" for price in self.prices)

    @cached_property
    def _has_transition(self) -> bool:
        return any(self._is_transition)

    def split(self, cents: Sequence[int]) -> tuple[int, int]:
        """Transition cents and delivery cents, from an amount for each price."""
        transition = sum(compress(cents, self._is_transition)) if self._has_transition else 0
        return transition, sum(cents) - transition

    @cached_property
    def without_unpriced(self) -> "Plan":
        return Plan(self.prices, (), self.rendering) if self.unpriced else self


@lru_cache(maxsize=4096)
def _same_terms(one: Plan, other: Plan) -> bool:
    return one.terms == other.terms


class Line(NamedTuple):
    price: Price
    quantity: Decimal
    amount: Decimal
    forgone: Decimal


class Priced(Struct, frozen=True, eq=False, gc=False):
    """A read's lines. Reads of the same size share one, so what follows from it is worked out once for all of them."""

    plan: Plan
    quantities: tuple[Decimal, ...]  # one for each of the plan's units
    cents: tuple[int, ...]  # one for each of its prices
    forgone: tuple[int, ...] = ()  # likewise, or none

    @property
    def lines(self) -> list[Line]:
        quantity = dict(zip(self.plan.units, self.quantities, strict=True))
        parts = zip(self.plan.prices, self.cents, self.forgone or [0] * len(self.cents), strict=True)
        return [Line(price, quantity[price.unit], from_cents(cents), from_cents(gone)) for price, cents, gone in parts]

    @property
    def total(self) -> Decimal:
        return from_cents(sum(self.cents))

    def split(self) -> tuple[int, int]:
        return _split(self)

    def negated(self) -> "Priced":
        """The exact negative, in which quantity × factor still gives each amount."""
        return _negated(self)

    def same_lines(self, other: "Priced") -> bool:
        """Equal in value: a factor restated with another zero is no change."""
        if self.quantities != other.quantities or not _same_terms(self.plan, other.plan):
            return False
        (transition, _), (others, _) = self.split(), other.split()
        return transition == others


@lru_cache(PRICES_KEPT)
def _split(priced: Priced) -> tuple[int, int]:
    return priced.plan.split(priced.cents)


@lru_cache(PRICES_KEPT)
def _negated(priced: Priced) -> Priced:
    cents, forgone = tuple(map(neg, priced.cents)), tuple(map(neg, priced.forgone))
    return Priced(priced.plan.without_unpriced, tuple(map(negated, priced.quantities)), cents, forgone)


class Usage(Struct, frozen=True, gc=False):
    """What a charge says of its read."""

    read: str
    premise: str
    rate_class: str
    period_start: date
    period_end: date
    kwh: Decimal
    demands: tuple[tuple[str, Decimal], ...] = ()  # its other determinants, and its load factor
    estimated: bool = False
    suspect: str | None = None  # why
    sender: str | None = None  # where another sender's read had its id first. Its charges' ids then name this one
    replaces: str | None = None
    transaction: str | None = None

    @property
    def key(self) -> ReadKey:
        return f"{self.sender}\0{self.read}" if self.sender else self.read


class Charge(Struct, frozen=True, gc=False):
    usage: Usage
    priced: Priced
    billed_on: date
    due_on: date
    kind: Kind = "original"
    number: int = 1  # counts the read's charges
    cause: str | None = None
    # The feed's first version had neither of these.
    cites_read: bool = False  # it gives its read's `replaces` and `transaction`
    reverses_day: date | None = None  # of a cancel: the billing date of the read's charge before it

    @property
    def id(self) -> str:
        return charge_id(self.usage, self.number)


def charge_id(usage: Usage, number: int) -> str:
    return f"charge:{number}@{usage.sender}:{usage.read}" if usage.sender else f"charge:{number}:{usage.read}"
