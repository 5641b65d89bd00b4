"""A slip that is taken back before its day is closed leaves every account as if neither had happened."""

import random

import pytest

from riderflow.reports import catalog
from riderflow.reports.report import Request
from tests.market import Market, cancel, change, read

DAY = "2026-12-01"


def closed(day):
    return {"type": "day_closed", "id": f"close-{day}", "utility": "oncor", "date": day}


def undo(name, day=DAY, id="undo", **fields):
    return {"type": "voided", "id": id, "utility": "oncor", "date": day, "event": name, **fields}


def billed(end):
    """1,000 kWh, unpaid: 72.74 on October 6, and 60.41 on May 6, which by December is past the 150 days."""
    return Market(with_base=True).send(read(end=end, kwh="1000"), closed("2026-11-30"))


def figures(market):
    account = market.send(closed("2026-12-10")).account()
    assert market.differences() == []
    return [account[name] for name in ("status", "default_since", "balance", "overdue", "penalties", "invoices")]


def rate_slip(end, factor="0.002"):
    effective = "2026-10-04" if end > "2026-10" else "2025-09-01"
    return change("slip", effective=effective, issued_on=DAY, factors={"residential": factor})


def again(end, id, kwh="1000", day=DAY, **fields):
    return read(id, end, kwh=kwh, billed_on=day, **fields)


SLIPS = {
    "a rate": lambda end, day: [rate_slip(end), undo("slip", day)],
    "a rate too high": lambda end, day: [rate_slip(end, "0.2"), undo("slip", day)],
    "a read": lambda end, day: [again(end, "r2", "100", replaces="r1"), again(end, "r3", day=day, replaces="r2")],
    "a REP": lambda end, day: [again(end, "r2", replaces="r1", rep="OTHER"), again(end, "r3", day=day, replaces="r2")],
    "a cancel": lambda end, day: [cancel("x", "r1", DAY), again(end, "r2", day=day, replaces="r1")],
    "a cancel, and a new id": lambda end, day: [cancel("x", "r1", DAY), again(end, "r2", day=day)],
}


@pytest.mark.parametrize("undone_on", [DAY, "2026-12-03"])
@pytest.mark.parametrize(("end", "balance"), [("2026-10-06", "76.38"), ("2026-05-06", "63.43")])
@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_and_its_undo_net_to_nothing(slip, end, balance, undone_on):
    found = figures(billed(end).send(*SLIPS[slip](end, undone_on)))
    assert found[2:4] == [balance, balance]  # the bill and 5% of it, all overdue
    assert found == figures(billed(end))


def test_two_slips_are_undone_days_later():
    second = change("second", effective="2025-09-01", issued_on="2026-12-02", factors={"residential": "0.001"})
    slips = [rate_slip("2026-05-06"), second, undo("second", "2026-12-04"), undo("slip", "2026-12-04", "undo-2")]
    assert figures(billed("2026-05-06").send(*slips)) == figures(billed("2026-05-06"))


def test_after_the_close_the_increase_is_a_new_charge():
    market = billed("2026-10-06").send(rate_slip("2026-10-06"), closed(DAY), undo("slip", "2026-12-02"))
    # TCRF's 21.67 became 2.00. The penalty is 5% of the 53.07 that was left, and 19.67 is not yet due.
    assert figures(market)[2:4] == ["75.39", "55.72"]


def test_after_the_close_the_time_limit_holds():
    market = billed("2026-05-06").send(rate_slip("2026-05-06"), closed(DAY), undo("slip", "2026-12-02"))
    assert (figures(market)[2], market.rows("charge", "forgone")[-1]) == ("40.77", ("21.58",))


def test_only_the_part_that_is_taken_back_is_billed_past_the_limit():
    higher = change("right", effective="2025-09-01", issued_on=DAY, factors={"residential": "0.025"})
    market = billed("2026-05-06").send(rate_slip("2026-05-06"), higher)
    assert (figures(market)[2], market.rows("charge", "forgone")[-1]) == ("63.43", ("1.42",))  # 25.00 less 23.58


def test_an_undo_leaves_another_riders_reduction_of_that_day():
    real = change("real", "EECRF", "2026-03-01", DAY, factors={"residential": "0.000487"})
    market = billed("2026-05-06").send(rate_slip("2026-05-06"), real, undo("slip"))
    assert figures(market) == figures(billed("2026-05-06").send(real))


@pytest.mark.parametrize(("day", "billed"), [("2026-09-28", "92.52"), ("2026-09-29", "30.84")])
def test_an_estimate_is_trued_up_within_150_days_of_its_read_date(day, billed):
    """1,000 kWh of May 1 is 30.84 of riders. It was invoiced on June 15, which gives the true-up no more time."""
    market = Market().send(read(end="2026-05-01", kwh="1000", estimated=True, billed_on="2026-06-15"))
    deadlines = market.send(closed("2026-09-01")).account()["deadlines"]
    assert [each["last_day"] for each in deadlines if each["kind"] == "true_up"] == ["2026-09-28"]
    market.send(
        again("2026-05-01", "r2", "3000", day, replaces="r1"), again("2026-05-01", "r3", "3000", day, replaces="r2")
    )
    assert (market.send(closed(day)).account()["billed"], market.differences()) == (billed, [])


def test_a_typo_is_mended_with_the_value_that_was_meant_on_a_later_day():
    right = change("right", effective="2025-09-01", issued_on="2026-12-02", factors={"residential": "0.0235"})
    found = figures(billed("2026-05-06").send(rate_slip("2026-05-06"), right))
    assert found[2:4] == ["63.35", "63.35"]  # 60.41 less 0.08, and 5% of that
    assert found == figures(billed("2026-05-06").send(right))


def test_two_slips_are_undone_in_the_order_that_they_were_made():
    second = change("second", "EECRF", "2026-03-01", "2026-12-02", factors={"residential": "0.0001"})
    slips = [rate_slip("2026-05-06"), second, undo("slip", "2026-12-03"), undo("second", "2026-12-03", "undo-2")]
    assert figures(billed("2026-05-06").send(*slips)) == figures(billed("2026-05-06"))


def test_a_canceled_read_comes_again_in_two_halves():
    halves = [
        again("2026-05-06", "a", "400", period_end="2026-04-21"),
        again("2026-05-06", "b", "600", period_start="2026-04-21"),
    ]
    found = figures(billed("2026-05-06").send(cancel("x", "r1", DAY), *halves))
    assert found[:2] == ["default", "2026-06-21"]
    assert found[2] == found[3]  # none of it has new days to pay


def test_a_slip_that_raised_a_bill_is_no_ceiling_for_the_time_limit():
    slip = rate_slip("2026-05-06", "0.2") | {"past_limit": "A made-up order"}
    higher = change("right", effective="2025-09-01", issued_on=DAY, factors={"residential": "0.025"})
    assert figures(billed("2026-05-06").send(slip, undo("slip"), higher))[2] == "63.43"


def test_an_undo_brings_back_an_increase_of_that_day_which_had_a_reason():
    ordered = change(
        "order", effective="2025-09-01", issued_on=DAY, factors={"residential": "0.025"}, past_limit="Made up"
    )
    assert figures(billed("2026-05-06").send(ordered, rate_slip("2026-05-06"), undo("slip")))[2] == "64.85"  # 1.42 more


def test_an_undo_nets_with_its_own_slip_and_not_with_an_earlier_reduction():
    lower = again("2026-10-06", "r2", "900", replaces="r1")
    slip = rate_slip("2026-10-06") | {"issued_on": "2026-12-03"}
    market = billed("2026-10-06").send(lower, slip, undo("slip", "2026-12-04"))
    assert [day for (day,) in market.rows("charge", "billed_on")[3:]] == ["2026-12-03"] * 4
    assert figures(market) == figures(billed("2026-10-06").send(lower))


def test_slips_of_any_size_in_any_order_leave_the_account_as_it_was():
    dice, market = random.Random(1), Market(with_base=True)
    reps = [f"R{number}" for number in range(60)]
    market.send(*(read(rep, "2026-10-06", kwh="1000", rep=rep, premise=rep) for rep in reps), closed("2026-11-30"))
    for rep in reps:
        slips, last = [dice.choice([100, 500, 900, 1100, 1500, 10000]) for _ in range(dice.randint(2, 5))], rep
        for day, kwh in enumerate([*slips, 1000], 1):
            own = {"rep": rep, "premise": rep, "replaces": last}
            market.send(again("2026-10-06", last := f"{rep}-{day}", str(kwh), f"2026-12-0{day}", **own))
    found = market.send(closed("2026-12-10")).accounts()
    assert {(each["balance"], each["overdue"], each["penalties"]) for each in found} == {("76.38", "76.38", "3.64")}
    assert market.differences() == []


def test_two_slips_are_undone_oldest_first_with_a_real_increase_between_them():
    raised = again("2026-10-06", "r2", "1100", "2026-12-02", replaces="r1")
    second = change("second", "EECRF", "2026-03-01", "2026-12-03", factors={"residential": "-0.03"})
    undos = undo("slip", "2026-12-04"), undo("second", "2026-12-04", "undo2")
    found = figures(billed("2026-10-06").send(rate_slip("2026-10-06"), raised, second, *undos))
    assert found[2:5] == figures(billed("2026-10-06").send(raised))[2:5]
    assert found[3:5] == ["76.38", "3.64"]


def test_a_slip_and_its_undo_in_a_locked_period_verify_though_they_came_in_two_batches():
    market = billed("2026-10-06").send({**closed("2026-10-31"), "type": "period_closed", "id": "lock"})
    market.send(again("2026-10-06", "r2", "100", replaces="r1"))
    market.send(again("2026-10-06", "r3", replaces="r2"))
    assert market.differences() == []


def test_the_report_of_what_was_forgone_includes_the_open_days():
    market = billed("2026-05-06").send(rate_slip("2026-05-06", "0.025"))
    with market.engine.reading() as db:
        rows = catalog.rows(db, market.engine.tariffs, catalog.BY_NAME["forgone"], Request())
    assert [(str(row["billed_on"]), row["forgone"]) for row in rows] == [(DAY, "1.42")]
