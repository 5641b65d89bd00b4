"""PECO's TSC and NBT: (C + E + I) ÷ S × 1 ÷ (1 − T)."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Annotated, Literal

from pydantic import Field

from riderflow.errors import Refused
from riderflow.events.fields import Name, Record
from riderflow.tariff.book import Rider
from riderflow.tariff.formulas.working import Amount, Count, Divisor, Portion, Working, constant, means, optional

YearMonth = Annotated[str, Field(pattern=r"^[0-9]{4}-(0[1-9]|1[0-2])$")]
GROUPS = {"residential": ("R", "RH")}  # reconciled as a group


class Balance(Record):
    month: YearMonth = means("the month of the under- or over-collection, like 2016-01")
    amount: Amount = means("the undercollection, or negative for an overcollection")


class PrimeBalance(Balance):
    prime: Portion = means("the prime rate on that month's last day, as a fraction")


class NbtClass(Record):
    c: Amount = means("C, the PJM charges")
    s: Divisor = means("S, estimated kWh or kW for the application period")
    e: Amount | None = optional("E, under- or over-recovery; else the sum of the balances")
    i: Amount | None = optional("I, interest on it; else derived from the balances")
    unit: Literal["kwh", "kw"] | None = optional("kwh or kw, for a class that the book does not have")
    balances: Sequence[Balance] | None = optional("monthly balances")


class TscClass(NbtClass):
    mw: Count | None = optional("MW, to add working capital to C; leave out if C includes it")
    balances: Sequence[PrimeBalance] | None = optional("monthly balances")


class Common(Record):
    t: Portion = means("T, the gross receipts tax rate, as a fraction")
    recovery_start: YearMonth | None = optional("the recovery period's first month; needed with balances")
    recovery_months: Annotated[int, Field(ge=1, le=120)] | None = optional("its length; 6 by default")


class Nbt(Common):
    classes: dict[Name, NbtClass]


class Tsc(Common):
    legal_rate: Portion | None = optional("the legal rate of interest, which caps the prime rate")
    classes: dict[Name, TscClass]


def _month(text: str) -> int:
    return int(text[:4]) * 12 + int(text[5:])


def _interest(work: Working, x: Nbt | Tsc, name: str, balances: Sequence[Balance], rider: Rider | None) -> Fraction:
    if x.recovery_start is None:
        raise Refused("recovery_start is missing: interest runs to the recovery period's mid-point")
    middle, total = _month(x.recovery_start) + Fraction(x.recovery_months or 6, 2), Fraction(0)
    for balance in balances:
        if balance.month >= x.recovery_start:
            raise Refused(f"classes.{name}.balances: {balance.month} is not before recovery_start")
        if isinstance(balance, PrimeBalance) and isinstance(x, Tsc):
            rate = balance.prime if x.legal_rate is None else min(balance.prime, x.legal_rate)
        else:
            rate = constant(rider, "interest_rate")
        months = middle - _month(balance.month)
        total += work.term(
            name, f"I {balance.month}", f"balance × rate × {months} months ÷ 12", balance.amount * rate * months / 12
        )
    return work.term(name, "I", "Σ months", total)


def _places(name: str, c: NbtClass, rider: Rider | None) -> int:
    names = {name, *GROUPS.get(name, ())}
    column = next((v for k, v in rider.columns.items() if names & {k, *rider.payers(k)}), None) if rider else None
    if not (c.unit or column):
        known = ", ".join([*GROUPS, *(rider.columns if rider else ())])
        raise Refused(f"classes.{name}.unit is missing. Give kwh or kw, or name the class one of: {known}")
    return 5 if (c.unit or (column and column.unit)) == "kwh" else 2


def surcharge(x: Nbt | Tsc, rider: Rider | None) -> Working:
    if x.t == 1:
        raise Refused("t: is 1, and the formula divides by 1 − T")
    work, symbol = Working(), "TSC" if isinstance(x, Tsc) else "NBT"
    gross_up = work.term(None, "gross-up", "1 ÷ (1 − T)", 1 / (1 - x.t))
    for name, c in x.classes.items():
        cost, e, i = c.c, c.e, c.i
        if isinstance(c, TscClass) and c.mw is not None:
            cost += work.term(name, "WC", "MW × the rate per MW", c.mw * constant(rider, "working_capital_per_mw"))
        if c.balances and e is None:
            e = work.term(name, "E", "Σ balances", sum((balance.amount for balance in c.balances), Fraction(0)))
        if c.balances and i is None:
            i = _interest(work, x, name, c.balances, rider)
        if e is None or i is None:
            raise Refused(f"classes.{name}.{'e' if e is None else 'i'} is missing. Give it, or monthly balances")
        total = work.term(name, "recovery", "C + E + I", cost + e + i)
        work.factor(name, symbol, "recovery ÷ S × gross-up", total / c.s * gross_up, _places(name, c, rider))
    if isinstance(x, Tsc) and any(c.balances and c.i is None for c in x.classes.values()):
        work.notes.append("assumed: TSC's interest is simple and runs to the mid-point, as NBT's does")
    return work
