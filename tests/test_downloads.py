"""The many ways in which a download can say the same thing. All are made up."""

import io
import random
from collections import defaultdict
from datetime import date, datetime
from decimal import Decimal

import pytest

from riderflow.dates import add_months
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.usage import importing
from tests import downloads as d
from tests.downloads import DAY, JUNE, daily, entry, feed, series, tags, zipped
from tests.market import books, jsonl

HOME = ["--rep", "REP-A", "--rate-class", "residential"]
PECO = ["--rep", "REP-A", "--rate-class", "R"]
HOURLY = [(JUNE + n * 3600, 3600, 1000) for n in range(720)]
PECO_JUNE = daily(12_000, first=JUNE - 3600)


def totals(ran):
    return [line["kwh"] for line in ran.lines]


def merged(quarters, zone, span):
    groups = defaultdict(list)
    for quarter in quarters:
        start = quarter[0]
        groups[datetime.fromtimestamp(start, zone).date() if span == DAY else start // span].append(quarter)
    return [(own[0][0], 900 * len(own), sum(wh for _, _, wh in own)) for own in groups.values()]


def green_button(dice, quarters):
    span = dice.choice([900, 3600, DAY])
    whole = merged(quarters, d.CENTRAL, span)
    one = [(start, seconds, dice.randint(0, wh)) for start, seconds, wh in whole]
    other = [(start, seconds, wh - part[2]) for (start, seconds, wh), part in zip(whole, one, strict=True)]
    dial, register = 5_000_000, [(whole[0][0] - span, span, 5_000_000)]
    for start, seconds, wh in whole:
        register.append((start, seconds, dial := dial + wh))
    ways = [
        [series(whole)],
        [series([(start, seconds, wh * 1000) for start, seconds, wh in whole], powerOfTenMultiplier=-3)],
        [series(whole, timed=False, intervalLength=span)],
        [series(one, tou=1), series(other, tou=2)],
        [series(whole[::2], tou=1), series(whole[1::2], tou=2)],
        [series(one, phase=128), series(other, phase=64)],
        [series(merged(quarters, d.CENTRAL, DAY), phase=769)],
        [series(register, accumulationBehaviour=dice.choice([1, 3, 9, 13]))],
    ]
    noise = [series(one, uom=38), series(one, dataQualifier=8), series(one, flowDirection=19), series(one, uom=80)]
    chosen = [each for way in dice.sample(ways, dice.randint(1, 3)) for each in way]
    if sum("tou" in kind for *_, kind in chosen) > 2:
        chosen = ways[3]
    return feed(*chosen, *dice.sample(noise, dice.randint(0, 2)), dice=dice)


def daily_downloads(dice, quarters):
    hours = merged(quarters, d.CENTRAL, 3600)
    return zipped(**{f"{n}.xml": feed(series(hours[n : n + 60]), id=n) for n in range(0, len(hours), 24)})


def smart_meter_texas(dice, quarters):
    intervals = d.texas(quarters, dice.choice(["plain", "by the wall", "real"]))
    files = {"a": intervals, "b": intervals, "daily": d.texas_daily(merged(quarters, d.CENTRAL, DAY))}
    return zipped(
        **dict(dice.sample(sorted(files.items()), dice.randint(1, 3))), solar=d.texas(quarters[:9], flow="Generation")
    )


def peco(dice, quarters):
    return d.peco(merged(quarters, d.EASTERN, dice.choice([900, 3600, DAY])), dice.choice(list(d.PECO_LAYOUTS)))


@pytest.mark.parametrize(
    ("write", "rounds"), [(green_button, 40), (daily_downloads, 3), (smart_meter_texas, 12), (peco, 12)]
)
@pytest.mark.slow
def test_a_known_consumption_comes_back_however_it_is_written(write, rounds):
    zone, rate_class = (d.EASTERN, "R") if write is peco else (d.CENTRAL, "residential")
    for seed in range(rounds):
        dice, first = random.Random(seed), date(2025, [11, 3, 6][seed % 3], 1)
        moments = range(d.midnight(first, zone), d.midnight(add_months(first, 1), zone), 900)
        quarters, notes = [(start, 900, dice.randrange(900)) for start in moments], []
        source, request = Source("file", io.BytesIO(write(dice, quarters))), importing.Request("A", rate_class)
        reads = importing.reads(source, books(), request, ReadOptions(note=notes.append))
        known = Decimal(sum(wh for _, _, wh in quarters)) / 1000
        assert [(read.period_start, read.kwh) for read in reads] == [(first, known)], (seed, notes)
        assert not [note for note in notes if "missing" in note], seed


SUMMARY = entry(
    "UsageSummary",
    "Subscription/1/UsagePoint/555/UsageSummary/1",
    tags(
        billingPeriod=tags(duration=30 * DAY - 1, start=JUNE),
        overallConsumptionLastPeriod=tags(powerOfTenMultiplier=3, uom=72, value=1200),
        currentBillingPeriodOverAllConsumption=tags(uom=72, value=7),
    ),
)
BAD_RULES = entry(
    "LocalTimeParameters",
    "Local/1",
    tags(dstEndRule="67271F70", dstOffset=3600, dstStartRule="65ED5A70", tzOffset=-21600),
)


@pytest.mark.parametrize(
    ("content", "kwh", "said"),
    [
        (feed(series(HOURLY), series(daily(24_000))), ["720"], "the daily readings (720 kWh) are left out"),
        (feed(series(HOURLY), series(daily(30_000))), [], "Nothing tells which is right"),
        (feed(series(daily(9000)), series(daily(4000), tou=1)), ["270"], "by time-of-use period (120 kWh) are left"),
        (
            feed(series(daily(4000), phase=128), series(daily(1000, 29), phase=64)),
            ["149"],
            "phase B has readings for less",
        ),
        (feed(series(daily(4000), tou=2)), ["120"], "has only time-of-use period 2"),
        (feed(series(daily(9000)), series(daily(9000))), ["270"], "several series of one type"),
        (feed(series(daily(9000)), series(daily(1), dataQualifier=8)), ["270"], "a maximum are left out"),
        (feed(series(daily(9000)), series(daily(-5), flowDirection=4)), ["270"], "the net daily readings"),
        (feed(series([*daily(9000, 29), (JUNE + 29 * DAY, DAY, -2000)], flowDirection=4)), ["261"], "2 kWh of export"),
        (feed(series(HOURLY[:12] + HOURLY[24:]), series([(JUNE + 43_200, 43_200, 5000)])), ["713"], "understates"),
        (feed(series([(JUNE, 30 * DAY, 1_200_000)])), ["1200"], ""),
        (feed(more=SUMMARY), ["1200"], ""),
        (feed(series(daily(9000)), more=SUMMARY), ["270"], "1 total over a longer time left out"),
        (feed(series(daily(9000), link=1), series(daily(7), link=1, uom=38)), ["270"], "matched by their order"),
        (feed(series(HOURLY), more=BAD_RULES), ["720"], "65ED5A70 and 67271F70, cannot be decoded"),
        (feed(series([(JUNE, DAY, 9), (JUNE + DAY, DAY, 2)], accumulationBehaviour=1)), [], "may have rolled over"),
        (feed(series(daily(9000), timed=False)), [], "the duration of IntervalReading 1"),
        (feed(series(daily(9000)), series(daily(7000))), [], "whether they add up"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_green_button_is_right_or_names_what_it_left_out(cli, content, kwh, said):
    ran = cli("import", "-", *HOME, stdin=content)
    assert (totals(ran), bool(ran.code)) == (kwh, not kwh)
    assert said in ran.err if said else ran.err == ""


def quality(*codes):
    return [(*reading, *(tags(ReadingQuality=tags(quality=code)) for code in codes)) for reading in daily(1000)]


@pytest.mark.parametrize(
    ("own", "estimated"),
    [
        (series(quality(8, 17)), True),
        (series(quality(17, 9)), True),
        (series(quality(), defaultQuality=12), True),
        (series(quality(19), defaultQuality=8), False),
        (series([(*reading, tags(ReadingQuality=8)) for reading in daily(1000)]), True),
        (series(quality("estimated using reference day")), True),
        (series(quality(10)), True),
        (series(quality(0, 17)), False),
    ],
)
def test_quality_in_each_form(cli, own, estimated):
    [read] = cli("import", "-", *HOME, stdin=feed(own)).lines
    assert (read["kwh"], read.get("estimated", False)) == ("30", estimated)


def run(cli, content, options=HOME):
    ran = cli("run", "-", "--json", stdin=cli("import", "-", *options, stdin=content).out.encode())
    assert ran.json["rejections"] == []
    return ran.json["charges"]


def test_a_usage_point_is_known_by_its_link(cli):
    assert run(cli, feed(series(daily(9000)), id="first")) == 1
    assert run(cli, feed(series(daily(9000, 61)), id="second")) == 1
    assert run(cli, feed(series(daily(9000)), point="Subscription/2/UsagePoint/555", id="first")) == 1


def test_the_later_of_two_downloads_revises_a_day(cli):
    late = feed(series(daily(2000, 1)), updated="2022-07-09T00:00:00Z")
    both = zipped(a=late, b=feed(series(daily(1000)), updated="2022-07-02T00:00:00Z"))
    assert totals(cli("import", "-", *HOME, stdin=both)) == ["31"]


def as_first_released(cli, content, premise, options=HOME):
    """Bills a download under the name that store format 0001 was given for it."""
    [read] = cli("import", "-", *options, stdin=content).lines
    del read["formerly"]
    cli("run", "-", stdin=jsonl({**read, "premise": premise, "id": f"{premise}_{read['period_end']}_0123456789"}))


def test_a_premise_billed_under_its_old_name_is_not_billed_again(cli):
    as_first_released(cli, feed(series(daily(9000))), "one")
    assert run(cli, feed(series(daily(9000)))) == 0
    assert run(cli, feed(series(daily(9000)), point="Other/UsagePoint/1", id="changed")) == 0
    assert run(cli, feed(series(daily(8000)))) == 2
    assert [(e["kind"], e["kwh"]) for e in cli("events").lines] == [
        ("original", "270"),
        ("cancel", "270"),
        ("rebill", "240"),
    ]
    assert cli("verify").code == 0


def test_two_services_are_two_premises_even_with_equal_usage(cli):
    assert [run(cli, d.peco(PECO_JUNE, service=number), PECO) for number in (1, 2, 2)] == [1, 1, 0]
    assert [e["premise"] for e in cli("events").lines] == ["0000000007", "0000000007-2"]


def test_a_second_service_billed_under_its_account_is_not_billed_again(cli):
    as_first_released(cli, power := d.peco(PECO_JUNE, service=2), "0000000007", PECO)
    gas = d.peco(PECO_JUNE, what="Natural gas usage")
    solar = d.peco(daily(-800, first=JUNE - 3600), service=3)
    ran = cli("import", "-", *PECO, stdin=zipped(gas=gas, power=power, solar=solar))
    assert (totals(ran), "0000000007-3 only returns energy" in ran.err, "gas" in ran.err) == (["360"], True, True)
    assert (run(cli, power, PECO), run(cli, zipped(gas=gas, power=power), PECO)) == (0, 0)


@pytest.mark.parametrize(
    "content", [feed(series(daily(10_000, 92))), d.texas_daily(daily(10_000, 92))], ids=["xml", "csv"]
)
def test_from_and_until_take_only_the_days_served(cli, content):
    ran = cli("import", "-", *HOME, "--from", "2022-06-20", "--until", "2022-08-05", stdin=content)
    assert [(read["period_start"], read["period_end"], read["kwh"]) for read in ran.lines] == [
        ("2022-06-20", "2022-07-01", "110"),
        ("2022-07-01", "2022-08-01", "310"),
        ("2022-08-01", "2022-08-05", "40"),
    ]


def test_a_bill_is_not_split(cli):
    ran = cli("import", "-", *HOME, "--from", "2022-06-20", stdin=feed(more=SUMMARY))
    assert (ran.code, "cannot be split" in ran.err) == (1, True)


@pytest.mark.parametrize(
    ("esi_id", "options", "utility", "said"),
    [
        ("1008901000000000000001", [], "centerpoint", None),
        ("10032780000000001", [], "aep_central", None),
        ("10204040000000001", [], "aep_north", None),
        ("10400510000000001", [], "tnmp", None),
        ("10176990000000001", [], "oncor", None),
        ("10999990000000001", [], "oncor", "oncor is assumed"),
        ("10400510000000001", ["--utility", "oncor"], "oncor", "are tnmp's"),
    ],
)
def test_the_utility_comes_from_the_esi_id(cli, esi_id, options, utility, said):
    content = d.texas_daily(daily(1000)).replace(b"10443720000000001", esi_id.encode())
    ran = cli("import", "-", *HOME, *options, stdin=content)
    assert ran.lines[0]["utility"] == utility
    assert said in ran.err if said else "ESI" not in ran.err


def test_a_row_that_ends_before_it_starts_on_another_day_is_refused(cli):
    content = d.texas([(JUNE, 900, 1)]).replace(b"00:00,00:15", b"02:00,01:15")
    assert "line 2: it ends at 01:15, which is not after its start" in cli("import", "-", *HOME, stdin=content).err
