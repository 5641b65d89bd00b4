"""Events of one day do the REP no harm, and a draw is judged as it was made.

Each read is 19.06, with a penalty of 0.95. The first is due on day 35, and the second on day 42.
"""

import pytest

from tests import market as m
from tests.market import Market, cancel
from tests.test_delivery_only import DEPOSIT, SECOND, flags
from tests.test_delivery_terms import INVOICE, account, close, fact, on, pay, raise_tcrf, read


@pytest.mark.parametrize("paid_on", [35, 30])
def test_a_rep_withholds_and_pays_the_rest(paid_on):
    withheld = fact("dispute_opened", 35, amount="5", invoice=INVOICE, withheld=True)
    market = Market().send(read(), SECOND, withheld, pay(paid_on, "33.12"), close(60))
    assert account(market, 60, "status", "balance", "withheld") == ("current", "5.00", "5.00")
    assert market.differences() == []


@pytest.mark.parametrize("relief", [{"type": "balance_written_off"}, {"type": "credit_memo", "reason": "Made up"}])
def test_relief_on_one_invoice_leaves_the_days_payment_for_the_other(relief):
    given = fact("relief", 35, amount="19.06", invoice=INVOICE) | relief
    market = Market().send(read(), SECOND, given, pay(35, "19.06"))
    assert account(market, 60, "status", "balance") == ("current", "0.00")


def test_a_charge_off_credit_leaves_the_days_payment_for_delivery():
    written_off = m.fact("write_off", 1, premise="P", amount="1.76", terminated=True, whole_account=True)
    credit = [written_off, m.fact("charge_off_reconciliation", 2), m.fact("rates_adjusted", 35)]
    assert Market().send(m.read(), *credit, m.pay(35, "4.73")).status(60) == "current"


def test_a_write_off_of_the_rest_comes_after_the_debt_is_assumed():
    events = [fact("debt_assumed", 40, rep="REP-B", from_rep="REP-A"), fact("balance_written_off", 40, amount="0.95")]
    assert account(Market().send(read(), *events), 40, "status", "balance") == ("current", "0.00")


def test_a_refund_that_is_owed_back_is_not_assumed():
    assumed = fact("debt_assumed", 2, rep="REP-B", from_rep="REP-A", not_yet_due=True)
    assert account(Market().send(read(), fact("refund", 1, amount="7"), assumed), 2, "balance") == ("7.00",)


@pytest.mark.parametrize(
    ("other", "balance"),
    [
        (pay(46, "20.01"), "-20.01"),
        (cancel("x", "r1", on(46)), "-20.01"),
        (cancel("x", "r1", on(70)), "-20.01"),
        (raise_tcrf(70, "0.005574"), "-10.50"),  # 9.06 and its penalty of 0.45 are left
    ],
)
def test_a_lawful_draw_stays_lawful(other, balance):
    market = Market().send(read(), DEPOSIT, fact("recourse", 46, amount="20.01"), other, close(70))
    assert (flags(market), account(market, 70, "balance")) == ([], (balance,))


@pytest.mark.parametrize(
    "other",
    [pay(45, "1"), fact("recourse", 46, "first", amount="1"), cancel("x", "r1", on(45))],
    ids=lambda e: e["type"],
)
def test_a_draw_of_more_than_was_left_is_flagged(other):
    market = Market().send(read(), DEPOSIT, other, fact("recourse", 46, "second", amount="20.01"), close(70))
    assert market.rows("fact_flagged", "fact") == [("second",)]
