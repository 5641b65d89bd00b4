"""Matching the bank's lines and the payments as a whole. All of it is made up."""

import io
import random
from datetime import date, timedelta
from decimal import Decimal

import pytest

from riderflow.bank import pairing
from riderflow.bank.sums import sets_adding_up
from riderflow.files.bank import statements as files
from riderflow.files.sources import ReadOptions, Source
from riderflow.recomputing.rebuild import rebuild
from riderflow.reconciliation import findings, reviews
from riderflow.reconciliation.statements import reconcile
from tests import bank_simulation
from tests.market import Market, books, jsonl
from tests.server import serving
from tests.statements import as_bai2, as_csv, as_ofx, bai2

INVOICE = "oncor:REP-A:2026-10-06"  # for 1,500.00, due on November 10
TRACE, OTHER_TRACE = "111000020000101", "222000030000707"


def nov(day):
    return date(2026, 10, 31) + timedelta(day)


def event(kind, id, day, rep="REP-A", **fields):
    return {"type": kind, "id": id, "utility": "oncor", "rep": rep, "date": nov(day), **fields}


def fee(name, day, rep="REP-A", amount="1500.00", premise="P1"):
    return event("service_charge", name, day, rep, premise=premise, code="SER019", amount=amount)


def paid(name, day, amount="1500.00", rep="REP-A", **fields):
    usual = {"type": "payment", "utility": "oncor", "method": "eft"}
    return {**usual, "id": name, "rep": rep, "amount": amount, "received_on": nov(day), **fields}


def closed(day):
    return {"type": "day_closed", "id": f"close {day}", "utility": "oncor", "date": nov(day)}


class Desk(Market):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        names = {"REP-A": "Acorn Power LLC", "REP-B": "Birch Energy LP"}
        self.send(*(event("rep_registered", "r", -60, rep, name=name) for rep, name in names.items()))
        self.send(fee("a", -25), fee("b", -25, "REP-B", "2400.00"))

    def read(self, written, **options):
        return reconcile(self.engine, files.read(Source("x", io.BytesIO(written)), ReadOptions()), **options)

    def bank(self, *entries, **options):
        """Each is a day of November, dollars and a text."""
        return self.read(as_csv([(nov(day), dollars * 100, text) for day, dollars, text in entries]), **options)

    def book(self, found):
        return self.send(*proposed(found))

    def now(self):
        with self.engine.reading() as db:
            return reviews.current(db, self.engine.tariffs)

    def unclaimed(self):
        return [line.amount for line in findings.unclaimed(self.now())]

    def repeats(self):
        return [(each.event.id, each.first.id) for each in self.now().repeats]

    def paid(self, rep="REP-A"):
        return self.account(6100, rep)["paid"]


def proposed(found):
    return [row["proposed"] for row in found.findings if row["proposed"] and "rep" in row["proposed"]]


def said(found):
    return [(row["finding"], row["payment"], (row["proposed"] or {}).get("type")) for row in found.findings]


@pytest.fixture
def desk():
    return Desk()


def test_a_payment_is_in_transit_and_then_a_finding_that_proposes_nothing(desk):
    desk.send(paid("p", 6))
    friday = desk.bank((2, -9, "RENT"), (6, -9, "RENT"))
    assert (said(friday), [row["payment"] for row in friday.in_transit]) == ([], ["p"])
    assert said(desk.bank((9, -9, "RENT"), (13, -9, "RENT"))) == [("no_credit", "p", None)]
    assert said(desk.bank((9, 1500, "ACH ACORN POWER"))) == [] == desk.now().findings


@pytest.mark.parametrize("text", ["ACH BIRCH ENERGY", f"ACH TRACE#:{OTHER_TRACE}", f"BIRCH ENERGY LP TRACE#:{TRACE}"])
def test_another_name_or_trace_rules_a_match_out(desk, text):
    found = desk.send(paid("p", 9, trace=TRACE)).bank((9, 1500, text))
    assert (found.matched, [row["finding"] for row in found.findings]) == ([], ["no_payment"])


def test_a_trace_counts_only_near_its_date(desk):
    found = desk.send(paid("october", -21, trace=TRACE)).bank((9, 1500, f"ACORN POWER TRACE#:{TRACE}"))
    assert (said(found), desk.book(found).paid()) == ([("no_payment", None, "payment")], "3000.00")


def test_a_trace_of_another_kind_is_no_match_and_no_reason_to_book_it_again(desk):
    found = desk.send(paid("p", 9, trace="TR9001")).bank((9, 1500, f"ACORN POWER TRACE#:{TRACE}"))
    assert said(found) == [("no_payment", "p", None)]


def test_the_remittances_number_outranks_the_banks(desk):
    desk.send(paid("by-bank", 9, trace=TRACE), paid("by-remittance", 8, trace="TR9001"))
    assert desk.bank((9, 1500, f"TRACE#:{TRACE} TRN*1*TR9001*1")).matched[0]["payment"] == "by-remittance"


@pytest.mark.parametrize(
    ("amounts", "how"), [((15, 24), ["sum"]), ((15, 24, 7), ["sum"]), ((15, 24, 20, 19), []), ((15, 24, 24), [])]
)
def test_a_deposit_is_several_checks_if_just_one_set_adds_up(desk, amounts, how):
    desk.send(*(paid(f"c{n}", 9, str(each), f"REP-{'AB'[n % 2]}", method="check") for n, each in enumerate(amounts)))
    found = desk.bank((10, 39, "DEPOSIT"))
    assert [row["by"] for row in found.matched] == how
    cleared = [("cleared", "c0", "payment_cleared"), ("cleared", "c1", "payment_cleared")]
    assert sorted(said(found)) == cleared if how else [row["finding"] for row in found.findings] == ["ambiguous"]


@pytest.mark.parametrize("seed", range(40))
def test_the_sets_that_add_up_are_those_of_trying_every_one(seed):
    dice = random.Random(seed)
    cents = tuple(dice.randint(1, 30) for _ in range(dice.randint(1, 8)))
    total = dice.randint(1, sum(cents) + 1)
    every = [{at for at in range(len(cents)) if bits >> at & 1} for bits in range(2 ** len(cents))]
    right = [each for each in every if sum(cents[at] for at in each) == total]
    found = sets_adding_up(cents, total)
    assert len(found) == min(len(right), 2) and all(each in right for each in found)


@pytest.mark.parametrize(
    ("text", "proposal"),
    [
        (f"ACH RETURN TRACE#:{TRACE}", "payment_returned"),
        ("RETURNED ITEM ACORN POWER", "payment_returned"),
        ("RETURNED ITEM", None),
        ("RETURNED ITEM BIRCH ENERGY", None),
        (f"RETURNED ITEM ACORN POWER TRACE#:{OTHER_TRACE}", None),
        ("WIRE OUT ACORN POWER RETURN OF OVERPAYMENT", None),
        (f"POSTING ERROR TRACE#:{TRACE}", None),
    ],
)
def test_a_return_needs_a_debit_that_points_to_the_payment(desk, text, proposal):
    found = desk.send(paid("p", 9, trace=TRACE)).bank((9, 1500, "ACH"), (12, -1500, text))
    assert [(finding, kind) for finding, _, kind in said(found)] == [("return", proposal)]
    assert (desk.book(found).paid(), desk.unclaimed()) == ("0.00" if proposal else "1500.00", [])


def test_a_wire_that_makes_good_a_check_is_not_that_check(desk):
    desk.send(paid("old", -19, method="check", cleared_on=nov(-19)), paid("new", 9, method="check", cleared_on=nov(9)))
    found = desk.bank((9, 1500, "DEPOSIT"), (10, -1500, "RETURNED ITEM ACORN POWER"), (12, 1500, "WIRE ACORN POWER"))
    assert said(found) == [("return", "new", "payment_returned"), ("no_payment", None, "payment")]


def test_our_refund_is_no_return(desk):
    desk.send(paid("p", 2), paid("over", 3, "300"), event("refund", "back", 16, amount="300"))
    found = desk.bank((2, 1500, "ACORN POWER"), (3, 300, "ACORN POWER"), (16, -300, "FUNDS RETURNED ACORN POWER"))
    assert (said(found), found.matched[-1]["payment"]) == ([], "back")


def test_a_credit_that_came_back_is_never_booked_and_its_late_advice_is_returned(desk):
    assert said(desk.bank((9, 1500, f"ACORN POWER TRACE#:{TRACE}"), (11, -1500, f"RETURN TRACE#:{TRACE}"))) == []
    found = desk.send(paid("late", 9, trace=TRACE)).bank((13, -9, "RENT"))
    assert (said(found), desk.book(found).paid()) == ([("return", "late", "payment_returned")], "0.00")


@pytest.mark.parametrize("undo", [("voided", "event"), ("payment_returned", "payment")])
def test_a_credit_whose_payment_does_not_stand_can_go_to_any_rep(desk, undo):
    credit = (9, 1500, "SHARED SERVICES")
    for number, rep in enumerate(["REP-A", "REP-B", "REP-A"]):
        (payment,) = proposed(desk.bank(credit, rep=rep))
        assert (desk.run(payment).warnings, desk.paid(rep), desk.unclaimed()) == ([], "1500.00", [])
        desk.send(event(undo[0], f"undo {number}", 12, rep, **{undo[1]: payment["id"]}))
        assert (desk.paid(rep), desk.unclaimed()) == ("0.00", [1500])


def test_a_return_that_was_entered_before_the_bank_showed_it_ends_unpaid(desk):
    desk.send(paid("p", 9), event("payment_returned", "told", 11, payment="p"))
    desk.book(desk.bank((9, 1500, "ACORN POWER")))
    desk.book(desk.bank((11, -1500, "RETURNED ITEM ACORN POWER")))
    assert (desk.paid(), desk.now().findings) == ("0.00", [])


@pytest.mark.parametrize("money_first", [True, False])
@pytest.mark.parametrize("trace", [TRACE, "TR9001", None])
def test_the_money_and_its_advice_are_one_payment(market, money_first, trace):
    desk = Desk(market.store).send(fee("older", -40, amount="70"))
    (money,) = proposed(desk.bank((-1, 1500, f"ACORN POWER TRACE#:{TRACE} TRN*1*TR9001*1")))
    both = [money, paid("advice", 2, invoice=INVOICE, trace=trace)][:: 1 if money_first else -1]
    desk.send(both[0], closed(5), both[1], closed(25))
    account = desk.account()
    assert (account["paid"], [each["invoice"][-5:] for each in account["invoices"]]) == ("1500.00", ["09-21"])
    assert sum(Decimal(amount) for (amount,) in desk.rows("payment_applied", "amount")) == 1500
    assert (desk.repeats(), desk.now().findings, desk.differences()) == ([], [], [])


@pytest.fixture
def joined(desk):
    (money,) = proposed(desk.bank((6, 1500, f"ACORN POWER TRACE#:{TRACE}")))
    desk.money = money["id"]
    return desk.send(money, paid("advice", 9, trace=TRACE), closed(12))


@pytest.mark.parametrize(
    ("kind", "field", "left"),
    [
        ("voided", "event", "1500.00"),
        ("payment_returned", "payment", "0.00"),
        ("payment_accepted", "payment", "3000.00"),
    ],
)
def test_what_names_an_advice(joined, kind, field, left):
    assert (joined.send(event(kind, "e", 13, **{field: "advice"})).paid(), joined.differences()) == (left, [])


def test_an_advice_stands_when_its_money_is_voided_and_a_second_is_a_repeat(joined):
    assert "likely a repeat" in joined.run(paid("again", 9, trace=TRACE)).warnings[0]
    assert joined.repeats() == [("again", joined.money)]
    assert joined.send(event("voided", "v", 13, event=joined.money)).paid() == "3000.00"
    assert joined.repeats() == [("again", "advice")]


def test_they_are_one_after_a_rebuild(joined):
    new = Market()
    with joined.engine.reading() as old:
        rebuild(old, new.store, (), False, lambda done: None)
    assert (new.account()["paid"], new.events()) == ("1500.00", joined.events())


def test_they_are_one_over_http(market):
    desk = Desk(market.store)
    desk.book(desk.bank((6, 1500, f"ACORN POWER TRACE#:{TRACE}")))
    with serving(desk) as site:
        assert site.operator.post("/v1/events", content=jsonl(paid("advice", 9, trace=TRACE))).json()["accepted"] == 1
    assert desk.paid() == "1500.00"


def test_under_earlier_rules_both_count_and_the_advice_is_a_likely_repeat():
    desk = Desk(own_books={"oncor": books()["oncor"].model_copy(update={"rules": 2})})
    (money,) = proposed(desk.bank((6, 1500, "ACORN POWER")))
    assert (desk.send(money, paid("advice", 9)).paid(), desk.repeats()) == ("3000.00", [("advice", money["id"])])


def test_an_advice_may_come_in_parts(desk):
    desk.book(desk.bank((6, 1500, f"ACORN POWER TRACE#:{TRACE}")))
    for name, amount in (("one", "1000"), ("two", "500")):
        assert (desk.send(paid(name, 6, amount, trace=TRACE)).paid(), desk.repeats()) == ("1500.00", [])


def test_a_second_credit_of_one_amount_is_a_second_payment(desk):
    found = desk.send(paid("p", 9)).bank((6, 1500, "ACORN POWER"), (9, 1500, "ACORN POWER"))
    assert [each["received_on"] for each in proposed(found)] == [nov(6)]
    assert (desk.book(found).paid(), desk.repeats(), desk.now().findings) == ("3000.00", [], [])


def test_money_sent_again_after_a_return_is_no_advice(desk):
    desk.book(desk.bank((2, 1500, "ACORN POWER"))).book(desk.bank((4, -1500, "RETURNED ITEM ACORN POWER")))
    assert desk.send(paid("again", 5)).paid() == "1500.00"


def test_two_like_payments_are_no_repeat_once_the_bank_shows_both(desk):
    assert desk.send(paid("one", 6, trace=TRACE), paid("two", 9, trace=TRACE)).repeats() == [("two", "one")]
    desk.bank((6, 1500, f"TRACE#:{TRACE}"), (9, 1500, f"TRACE#:{TRACE}"))
    assert desk.repeats() == []


def test_the_same_id_amount_and_date_under_another_rep_is_a_likely_repeat(desk):
    assert desk.run(paid("1001", 9), paid("1001", 9, "7", "REP-C")).warnings == []
    assert "repeat of 1001 from REP-A" in desk.run(paid("1001", 9, rep="REP-B")).warnings[0]
    assert [each.key for each in desk.now().repeats] == [("oncor", "REP-B", "1001")]


@pytest.mark.parametrize("settling", [("voided", "event"), ("payment_accepted", "payment")])
def test_a_fee_under_a_new_id_is_a_likely_repeat(market, settling):
    desk = Desk(market.store)
    warnings = desk.run(fee("elsewhere", -25, premise="P2"), fee("again", -25)).warnings
    assert (len(warnings), desk.repeats()) == (1, [("again", "a")])
    assert desk.send(event(settling[0], "s", 1, **{settling[1]: "again"})).repeats() == []


def test_one_day_in_three_formats_counts_once(market):
    desk, days = Desk(market.store), [nov(9)]
    entries = [(nov(9), 5000, "ACORN POWER"), (nov(9), 5000, "ACORN POWER"), (nov(9), 5000, "SOMEONE")]
    for written in (as_csv(entries), as_bai2(entries, days) * 2, as_ofx(entries, days), as_csv(entries)):
        desk.book(desk.read(written))
    assert (desk.paid(), desk.unclaimed()) == ("100.00", [50])
    desk.read(as_csv([(nov(9), 5000, "BIRCH ENERGY"), (nov(9), 5000, "BIRCH ENERGY")]))
    assert desk.unclaimed() == [50, 50]


@pytest.mark.parametrize("order", [(0, 1), (1, 0), (0, 1, 0)])
def test_a_correction_replaces_its_day_in_any_order(desk, order):
    wrong, right = bai2((165, 500_000, "X")), bai2((165, 50_000, "X"), status="3", written="0900")
    for at in order:
        desk.read((wrong, right)[at])
    assert desk.unclaimed() == [500]


def test_a_payment_from_a_line_that_the_bank_deletes_is_a_finding(desk):
    (money,) = proposed(desk.read(bai2((165, 500_000, "ACORN POWER"))))
    assert said(desk.send(money).read(bai2(status="2"))) == [("no_credit", money["id"], None)]


def test_a_debit_that_an_earlier_release_took_for_a_credit_is_not_proposed_and_goes_with_its_file(desk):
    with desk.store.noting() as db:
        db.sql.exec_driver_sql(
            "INSERT INTO bank_lines (id, kind, day, amount, bank_account, text) "
            "VALUES ('bank-0', 'credit', '2026-11-09', '7', '', 'ACORN POWER Outgoing')"
        )
    assert (proposed(desk.bank((10, -9, "RENT"))), desk.unclaimed()) == ([], [7])
    desk.read(b"Date,Text,Type,Amount\n2026-11-09,ACORN POWER,Outgoing,7")
    assert desk.unclaimed() == []


def test_an_old_payment_that_is_voided_frees_its_credit_at_once(desk):
    desk.send(paid("old", -900)).bank((-900, 1500, "ACORN POWER"))
    desk.bank((9, -9, "RENT"))
    assert (desk.unclaimed(), desk.send(event("voided", "v", 9, event="old")).unclaimed()) == ([], [1500])


def test_equal_amounts_are_compared_by_the_pile(desk, monkeypatch):
    fits, compare = [], pairing._fits
    monkeypatch.setattr(pairing, "_fits", lambda *a, **k: (fits.append(f) or f for f in compare(*a, **k)))
    desk.send(*(paid(f"p{n}", 9 + n % 2, "50") for n in range(600)))
    assert len(desk.bank(*[(10, 50, "ACH")] * 600).matched) == 600
    assert len(fits) < 20


@pytest.mark.parametrize("seed", [6, 32, 35])
def test_a_simulated_bank(seed):
    assert bank_simulation.check(seed)["payment"]
