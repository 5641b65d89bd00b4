"""A made-up bill with planted errors."""

import csv
import random
from decimal import Decimal

import pytest

from tests.market import Market, change, read

COLUMNS = [
    "premise",
    "period_start",
    "period_end",
    "rate_class",
    "kwh",
    "ncp_kw",
    "four_cp_kw",
    "idr",
    "rider",
    "amount",
]


def bill():
    dice = random.Random(7)
    reads = [
        read(f"{n}-{m}", f"2010-0{m}-14", premise=f"P{n}", kwh=dice.randrange(300, 9000))
        for n in range(40)
        for m in (2, 6)
    ]
    large = {"rate_class": "secondary_large", "four_cp_kw": "500", "kwh": "100000"}
    reads += [
        read(f"big{m}", f"2010-0{m}-14", premise="BIG", ncp_kw=kw, idr=True, **large)
        for m, kw in ((5, 2000), (6, 1000))
    ]
    reads += [read("late", "2022-09-14", premise="LATE", kwh="1000"), read("one", premise="=ONE")]
    by_id = {each["id"]: each for each in reads}
    return {
        (charge["read"], line["rider"]): {**by_id[charge["read"]], **line}
        for charge in Market().send(*reads).events("charge")
        for line in charge["lines"]
    }


def audit(cli, path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return cli("audit", path, "--json")


def test_a_right_bill_passes_with_no_store(cli, tmp_path):
    ran = audit(cli, tmp_path / "billed.csv", bill().values())
    assert (ran.code, ran.json["findings"], ran.json["reads"]) == (0, [], 84)
    assert [path.name for path in tmp_path.iterdir()] == ["billed.csv"]


def test_every_planted_error_is_found_and_nothing_else(cli, tmp_path):
    lines = bill()
    for key, amount in {
        ("late", "TCRF"): "15.57",  # 0.015574 instead of 0.020743
        ("big6", "TCRF"): "128.41",  # 1,000 NCP kW × 0.128406 instead of 500 4CP kW × 0.175714
        ("big6", "NDC"): "44.00",  # without the ratchet's 1,600 kW
        ("one", "SBF"): "7.86",
        ("one", "TC2"): "1.11",
        ("one", "EECRF"): "9.66",
        ("one", "NDC"): "0.55",
    }.items():
        lines[key]["amount"] = amount
    del lines["one", "TC1"]
    extra = [
        lines["one", "AMCRF"],
        {**lines["big6", "TC1"], "rider": "AMCRF", "amount": "3.98"},
        {**lines["late", "DCRF"], "rider": "TC1", "amount": "0.50"},
        {**lines["late", "DCRF"], "rider": "MYSTERY", "amount": "2.21"},
    ]
    rows = [*lines.values(), *extra]
    random.Random(1).shuffle(rows)
    ran = audit(cli, tmp_path / "billed.csv", rows)
    found = {
        (f["premise"], f["rider"]): (f["kind"], f["difference"], f["cause"].partition(" in row")[0])
        for f in ran.json["findings"]
    }
    assert found == {
        ("LATE", "TCRF"): ("undercharge", "-5.17", "this is the factor that ended 2022-08-31"),
        ("BIG", "TCRF"): ("overcharge", "40.55", "this is the non-IDR rate"),
        ("BIG", "NDC"): ("undercharge", "-26.40", "this is billed on ncp_kw, not billing_kw"),
        ("BIG", "AMCRF"): ("overcharge", "3.98", "the read is idr"),
        ("=ONE", "SBF"): ("overcharge", "7.07", "the factor's decimal point has slipped"),
        ("=ONE", "TC2"): ("overcharge", "0.01", "this is not rounded to the nearest cent"),
        ("=ONE", "EECRF"): ("overcharge", "8.77", "this is the secondary_large rate"),
        ("=ONE", "NDC"): ("overcharge", "0.35", "the book gives 1200 kwh × 0.000169"),
        ("=ONE", "TC1"): ("missing", "-0.66", "not billed; it is 1200 kwh × 0.000552"),
        ("=ONE", "AMCRF"): ("duplicate", "2.19", "already billed"),
        ("LATE", "TC1"): ("overcharge", "0.50", "out of force from 2017-11-27"),
        ("LATE", "MYSTERY"): ("unpriced", None, "the book has no such rider"),
    }
    assert (ran.code, len(ran.json["findings"]), ran.json["in_dispute"], ran.json["underbilled"]) == (
        1,
        12,
        "63.42",
        "32.23",
    )
    with (tmp_path / "billed-disputed.csv").open(encoding="utf-8-sig") as file:
        sent_back = list(csv.DictReader(file))
    assert sum(Decimal(row["difference"]) for row in sent_back) == Decimal("31.19")
    assert {row["premise"] for row in sent_back} == {"'=ONE", "BIG", "LATE"}


def test_cancelled_lines_are_not_duplicates(cli, tmp_path):
    market = Market().send(
        read(), change(), read("r2", replaces="r1", kwh="900"), change("c2", factors={"residential": "0.000516"})
    )
    rows = [{**charge, **line} for charge in market.events("charge") for line in charge["lines"]]
    assert audit(cli, tmp_path / "billed.csv", rows).json["findings"] == []


def test_a_cell_that_cannot_be_read_stops_the_audit(cli, tmp_path):
    ran = audit(cli, tmp_path / "billed.csv", [{**read(), "rider": "TC1", "amount": "0.6.6"}])
    assert (ran.code, "line 2: column amount" in ran.err) == (2, True)


def invoices(shared, tmp_path, *edits):
    text = (shared / "samples/oncor-invoices-2020.csv").read_text()
    for old, new in edits:
        assert text.count(old) == 1
        text = text.replace(old, new)
    (tmp_path / "810.csv").write_text(text)
    return tmp_path / "810.csv"


def test_five_real_invoices_pass_but_for_the_lamp(cli, shared, tmp_path):
    ran = cli("audit", invoices(shared, tmp_path), "--json")
    assert (ran.code, ran.err, ran.json["lines"], ran.json["reads"]) == (0, "", 36, 5)
    [lamp] = ran.json["findings"]
    assert (lamp["kind"], lamp["invoice"], lamp["rider"]) == ("unpriced", "INV-08", "ODL005")
    assert "OUTDOOR LIGHTING" in lamp["cause"]


@pytest.mark.parametrize(
    ("old", "new", "rider", "difference", "cause"),
    [
        (
            "21,K1,,3.620742,76.04",
            "21,K1,,3.860599,81.07",
            "TCRF",
            "5.03",
            "this is the factor that ended 2020-02-29",
        ),
        ("21,K1,,4.49733,94.44", "21,K1,,4.6,96.60", "distribution_charge", "2.16", "its factor is 4.6;"),
        ("21,K1,,0.053,1.11", "31,K1,,0.053,1.64", "NDC", "0.53", "the book gives 21 billing_kw × 0.053"),
        ("1,EA,,0.21,0.21", "1,EA,,1.26,1.26", "customer_charge", "1.05", "this is not prorated by the days"),
        ("27,K1,,5.557887,150.06", "28,RA,27,4.49733,125.93", "distribution_charge", "-24.13", "secondary_large rate"),
        ("BAS003,METERING CHARGE,1,EA,,6.07,6.07", "BAS003,,1,EA,,0,0", "metering_charge", "-6.07", "its factor is 0;"),
    ],
)
def test_one_wrong_line_of_an_invoice_is_found_with_its_cause(
    cli, shared, tmp_path, old, new, rider, difference, cause
):
    ran = cli("audit", invoices(shared, tmp_path, (old, new)), "--json")
    [found] = [each for each in ran.json["findings"] if each["kind"] != "unpriced"]
    assert (ran.code, found["rider"], found["difference"]) == (1, rider, difference)
    assert cause in found["cause"]
    assert [(each["lines"], each["difference"]) for each in ran.json["by_cause"]] == [(1, difference)]


# A made-up month of no usage, at the small secondary class's charges of 2020.
FLATTENED = """premise,rate_class,period_start,period_end,code,quantity,unit,factor,amount
10443720000000001,B0,3/19/2020,4/20/2020,BAS001,1,EA,2.05,2.05
10443720000000001,B0,3/19/2020,4/20/2020,BAS003,1,EA,6.07,6.07
10443720000000001,B0,3/19/2020,4/20/2020,DIS001,0,KH,0.021482,0
"""


@pytest.mark.parametrize(("day", "inside", "amount"), [("2021-04-26", True, "1.00"), ("2021-04-27", False, "0.00")])
def test_an_invoice_can_be_disputed_for_11_months_from_its_due_date(cli, tmp_path, day, inside, amount):
    # 35 days from April 20 is Memorial Day, so it fell due on May 26.
    (file := tmp_path / "810.csv").write_text(FLATTENED.replace("2.05,2.05", "2.05,3.05"))
    report = cli("audit", file, "--as-of", day, "--json").json
    assert (report["findings"][0]["dispute_by"], report["findings"][0]["disputable"]) == ("2021-04-26", inside)
    assert report["still_disputable"] == amount
    assert f"{int(inside)} finding" in cli("audit", file, "--as-of", day).out


def test_an_unknown_class_code_is_named_and_the_other_invoices_are_checked(cli, tmp_path):
    (file := tmp_path / "810.csv").write_text(
        FLATTENED + "10443720000000002,ZZ,3/19/2020,4/20/2020,BAS001,1,EA,2.05,2.05\n"
    )
    report = cli("audit", file, "--json").json
    assert report["counts"] == {"unpriced": 1}
    assert report["findings"][0]["cause"] == "oncor's book has no class or class code ZZ"


def test_a_bill_with_nothing_to_price_or_with_a_slip_says_so(cli):
    head = b"premise,period_start,period_end,rate_class,kwh,rider,amount\nP,2010-05-14,2010-06-14,residential,5,"
    lacking = head.replace(b"kwh", b"quantity,unit") + b"K1,TCRF,1.00"
    assert "1 line cannot be priced. Nothing was checked." in cli("audit", "-", stdin=lacking).out
    assert "column amount: 1.001 has more than 2" in cli("audit", "-", stdin=head + b"TCRF,1.001").err


JUNE = "10443720000000001,2025-05-10,2025-06-10,secondary_large,15000,50"
OF_A_READ = "premise,period_start,period_end,rate_class,kwh,ncp_kw"


def checked(cli, text):
    return cli("audit", "-", "--json", stdin=text.encode())


def test_riders_are_taken_by_title_and_by_short_form(cli):
    """50 kW × 4.675281, 5.121040, 1.036859 and 0.045; 15,000 kWh × 0.000223."""
    named = {
        "TRANSMISSION COST RECOVERY FACTOR": "233.76",
        "Dist System Charge": "256.05",
        "Distribution Cost Recov (DCRF)": "51.84",
        "Nuclear Decommissioning Fee": "2.25",
        "ENERGY EFFICIENCY COST RECOVERY": "3.35",
        "TDU Customer Charge": "11.13",
        "Meter Charge": "21.30",
    }
    ran = checked(
        cli, f"{OF_A_READ},rider,amount\n" + "".join(f"{JUNE},{name},{amount}\n" for name, amount in named.items())
    )
    assert (ran.code, ran.json["findings"]) == (0, [])


@pytest.mark.parametrize(
    ("total", "cause"),
    [
        ("579.68", None),
        ("2750.70", "billing kW of 400 would explain it: the ratchet on an earlier peak of about 500"),
        ("688.47", "NCP kW of 60 would explain it: a power factor of about 0.79"),
        ("643.69", "load factor of up to 15%"),  # 6.401242 a kW
    ],
)
def test_a_total_alone_is_checked_and_a_difference_is_explained(cli, total, cause):
    causes = [found["cause"] for found in checked(cli, f"{OF_A_READ},amount\n{JUNE},{total}\n").json["findings"]]
    assert [cause in each for each in causes] == ([True] if cause else [])


def test_a_usage_history_report_is_audited_and_a_missing_column_is_named(cli):
    header = "ESI_ID,RATE_CODE,METERED_KW,ACTUAL_KWH,BILLED_KW,TDSPCHARGES,START_DATE,END_DATE,POWER_FACTOR"
    report = f"{header}\n10443720000000001,D0,50,15000,400,2750.70,5/10/2025,6/10/2025,0\n"
    assert checked(cli, report).json["findings"] == []
    assert "no column rate_class" in checked(cli, report.replace("RATE_CODE", "OTHER")).err


def test_a_factor_past_what_is_known_is_not_called_an_overcharge(cli):
    ran = checked(cli, f"{OF_A_READ},rider,amount\nP,2026-12-05,2027-01-05,residential,1000,,DCRF,7.00\n")
    assert [found["kind"] for found in ran.json["findings"] if found["rider"] == "DCRF"] == ["unpriced"]
