"""The billing policy. 1,000 kWh on October 6 is 32.64 of riders, and 72.74 with base charges."""

import re
from html import unescape

import pytest

from tests.market import Market, jsonl, messages, read
from tests.server import serving
from tests.test_undo import closed, undo

HOME = read(end="2026-10-06", kwh="1000")


def policy(id="p1", effective="2026-01-01", issued_on="2026-10-20", **choices):
    dates = {"effective": effective, "issued_on": issued_on}
    return {"type": "billing_policy", "id": id, "utility": "oncor", **dates, **(choices or {"with_base": True})}


def totals(market):
    return [total for (total,) in market.rows("charge", "total")]


def test_it_governs_from_its_date_at_its_utility(market):
    market.send(policy(effective="2026-10-06"), read("sep", "2026-10-05", premise="P0", kwh="1000"), HOME)
    market.send(read("cp", "2026-10-06", utility="centerpoint", kwh="0"))
    assert (totals(market), market.differences()) == (["32.64", "72.74", "0.00"], [])


def test_only_the_named_choices_change():
    market = Market(with_base=True).send(
        HOME, policy(hold_suspect=True), policy("p2", "2026-06-01", carry_forward=False)
    )
    market.send(read("wild", "2026-10-06", premise="P2", kwh="99000"), read("r2", "2026-11-06", kwh="1000"))
    assert totals(market) == ["72.74", "72.74"]


def test_a_backdated_policy_is_replayed_and_its_undo_puts_all_back(market):
    market.send(HOME, closed("2026-11-30"), policy(issued_on="2026-12-01"))
    assert market.rows("charge", "total", "billed_on")[1:] == [("-32.64", "2026-12-01"), ("72.74", "2026-12-01")]
    account = market.send(undo("p1"), closed("2026-12-01")).account()
    assert (account["balance"], account["overdue"], market.differences()) == ("34.27", "34.27", [])  # with 5%


def test_it_keeps_to_the_time_limit_unless_it_has_a_reason():
    market = Market().send(read(end="2026-05-06", kwh="1000"), policy(issued_on="2026-12-01"))
    # 1.43 + 2.80 + 1,000 × 0.025344
    assert market.rows("charge", "total", "forgone")[-1] == ("30.84", "29.57")
    market.send(policy("p2", issued_on="2026-12-02", with_base=True, past_limit="A made-up order"))
    assert (market.rows("charge", "total", "forgone")[-1], market.differences()) == (("60.41", None), [])


def test_a_later_date_and_then_a_later_issue_win():
    market = Market().send(policy("late", "2026-10-01", with_base=False), policy(), HOME)
    assert totals(market) == ["32.64"]
    outcome = market.run(policy("older", "2026-10-01", "2026-10-19"))
    assert (totals(market), "overrides it" in outcome.warnings[0]) == (["32.64"], True)


@pytest.mark.parametrize("policy_first", [True, False])
def test_suspect_reads_are_held_whichever_comes_first(policy_first):
    events = [policy(hold_suspect=True), read(end="2026-10-06", kwh="100000")]
    market = Market().send(*(events if policy_first else events[::-1]))
    assert market.account(6000)["billed"] == "0.00"
    assert (market.send(undo("p1")).account(6100)["billed"], market.differences()) == ("3263.00", [])


def test_a_flag_that_contradicts_it_is_refused(cli):
    assert cli("policy", "set", "--no-with-base", "--carry-by-book", "--effective", "2026-10-01", "--yes").code == 0
    for command in (
        "run - --with-base",
        "run - --carry-forward --dry-run",
        "serve --with-base",
        "rebuild b --with-base",
    ):
        ran = cli(*command.split(), stdin=jsonl(HOME))
        assert (ran.code, "contradicts oncor's billing policy" in ran.err) == (2, True), command
    assert cli("events").out == ""
    assert cli("run", "-", "--hold-suspect", stdin=jsonl(HOME)).code == 0
    assert cli("run", "-", "--with-base", stdin=jsonl(read("sep", "2026-09-06"))).code == 0


def test_a_running_process_follows_a_new_policy_and_says_so():
    market = Market(with_base=True)
    market.engine.start_serving()
    outcome = market.engine.post(messages([policy(with_base=False), HOME]))
    assert (totals(market), "billed as oncor's billing policy says" in outcome.warnings[0]) == (["32.64"], True)


def test_show_set_and_undo(cli):
    assert "No policy is set" in cli("policy", "show").out
    cli("run", "-", stdin=jsonl(HOME))
    assert "from which read date" in cli("policy", "set", "--with-base").err
    command = ["policy", "set", "--with-base", "--effective", "2026-10-01", "--issued-on", "2026-10-20", "--json"]
    previewed = cli(*command).json
    assert (previewed["applied"], previewed["impact"]["amount"]) == (False, "40.10")
    made = cli(*command, "--yes").json["change"]["id"]
    assert cli(*command, "--yes").json["no_effect"] == "that is the policy already"
    (row,) = cli("policy", "show", "--json").json
    assert (row["effective"], row["with_base"], row["hold_suspect"], row["set_by"]) == (
        "2026-10-01",
        True,
        None,
        [made],
    )
    assert "duplicate" in cli("run", "-", "--with-base", stdin=jsonl(HOME)).out
    undone = cli("policy", "undo", made, "--yes", "--json").json
    assert (undone["impact"]["amount"], cli("policy", "show", "--json").json) == ("-40.10", [])
    assert "this takes the line for customer_charge off 1 bill" in undone["warnings"]


def test_the_console_previews_and_applies_it(market):
    market.send(HOME)
    with serving(market) as site:
        form = {"utility": "oncor", "with_base": "True", "effective": "2026-10-01", "issued_on": "2026-10-20"}
        page = site.operator.post("/policy", data=form).text
        assert ("$40.10" in page, totals(market)) == (True, ["32.64"])
        site.operator.post("/rates/apply", data={"event": unescape(re.search('name="event" value="(.*?)"', page)[1])})
        assert "Reads from 2026-10-01:</b> base charges are billed" in site.operator.get("/policy").text
    assert totals(market)[-1] == "72.74"


def test_it_may_come_in_a_spreadsheet(cli):
    table = b"id,utility,effective,issued_on,with_base,carry_forward\np,oncor,2026-01-01,2026-01-01,yes,book\n"
    assert cli("run", "-", stdin=table).code == 0
    assert [(row["with_base"], row["carry_forward"]) for row in cli("policy", "show", "--json").json] == [
        (True, "book")
    ]
