"""The rest of Billing and Collection. Day 0 is Monday, June 14, 2010; July 5 is a federal holiday.

The invoice is for 1,000,000 kWh: 1,472.00 of transition charges and 1,379.08 of delivery.
"""

from datetime import date
from decimal import Decimal

import pytest

from riderflow.ledger.business_days import cure_date
from tests.market import Market, books, close, fact, on, pay, read

BIG, INVOICE, TOTAL = read(kwh="1000000"), "oncor:REP-A:2010-06-14", "2851.08"
WITH_PENALTY = "2993.63"  # + 73.60 + 68.95
PAID = [BIG, pay(1, TOTAL)]


def rated(day, sp="BBB-", moodys="Baa3", **provider):
    return [fact("credit_rating", day, agency=a, rating=r, **provider) for a, r in (("sp", sp), ("moodys", moodys))]


def cash(day, amount):
    return fact("credit_support", day, kind="cash", amount=amount)


def review(day, required):
    return fact("deposit_review", day, required=required)


def flags(market, rep="REP-A"):
    return market.rows("fact_flagged", "paragraph", rep=rep)


def test_no_credit_facts_is_unknown_and_no_default():
    account = Market().send(*PAID).account(200)
    assert (account["status"], account["credit"]["standing"]) == ("current", "unknown")


def test_the_proposed_deposit_is_two_of_the_highest_month():
    market = Market().send(BIG, read("r2", "2010-07-14", kwh="500000"))
    assert [market.account(day)["credit"]["proposed"] for day in (40, 351, 352)] == ["2944.00", "2944.00", "1472.00"]


@pytest.mark.parametrize(
    ("start", "last"),
    [
        ("2010-06-14", "2010-06-28"),
        ("2010-06-18", "2010-07-02"),  # ends on a Friday
        ("2010-06-19", "2010-07-02"),  # starts on a Saturday
        ("2010-06-21", "2010-07-06"),  # July 4 is kept on Monday
        ("2010-10-01", "2010-10-18"),  # Columbus Day
        ("2010-12-17", "2011-01-04"),  # Christmas and New Year are both kept on the Friday before
        ("2022-06-10", "2022-06-27"),  # Juneteenth
    ],
)
def test_ten_business_days(start, last):
    assert str(cure_date(date.fromisoformat(start), books()["oncor"].credit)) == last


@pytest.mark.parametrize("rating", [("sp", "BB+"), ("moodys", "Ba1"), ("sp", "suspended"), ("moodys", "withdrawn")])
def test_a_downgrade_defaults_after_ten_business_days(rating):
    market = Market().send(*PAID, *rated(0), fact("credit_rating", 7, agency=rating[0], rating=rating[1]))
    assert market.account(6)["credit"]["standing"] == "met"
    assert (market.status(22), market.status(23)) == ("current", "default")


@pytest.mark.parametrize(
    ("day", "amount", "told"),
    [(22, "2944.00", []), (23, "2944.00", ["default", "current"]), (22, "2943.99", ["default"])],
)
def test_support_must_be_whole_and_in_time(market, day, amount, told):
    market.send(*PAID, *rated(7, sp="BB+"), cash(day, amount), close(60))
    assert [status for (status,) in market.rows("status_changed", "status")] == told


def test_a_providers_downgrade_starts_the_clock():
    letter = fact("credit_support", 1, kind="letter_of_credit", amount="2000", provider="Bank")
    market = Market().send(*PAID, letter, cash(1, "1000"), *rated(2, provider="Bank"), review(2, "3000"))
    market.send(fact("credit_rating", 7, agency="sp", rating="BB", provider="Bank"))
    assert [market.account(day)["credit"]["support"] for day in (1, 2, 7)] == ["1000.00", "3000.00", "1000.00"]
    assert (market.status(22), market.status(23)) == ("current", "default")


def test_a_shortfall_at_review_has_ten_business_days():
    market = Market().send(*PAID, cash(1, "1000"), review(4, "1500"))
    assert market.account(18)["deadlines"] == [
        {"last_day": "2010-07-02", "kind": "credit_default", "subject": "credit support", "amount": "500.00"}
    ]
    assert (market.status(18), market.account(19)["default_since"]) == ("current", "2010-07-03")


@pytest.mark.parametrize(("day", "flagged"), [(91, [("2.C.5",)]), (92, [])])
def test_reviews_are_at_most_quarterly(day, flagged):
    assert flags(Market().send(cash(0, "10"), review(0, "5"), review(day, "6"), close(100))) == flagged


def test_excess_and_earnings_go_back():
    market = Market().send(cash(0, "1000"), fact("deposit_earnings", 3, amount="12.50"), review(7, "900"))
    credit = market.account(7)["credit"]
    assert (credit["earnings"], credit["excess"], credit["return_by"]) == ("12.50", "112.50", "2010-07-06")
    market.send(fact("support_released", 8, kind="cash", amount="112.51"), close(9))
    assert (flags(market), market.account()["deadlines"]) == ([("2.C.3",)], [])


@pytest.mark.parametrize("freeing", [rated(10), [fact("bonds_retired", 10)]])
def test_a_deposit_no_longer_required_is_released_in_30_days(freeing):
    market = Market().send(cash(0, "1000"), review(0, "1000"), *freeing)
    assert [market.account(day)["credit"]["release_by"] for day in (9, 10, 41)] == [None, on(40), on(40)]


@pytest.mark.parametrize(
    ("day", "amount", "held", "reason"),
    [
        (40, "100", "5000", "only after the grace period"),
        (45, "100", "5000", "only after the grace period"),
        (46, "100.01", "100", "above the $100.00 held"),
        (46, "2993.64", "5000", "above the $2,993.63 past its grace"),
    ],
)
def test_forbidden_recourse_is_booked_and_flagged(day, amount, held, reason):
    market = Market().send(BIG, cash(0, held), fact("recourse", day, amount=amount), close(50))
    (flag,) = market.events("fact_flagged")
    assert (flag["paragraph"], market.account()["paid"]) == ("2.D.3", f"{Decimal(amount):.2f}")
    assert reason in flag["reason"]


def test_recourse_pays_the_debt_and_leaves_a_shortfall_to_restore(market):
    market.send(BIG, cash(0, "3000"), review(0, "3000"), fact("recourse", 46, amount=WITH_PENALTY), close(59))
    account = market.account()
    assert (account["status"], account["balance"], account["credit"]["shortfall"]) == ("default", "0.00", WITH_PENALTY)
    assert market.send(cash(60, WITH_PENALTY), close(60)).status() == "current"


def test_recourse_pays_transition_charges_first():
    market = Market().send(BIG, cash(0, "1500"), fact("recourse", 46, amount="1500"), close(46))
    assert market.rows("payment_applied", "to", "transition", "delivery") == [
        ("charges", "1472.00", "0.00"),
        ("penalty", "28.00", "0.00"),
    ]


def test_the_options_and_the_fall_back():
    choices = [(45, "lock_box"), (47, "arrangement"), (51, "lock_box"), (52, "polr")]
    market = Market().send(BIG, *(fact("remedy_selected", day, option=option) for day, option in choices))
    market.send(fact("remedy_failed", 50), pay(60, WITH_PENALTY), close(60))
    assert market.rows("fact_flagged", "date", "paragraph") == [(on(45), "2.D.3"), (on(51), "2.D.3")]
    assert [market.account(day)["remedy"] for day in (46, 47, 50, 52, 60)] == [None, "arrangement", None, "polr", None]
    assert "must now select" in market.account(46)["recommendations"][0]
    assert market.account(50)["recommendations"][0].startswith("Implement option (a)")


def test_a_lock_box_receipt_is_booked_whole_even_before_the_remedy():
    receipts = [fact("lock_box_receipt", day, amount="2000") for day in (46, 48)]
    market = Market().send(BIG, fact("remedy_selected", 47, option="lock_box"), *receipts, close(48))
    assert (flags(market), market.account()["paid"]) == ([("2.D.3(c)",)], "4000.00")


def test_billing_passes_to_the_servicer_when_the_polr_defaults():
    passing = [fact("servicer_billing", day) for day in (45, 47)]
    market = Market().send(BIG, fact("polr_appointed", 0), *rated(1), fact("polr_appointed", 1), *passing, close(47))
    assert market.rows("fact_flagged", "date", "paragraph") == [(on(0), "2.D.4"), (on(45), "2.D.4")]
    assert "billing passes to the servicer" in market.account(46)["recommendations"][0]
    assert market.account()["servicer_bills"]
    assert not market.send(fact("polr_appointed", 48, ended=True)).account(48)["servicer_bills"]


def assumed(day, **fields):
    return fact("debt_assumed", day, rep="REP-B", from_rep="REP-A", **fields)


def test_assumed_debt_bears_no_penalty_and_the_first_rep_keeps_its_own(market):
    market.send(BIG, assumed(40), close(200))
    first, second = market.account(), market.account(rep="REP-B")
    assert (first["balance"], first["penalties"], first["default_since"]) == ("142.55", "142.55", on(76))
    assert (second["balance"], second["penalties"]) == (TOTAL, "0.00")
    assert market.rows("status_changed", "date", "status", rep="REP-B") == [(on(76), "late"), (on(86), "default")]
    # The first REP turns out to have paid, so there was nothing to assume.
    market.send(pay(30, TOTAL))
    assert (market.account(rep="REP-B")["balance"], flags(market, "REP-B")) == ("0.00", [("2.D.2",)])
    assert market.differences() == []


@pytest.mark.parametrize(
    ("event", "balance"),
    [(assumed(35), "0.00"), (assumed(36, amount="100"), "100.00"), (assumed(36, amount="2851.09"), "2851.08")],
)
def test_a_buyer_assumes_what_is_overdue_and_no_more_than_is_owed(event, balance):
    assert Market().send(BIG, event).account(40, "REP-B")["balance"] == balance


@pytest.mark.parametrize(
    ("rate_day", "paid", "status"), [(-1, "2832.90", "current"), (-1, "2832.89", "late"), (0, "2832.90", "late")]
)
def test_a_holdback_is_not_late(rate_day, paid, status):
    # 1,472.00 × 1.235% = 18.1792
    assert Market().send(BIG, fact("charge_off_rate", rate_day, rate="0.01235"), pay(35, paid)).status(36) == status


def reconciled(written_off):
    def write_off(amount, **fields):
        return fact(
            "write_off", 90, premise="P1", amount=amount, **{"terminated": True, "whole_account": True, **fields}
        )

    events = [BIG, fact("charge_off_rate", -1, rate="0.01"), pay(30, "2836.36"), write_off(written_off)]
    events += [write_off("5", terminated=False), write_off("6", whole_account=False)]
    return Market().send(*events, fact("charge_off_reconciliation", 100), fact("charge_off_reconciliation", 101))


def test_holding_back_more_than_was_written_off_is_owed():
    market = reconciled("10.00").send(close(135))
    assert flags(market) == [("2.D.6(a)",), ("2.D.6(a)",), ("2.D.6",)]
    assert (market.account(99)["held_back"], market.account()["balance"]) == ("14.72", "4.72")
    assert (market.status(135), market.status(136)) == ("current", "late")


def test_an_invoice_and_a_reconciliation_of_one_day_each_tell_their_penalty():
    market = reconciled("10.00").send(read("r2", premise="P2", billed_on=on(100)), close(136))
    assert market.rows("penalty_assessed", "amount") == [("0.33",), ("0.24",)]


def test_a_reconciliation_credit_waits_for_the_adjusted_rates_and_pays_transition_charges_only():
    market = reconciled("20.00").send(
        fact("rates_adjusted", 120), read("r2", premise="P2", billed_on=on(110)), close(120)
    )
    assert (market.account(119)["pending_charge_off_credit"], market.account(119)["balance"]) == ("5.28", "6.49")
    assert market.rows("credit_applied", "date", "transition", "delivery") == [(on(120), "1.74", "0.00")]
    assert market.account()["balance"] == "1.21"


def dispute(day=10, **fields):
    return fact("dispute_opened", day, "d", **{"amount": "1000", "invoice": INVOICE, **fields})


def won(day, **fields):
    return fact("dispute_resolved", day, "w", **{"dispute": "d", "outcome": "won", "interest_rate": "0.05", **fields})


def test_a_dispute_does_not_stop_the_clock():
    market = Market().send(BIG, dispute(), pay(35, "1851.08"))
    assert (market.account(36)["penalties"], market.status(46)) == ("50.01", "default")  # of 516.30 and 483.70


@pytest.mark.parametrize(("day", "flagged"), [(40, [("2.D.7",)]), (41, [])])
def test_a_complaint_waits_30_days(day, flagged):
    assert flags(Market().send(BIG, dispute(), fact("complaint_filed", day, dispute="d"), close(41))) == flagged


@pytest.mark.parametrize(
    ("fields", "balance"),
    [
        ({}, "-1010.00"),  # 1,000 × 5% × 73 ÷ 365
        ({"amount": "500"}, "-505.00"),
        ({"metering_fault": True}, "-1000.00"),
        ({"outcome": "lost"}, "0.00"),
    ],
)
def test_a_win_is_refunded_with_interest(market, fields, balance):
    market.send(BIG, pay(30, TOTAL), close(50), dispute(60), close(70), won(103, **fields), close(103))
    assert market.account()["balance"] == balance


def test_interest_on_an_unfounded_claim_is_not_recoverable():
    market = Market().send(BIG, pay(30, TOTAL), dispute(), won(103, unfounded=True), close(103))
    assert market.rows("account_adjusted", "kind", "recoverable") == [
        ("dispute_refund", None),
        ("dispute_interest", False),
    ]


def test_more_than_was_billed_cannot_be_disputed():
    assert flags(Market().send(BIG, dispute(amount="2851.09"), won(20), close(20))) == [("2.D.7",)]


def test_a_dispute_about_a_penalty():
    market = Market().send(BIG, pay(40, WITH_PENALTY), dispute(41, about="penalty", amount="100"), won(113))
    assert market.account(113)["balance"] == "-101.00"


def test_a_dispute_about_a_receipt_date_reverses_the_penalty(market):
    market.send(
        BIG, pay(37, WITH_PENALTY), dispute(37, about="receipt_date", payment="p37", amount="142.55"), close(110)
    )
    market.send(won(110, received_on=on(35)))
    assert market.rows("penalty_reversed", "amount") == [("142.55",)]
    assert market.account()["balance"] == "-143.98"  # with 142.55 × 5% × 73 ÷ 365


def test_a_dispute_about_a_deposits_size():
    market = Market().send(cash(0, "3000"), review(0, "3000"), dispute(0, about="deposit"), won(73))
    account = market.account(73)
    assert (account["credit"]["required"], account["credit"]["excess"], account["balance"]) == (
        "2000.00",
        "1000.00",
        "-10.00",
    )


@pytest.mark.parametrize(
    ("payer", "billed", "days"),
    [
        ({"kind": "utility"}, "2010-06-14", 35),
        ({"kind": "cooperative"}, "2002-01-01", 35),
        ({"kind": "cooperative"}, "2001-12-31", 16),
        ({"kind": "self_generator", "due_days": 20}, "2010-06-14", 20),
    ],
)
def test_other_payers_have_their_own_terms_and_no_penalty(payer, billed, days):
    start = (date.fromisoformat(billed) - date(2010, 6, 14)).days
    row = {"type": "rate_change", "id": "made-up", "utility": "oncor", "rider": "TC1", "effective": "2001-12-01"}
    market = Market().send({**row, "issued_on": "2001-12-01", "factors": {"residential": "0.001"}})
    market.send(fact("payer_classified", start, **payer), read(end=billed))
    assert market.rows("charge", "due_on") == [(on(start + days),)]
    assert [market.status(start + day) for day in (days, days + 1, 500)] == ["current", "late", "late"]
    assert market.account(start + 500)["penalties"] == "0.00"


def test_a_self_generators_terms_are_not_invented():
    assert "the sheets state none" in Market().offer(fact("payer_classified", 0, kind="self_generator"))[0]
