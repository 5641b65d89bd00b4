"""A made-up bill with planted errors."""

import csv
import random
from decimal import Decimal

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
        {**lines["late", "DCRF"], "rider": "METERING", "amount": "2.21"},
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
        ("LATE", "TC1"): ("unpriced", None, "the last factor is known only through 2010-08-26"),
        ("LATE", "METERING"): ("unpriced", None, "the book has no such rider"),
    }
    assert (ran.code, len(ran.json["findings"]), ran.json["in_dispute"], ran.json["underbilled"]) == (
        1,
        12,
        "62.92",
        "32.23",
    )
    with (tmp_path / "billed-disputed.csv").open(encoding="utf-8-sig") as file:
        sent_back = list(csv.DictReader(file))
    assert sum(Decimal(row["difference"]) for row in sent_back) == Decimal("30.69")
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
