"""The Texas delivery terms from 2015, paragraph by paragraph.

The usual read is 1,000 kWh on Monday 2022-05-02: 19.06, due on Monday 2022-06-06, which is day 35.
"""

from datetime import date, timedelta
from decimal import Decimal

import pytest

from riderflow.desk import corrections
from tests import market as m
from tests.market import Market, books

START = date(2022, 5, 2)
INVOICE, SHIFT = f"oncor:REP-A:{START}", (START - m.B).days


def on(day):
    return str(START + timedelta(day))


def read(id="r1", **fields):
    return m.read(id, **{"end": START, "kwh": "1000", **fields})


def pay(day, *args, **fields):
    return m.pay(SHIFT + day, *args, **fields)


def fact(type, day, *args, **fields):
    return m.fact(type, SHIFT + day, *args, **fields)


def close(day):
    return m.close(SHIFT + day)


def account(market, day, *fields):
    found = market.account(SHIFT + day)
    return tuple(found[field] for field in fields)


def raise_tcrf(day, factor="0.016574", **fields):
    """By 1.00 on the usual read."""
    return m.change(f"c{day}", effective="2022-03-01", issued_on=on(day), factors={"residential": factor}, **fields)


def at_12_percent():
    book = books()["oncor"]
    return Market(own_books={"oncor": book.model_copy(update={"interest_rates": {date(2022, 1, 1): Decimal("0.12")}})})


@pytest.mark.parametrize(
    ("billed", "due"),
    [
        ("2022-05-02", "2022-06-06"),
        ("2022-05-28", "2022-07-05"),  # a Saturday, before Independence Day on the Monday
        ("2022-09-05", "2022-10-11"),  # Columbus Day shuts banks, though not offices
        ("2022-05-16", "2022-06-21"),  # Juneteenth on a Sunday is kept on the Monday
        ("2021-11-19", "2021-12-24"),  # Christmas on a Saturday does not move to the Friday
        ("2019-05-15", "2019-06-19"),  # before Juneteenth was a holiday
        ("2015-01-17", "2015-02-23"),
        ("2015-01-10", "2015-02-14"),  # a Saturday, under the earlier terms
    ],
)
def test_a_due_date_moves_off_a_weekend_or_a_banking_holiday(billed, due):
    assert Market().send(read(end=billed)).rows("charge", "due_on") == [(due,)]


def test_the_grace_period_counts_from_the_moved_date():
    market = Market().send(read(end="2022-05-28"))
    days = [(date(2022, 7, day) - START).days for day in (5, 6, 15, 16)]
    assert [account(market, day, "status")[0] for day in days] == ["current", "late", "late", "default"]


def test_transition_charges_keep_their_own_due_date():
    market = Market().send(read(utility="centerpoint", end="2026-09-05"), {**close(1640), "utility": "centerpoint"})
    assert market.rows("invoice_issued", "due_on", "delivery_due_on") == [("2026-10-10", "2026-10-13")]


def test_a_late_fee_once_and_thirty_more_days_for_it_alone():
    market = Market().send(read(), pay(36, "19.06"))
    assert account(market, 75, "status", "balance") == ("late", "0.95")
    assert account(market, 76, "status", "balance") == ("default", "0.95")


def test_a_notice_of_delinquency_is_due_while_the_grace_period_runs():
    market = Market().send(read())
    due = [
        any("notice of delinquency" in words for words in account(market, day, "recommendations")[0])
        for day in (35, 36, 46)
    ]
    assert due == [False, True, False]


@pytest.mark.parametrize(("day", "total", "forgone"), [(150, "20.06", None), (151, "19.06", "1.00")])
def test_no_underbilling_is_invoiced_after_150_days(day, total, forgone):
    market = Market().send(read(), raise_tcrf(day))
    assert market.rows("charge", "kind", "total", "forgone")[-1] == ("rebill", total, forgone)
    assert market.differences() == []


def test_the_limit_covers_replaced_reads_and_counts_from_the_first_invoice():
    market = Market().send(read(), read("r2", replaces="r1", kwh="2000", billed_on=on(100)))
    market.send(read("r3", replaces="r2", kwh="3000", billed_on=on(151)))
    fresh = Decimal(Market().send(read(kwh="3000")).events("charge")[0]["total"])
    assert market.rows("charge", "total", "forgone")[-1] == ("38.14", str(fresh - Decimal("38.14")))


def test_the_limit_covers_a_rider_that_was_unpriced():
    erp = m.change("c", "ERP", "2020-12-03", "2021-08-01", factors={"residential": "0.001"})
    market = Market().send(read(end="2021-01-04"), erp)
    assert market.rows("charge", "forgone")[-1] == ("1.00",)
    assert len({abs(Decimal(total)) for (total,) in market.rows("charge", "total")}) == 1


def test_an_overbilling_is_always_refunded_and_a_reason_lifts_the_limit():
    assert Market().send(read(), raise_tcrf(900, "0.014574")).rows("charge", "total")[-1] == ("18.06",)
    ordered = raise_tcrf(900, past_limit="A made-up commission order")
    assert Market().send(read(), ordered).rows("charge", "total", "forgone")[-1] == ("20.06", None)


def test_what_is_forgone_shows_in_the_preview_in_explain_and_in_a_report(cli):
    cli("run", "-", stdin=m.jsonl(read()))
    change = ["rates", "set", "TCRF", "--utility", "oncor", "--effective", "2022-03-01", "residential=0.016574"]
    assert "$1.00 more is forgone" in cli(*change, "--issued-on", on(200), "--yes").out
    explained = cli("explain", "charge:3:r1").out
    assert "1.00 forgone" in explained and "underbillings (4.4.3)." in explained
    assert [row["forgone"] for row in cli("report", "forgone", "--as-of", on(200), "--json").json] == ["1.00"]


def test_an_estimate_near_its_150th_day_is_a_deadline():
    market = Market().send(read(estimated=True), pay(30, "19.06"))
    assert [(each["kind"], each["last_day"]) for each in account(market, 130, "deadlines")[0]] == [("true_up", on(150))]
    assert account(market.send(read("r2", replaces="r1", billed_on=on(131))), 131, "deadlines") == ([],)


def test_a_fourth_estimate_in_a_row_is_suspect():
    reads = [read(f"r{month}", end=f"2022-0{month}-02", estimated=True) for month in range(2, 6)]
    assert Market().send(*reads).rows("charge", "suspect") == [(None,), (None,), (None,), (True,)]


def test_an_overcharge_that_stood_past_three_cycles_earns_interest_compounded_monthly():
    # 10.00 overpaid from June 2 to September 2, at 1% a month: 10 × (1.01³ − 1).
    story = [read(), pay(31, "19.06"), raise_tcrf(123, "0.005574"), close(123)]
    market = at_12_percent().send(*story)
    assert market.rows("account_adjusted", "kind", "amount") == [("overcharge_interest", "-0.30")]
    assert account(market, 123, "balance") == ("-10.30",)
    without_a_rate = Market().send(*story)
    assert account(without_a_rate, 123, "balance") == ("-10.00",)
    assert "is not computed" in account(without_a_rate, 123, "recommendations")[0][0]


def test_an_overcharge_corrected_within_three_cycles_earns_none():
    market = at_12_percent().send(read(), pay(31, "19.06"), raise_tcrf(92, "0.005574"), close(92))
    assert account(market, 92, "balance", "recommendations") == ("-10.00", [])


WITHHELD = [read(), fact("dispute_opened", 20, "d", amount="10.00", invoice=INVOICE, withheld=True), pay(35, "9.06")]


def test_a_withheld_amount_draws_no_penalty_and_no_default():
    market = Market().send(*WITHHELD)
    assert account(market, 200, "status", "balance", "penalties") == ("current", "10.00", "0.00")
    market.send(fact("dispute_resolved", 100, dispute="d", outcome="won", interest_rate="0.1"))
    assert account(market, 200, "status", "balance") == ("current", "0.00")


def test_a_lost_dispute_is_due_in_one_business_day_with_interest():
    # Lost on Friday, September 2, so due on the Tuesday after Labor Day. 10.00 × 36.5% × 88 ÷ 365 days.
    market = Market().send(*WITHHELD, fact("dispute_resolved", 123, dispute="d", outcome="lost", interest_rate="0.365"))
    assert account(market, 127, "status", "balance") == ("current", "10.88")
    assert account(market, 128, "status") == ("late",)


def test_nothing_is_withheld_under_the_earlier_terms():
    opened = m.fact("dispute_opened", 20, amount="4", invoice=f"oncor:REP-A:{m.B}", withheld=True)
    assert Market().send(m.read(), opened).account(36)["penalties"] == "0.33"


def test_a_dispute_is_answered_in_ten_business_days_and_opened_within_11_months():
    assert ("dispute_answer", "2022-06-06") in [
        (each["kind"], each["last_day"]) for each in account(Market().send(*WITHHELD), 21, "deadlines")[0]
    ]
    late = [fact("dispute_opened", day, amount="1", invoice=INVOICE) for day in (369, 370)]
    assert Market().send(read(), *late, close(370)).rows("fact_flagged", "date", "paragraph") == [(on(370), "4.4.8")]


def test_after_a_default_a_deposit_of_a_sixth_of_a_year_is_held_for_24_months():
    market = Market().send(read(), pay(50, "20.01"))
    assert account(market, 50, "status", "balance") == ("default", "0.00")
    assert "add $38.12 of deposit, held through 2024-06-16" in account(market, 50, "recommendations")[0][0]
    market.send(fact("credit_support", 60, kind="cash", amount="38.12"))
    assert account(market, 60, "status") == ("current",)
    market.send(fact("support_released", 776, "early", kind="cash", amount="38.12"), close(776))
    market.send(
        fact("voided", 777, event="early"), fact("support_released", 777, kind="cash", amount="38.12"), close(777)
    )
    assert market.rows("fact_flagged", "date") == [("2024-06-16",)]


def test_one_agencys_rating_is_enough_for_a_provider_of_a_delivery_deposit():
    bond = fact("credit_support", 60, kind="surety_bond", provider="S", amount="38.12")
    market = Market().send(
        read(), pay(50, "20.01"), bond, fact("credit_rating", 61, provider="S", agency="sp", rating="A")
    )
    assert [account(market, day, "status")[0] for day in (60, 61)] == ["default", "current"]


def test_the_deposit_and_a_lock_box_pay_delivery_charges():
    deposit = fact("credit_support", 0, kind="cash", amount="10")
    box = [fact("remedy_selected", 47, option="lock_box"), fact("lock_box_receipt", 48, amount="50")]
    market = Market().send(read(), deposit, fact("recourse", 46, amount="10"), *box, close(48))
    assert [account(market, day, "balance")[0] for day in (46, 48)] == ["10.01", "-39.99"]


@pytest.mark.parametrize(("premises", "notices"), [(99, 0), (100, 1)])
def test_a_rebilling_of_100_premises_needs_notice(premises, notices):
    market = Market().send(
        *(read(f"r{n}", premise=f"P{n}") for n in range(premises)), read("b", premise="B", rep="REP-B")
    )
    impact = corrections.offer(market.engine, [m.event(raise_tcrf(10))]).preview.impact
    assert ["due to REP-A" in notice for notice in impact.report()["notices"]] == [True] * notices
