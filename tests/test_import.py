"""Interval data. All but the shared samples is made up."""

import io
import random
from datetime import UTC, date, datetime, timedelta

import pytest

from riderflow.errors import Refused
from riderflow.files import bills, event_files, sources
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.usage import importing
from tests import downloads
from tests.downloads import zipped
from tests.market import books, jsonl, read, xlsx

HEADER = (
    "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,"
    "USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION\n"
)
HOME = ["--rep", "REP-A", "--rate-class", "residential"]


def texas_rows(
    first="2022-06-01",
    days=30,
    kwh=".25",
    premise="10443720000000002",
    revised="07/05/2022 06:00:00",
    kind="A,Consumption",
):
    def time(quarter):
        return f"{quarter // 4 % 24:02}:{quarter % 4 * 15:02}"

    each_day = (date.fromisoformat(first) + timedelta(n) for n in range(days))
    return [
        f"'{premise},{day:%m/%d/%Y},{revised}, {time(q)},{time(q + 1)},{kwh},{kind}\n"
        for day in each_day
        for q in range(96)
    ]


def texas(*parts):
    return (HEADER + "".join(row for part in parts for row in part)).encode()


def green_button(*points, days=30):
    """Each point is (service kind, flow direction, Wh a day ÷ 10). ReadingTypes come last, as they may."""
    start, xml, types = int(datetime(2016, 6, 1, 4, tzinfo=UTC).timestamp()), "", ""
    for n, (service, flow, value) in enumerate(points):
        period = """<IntervalReading><timePeriod><duration>86400</duration><start>{}</start></timePeriod>
            <value>{}</value></IntervalReading>"""
        readings = "".join(period.format(start + day * 86400, value) for day in range(days))
        xml += f"""<entry><id>urn:uuid:point-{n}</id><title>1 Made Up St</title>
            <link rel="self" href="/UsagePoint/{n}"/>
            <content><UsagePoint><ServiceCategory><kind>{service}</kind></ServiceCategory></UsagePoint></content></entry>
            <entry><link rel="self" href="/UsagePoint/{n}/MeterReading/1"/><link rel="related" href="/ReadingType/{n}"/>
            <content><MeterReading/></content></entry>
            <entry><link rel="self" href="/UsagePoint/{n}/MeterReading/1/IntervalBlock/1"/>
            <content><IntervalBlock>{readings}</IntervalBlock></content></entry>"""
        types += f"""<entry><link rel="self" href="/ReadingType/{n}"/><content><ReadingType><uom>72</uom>
            <flowDirection>{flow}</flowDirection><powerOfTenMultiplier>1</powerOfTenMultiplier>
            </ReadingType></content></entry>"""
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{xml}{types}</feed>'.encode()


def billed(cli):
    return [
        {line["rider"]: line["amount"] for line in charge["lines"]}
        for charge in cli("events", "--type", "charge").lines
    ]


@pytest.mark.slow
def test_the_real_household(cli, shared):
    imported = cli("import", shared / "samples/smart-meter-texas-2022.csv", *HOME)
    assert ([line["kwh"] for line in imported.lines], imported.err) == (["361.087", "312.359", "660.357"], "")
    ran = cli("run", "-", "--with-base", "--as-of", "2022-08-01", stdin=imported.out.encode())
    assert (ran.code, ran.err) == (0, "")
    assert [(each["TCRF"], each["DCRF"]) for each in billed(cli)] == [
        ("5.62", "0.80"),
        ("4.86", "0.69"),
        ("10.28", "1.46"),
    ]
    # 3.42 + 0.038907 a kWh, as published, give or take each line's rounding.
    assert [charge["total"] for charge in cli("events", "--type", "charge").lines] == ["17.46", "15.57", "29.00"]
    penalties = [(e["date"], e["amount"]) for e in cli("events", "--type", "penalty_assessed").lines]
    assert penalties == [("2022-05-07", "0.87"), ("2022-06-07", "0.78"), ("2022-07-07", "1.45")]  # June 5 is a Sunday
    assert cli("status", "--json").json[0]["default_since"] == "2022-05-17"


def test_the_green_button_sample(cli, shared):
    ran = cli("import", shared / "samples/green-button-daily.xml", *HOME)
    assert (len(ran.lines), ran.lines[0]["kwh"], ran.lines[2]["kwh"]) == (14, "688.779", "697.788")
    assert "2014-03-01 to 2014-04-01: left out as partial" in ran.err
    assert ("understates the 15-minute peak" in ran.err, "missing" in ran.err) == (True, False)


def test_pecos_download_in_a_zip_beside_gas(cli):
    start = downloads.midnight(date(2024, 6, 1), downloads.EASTERN)
    power = downloads.peco([(start + n * 3600, 3600, 1000) for n in range(720)])
    gas = power.replace(b"Electric", b"Natural gas").replace(b"kWh", b"therms")
    options = ["--rep", "REP-A", "--rate-class", "R", "--default-service"]
    ran = cli("import", "-", *options, stdin=zipped(gas=gas, power=power))
    assert [line["kwh"] for line in ran.lines] == ["720"]
    assert "EXAMPLE" not in ran.out + ran.err
    cli("run", "-", stdin=ran.out.encode())
    assert billed(cli) == [{"TSC": "5.23", "NBT": "2.48"}]  # 0.00727 and 0.00345
    assert "this is natural gas usage" in cli("import", "-", *options, stdin=gas).err


@pytest.mark.slow
def test_periods_premises_peaks_and_estimates(cli):
    one, two = texas_rows("2022-06-10", 45), texas_rows("2022-06-15", kwh="1", premise="3", kind="E,Consumption")
    rows = one + two + texas_rows(kwh="9", kind="A,Surplus Generation")
    random.Random(1).shuffle(rows)
    ran = cli("import", "-", *HOME, "--read-day", "15", stdin=texas(rows))
    assert [(r["period_end"], r["kwh"], r["ncp_kw"], r.get("estimated")) for r in ran.lines] == [
        ("2022-07-15", "720", "1", None),
        ("2022-07-15", "2880", "4", True),
    ]
    assert ran.err.count("left out as partial") == 2
    assert len(cli("import", "-", *HOME, "--read-day", "15", "--premise", "3", stdin=texas(rows)).lines) == 1


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("again", [".25", ".5"])
def test_the_day_the_clocks_go_back_has_100_rows(cli, copies, again):
    rows = texas_rows("2022-11-01") + texas_rows("2022-11-06", 1, again)[4:8]
    ran = cli("import", "-", *HOME, stdin=texas(rows * copies))
    assert (ran.lines[0]["kwh"], ran.err) == ("721" if again == ".25" else "722", "")


@pytest.mark.parametrize(
    ("missing", "options", "kwh"), [(28, [], "713"), (29, [], None), (29, ["--allow-gaps"], "712.75")]
)
def test_a_period_may_miss_one_percent(cli, missing, options, kwh):
    rows = texas_rows()
    del rows[100 : 100 + missing]
    ran = cli("import", "-", *HOME, *options, stdin=texas(rows))
    assert [line["kwh"] for line in ran.lines] == ([kwh] if kwh else [])
    assert f"{missing * 15} minutes" in ran.err and "2022-06-02" in ran.err


@pytest.mark.slow
def test_overlapping_downloads_bill_once_and_a_revision_replaces(cli):
    def run(*parts):
        return cli("run", "-", "--json", stdin=cli("import", "-", *HOME, stdin=texas(*parts)).out.encode()).json

    assert run(texas_rows())["charges"] == 1
    assert run(texas_rows(days=61))["charges"] == 1
    assert run(texas_rows(revised="07/09/2022 06:00:00"))["charges"] == 0
    run(texas_rows(), texas_rows("2022-06-03", 1, "1.25", revised="08/01/2022 06:00:00"))
    assert [(e["kind"], e["kwh"]) for e in cli("events").lines][2:] == [("cancel", "720"), ("rebill", "816")]
    assert run(texas_rows())["charges"] == 0
    assert "is a later revision" in run(texas_rows(kwh=".3", revised="07/20/2022 06:00:00"))["rejections"][0]["reason"]


def test_green_button_takes_only_electricity_consumed_in_the_utilitys_zone(cli):
    feed = green_button((0, 1, 2400), (1, 1, 7), (0, 19, 9), (0, 1, 4800))
    ran = cli("import", "-", "--rep", "R", "--rate-class", "R", stdin=feed)
    assert [(r["premise"], r["period_start"], r["kwh"]) for r in ran.lines] == [
        ("UsagePoint-0", "2016-06-01", "720"),
        ("UsagePoint-3", "2016-06-01", "1440"),
    ]
    assert "readings of gas are left out" in ran.err and "reverse flow" in ran.err
    assert "Made Up" not in ran.out + ran.err


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (green_button((2, 1, 5)), "this is water"),
        (b'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><feed>&b;</feed>', "declares a DTD"),
        (b"<a>" * 100, "32 levels of nesting"),
        (green_button((0, 1, 5))[:-40], "not well-formed"),
        (zipped(big=b"0" * 40_000_000), "unzips to 40,000,000 bytes"),
        (zipped(a=texas(texas_rows()))[:-30], "damaged zip"),
        (b"a,b\n1,2\n", "found no header"),
        (texas(texas_rows(premise="")), "name no premise"),
        (
            texas(texas_rows()).replace(b"'10443720000000002", b"1.04437E+16"),
            "line 2: column ESIID: a spreadsheet has turned",
        ),
        (texas(texas_rows(), texas_rows(days=1, kwh="7")), "but standard input, line 2 has 0.25"),
        (texas(texas_rows(), texas_rows(days=1, kwh="-1")), "line 2882: column USAGE_KWH: -1 is negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause_and_print_no_read(cli, content, said):
    ran = cli("import", "-", *HOME, stdin=content)
    assert (ran.code, ran.out) == (2, "")
    assert said in ran.err


def test_a_zip_of_too_many_files(cli, monkeypatch):
    monkeypatch.setattr(sources, "MAX_ZIP_MEMBERS", 1)
    assert "holds 2 files" in cli("import", "-", *HOME, stdin=zipped(a="", b="")).err


def workbook():
    return xlsx([list(read()), list(read().values())])


def _imported(source):
    return list(importing.reads(source, books(), importing.Request("R", "residential", "oncor"), ReadOptions()))


def _events(source):
    return list(event_files.messages(source, books(), ReadOptions()))


BILL = (
    b"premise,period_start,period_end,rate_class,kwh,rider,amount\n"
    + b"1,2010-05-14,2010-06-14,residential,1200,TC1,0.66\n" * 3
)
PECO = (
    b"Account Number,1\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS\n"
    + b"Electric usage,2016-11-01,00:00,00:59,0.70,kWh\n" * 2
)
READERS = {
    "texas": (_imported, lambda: texas(texas_rows(days=1)[:8])),
    "peco": (_imported, lambda: PECO),
    "xml": (_imported, lambda: green_button((0, 1, 5), days=2)),
    "zip": (_imported, lambda: zipped(a=PECO, b=green_button((0, 1, 5), days=2))),
    "jsonl": (_events, lambda: jsonl(read(), read()).decode().encode("utf-16")),
    "csv": (_events, lambda: f"{','.join(read())}\n{','.join(read().values())}\n".encode()),
    "xlsx": (_events, workbook),
    "bill": (lambda source: bills.audit(source, books(), None, ReadOptions(), date(2026, 1, 1)), lambda: BILL),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_with_a_cause(name):
    reader, clean = READERS[name][0], READERS[name][1]()
    dice, causes = random.Random(name), set()
    splices = [b"", b'"', b",", b"\0", b"\xff", b"\n", b"-", b"9" * 30, b"e999", b"<", b"/", b":", "²".encode(), b"0"]
    for _ in range(400):
        damaged = bytearray(clean)
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(damaged))
            splice = dice.choice([*splices, dice.randbytes(1)])
            damaged[at : at + dice.choice([0, 1, len(splice), 12])] = splice
        try:
            reader(Source("file", io.BytesIO(damaged)))
        except Refused as why:
            causes.add(str(why))
    assert causes and all(len(cause) > 15 for cause in causes)
