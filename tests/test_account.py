"""Due dates, the penalty and default. Days count from the billing date; the invoice is 6.49, its penalty 0.33."""

import pytest

from tests.market import Market, cancel, close, fact, on, pay, read

INVOICE = "oncor:REP-A:2010-06-14"


@pytest.mark.parametrize(
    ("payments", "day", "status", "balance", "overdue", "penalties"),
    [
        ([], 35, "current", "6.49", "0.00", "0.00"),
        ([], 36, "late", "6.82", "6.82", "0.33"),  # 5% of 1.76 is 0.09, and of 4.73 is 0.24
        ([], 45, "late", "6.82", "6.82", "0.33"),
        ([], 46, "default", "6.82", "6.82", "0.33"),
        ([], 900, "default", "6.82", "6.82", "0.33"),  # once, and none on the penalty
        ([pay(35, "6.49")], 90, "current", "0.00", "0.00", "0.00"),
        ([pay(36, "6.49")], 36, "late", "0.33", "0.33", "0.33"),
        ([pay(36, "6.82")], 36, "current", "0.00", "0.00", "0.33"),
        ([pay(45, "6.49")], 46, "late", "0.33", "0.33", "0.33"),
        ([pay(46, "6.49")], 46, "default", "0.33", "0.33", "0.33"),
        ([pay(45, "6.49")], 75, "late", "0.33", "0.33", "0.33"),
        ([pay(45, "6.49")], 76, "default", "0.33", "0.33", "0.33"),
        ([pay(45, "6.49"), pay(75, "0.33")], 76, "current", "0.00", "0.00", "0.33"),
        ([pay(50, "6.81")], 50, "default", "0.01", "0.01", "0.33"),
        ([pay(50, "6.82")], 49, "default", "6.82", "6.82", "0.33"),
        ([pay(50, "6.82")], 50, "current", "0.00", "0.00", "0.33"),
        ([pay(20, "4.00")], 36, "late", "2.61", "2.61", "0.12"),  # 0.68 and 1.81 are left
        ([pay(20, "6.48")], 46, "default", "0.01", "0.01", "0.00"),
        ([pay(-5, "10.00")], 90, "current", "-3.51", "0.00", "0.00"),
        ([pay(30, "6.49", method="check", cleared_on=on(35))], 36, "current", "0.00", "0.00", "0.00"),
        ([pay(30, "6.49", method="check", cleared_on=on(36))], 36, "late", "0.33", "0.33", "0.33"),
        ([pay(30, "6.49", method="check")], 46, "default", "6.82", "6.82", "0.33"),
        ([pay(35, "6.49", method="wire", cleared_on=on(40))], 46, "current", "0.00", "0.00", "0.00"),
    ],
)
def test_each_boundary(payments, day, status, balance, overdue, penalties):
    market = Market().send(read(), *payments)
    projected, closed = market.account(day), market.send(close(day)).account()
    assert projected == closed
    assert [closed[name] for name in ("status", "balance", "overdue", "penalties")] == [
        status,
        balance,
        overdue,
        penalties,
    ]


@pytest.mark.parametrize(
    ("payments", "told"),
    [
        ([], [(36, "late"), (46, "default")]),
        ([pay(46, "6.82")], [(36, "late"), (46, "default"), (46, "current")]),
        ([pay(45, "6.49"), pay(76, "0.33")], [(36, "late"), (76, "default"), (76, "current")]),
    ],
)
def test_no_state_is_skipped(market, payments, told):
    market.send(read(), *payments, close(100))
    assert market.rows("status_changed", "date", "status") == [(on(day), status) for day, status in told]


def test_nothing_falls_until_its_day_is_closed(market):
    assert market.send(read(), close(35)).events("penalty_assessed") == []
    market.send(close(36), close(20))
    assert market.rows("penalty_assessed", "date", "transition", "delivery", "invoice") == [
        (on(36), "0.09", "0.24", INVOICE)
    ]


@pytest.mark.parametrize(
    ("fields", "closed", "billed"), [({}, -1, 0), ({}, 0, 1), ({}, 60, 61), ({"billed_on": on(3)}, 1, 3)]
)
def test_nobody_is_late_for_a_bill_not_yet_sent(market, fields, closed, billed):
    assert market.send(close(closed), read(**fields)).rows("charge", "billed_on", "due_on") == [
        (on(billed), on(billed + 35))
    ]


def three_invoices(market):
    return market.send(*(read(f"r{day}", premise=f"P{day}", billed_on=on(day)) for day in (0, 2, 30)))


def test_a_payment_goes_to_due_charges_then_penalties_then_the_rest(market):
    three_invoices(market).send(pay(40, "21.00"), close(40))
    assert [
        (invoice and invoice[-5:], *rest)
        for invoice, *rest in market.rows("payment_applied", "invoice", "to", "amount")
    ] == [
        ("06-14", "charges", "6.49"),
        ("06-16", "charges", "6.49"),
        ("06-14", "penalty", "0.33"),
        ("06-16", "penalty", "0.33"),
        ("07-14", "charges", "6.49"),
        (None, "credit", "0.87"),
    ]
    market.send(read("next", premise="P9"), close(41))
    assert market.rows("credit_applied", "date", "amount") == [(on(41), "0.87")]


def test_the_invoice_named_comes_first(market):
    three_invoices(market).send(pay(40, "7.00", invoice="oncor:REP-A:2010-07-14"), close(40))
    assert market.rows("payment_applied", "invoice", "amount") == [
        ("oncor:REP-A:2010-07-14", "6.49"),
        (INVOICE, "0.51"),
    ]


def test_within_an_invoice_it_is_pro_rata(market):
    market.send(read(), pay(1, "1.00"), close(1))  # 1.76 ÷ 6.49 = 0.271
    assert market.rows("payment_applied", "transition", "delivery") == [("0.27", "0.73")]


def test_a_negative_invoice_is_a_credit_on_its_date(market):
    market.send(read(), cancel("x", "r1", on(35)), close(90))
    assert market.rows("invoice_issued", "date", "amount") == [(on(0), "6.49"), (on(35), "-6.49")]
    assert (market.account()["balance"], market.events("penalty_assessed")) == ("0.00", [])


def test_a_backdated_payment_reverses_with_new_events(market):
    before = market.send(read(), close(60)).events()
    after = market.send(pay(35, "6.49")).events()
    assert after[: len(before)] == before
    assert [(e["type"], e["date"], e.get("amount", e.get("status"))) for e in after[len(before) :]] == [
        ("penalty_reversed", on(36), "0.33"),
        ("payment_applied", on(35), "6.49"),
        ("status_changed", on(36), "current"),
        ("balance_stated", on(60), "current"),
    ]
    assert after[-4]["reverses"] == before[2]["id"]
    assert (market.account()["penalties"], market.account()["default_since"]) == ("0.00", None)


def test_a_backdated_part_payment_reassesses(market):
    market.send(read(), close(60), pay(20, "4.00"))
    assert market.rows("penalty_assessed", "amount") == [("0.33",), ("0.12",)]
    assert market.rows("status_changed", "status") == [("late",), ("default",)]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1), (0, 2, 1)])
def test_a_returned_payment_was_never_received(market, order):
    events = [pay(30, "6.49"), fact("payment_returned", 50, payment="p30"), close(50)]
    account = market.send(read(), *(events[at] for at in order)).account()
    assert (account["default_since"], account["balance"], account["paid"]) == (on(46), "6.82", "0.00")
    assert len(market.events("fact_flagged")) == len(market.events("flag_cleared"))


def test_each_utility_has_its_own_account_and_clock(market):
    market.send(read(), read("p", utility="peco", rate_class="R"), close(50))
    assert market.rows("charge", "utility", "seq", "total") == [("oncor", 1, "6.49"), ("peco", 1, "4.14")]
    assert {event["utility"] for event in market.events("invoice_issued")} == {"oncor"}
