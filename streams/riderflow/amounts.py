"""Exact arithmetic on money, and how figures are written."""

from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction

ZERO = Decimal("0.00")
CENT = Decimal("0.01")

# Wide enough that no product or sum of accepted inputs is rounded. ROUND_HALF_UP is half away from zero.
EXACT = Context(prec=80, rounding=ROUND_HALF_UP)


def to_cents(amount: Decimal) -> Decimal:
    """Half away from zero, and never minus zero."""
    return EXACT.quantize(amount, CENT) or ZERO


def rounded(value: Fraction, places: int = 2) -> Decimal:
    """A quotient rounded once, half away from zero."""
    units = int(abs(value) * 10**places + Fraction(1, 2))
    return EXACT.scaleb(Decimal(-units if value < 0 else units), -places)


def money(amount: Decimal) -> str:
    """As events carry it: 1234.50."""
    return f"{to_cents(amount):f}"


def dollars(amount: Decimal | str) -> str:
    """As people read it: $1,234.50."""
    value = to_cents(Decimal(amount))
    return f"{'-' if value < 0 else ''}${value.copy_abs():,f}"


def counted(count: int, noun: str, plural: str = "") -> str:
    """1 read; 1,234 reads."""
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def from_cents(cents: int) -> Decimal:
    return EXACT.scaleb(Decimal(cents), -2)


def in_cents(amount: Decimal | str) -> int:
    return int(EXACT.scaleb(to_cents(Decimal(amount)), 2))


def negated(number: Decimal) -> Decimal:
    """Exact in any context, and never minus zero."""
    return number.copy_negate() if number else number
