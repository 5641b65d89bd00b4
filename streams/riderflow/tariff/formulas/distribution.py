"""DCRF and WDCRF (Oncor 6.1.1.6.4 and 3.6), and EECRF (6.1.1.6.3)."""

from fractions import Fraction

from riderflow.errors import Refused
from riderflow.events.fields import Name, Record
from riderflow.tariff.book import Rider
from riderflow.tariff.formulas.working import Amount, Divisor, Portion, Working, allocator, means, optional


class DcrfClass(Record):
    alloc: Portion | None = optional("ALLOC, the class's allocator; the book's by default")
    bd_rc: Divisor = means("BD_RC-CLASS, billing determinants in the last rate case")
    bd_c: Divisor = means("BD_C-CLASS, current billing determinants")
    distrev_rc: Amount | None = optional("DISTREV_RC-CLASS, distribution revenue; else give its four parts")
    dic_rc: Amount | None = optional("DIC_RC-CLASS, the class's invested capital")
    depr_rc: Amount | None = optional("DEPR_RC-CLASS, the class's depreciation")
    fit_rc: Amount | None = optional("FIT_RC-CLASS, the class's federal income tax")
    ot_rc: Amount | None = optional("OT_RC-CLASS, the class's other taxes")


class Dcrf(Record):
    dic_c: Amount = means("DIC_C, net distribution invested capital now")
    dic_rc: Amount = means("DIC_RC, the same in the last rate case")
    ror_at: Portion = means("ROR_AT, the after-tax rate of return, as a fraction")
    depr_c: Amount = means("DEPR_C, depreciation now")
    depr_rc: Amount = means("DEPR_RC, depreciation in the last rate case")
    fit_c: Amount = means("FIT_C, federal income tax now")
    fit_rc: Amount = means("FIT_RC, federal income tax in the last rate case")
    ot_c: Amount = means("OT_C, other taxes now")
    ot_rc: Amount = means("OT_RC, other taxes in the last rate case")
    classes: dict[Name, DcrfClass]


def _class_revenue(work: Working, name: str, c: DcrfClass, ror_at: Fraction) -> Fraction:
    parts = {"dic_rc": c.dic_rc, "depr_rc": c.depr_rc, "fit_rc": c.fit_rc, "ot_rc": c.ot_rc}
    given = [value for value in parts.values() if value is not None]
    if c.distrev_rc is not None:
        if given:
            raise Refused(f"classes.{name}: give distrev_rc or its four parts, not both")
        return c.distrev_rc
    if missing := [part for part, value in parts.items() if value is None]:
        raise Refused(f"classes.{name}.distrev_rc is missing, and so are its parts {', '.join(missing)}")
    return work.term(
        name, "DISTREV_RC", "DIC_RC × ROR_AT + DEPR_RC + FIT_RC + OT_RC", given[0] * ror_at + sum(given[1:])
    )


def dcrf(x: Dcrf, rider: Rider | None) -> Working:
    work = Working()
    growth = [
        work.term(None, "return", "(DIC_C − DIC_RC) × ROR_AT", (x.dic_c - x.dic_rc) * x.ror_at),
        work.term(None, "depreciation", "DEPR_C − DEPR_RC", x.depr_c - x.depr_rc),
        work.term(None, "income tax", "FIT_C − FIT_RC", x.fit_c - x.fit_rc),
        work.term(None, "other taxes", "OT_C − OT_RC", x.ot_c - x.ot_rc),
    ]
    offset = Fraction(0)
    for name, c in x.classes.items():
        revenue = _class_revenue(work, name, c, x.ror_at)
        offset += revenue * work.term(name, "%GROWTH", "(BD_C − BD_RC) ÷ BD_RC", (c.bd_c - c.bd_rc) / c.bd_rc)
    work.term(None, "offset", "Σ DISTREV_RC × %GROWTH", offset)
    total = work.term(
        None, "requirement", "return + depreciation + income tax + other taxes − offset", sum(growth) - offset
    )
    for name, c in x.classes.items():
        share = work.term(name, "ALLOC", "", allocator(c.alloc, rider, "dcrf", name, "alloc"))
        work.factor(name, "DCRF", "requirement × ALLOC ÷ BD_C", total * share / c.bd_c)
    if rider and (absent := [name for name in rider.allocators.get("dcrf", {}) if name not in x.classes]):
        work.notes.append(f"the growth offset sums only the classes given, so not {', '.join(absent)}")
    return work


class EecrfClass(Record):
    exp_p: Amount = means("Exp_p, next year's projected expense")
    rev_p: Amount = means("Rev_p, next year's projected revenue in base rates")
    exp_a: Amount = means("Exp_a, last year's actual expense")
    rev_a: Amount = means("Rev_a, last year's actual revenue in base rates and EECRF")
    incent: Amount = means("Incent, the approved performance allowance")
    cust_p: Divisor = means("CUST_p, the bills forecast for all months of next year")


class Eecrf(Record):
    classes: dict[Name, EecrfClass]


def eecrf(x: Eecrf, rider: Rider | None) -> Working:
    work = Working()
    for name, c in x.classes.items():
        projected = work.term(name, "projected", "Exp_p − Rev_p", c.exp_p - c.rev_p)
        actual = work.term(name, "actual", "Exp_a − Rev_a", c.exp_a - c.rev_a)
        work.factor(
            name, "EECRF", "(projected + actual + Incent) ÷ CUST_p", (projected + actual + c.incent) / c.cust_p, 2
        )
    return work
