"""TC1 and TC2 (Oncor 6.1.1.2): the factor, and the non-standard true-up."""

from collections.abc import Mapping
from datetime import timedelta
from fractions import Fraction

from riderflow.errors import Refused
from riderflow.events.fields import Day, Name, Record
from riderflow.tariff.book import Rider
from riderflow.tariff.formulas.working import (
    Amount,
    Count,
    Divisor,
    Portion,
    Working,
    allocator,
    constant,
    means,
    optional,
    shown,
)


class Split(Record):
    """The financing order of Docket No. 21527 defines this step. We do not have it, so it is an input."""

    small_share: Portion = means("the share of the class's amount borne by customers without a demand meter")
    small_kwh: Divisor = means("their kWh")
    large_kw: Divisor = means("the kW of the demand-metered customers")


class TcClass(Record):
    raaf: Portion | None = optional("RAAF, the class's allocator; the book's by default")
    a: Amount = means("A, the class's true-up: undercollection, or negative for overcollection")
    k: Count = means("K, forecast kWh or kW; 0 for a class with no customers")
    split: Split | None = optional("for a general service class, how it divides into $/kWh and $/kW")


class Tc(Record):
    tc: Amount = means("TC, the total to recover in the period")
    classes: dict[Name, TcClass]


class TrueUpClass(TcClass):
    k_1999: Count = means("the class's billing units in the 12 months to April 30, 1999")


class TrueUp(Record):
    tc: Amount = means("the Periodic Billing Requirement")
    true_up_on: Day | None = optional("the date of the adjustment, like 2010-08-27")
    classes: dict[Name, TrueUpClass]


def _shares(work: Working, classes: Mapping[str, TcClass], rider: Rider | None) -> dict[str, Fraction]:
    """The RAAFs of the classes that have customers, rescaled to total 1."""
    shares = {name: allocator(c.raaf, rider, "tc", name, "raaf") for name, c in classes.items() if c.k}
    total = sum(shares.values())
    if not total:
        raise Refused("classes: no class has both a raaf and a k above zero, and the formula divides by k")
    if total > Fraction(1001, 1000):
        raise Refused(f"classes: the raaf values sum to {shown(Fraction(total))}, which is above 1")
    for name, c in classes.items():
        if not c.k:
            lost = f", and its true-up of {shown(c.a)} is not recovered" if c.a else ""
            work.notes.append(f"classes.{name}.k is zero, so the class is empty and has no factor{lost}")
    if total != 1:
        work.notes.append(
            f"the RAAFs of the classes with customers sum to {shown(Fraction(total))}, and are rescaled to 1"
        )
    return {name: work.term(name, "RAAF", "" if total == 1 else "rescaled", s / total) for name, s in shares.items()}


def _factors(work: Working, name: str, c: TcClass, amount: Fraction, symbol: str) -> None:
    if c.split is None:
        work.factor(name, "TCF", f"{symbol} ÷ K", amount / c.k)
        return
    small = amount * c.split.small_share
    work.factor(f"{name}_small", "TCF", f"{symbol} × small share ÷ kWh", small / c.split.small_kwh)
    work.factor(f"{name}_large", "TCF", f"the rest of {symbol} ÷ kW", (amount - small) / c.split.large_kw)
    work.notes.append(f"the split of {name} is as given: the financing order that defines it is not at hand")


def tc(x: Tc, rider: Rider | None) -> Working:
    work = Working()
    for name, share in _shares(work, x.classes, rider).items():
        c = x.classes[name]
        _factors(work, name, c, work.term(name, "allocated", "TC × RAAF + A", x.tc * share + c.a), "allocated")
    return work


def tc_true_up(x: TrueUp, rider: Rider | None) -> Working:
    work = Working(triggered=False)
    shares, expected, shortfall = _shares(work, x.classes, rider), {}, Fraction(0)
    for name, c in x.classes.items():
        threshold = work.term(
            name, "threshold", "90% of the 1999 units", c.k_1999 * constant(rider, "true_up_threshold")
        )
        if c.k < threshold:
            work.triggered = True
            work.notes.append(f"{name} is forecast below its threshold, which triggers the non-standard true-up")
        if name in shares:
            allocated = work.term(name, "(a)", "requirement × RAAF", x.tc * shares[name])
            adjusted = work.term(name, "(c)", "(a) + (b)", allocated + work.term(name, "(b)", "A", c.a))
            rate = work.term(name, "(d)", "(c) ÷ the greater of K and the threshold", adjusted / max(c.k, threshold))
            expected[name] = work.term(name, "(e)", "(d) × K", rate * c.k)
            shortfall += adjusted - expected[name]
    work.term(None, "difference", "Σ (c) − Σ (e)", shortfall)
    for name, share in shares.items():
        spread = work.term(name, "(f)", "difference × RAAF", shortfall * share)
        _factors(work, name, x.classes[name], work.term(name, "(g)", "(e) + (f)", expected[name] + spread), "(h): (g)")
    if not work.triggered:
        work.notes.append("no class is below its threshold: not triggered, and these are the standard factors")
    if x.true_up_on:
        work.file_by = x.true_up_on - timedelta(int(constant(rider, "true_up_filing_days")))
    return work
