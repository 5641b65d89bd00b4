"""TCRF (Oncor 6.1.1.6.1): the annual formula of the 2010 sheet, and the half-year one of the 2022 sheet."""

from collections.abc import Mapping
from fractions import Fraction

from pydantic import Field

from riderflow.errors import Refused
from riderflow.events.fields import Name, Record
from riderflow.tariff.book import Rider
from riderflow.tariff.formulas.working import Amount, Count, Divisor, Portion, Working, allocator, means, optional


class Provider(Record):
    nwtr: Amount = means("NWTR, the transmission provider's new wholesale rate")
    bwtr: Amount = means("BWTR, its rate in the last rate case")
    nl: Count = means("NL, the utility's 4CP load behind that rate")


class AnnualClass(Record):
    alloc: Portion | None = optional("ALLOC, the class's allocator; the book's by default")
    bd: Divisor = means("BD, the class's billing determinant")


class Annual(Record):
    tsps: list[Provider] = Field(min_length=1)
    classes: dict[Name, AnnualClass]


class Month(Record):
    exp: Amount = means("EXP_p, transmission expense not in base rates")
    rev: Amount = means("REV_p, TCRF revenue")
    adjp1: Amount | None = optional("ADJP1_p; else derived from adj_previous")
    adjp2: Amount | None = optional("ADJP2_p; else derived from adj_second_previous")


class HalfYearClass(AnnualClass):
    adj_previous: Amount | None = optional("ADJ of the previous update: a sixth is ADJP1 in periods 5 and 6")
    adj_second_previous: Amount | None = optional("ADJ of the one before: a sixth is ADJP2 in periods 1 to 4")
    periods: list[Month] = Field(min_length=6, max_length=6)


class HalfYear(Record):
    tsps: list[Provider] = Field(min_length=1)
    classes: dict[Name, HalfYearClass]


def _increase(work: Working, tsps: list[Provider]) -> Fraction:
    new = work.term(None, "new", "Σ NWTR × NL", sum((tsp.nwtr * tsp.nl for tsp in tsps), Fraction(0)))
    base = work.term(None, "base", "Σ BWTR × NL", sum((tsp.bwtr * tsp.nl for tsp in tsps), Fraction(0)))
    return work.term(None, "increase", "new − base", new - base)


def _share(work: Working, classes: Mapping[str, AnnualClass], name: str, rider: Rider | None, formula: str) -> Fraction:
    if classes[name].alloc is None and f"{name}_idr" in classes:
        raise Refused(f"classes.{name}.alloc is missing. The book's covers IDR and non-IDR together, so split it")
    return work.term(name, "ALLOC", "", allocator(classes[name].alloc, rider, formula, name, "alloc"))


def tcrf_2010(x: Annual, rider: Rider | None) -> Working:
    work = Working()
    increase = _increase(work, x.tsps)
    for name, c in x.classes.items():
        work.factor(
            name, "TCRF", "increase × ALLOC ÷ BD", increase * _share(work, x.classes, name, rider, "tcrf-2010") / c.bd
        )
    return work


def _prior(place: str, given: Fraction | None, adj: Fraction | None, source: str, applies: bool) -> Fraction:
    if given is not None and adj is not None:
        raise Refused(f"{place} and {source} are both given. Give one")
    if given is None and adj is None and applies:
        raise Refused(f"{place} is missing. Give it, or the class's {source}")
    return given or (adj / 6 if adj and applies else Fraction(0))


def tcrf(x: HalfYear, rider: Rider | None) -> Working:
    work = Working()
    increase = _increase(work, x.tsps)
    for name, c in x.classes.items():
        adj = Fraction(0)
        for p, month in enumerate(c.periods, 1):
            place = f"classes.{name}.periods.{p - 1}"
            first = _prior(f"{place}.adjp1", month.adjp1, c.adj_previous, "adj_previous", p > 4)
            second = _prior(f"{place}.adjp2", month.adjp2, c.adj_second_previous, "adj_second_previous", p <= 4)
            if month.adjp1 is None and first:
                work.term(name, f"ADJP1_{p}", "the previous ADJ ÷ 6", first)
            if month.adjp2 is None and second:
                work.term(name, f"ADJP2_{p}", "the second previous ADJ ÷ 6", second)
            adj += work.term(
                name, f"period {p}", "EXP − (REV − ADJP1 − ADJP2)", month.exp - (month.rev - first - second)
            )
        work.term(name, "ADJ", "Σ periods", adj)
        share = _share(work, x.classes, name, rider, "tcrf")
        work.factor(name, "TCRF", "(increase × 1/2 × ALLOC + ADJ) ÷ BD", (increase / 2 * share + adj) / c.bd)
    return work
