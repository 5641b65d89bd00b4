"""Each expected amount is a sheet's factor times the quantity, worked out beside it."""

from datetime import date
from decimal import Decimal, localcontext

import pytest

from riderflow import api
from tests.market import Market, change, read

DEMAND = {"kwh": "100000", "ncp_kw": "1000", "billing_kw": "2000", "four_cp_kw": "500"}


def amounts(**fields):
    return " ".join(f"{line['rider']} {line['amount']}" for line in api.rate(read(**fields))["lines"])


def unpriced(**fields):
    return {entry["rider"] for entry in api.rate(read(**fields))["unpriced"]}


def line(charge, rider):
    return next(line for line in charge["lines"] if line["rider"] == rider)


def test_the_worked_example(market):
    (charge,) = market.send(read()).events("charge")
    assert amounts() == "TC1 0.66 TC2 1.10 SBF 0.79 NDC 0.20 TCRF 0.62 EECRF 0.89 AMCRF 2.19 RCE 0.04"
    assert (charge["total"], charge["invoice"], charge["due_on"]) == ("6.49", "oncor:REP-A:2010-06-14", "2010-07-19")
    assert {each["rider"] for each in charge["lines"] if each.get("assumed")} == {"SBF", "AMCRF", "RCE"}


# The quantities are round, so that each amount shows its factor: 100,000 kWh; 1,000 NCP, 2,000 billing and 500 4CP kW.
@pytest.mark.parametrize(
    ("rate_class", "flags", "expected"),
    [
        ("residential", {}, "TC1 55.20 TC2 92.00 SBF 65.50 NDC 16.90 TCRF 51.60 EECRF 0.89 AMCRF 2.19 RCE 3.60"),
        ("secondary_small", {}, "TC1 119.30 TC2 135.10 SBF 65.50 NDC 14.60 TCRF 34.30 EECRF 0.11 AMCRF 2.39 RCE 4.90"),
        ("secondary_large", {}, "TC1 161.00 TC2 248.00 SBF 65.50 NDC 88.00 TCRF 128.41 EECRF 9.66 AMCRF 3.98 RCE 7.94"),
        ("secondary_large", {"idr": True}, "TC1 161.00 TC2 248.00 SBF 65.50 NDC 88.00 TCRF 87.86 EECRF 9.66 RCE 7.94"),
        ("primary_small", {}, "TC1 143.20 TC2 69.60 SBF 64.00 NDC 9.60 TCRF 25.90 EECRF 0.06 AMCRF 3.95 RCE 2.70"),
        ("primary_line", {}, "TC1 182.00 TC2 269.00 SBF 64.00 NDC 90.00 TCRF 144.38 EECRF 59.87 AMCRF 5.15 RCE 6.79"),
        ("primary_line", {"idr": True}, "TC1 182.00 TC2 269.00 SBF 64.00 NDC 90.00 TCRF 86.32 EECRF 59.87 RCE 6.79"),
        (
            "primary_substation",
            {},
            "TC1 182.00 TC2 269.00 SBF 64.00 NDC 90.00 TCRF 95.16 EECRF 720.49 AMCRF 5.15 RCE 3.78",
        ),
        ("transmission", {}, "TC1 69.00 TC2 121.00 SBF 63.10 NDC 92.00 TCRF 93.00 EECRF 273.71 RCE 1.87"),
        ("lighting", {}, "TC1 75.20 TC2 128.60 SBF 65.50 NDC 14.70 EECRF 0.00 AMCRF 3.25 RCE 13.90"),
        (
            "lighting",
            {"unmetered": True, "competitive_meter": True},
            "TC1 75.20 TC2 128.60 SBF 65.50 NDC 14.70 EECRF 0.00 RCE 13.90",
        ),
        (
            "residential",
            {"sesco": True, "competitive_meter": True},
            "SBF 65.50 TCRF 51.60 EECRF 0.89 AMCRF 2.19 RCE 3.60",
        ),
        (
            "transmission",
            {"sesco": True, "competitive_meter": True},
            "SBF 63.10 TCRF 93.00 CMC -18.25 EECRF 273.71 RCE 1.87",
        ),
    ],
)
def test_every_class_in_june_2010(rate_class, flags, expected):
    assert amounts(rate_class=rate_class, **DEMAND, **flags) == expected


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"rate_class": "wholesale_substation", "annual_demand_kw": "3000"}, "WDCRF 403.30"),  # × 0.134434
        ({"rate_class": "wholesale_line", "recovery_class": "high_voltage"}, "WDCRF 1120.21"),  # 2,000 × 0.560106
        ({"utility": "peco", "rate_class": "R"}, "NBT 345.00"),
        ({"utility": "peco", "rate_class": "RH", "default_service": True}, "TSC 727.00 NBT 345.00"),
        (
            {"utility": "peco", "rate_class": "GS", "default_service": True, "transmission_kw": "10"},
            "TSC 18.20 NBT 1780.00",
        ),
        ({"utility": "peco", "rate_class": "HT", "plc_kw": "100.5"}, "NBT 107.06"),  # 101 × 1.06
        ({"utility": "peco", "rate_class": "EP", "plc_kw": "100.49"}, "NBT 106.00"),
        ({"utility": "peco", "rate_class": "TLCL", "default_service": True}, "TSC 40.00 NBT 51.00"),
    ],
)
def test_later_sheets(fields, expected):
    assert amounts(end="2024-12-15", **DEMAND, **fields) == expected


@pytest.mark.parametrize(
    ("end", "rider", "factor"),
    [
        ("2010-05-27", "TC2", "0.001058"),
        ("2010-05-28", "TC2", "0.000920"),
        ("2023-12-27", "DCRF", "0.001851"),  # never the starred row's 0.001847
        ("2023-12-28", "DCRF", "0.002491"),
    ],
)
def test_the_factor_is_that_of_the_read_date(end, rider, factor):
    assert line(api.rate(read(end=end)), rider)["factor"] == factor


@pytest.mark.parametrize(
    ("rider", "priced", "not_priced"),
    [
        ("TC1", "2010-08-26", "2010-08-27"),
        ("TC2", "2011-05-27", "2011-05-28"),
        ("TCRF", "2027-02-28", "2027-03-01"),
        ("DCRF", "2026-12-31", "2027-01-01"),
        ("SBF", "2009-12-30", "2009-12-29"),
        ("NDC", "2010-12-29", "2010-12-30"),
    ],
)
def test_a_stale_factor_is_unpriced(rider, priced, not_priced):
    assert rider in amounts(end=priced).split()
    strict = api.rate(read(end=not_priced), carry_forward=False)
    assert rider in {each["rider"] for each in strict["unpriced"]} - {each["rider"] for each in strict["lines"]}


@pytest.mark.parametrize(
    ("rider", "inside", "outside"), [("RCE", "2012-12-29", "2012-12-30"), ("TC1", "2003-08-28", "2003-08-27")]
)
def test_a_rider_out_of_force_is_not_even_unpriced(rider, inside, outside):
    assert rider in amounts(end=inside).split()
    assert rider not in {*amounts(end=outside).split(), *unpriced(end=outside)}


def test_carry_forward_is_marked():
    charge = api.rate(read(end="2010-09-14"), carry_forward=True)
    assert [each["rider"] for each in charge["lines"] if each.get("provisional")] == ["TC1"]
    assert (line(charge, "TC1")["amount"], charge["unpriced"]) == ("0.66", [])


def test_a_new_row_gets_one_cycle_and_prices_no_year_before():
    market = Market(no_carry_forward=True)
    market.engine.today = lambda zone: date(2031, 1, 1)
    market.send(change(effective="2030-03-01", issued_on="2030-02-01"))
    market.send(*(read(end, end, premise=end) for end in ("2030-02-28", "2030-03-01", "2030-08-31", "2030-09-01")))
    assert [charge["total"] for charge in market.events("charge")] == ["0.00", "0.72", "0.72", "0.00"]


@pytest.mark.parametrize(("kwh", "amount"), [("250", "-0.32"), ("249.99", "-0.31"), ("1", "0.00")])
def test_half_a_cent_goes_away_from_zero(kwh, amount):
    # TC1 was (0.001260) from April 29, 2009.
    assert line(api.rate(read(end="2009-05-01", rate_class="secondary_small", kwh=kwh)), "TC1")["amount"] == amount


def test_the_callers_decimal_context_does_not_matter():
    with localcontext(prec=2):
        assert api.rate(read(kwh=Decimal(100000)))["total"] == "287.88"


def test_equal_quantities_share_no_result_across_kinds():
    totals = [api.rate(read(**fields))["total"] for fields in ({}, {"sesco": True}, {"idr": True}, {"kwh": "0"}, {})]
    assert totals == ["6.49", "4.53", "4.30", "3.08", "6.49"]  # less TC1, TC2 and NDC; less AMCRF; the monthly two
    large = {"rate_class": "secondary_large", **DEMAND}
    assert [amounts(**large, **standby)[:10] for standby in ({}, {"standby_days": 0})] == ["TC1 161.00", "TC1 0.00 T"]


def test_standby_is_prorated_and_rounded_once():
    # 1,000 × 0.161 × 10 ÷ 31 = 51.935; 1,000 × 0.248 × 10 ÷ 31 = 80
    assert amounts(rate_class="secondary_large", standby_days=10, **DEMAND).startswith("TC1 51.94 TC2 80.00 SBF 65.50")


def test_a_stated_recovery_class_stays_with_the_premise(market):
    large = {"rate_class": "secondary_large", **DEMAND}
    market.send(read("may", "2010-05-14", **large), read("june", recovery_class="noticed_interruptible", **large))
    market.send(read("july", "2010-07-14", **large))
    assert [line(charge, "TC1")["amount"] for charge in market.events("charge")] == ["161.00", "138.00", "138.00"]


@pytest.mark.parametrize(
    ("peak_on", "fields", "billing_kw"),
    [
        ("2009-07-14", {}, "800"),  # the eleventh month before
        ("2009-06-14", {}, "100"),  # the twelfth
        ("2010-05-14", {"ratchet_exempt": True}, "100"),
        ("2010-05-14", {"billing_kw": "90"}, "90"),
        ("2010-05-14", {"ncp_kw": "900"}, "900"),
    ],
)
def test_the_ratchet(market, peak_on, fields, billing_kw):
    market.send(read("peak", peak_on, rate_class="secondary_large", ncp_kw="1000"))
    charge = market.send(read(rate_class="secondary_large", **{"ncp_kw": "100", **fields})).events("charge")[-1]
    assert line(charge, "NDC")["quantity"] == billing_kw
    assert line(charge, "TC1")["quantity"] == fields.get("ncp_kw", "100")


def test_annual_demand_is_the_whole_of_the_years_peak():
    wholesale = {"rate_class": "wholesale_substation"}
    market = Market().send(
        read("a", "2024-02-15", ncp_kw="1000", **wholesale), read("b", "2025-01-15", ncp_kw="1", **wholesale)
    )
    assert market.rows("charge", "total") == [("0.00",), ("134.43",)]
