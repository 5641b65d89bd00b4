"""Money that may already be booked is not booked again in silence. All of it is made up."""

import html
import re

import pytest

from tests.server import serving
from tests.test_cash import OTHER_TRACE, TRACE, Desk, desk, event, paid, proposed, said  # noqa: F401
from tests.test_confirming import hidden

# ruff: noqa: F811
FIRST, LAST = (-10, -9, "RENT"), (30, -9, "RENT")


@pytest.mark.parametrize(("text", "trace"), [("ACH ACORN POWER", "TR9001"), (f"ACH TRACE#:{TRACE}", TRACE)])
def test_one_payment_may_come_as_several_credits(desk, text, trace):
    found = desk.send(paid("p", 2, trace=trace)).bank((2, 1000, text), (3, 500, text), (3, 70, "ACORN POWER"), LAST)
    assert [row["payment"] for row in found.matched] == ["p", "p"]
    assert (desk.book(found).paid(), desk.now().findings) == ("1570.00", [])


@pytest.mark.parametrize(
    ("payment", "credit"),
    [
        (paid("p", -1), (9, 1500, "ACH ACORN POWER")),
        (paid("p", 19), (9, 1500, "ACH ACORN POWER")),
        (paid("p", 9, method="wire"), (9, 1485, "ACORN POWER")),
        (paid("p", 9), (9, 1450, "WIRE IN ACORN POWER")),
    ],
)
def test_a_credit_that_may_be_a_payment_with_no_credit_is_not_proposed(desk, payment, credit):
    found = desk.send(payment).bank(FIRST, credit, LAST)
    assert said(found) == [("no_payment", "p", None), ("no_credit", "p", None)]
    desk.send(event("voided", "v", 30, event="p"))
    assert desk.book(desk.bank(credit)).paid() == f"{credit[1]}.00"


@pytest.mark.parametrize(
    ("credits", "in_all"),
    [
        ([(9, 1449, "WIRE ACORN POWER")], "2949.00"),
        ([(9, 1485, "ACH ACORN POWER")], "2985.00"),
        ([(19, 1500, f"ACORN POWER TRACE#:{OTHER_TRACE}")], "3000.00"),
        ([(9, 1500, "ACORN POWER"), (19, 1500, "ACORN POWER")], "3000.00"),
        ([(19, 1500, "ACORN POWER"), (20, 1500, "ACORN POWER")], "3000.00"),
    ],
)
def test_other_money_is_still_proposed(desk, credits, in_all):
    assert desk.book(desk.send(paid("p", 9, trace=TRACE)).bank(FIRST, *credits, LAST)).paid() == in_all


@pytest.mark.parametrize(
    ("credits", "advices"),
    [
        ([1500], [(12, "1500")]),
        ([1500], [(2, "1000"), (3, "500")]),
        ([1000, 500], [(2, "1500")]),
        ([1485], [(2, "1500")]),
    ],
)
def test_an_advice_with_no_credit_beside_cash_with_no_advice_is_a_likely_repeat(desk, credits, advices):
    desk.book(desk.bank(*((2, dollars, "WIRE ACORN POWER") for dollars in credits), LAST))
    names = [f"advice {number}" for number in range(len(advices))]
    desk.send(*(paid(name, *each) for name, each in zip(names, advices, strict=True)))
    assert [name for name, _ in desk.repeats()] == names
    desk.send(*(event("voided", f"void {name}", 30, event=name) for name in names))
    assert (desk.paid(), desk.repeats(), desk.now().findings) == (f"{sum(credits)}.00", [], [])


def test_cash_whose_trace_is_on_another_reps_advice_is_a_likely_repeat(desk):
    (guess,) = proposed(desk.bank((2, 1500, f"SHARED SERVICES TRACE#:{TRACE}")))
    assert desk.send(guess, paid("advice", 3, rep="REP-B", trace=TRACE)).repeats() == [(guess["id"], "advice")]
    desk.send(event("voided", "v", 4, event=guess["id"]))
    assert (desk.paid(), desk.paid("REP-B"), desk.repeats(), desk.now().findings) == ("0.00", "1500.00", [], [])


@pytest.mark.parametrize("booked", [[paid("p", 2)], []])
def test_of_two_credits_and_a_return_of_either_only_one_is_booked(desk, booked):
    entries = [(2, 1500, "ACORN POWER"), (4, -1500, "ACH RETURN ACORN POWER"), (4, 1500, "ACORN POWER")]
    desk.send(*booked)
    for _ in range(2):
        assert desk.book(desk.bank(*entries)).paid() == "1500.00"
    open_now = {each.name: each for each in desk.now().findings}
    assert sorted(open_now) == ["no_payment", "return"]
    desk.send(event("payment_returned", "back", 4, payment=open_now["return"].receipts[0].key[-1]))
    assert (desk.book(desk.bank(*entries)).paid(), desk.now().findings) == ("1500.00", [])


def test_a_return_takes_the_payment_that_came_and_leaves_its_repeat_listed(desk):
    desk.send(paid("p", 2, trace=TRACE), paid("again", 3, trace=TRACE))
    desk.book(desk.bank((2, 1500, f"TRACE#:{TRACE}"), (4, -1500, f"RETURN TRACE#:{TRACE}"), LAST))
    assert [(each.name, each.receipts[0].key[-1]) for each in desk.now().findings] == [("no_credit", "again")]


@pytest.mark.parametrize(
    ("text", "findings"), [("LC DRAW ACORN POWER", []), ("WIRE FIRST BANK", [("no_payment", "draw", None)])]
)
def test_what_a_draw_brings_in_is_not_proposed_as_a_payment(desk, text, findings):
    desk.send(event("recourse", "draw", 23, amount="1500", provider="FIRST") | {"kind": "letter_of_credit"})
    assert said(desk.bank((25, 1500, text))) == findings


def test_a_transfer_does_not_clear_a_check_by_its_amount_alone(desk):
    desk.send(paid("c", 2, method="check"))
    assert said(desk.bank((3, 1500, "ACH CREDIT CITY WATER"))) == [("no_payment", "c", None)]
    assert ("cleared", "c", "payment_cleared") in said(desk.bank((4, 1500, "DEPOSIT")))


def test_a_refund_that_came_back_stays_open_until_it_is_voided(desk):
    desk.send(paid("p", 2, "1800"), event("refund", "r1", 5, amount="300"))
    desk.bank((2, 1800, "ACORN POWER"), (5, -300, "ACORN POWER"), (9, 300, "RETURN R03 ACORN POWER"))

    def still_open():
        return [(each.name, each.receipts[0].key[-1]) for each in desk.now().findings if each.stays_open]

    assert still_open() == [("other_credit", "r1")]
    desk.send(event("voided", "v", 9, event="r1"))
    assert still_open() == []


def test_the_console_offers_to_return_each_payment_that_a_debit_may_be(market):
    desk = Desk(market.store).send(paid("pay-1", 2))
    desk.bank((2, 1500, "ACORN POWER"), (4, -1500, "RETURNED ITEM"))
    with serving(desk) as site:
        (address,) = re.findall(r'href="([^"]+)">Return pay-1', site.operator.get("/bank").text)
        form = site.operator.get(html.unescape(address)).text
    assert 'value="pay-1"' in form and 'value="2026-11-04"' in form


def test_a_credit_that_two_desks_previewed_is_booked_for_one(market):
    desk = Desk(market.store)
    desk.bank((2, 77, "A PAYER THAT NOBODY KNOWS"))
    (credit,) = desk.now().findings
    with serving(desk) as site:
        first, second = (
            hidden(site.operator.post("/bank", data={"line": credit.line.id, "account": f"oncor {rep}"}))
            for rep in ("REP-A", "REP-B")
        )
        answers = [site.operator.post("/confirm", data=form) for form in (first, second, first)]
    assert [answer.status_code for answer in answers] == [303, 400, 303]
    assert "no longer unclaimed" in answers[1].text
    assert (desk.paid("REP-A"), desk.paid("REP-B")) == ("77.00", "0.00")
