"""A business's demand, service fees and the time limit, at Oncor's factors of June and July 2025.

secondary_large pays 11.13 + 21.30 a month, 0.000223 a kWh, TCRF 4.675281 an NCP kW (5.165317 a 4CP kW), and
5.121040 + 1.036859 + 0.045 a billing kW.
"""

from itertools import permutations

import pytest

from tests.market import Market, cancel, jsonl, read


def shop(name, month, ncp_kw, kwh="15000", **fields):
    return read(
        name, f"2025-{month:02}-10", **{"rate_class": "secondary_large", "ncp_kw": ncp_kw, "kwh": kwh, **fields}
    )


def dated(kind, name, day, **fields):
    return {"type": kind, "id": name, "utility": "oncor", "date": day, **fields}


def last(market, name):
    return [charge for charge in market.events("charge") if charge["read"] == name][-1]


def lines(charge):
    return {line["rider"]: (line["quantity"], line["amount"]) for line in charge["lines"]}


def billed(*events):
    return Market(with_base=True).send(*events)


PLANT, NEWCOMER = shop("plant", 6, "500", "200000"), shop("new", 7, "50", rep="REP-B", move_in=True)


@pytest.mark.parametrize("order", list(permutations([PLANT, NEWCOMER, shop("next", 8, "30", rep="REP-B")])))
def test_nothing_before_a_move_in_counts_in_any_order(order):
    market = billed(*order)
    assert (last(market, "new")["total"], "suspect" in last(market, "new")) == ("579.68", False)
    assert lines(last(market, "next"))["DCRF"][0] == "40"  # 80% of the newcomer's own 50
    assert market.differences() == []


def test_a_change_of_rep_alone_resets_nothing():
    assert last(billed(PLANT, NEWCOMER | {"move_in": False}), "new")["total"] == "2750.70"


@pytest.mark.parametrize("step", [1, -1])
def test_history_counts_as_the_past_and_is_never_told(step):
    market = billed(*[PLANT | {"history_only": True}, shop("now", 7, "50")][::step])
    assert ({charge["read"] for charge in market.events("charge")}, last(market, "now")["total"]) == (
        {"now"},
        "2750.70",
    )


def test_a_low_power_factor_raises_the_demand_and_the_ratchet(cli):
    events = shop("low", 6, "100", power_factor="0.76"), shop("after", 7, "50", power_factor="0.95")
    market = billed(*events)
    assert (last(market, "low")["ncp_kw"], last(market, "low")["adjusted_ncp_kw"]) == ("100", "125")
    assert (lines(last(market, "low"))["TCRF"], lines(last(market, "after"))["DCRF"][0]) == (("125", "584.41"), "100")
    cli("run", "-", stdin=jsonl(*events))
    assert "125 (ncp_kw 100 × 0.95 ÷ power factor 0.76)" in cli("explain", "low").out


def test_after_a_month_of_700_kw_the_tcrf_is_on_4cp(cli):
    first, second = (shop(f"m{month}", month, "900", "200000", four_cp_kw="300") for month in (5, 6))
    market = billed(first, second)
    assert [lines(last(market, name))["TCRF"][1] for name in ("m5", "m6")] == ["4207.75", "1549.60"]
    ran = cli("run", "-", stdin=jsonl(first, second | {"four_cp_kw": None}))
    assert (ran.code, "four_cp_kw" in ran.err, lines(cli("events", "--type", "charge").lines[1])["TCRF"][1]) == (
        0,
        True,
        "4207.75",
    )


def test_with_no_4cp_history_the_tcrf_is_on_ncp():
    substation = shop("sub", 6, "5000", "200000", rate_class="primary_substation")
    assert "no_4cp_history" in Market().offer(substation)[0]
    assert lines(last(billed(substation | {"no_4cp_history": True}), "sub"))["TCRF"] == ("5000", "24371.38")  # 4.874275


def test_unmetered_service_pays_for_each_device_and_for_no_meter():
    own = lines(last(billed(read("d", "2025-06-10", rate_class="secondary_small", unmetered=True, devices="3")), "d"))
    assert (own["device_charge"], "metering_charge" in own) == (("3", "3.00"), False)


def test_street_lights_are_unpriced_and_not_billed_as_a_guard_light():
    lights = read("l", "2025-06-10", rate_class="lighting", unmetered=True)
    street, guard = (last(billed(lights | more), "l") for more in ({}, {"outdoor_lighting": True}))
    assert {each["rider"] for each in street["unpriced"]} >= {"customer_charge", "lamps"}
    assert ("customer_charge" in lines(street), lines(guard)["customer_charge"][1]) == (False, "1.26")


@pytest.mark.parametrize(("kinds", "suspect"), [("EEEE", True), ("EEME", False), ("EEMEE", True), ("EEAE", False)])
def test_a_mass_transitions_estimate_neither_counts_nor_breaks_a_series(kinds, suspect):
    reads = [
        read(f"r{n}", f"2025-{n:02}-10", estimated=kind != "A", mass_transition=kind == "M")
        for n, kind in enumerate(kinds, 1)
    ]
    assert ("suspect" in billed(*reads).events("charge")[-1]) == suspect


def test_a_derived_kw_is_whole_and_a_stated_one_is_as_stated():
    market = billed(shop("peak", 5, "39"), shop("derived", 6, "10"), shop("stated", 7, "10", billing_kw="31.2"))
    assert [lines(last(market, name))["DCRF"][0] for name in ("derived", "stated")] == ["31", "31.2"]


def test_what_looks_wrong_is_said(cli):
    small = [shop(f"s{month}", month, "60", "3000", rate_class="secondary_small") for month in (5, 6)]
    long = read("long", "2025-06-10", premise="P2", period_start="2025-03-10")
    ran = cli("run", "-", stdin=jsonl(*small, long, long | {"id": "second-meter"}))
    assert all(words in ran.err for words in ("secondary_small", "92 days", "their sum, 2400 kWh"))


def test_a_service_fee_is_on_the_days_invoice_and_can_be_voided(cli, location):
    db, fee = ["--db", location], dated("service_charge", "fee", "2025-06-10", rep="REP-A", premise="P1", code="SER019")
    cli("run", "-", *db, stdin=jsonl(read(end="2025-06-10"), fee | {"amount": "2.50", "description": "=Move-in"}))
    usage, service = cli("events", "--type", "charge", *db).lines
    assert (service["total"], service["invoice"], service["lines"][0]["code"]) == ("2.50", usage["invoice"], "SER019")
    revenue = {row["rider"]: row["amount"] for row in cli("report", "revenue", "--json", *db).json}
    assert revenue["service_charge"] == "2.50"
    assert "2.50" in cli("explain", "fee", *db).out
    cli("run", "-", *db, stdin=jsonl(dated("voided", "undo", "2025-06-12", rep="REP-A", event="fee")))
    assert (cli("status", "--json", *db).json[0]["balance"], cli("verify", *db).code) == (usage["total"], 0)


MARCH, DECEMBER = read(end="2025-03-10"), dated("day_closed", "d", "2025-12-01")  # 64.26, and 267 days pass
HALVES = [
    read("a", "2025-02-24", period_start="2025-02-10"),
    read("b", "2025-03-10", period_start="2025-02-24"),
]


@pytest.mark.parametrize("again", [[read("r2", "2025-03-10", kwh="2400")], HALVES])
def test_the_time_limit_belongs_to_the_period_and_not_to_an_id(again):
    market = billed(MARCH, DECEMBER, cancel("x", "r1", "2025-12-02"), *again)
    assert (market.account(5700)["billed"], market.differences()) == ("64.26", [])


@pytest.mark.parametrize(("choice", "total"), [(["--past-limit", "A made-up order"], "64.26"), (["--forgo"], "0.00")])
def test_a_read_first_billed_too_late_is_held_for_a_person(cli, choice, total):
    ran = cli("run", "-", "--with-base", "--json", stdin=jsonl(DECEMBER, MARCH))
    assert (ran.json["held"], ran.json["charges"], cli("suspect", "release", "r1").code) == (1, 0, 1)
    assert cli("suspect", "release", "r1", *choice).code == 0
    assert (cli("events", "--type", "charge").lines[0]["total"], cli("suspect", "list", "--json").json) == (total, [])


@pytest.mark.parametrize(("closed", "held"), [("2025-08-09", False), ("2025-08-10", True)])
def test_the_limit_counts_from_three_business_days_after_the_read(closed, held):
    """March 10 is a Monday. 150 days after Thursday the 13th is August 10."""
    assert bool(billed(dated("day_closed", "d", closed), MARCH).events("charge")) != held
