"""The books as they reach into 2026, against published totals, sourced figures and real invoices."""

import csv
from datetime import date, timedelta
from decimal import Decimal

import pytest

from riderflow import api
from riderflow.errors import Refused
from riderflow.tariff.schedule import Schedule
from tests.market import Market, books, jsonl, read

TEXAS = ["oncor", "centerpoint", "aep_central", "aep_north", "tnmp", "lubbock"]
DEMANDS = {"ncp_kw": "50", "four_cp_kw": "40"}


def rated(day, with_base=True, **fields):
    return api.rate(read(end=day, **fields), with_base=with_base)


def by_rider(charge, field="amount"):
    return {line["rider"]: line.get(field) for line in charge["lines"]}


@pytest.mark.parametrize(
    ("utility", "rate_class", "day", "totals"),
    [
        ("oncor", "residential", "2022-03-01", {"month": "3.42", "kwh": "0.038907"}),
        ("oncor", "residential", "2026-10-04", {"month": "4.06", "kwh": "0.068673"}),
        ("oncor", "secondary_small", "2026-10-04", {"month": "6.70", "kwh": "0.053843"}),
        ("oncor", "secondary_large", "2026-10-04", {"month": "44.99", "kw": "13.620707", "kwh": "0.000546"}),
        ("oncor", "transmission", "2026-11-01", {"month": "580.43", "four_cp_kw": "6.260839", "kw": "0.163822"}),
        ("centerpoint", "residential", "2026-09-01", {"month": "4.90", "kwh": "0.064130"}),
        ("centerpoint", "residential", "2026-10-20", {"month": "4.90", "kwh": "0.065333"}),
        ("centerpoint", "residential", "2026-11-16", {"month": "4.90", "kwh": "0.065611"}),
        ("aep_central", "residential", "2026-09-29", {"month": "3.24", "kwh": "0.056898"}),
        ("aep_north", "residential", "2026-09-29", {"month": "3.24", "kwh": "0.055751"}),
        ("tnmp", "residential", "2026-09-29", {"month": "7.56", "kwh": "0.077710"}),
        ("lubbock", "residential", "2026-08-15", {"kwh": "0.063120"}),
    ],
)
def test_each_published_total(utility, rate_class, day, totals):
    charge, sums = rated(day, utility=utility, rate_class=rate_class, **DEMANDS), {}
    for line in charge["lines"]:
        unit = "kw" if line["unit"] in ("ncp_kw", "billing_kw") else line["unit"]
        sums[unit] = sums.get(unit, 0) + Decimal(line["factor"])
    assert {unit: total for unit, total in sums.items() if total} == {u: Decimal(t) for u, t in totals.items()}
    assert charge["unpriced"] == []


def test_every_sourced_figure_is_in_its_book(shared):
    """Some column of the rider has it on its date. Credits are printed positive."""
    schedules = {name: Schedule(book) for name, book in books().items()}
    names = {"TCRF_4CP": "TCRF", **{base: f"{base}_charge" for base in ("customer", "metering", "distribution")}}
    lacking, checked = [], 0
    with (shared / "tariffs/figures.csv").open() as file:
        for row in csv.DictReader(file):
            if row["effective"].startswith("seen"):
                continue
            utility = row["utility"].lower().replace("aep texas", "aep central").replace(" ", "_")
            schedule, day = schedules[utility], date.fromisoformat(row["effective"].removeprefix("by ")[:10])
            rider = schedule.book.riders[names.get(row["component"], row["component"])]
            found = [schedule.find(rider, column, day) for column in rider.columns]
            factors = {abs(each.factor) if each.state == "priced" else Decimal(0) for each in found}
            lacking += [] if abs(Decimal(row["value"])) in factors else [list(row.values())[:6]]
            checked += 1
    assert (lacking, checked > 1100) == ([], True)


def test_every_line_of_five_real_invoices_but_the_lamp(shared):
    kinds = {
        "INV-01": {"rate_class": "secondary_large", "kwh": "4720", "ncp_kw": "21"},
        "INV-02": {"rate_class": "secondary_small", "kwh": "99"},
        "INV-04": {"rate_class": "secondary_large", "kwh": "695", "ncp_kw": "10", "billing_kw": "31"},
        "INV-08": {"rate_class": "lighting", "kwh": "7", "outdoor_lighting": True, "period_start": "2020-04-15"},
        "INV-10": {"rate_class": "secondary_large", "kwh": "520", "ncp_kw": "27", "billing_kw": "28"},
    }
    kinds["INV-10"]["load_factor"] = "0.13"
    with (shared / "samples/oncor-invoices-2020.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["code"] != "ODL005" and Decimal(row["amount"])]
    for invoice, fields in kinds.items():
        lines = [line for line in rated("2020-04-20", **fields)["lines"] if Decimal(line["amount"])]
        billed = {row["code"]: (row["quantity"], row["amount"]) for row in rows if row["invoice"] == invoice}
        assert {line["code"]: (line["quantity"], line["amount"]) for line in lines} == billed


def test_december_2026_lacks_only_the_factor_that_was_not_found():
    assert [each["rider"] for each in rated("2026-12-14")["unpriced"]] == ["MG"]
    assert not [utility for utility in TEXAS[1:] if rated("2026-12-31", utility=utility)["unpriced"]]


def test_a_november_read_is_priced_whole_at_each_utility(cli):
    reads = [read(utility, "2026-11-18", utility=utility, kwh="1000") for utility in TEXAS]
    assert cli("run", "-", "--with-base", stdin=jsonl(*reads)).err == ""
    charges = cli("events", "--type", "charge").lines
    published = ["72.733", "70.511", "60.138", "58.991", "85.27", "63.12"]
    for charge, total in zip(charges, published, strict=True):
        assert charge["unpriced"] == []
        assert abs(Decimal(charge["total"]) - Decimal(total)) <= Decimal("0.005") * len(charge["lines"])
    transition = {e["utility"] for e in cli("events", "--type", "invoice_issued").lines if Decimal(e["transition"])}
    assert transition <= {"centerpoint", "aep_central"}


def test_restoration_charges_are_transition_charges():
    on_transition = {(u, r.name) for u in TEXAS[1:] for r in books()[u].riders.values() if r.receivable == "transition"}
    assert on_transition >= {("centerpoint", "SRC2"), ("centerpoint", "SRC3"), ("aep_central", "SRC")}


def test_a_rider_that_ended_is_unpriced_only_until_the_tariff_shows_it_gone():
    ended = {"TC1", "TC2", "SBF", "AMCRF"}
    assert {each["rider"] for each in rated("2017-11-26")["unpriced"]} >= ended - {"AMCRF"}
    later = rated("2017-11-27")
    assert not ended & {*by_rider(later), *(each["rider"] for each in later["unpriced"])}


def test_the_dcrf_cell_that_the_scan_misread():
    assert by_rider(rated("2024-12-08", rate_class="secondary_large", **DEMANDS), "factor")["DCRF"] == "0.819305"


def test_a_rider_of_some_months_and_a_refund_of_one():
    assert [month for month in range(1, 13) if "MG" in by_rider(rated(date(2025, month, 20)))] == [12]
    refund = books()["oncor"].riders["ISR"].rows[0].effective
    days = [refund - timedelta(1), refund, refund + timedelta(35)]
    assert [by_rider(rated(day)).get("ISR", "")[:1] for day in days] == ["", "-", ""]


@pytest.mark.parametrize(
    ("peak", "own", "fields", "riders_kw", "distribution"),
    [
        ("20", "10", {}, "10", ("10", "4.497330")),  # up to 20 kW: no ratchet
        ("50", "10", {"load_factor": "0.26"}, "40", ("40", "4.497330")),  # 80% of the peak
        ("50", "25", {"load_factor": "0.25"}, "40", ("25", "5.053968")),  # a band: the riders alone are ratcheted
        ("50", "25", {"load_factor": "0.10"}, "40", ("25", "6.275746")),
        ("50", "25", {"load_factor": "0.101"}, "40", ("25", "5.557887")),
        ("50", "25", {"ratchet_exempt": True}, "25", ("25", "4.497330")),
    ],
)
def test_the_three_cases_for_billing_kw(peak, own, fields, riders_kw, distribution):
    shop = {"rate_class": "secondary_large"}
    reads = read("r1", "2020-03-20", ncp_kw=peak, **shop), read("r2", "2020-04-20", ncp_kw=own, **shop, **fields)
    charge = Market(with_base=True).send(*reads).events("charge")[-1]
    quantities, factors = by_rider(charge, "quantity"), by_rider(charge, "factor")
    assert (quantities["DCRF"], quantities["TCRF"]) == (riders_kw, own)
    assert (quantities["distribution_charge"], factors["distribution_charge"]) == distribution


def test_the_load_factor_comes_from_the_year_before():
    # 12 × 5,256 kWh ÷ (40 kW × 8,760 hours) is 18%.
    shop = {"rate_class": "secondary_large", "ncp_kw": "40", "kwh": "5256"}
    year = [read(f"r{month}", date(2019, month, 20), **shop) for month in range(1, 13)]
    charges = Market(with_base=True).send(*year, read("next", "2020-01-20", **shop)).events("charge")
    assert [by_rider(charge, "factor")["distribution_charge"] for charge in charges[-2:]] == ["4.497330", "5.227174"]


@pytest.mark.parametrize(
    ("start", "customer"), [("2020-03-23", "9.25"), ("2020-03-24", "8.33"), ("2020-04-05", "4.63")]
)
def test_a_bill_of_under_28_days_is_prorated_but_for_its_kwh(start, customer):
    amounts = by_rider(rated("2020-04-20", rate_class="secondary_large", period_start=start, kwh="1000", ncp_kw="9"))
    assert (amounts["customer_charge"], amounts["EECRF"]) == (customer, "0.35")


def test_a_short_bill_of_2010_is_not_prorated():
    assert api.rate(read(period_start="2010-06-09"))["total"] == "6.49"


def test_base_charges_are_off_by_default_and_the_choice_stays_with_the_read(cli):
    assert "customer_charge" not in by_rider(rated("2026-11-02", with_base=False))
    cli("run", "-", "--with-base", stdin=jsonl(read("with", "2026-11-02")))
    cli("run", "-", stdin=jsonl(read("without", "2026-11-02", premise="P2")))
    cli("rates", "set", "TCRF", "--utility", "oncor", "--effective", "2026-10-04", "residential=0.02", "--yes")
    rebills = [charge for charge in cli("events", "--type", "charge").lines if charge["kind"] == "rebill"]
    assert {c["read"]: "customer_charge" in by_rider(c) for c in rebills} == {"with": True, "without": False}


def test_a_book_declares_its_own_determinants_and_a_misspelled_one_is_refused():
    shop = {"utility": "centerpoint", "rate_class": "secondary_large"}
    assert by_rider(rated("2026-11-02", ncp_kva="100", **shop))["TCRF"] == "434.26"
    with pytest.raises(Refused, match="Did you mean ncp_kva"):
        rated("2026-11-02", ncp_kvaa="100", **shop)
    with pytest.raises(Refused, match="unknown field 'ncp_kva'"):
        rated("2026-11-02", ncp_kva="100")


def test_a_code_names_a_rider_only_with_a_date():
    assert by_rider(rated("2020-04-20"), "code")["ERP"] == by_rider(rated("2010-06-14"), "code")["SBF"] == "MSC024"


def test_an_esi_id_of_another_utility_is_billed_with_a_warning(cli):
    ran = cli("run", "-", stdin=jsonl(read(end="2026-11-02", premise="1008901000000000000001")))
    assert (ran.code, "an ESI ID that is centerpoint's" in ran.err, "1 charge" in ran.out) == (0, True, True)


def test_a_quote_needs_no_store_and_gives_what_the_api_gives(cli, tmp_path):
    asked = ["quote", "--utility", "oncor", "--rate-class", "residential", "--kwh", "1200", "--on", "2026-11-14"]
    assert cli(*asked, "--with-base", "--json").json == rated("2026-11-14")
    assert "Docket 59249" in (said := cli(*asked).out) and "secondary source" in said and "tdu-rates" not in said
    assert list(tmp_path.iterdir()) == []


def test_explain_names_each_lines_source(cli):
    cli("run", "-", stdin=jsonl(read(end="2026-11-02")))
    lines = cli("explain", "charge:1:r1", "--json").json["lines"]
    assert {line["rider"]: line["source"] for line in lines}.items() >= {("NDC", "primary"), ("TCRF", "secondary")}
