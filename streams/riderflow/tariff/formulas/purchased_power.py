"""PCRF (16 TAC §25.238(h)(1)). The published brackets do not balance; the whole sum is divided by CBD_E."""

from fractions import Fraction

from riderflow.events.fields import Name, Record
from riderflow.tariff.book import Rider
from riderflow.tariff.formulas.working import Amount, Count, Divisor, Portion, Working, means


class PcrfClass(Record):
    caf_cy: Portion = means("CAF_CY, the class's production demand allocator in the cost year")
    ppc_rc: Amount = means("PPC_RC-CLASS, non-affiliate capacity costs in base rates")
    apc_rc: Amount = means("APC_RC-CLASS, affiliate capacity costs in base rates")
    osm_rc: Amount = means("OSM_RC-CLASS, capacity sales margins in base rates")
    pcic_rc: Amount = means("PCIC_RC-CLASS, net production capacity invested capital")
    pcdep_rc: Amount = means("PCDEP_RC-CLASS, its depreciation")
    pcfit_rc: Amount = means("PCFIT_RC-CLASS, its federal income tax")
    pcot_rc: Amount = means("PCOT_RC-CLASS, its other taxes")
    ctu: Amount = means("CTU, under-recovery with interest, or negative for over-recovery")
    cbd_rc: Divisor = means("CBD_RC, billing determinants in the last rate case")
    cbd_cy: Count = means("CBD_CY, billing determinants in the cost year")
    cbd_e: Divisor = means("CBD_E, billing determinants estimated for the rate year")


class Pcrf(Record):
    ppc_cy: Amount = means("PPC_CY, cost-year capacity costs from non-affiliates")
    aac_cy: Amount = means("AAC_CY, cost-year pre-approved capacity costs from affiliates")
    apc_rc_total: Amount = means("affiliate capacity costs used to set base rates, for APC_M")
    apc_cy_total: Amount = means("all cost-year affiliate capacity costs, for APC_M")
    traf_cy: Portion = means("TRAF_CY, the Texas retail allocator")
    osm_cy: Amount = means("OSM_CY, cost-year margins from capacity sales")
    ror_at: Portion = means("ROR_AT, the after-tax rate of return, as a fraction")
    classes: dict[Name, PcrfClass]


def pcrf(x: Pcrf, rider: Rider | None) -> Working:
    work = Working()
    lesser = min(x.apc_rc_total, x.apc_cy_total - x.aac_cy)
    work.term(None, "APC_M", "the lesser of base-rate affiliate costs and cost-year ones less AAC_CY", lesser)
    cost = (x.ppc_cy + x.aac_cy + lesser) * x.traf_cy - x.osm_cy
    work.term(None, "cost", "(PPC_CY + AAC_CY + APC_M) × TRAF_CY − OSM_CY", cost)
    for name, c in x.classes.items():
        ratio = work.term(name, "LGR", "the greater of CBD_CY ÷ CBD_RC and 1", max(c.cbd_cy / c.cbd_rc, Fraction(1)))
        increase = work.term(name, "LGI", "the greater of (CBD_CY − CBD_RC) ÷ CBD_RC and 0", ratio - 1)
        purchased = work.term(
            name, "purchased", "(PPC_RC + APC_RC − OSM_RC) × LGR", (c.ppc_rc + c.apc_rc - c.osm_rc) * ratio
        )
        owned = (c.pcic_rc * x.ror_at + c.pcdep_rc + c.pcfit_rc + c.pcot_rc) * increase
        work.term(name, "owned", "(PCIC_RC × ROR_AT + PCDEP_RC + PCFIT_RC + PCOT_RC) × LGI", owned)
        total = cost * c.caf_cy - purchased - owned + c.ctu
        work.factor(name, "PCRF", "(cost × CAF_CY − purchased − owned + CTU) ÷ CBD_E", total / c.cbd_e)
    return work
