"""What every formula shares: the kinds of input, and a result that shows its working."""

from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, Field

from riderflow.amounts import EXACT, rounded
from riderflow.errors import Refused
from riderflow.events.fields import Digits
from riderflow.tariff.book import Rider

SHOWN_PLACES = 10


def _is_a_fraction(value: Decimal) -> Decimal:
    if value > 1:
        raise ValueError(f"{value} is above 1. Write {value}% as {value.scaleb(-2):f}")
    return value


def _is_a_divisor(value: Decimal) -> Decimal:
    if not value:
        raise ValueError("is zero, and the formula divides by it")
    return value


# Read as decimals, handed to the formula as fractions.
Amount = Annotated[Fraction, Digits(18, 18, signed=True), AfterValidator(Fraction)]
Count = Annotated[Fraction, Digits(18, 18), AfterValidator(Fraction)]
Divisor = Annotated[Fraction, Digits(18, 18), AfterValidator(_is_a_divisor), AfterValidator(Fraction)]
Portion = Annotated[Fraction, Digits(18, 18), AfterValidator(_is_a_fraction), AfterValidator(Fraction)]


def means(text: str) -> Any:
    return Field(description=text)


def optional(text: str) -> Any:
    return Field(None, description=f"optional: {text}")


def shown(value: Fraction) -> str:
    return f"{EXACT.normalize(rounded(value, SHOWN_PLACES)):f}"


class Term(NamedTuple):
    rate_class: str | None
    symbol: str
    how: str
    value: Fraction


@dataclass
class Working:
    """A formula's factors, by class, and each exact term on the way to them."""

    factors: dict[str, Decimal] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    triggered: bool | None = None
    file_by: date | None = None

    def term(self, rate_class: str | None, symbol: str, how: str, value: Fraction) -> Fraction:
        self.terms.append(Term(rate_class, symbol, how, value))
        return value

    def factor(self, rate_class: str, symbol: str, how: str, value: Fraction, places: int = 6) -> None:
        self.factors[rate_class] = rounded(self.term(rate_class, symbol, how, value), places)


def allocator(given: Fraction | None, rider: Rider | None, formula: str, name: str, symbol: str) -> Fraction:
    if given is not None:
        return given
    shares = rider.allocators.get(formula, {}) if rider else {}
    if name not in shares:
        raise Refused(
            f"classes.{name}.{symbol} is missing. The book has one only for: {', '.join(shares) or 'no class'}"
        )
    return Fraction(shares[name])


def constant(rider: Rider | None, name: str) -> Fraction:
    if rider is None or name not in rider.constants:
        raise Refused(f"the book does not give the constant {name}")
    return Fraction(rider.constants[name])
