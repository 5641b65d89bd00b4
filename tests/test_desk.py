"""Credits for corrections, what a credit desk does, and mistakes in the input. The usual read is 6.49."""

from itertools import permutations

import pytest

from tests.market import B, Market, cancel, change, close, fact, jsonl, on, pay, read

INVOICE = f"oncor:REP-A:{B}"
LOWERED = read("r2", replaces="r1", kwh="600")  # to 4.78


def state(market, day):
    account = market.account(day)
    return account["status"], account["balance"], account["penalties"]


def test_a_rep_that_paid_what_it_owed_after_a_reduction_is_current():
    lowered = read("r2", replaces="r1", billed_on=on(7))
    market = Market().send(read(kwh="120000"), close(6), lowered, pay(31, "6.49", invoice=INVOICE), close(60))
    assert state(market, 60) == ("current", "0.00", "0.00")


def test_a_reduction_lowers_the_invoice_that_it_corrects(market):
    market.send(
        read(), {**LOWERED, "billed_on": on(20)}, read("later", premise="P2", billed_on=on(20)), pay(35, "4.78")
    )
    assert state(market.send(close(54)), 54) == ("current", "6.49", "0.00")
    assert market.differences() == []


def test_what_was_paid_on_a_reduced_invoice_becomes_credit():
    assert state(Market().send(read(), pay(5, "6.49"), cancel("x", "r1", on(20))), 90) == ("current", "-6.49", "0.00")


def test_the_penalty_on_what_was_never_owed_is_reversed_with_its_default():
    market = Market().send(read(), pay(35, "4.78", invoice=INVOICE), close(50))
    assert state(market, 50)[0] == "default"
    market.send({**LOWERED, "billed_on": on(51)}, close(51))
    assert state(market, 51) == ("current", "0.00", "0.00")
    assert market.rows("penalty_reversed", "amount") == market.rows("penalty_assessed", "amount")
    assert market.rows("status_changed", "status")[-1] == ("current",)


def test_the_penalty_on_what_was_owed_stands():
    market = Market().send(read(), close(50), {**LOWERED, "billed_on": on(51)}, close(51))
    assert state(market, 51) == ("default", "5.02", "0.24")


def test_an_increase_has_its_own_35_days():
    market = Market().send(read(), pay(35, "6.49"), change(issued_on=on(30), factors={"residential": "0.001516"}))
    assert [state(market, day)[0] for day in (65, 66)] == ["current", "late"]


def test_a_waiver_counts_as_reversed_and_cures_a_default_that_rested_on_it():
    market = Market().send(read(), pay(36, "6.49"), fact("penalty_waived", 80, invoice=INVOICE), close(80))
    assert [state(market, day) for day in (79, 80)] == [("default", "0.33", "0.33"), ("current", "0.00", "0.00")]
    assert market.rows("penalty_reversed", "amount") == [("0.33",)]


def test_a_waiver_of_a_paid_penalty_is_credit_and_stops_at_the_penalty():
    waivers = [fact("penalty_waived", day, invoice=INVOICE, amount="0.20") for day in (40, 41)]
    market = Market().send(read(), pay(36, "6.82"), *waivers, close(41))
    assert (state(market, 41), market.rows("fact_flagged", "date")) == (("current", "-0.33", "0.00"), [])


def test_one_cent_written_off_ends_a_default():
    market = Market().send(read(), pay(35, "6.48"), fact("balance_written_off", 50, amount="0.01"))
    assert [state(market, day)[:2] for day in (49, 50)] == [("default", "0.01"), ("current", "0.00")]


def test_a_refund_beyond_the_credit_is_flagged_and_owed():
    refunds = [fact("refund", day, amount="3.00") for day in (10, 11)]
    market = Market().send(read(), pay(5, "10.00"), *refunds, close(11))
    assert (state(market, 11)[1], market.rows("fact_flagged", "date")) == ("2.49", [(on(11),)])


def test_a_voided_event_counts_as_never_sent(market):
    market.send(read(), pay(5, "649.00"), close(40), fact("voided", 41, "void", event="p5"), close(41))
    assert state(market, 41) == ("late", "6.82", "0.33")
    assert "only an account event or a rate change can be voided" in market.offer(fact("voided", 42, event="r1"))[0]
    assert state(market.send(fact("voided", 42, event="void"), close(42)), 42) == ("current", "-642.51", "0.00")
    assert market.differences() == []


@pytest.mark.parametrize(("day", "penalties"), [(35, "0.00"), (36, "0.33")])
def test_a_check_counts_from_the_day_it_clears(day, penalties):
    market = Market().send(read(), pay(30, "6.49", method="check"), close(40))
    assert state(market.send(fact("payment_cleared", day, payment="p30")), 40)[1:] == (penalties, penalties)


def test_allocations_go_to_their_invoices_and_the_rest_as_usual():
    later = f"oncor:REP-A:{on(1)}"
    payment = pay(20, "8.00", trace="T1", allocations=[{"invoice": later, "amount": "7.00"}])
    market = Market().send(read(), read("r2", premise="P2", billed_on=on(1)), payment, close(20))
    assert market.rows("payment_applied", "invoice", "amount", "trace") == [
        (later, "6.49", "T1"),
        (INVOICE, "1.51", "T1"),
    ]


def test_status_reminds_of_a_default_until_its_notice_is_sent(cli):
    cli("run", "-", "--as-of", on(50), stdin=jsonl(read()))
    reminder = f"It has been in default since {on(46)}, and has had no notice."
    assert cli("status", "--json").json[0]["reminders"] == [reminder]
    assert reminder in cli("status").out
    assert "the cure is $6.82 paid" in cli("status", "--rep", "REP-A").out
    cli("run", "-", "--as-of", on(51), stdin=jsonl(fact("notice_sent", 51, notice="default")))
    assert cli("status", "--json").json[0]["reminders"] == []


def test_desk_events_are_in_the_statement_and_explained_with_who_entered_them(cli):
    waiver = fact("penalty_waived", 40, "w", invoice=INVOICE, entered_by="the credit desk", note="first time")
    named = fact("rep_registered", 0, name="Made-Up Power", duns="123456789")
    off = fact("balance_written_off", 41, amount="0.49")
    cli("run", "-", "--as-of", on(41), stdin=jsonl(named, read(), waiver, off))
    statement = cli("report", "statement", "--since", on(0), "--json").json
    assert [row["amount"] for row in statement[-5:]] == ["6.49", "0.00", "0.33", "-0.33", "-0.49"]
    assert all(words in cli("explain", "w").out for words in ("the credit desk", "first time", "is waived"))
    assert cli("status", "--json").json[0]["name"] == "Made-Up Power"


@pytest.mark.parametrize("slip", ["rep-a", "REP_A", "RepA"])
def test_a_rep_id_like_a_known_one_is_rejected_unless_registered(slip):
    market = Market().send(read())
    assert "looks like REP-A" in market.offer(pay(1, "1", rep=slip))[0]
    assert "looks like REP-A" in market.offer(read("r2", premise="P2", rep=slip))[0]
    market.send(fact("rep_registered", 0, rep=slip), pay(2, "1", rep=slip))


@pytest.mark.parametrize(("kwh", "suspect"), [("99998800", True), ("12000", True), ("0", True), ("2400", None)])
def test_an_extreme_read_is_billed_and_marked(kwh, suspect):
    market = Market().send(read("may", "2010-05-14"), read(kwh=kwh))
    assert market.rows("charge", "read", "suspect") == [("may", None), ("r1", suspect)]


def test_with_holds_on_it_waits_to_be_released_or_replaced(cli):
    huge = [read(name, premise=name, kwh="900000") for name in ("a", "b")]
    cli("run", "-", "--hold-suspect", stdin=jsonl(*huge))
    assert (cli("events").lines, len(cli("suspect", "list", "--json").json)) == ([], 2)
    assert cli("suspect", "release", "a").code == 0
    cli("run", "-", "--hold-suspect", stdin=jsonl(read("b2", premise="b", replaces="b")))
    charges = cli("events", "--type", "charge").lines
    assert [(each["kind"], each["kwh"]) for each in charges] == [("original", "900000"), ("original", "1200")]
    assert (cli("suspect", "list", "--json").json, cli("verify").code) == ([], 0)


def test_a_correction_waits_for_its_read(cli):
    assert cli("run", "-", "--json", stdin=jsonl(LOWERED)).json["waiting"] == 1
    assert [each["id"] for each in cli("waiting", "list", "--json").json] == ["r2"]
    cli("run", "-", stdin=jsonl(read()))
    assert [each["total"] for each in cli("events", "--type", "charge").lines] == ["6.49", "-6.49", "4.78"]
    assert cli("waiting", "list", "--json").json == []


def test_account_events_wait_for_what_they_name_in_any_order():
    events = [pay(5, "6.49"), fact("payment_returned", 9, "back", payment="p5"), fact("voided", 10, event="back")]
    for order in permutations(events):
        market = Market().send(read())
        for event in order:
            market.send(event)
        assert (state(market.send(close(50)), 50), market.events("fact_flagged")) == (("current", "0.00", "0.00"), [])


@pytest.mark.parametrize("step", [1, -1])
def test_two_replacements_move_the_read_date_between_them(market, step):
    market.send(read("may", "2010-05-14"), read("june"))
    may = read("may2", "2010-05-19", period_start="2010-04-14", kwh="1400", replaces="may")
    for replacement in [may, read("june2", period_start="2010-05-19", kwh="1000", replaces="june")][::step]:
        market.send(replacement)
    assert sorted(kwh for kind, kwh in market.rows("charge", "kind", "kwh") if kind == "rebill") == ["1000", "1400"]
    assert market.differences() == []
