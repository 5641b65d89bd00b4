"""A preview shows accounts, and a confirmation applies only the decision that its preview showed."""

import re
from html import unescape

import pytest

from riderflow.desk import corrections, previews
from riderflow.engine.core import own
from tests.market import Market, change, close, event, fact, jsonl, messages, on, pay, read
from tests.server import serving

HIGHER, LOWER = (
    change(id, factors={"residential": f}, issued_on=on(41)) for id, f in (("a", "0.001"), ("b", "0.0001"))
)


def hidden(page):
    return {name: unescape(value) for name, value in re.findall('name="(event|seen)" value="(.*?)"', page.text)}


@pytest.fixture
def overdue(market):
    """6.49, of which 0.62 is TCRF, and its penalty of 0.33."""
    return market.send(read(), close(40))


def test_a_dry_run_shows_what_becomes_of_a_penalty(cli):
    cli("run", "-", stdin=jsonl(read(), close(40)))
    (account,) = cli("run", "-", "--dry-run", "--json", stdin=jsonl(LOWER)).json["accounts"]
    # TCRF falls to 0.12, so the penalty on delivery falls from 5% of 4.73 to 5% of 4.23.
    assert (account["penalties"], account["balance"]) == (
        {"before": "0.33", "after": "0.30"},
        {"before": "6.82", "after": "6.29"},
    )
    assert "6.82 to 6.29" in cli("run", "-", "--dry-run", stdin=jsonl(LOWER)).out


def test_another_change_outdates_a_preview_and_new_reads_do_not(overdue):
    engine, higher = overdue.engine, [event(HIGHER)]
    seen = corrections.offer(engine, higher).preview.seen
    overdue.send(read("r2", premise="P2"), pay(41, "1.00"))
    assert corrections.offer_if_changed(engine, higher, seen) is None
    engine.run(own([event(LOWER)], "test"))
    assert corrections.offer_if_changed(engine, higher, seen).preview.impact.report()["amount"] == "2.16"  # 2 × 1.08


def test_a_new_read_does_not_outdate_a_preview_by_using_up_credit(market):
    engine, lower = market.send(read(), pay(20, "8.00"), close(40)).engine, [event(LOWER)]
    seen = corrections.offer(engine, lower).preview.seen
    market.send(read("r2", premise="P2", billed_on=on(41)))
    assert corrections.offer_if_changed(engine, lower, seen) is None


def test_a_preview_shows_the_rep_that_assumed_the_debt(market):
    """TCRF falls from 0.62 to 0.12. The penalty stays with the first REP."""
    market.send(read(), fact("debt_assumed", 38, rep="REP-B", from_rep="REP-A"), close(40))
    changes = corrections.offer(market.engine, [event(LOWER)]).preview.changes
    assert {change.rep: change.figures["balance"] for change in changes} == {
        "REP-A": ("0.33", "0.30"),
        "REP-B": ("6.49", "5.99"),
    }


def test_a_preview_says_that_it_starts_from_the_end_of_a_replay(overdue):
    overdue.engine.process(messages([HIGHER]))
    (warning,) = previews.of_messages(overdue.engine, messages([pay(41, "1.00")])).outcome.warnings
    assert "still being replayed" in warning


def test_the_console_shows_a_new_preview_in_place_of_an_outdated_one(overdue):
    form = {"effective": "2010-03-01", "issued_on": on(41), "factor.residential": "0.001"}
    with serving(overdue) as site:
        first = site.operator.post("/rates/oncor/TCRF/preview", data=form)
        overdue.send(LOWER)
        again = site.operator.post("/rates/apply", data=hidden(first))
        assert ("$0.58" in first.text, again.status_code, "$1.08" in again.text) == (True, 409, True)
        assert len(overdue.events("charge")) == 3
        for _ in range(2):  # a double click
            assert site.operator.post("/rates/apply", data=hidden(again)).status_code == 303
    assert overdue.rows("charge", "total")[3:] == [("-5.99",), ("7.07",)]


def test_a_form_is_previewed_again_if_it_would_now_do_something_else(overdue):
    form = {"nonce": "n", "amount": "6.82", "method": "eft", "received_on": on(30)}
    with serving(overdue) as site:
        first = site.operator.post("/reps/oncor/REP-A/enter/payment", data=form)
        overdue.send(pay(20, "6.49"))  # which has reversed the penalty already
        again = site.operator.post("/confirm", data=hidden(first))
        assert (again.status_code, overdue.account()["paid"]) == (409, "6.49")
        assert site.operator.post("/confirm", data=hidden(again)).status_code == 303
    assert overdue.account()["paid"] == "13.31"


def test_late_facts_fold_an_account_once_for_their_batch():
    market = Market().send(read(), close(40)).send(*(pay(day, "1.00") for day in range(20, 30)))
    assert (market.rows("penalty_reversed", "amount"), len(market.events("penalty_assessed"))) == ([("0.33",)], 1)
    assert market.differences() == []


def test_a_correction_is_previewed_again_if_its_accounts_would_now_move_otherwise(overdue):
    lower = [change(issued_on=on(61), factors={"residential": "0.000016"})]
    first = previews.of_messages(overdue.engine, messages(lower))
    overdue.send(pay(20, "6.49"))  # so there is no penalty left for it to lower
    assert previews.of_messages(overdue.engine, messages(lower), seen=first.seen).seen != first.seen
