"""A fold from the earliest day that a fact affects, with only the facts that bear on it, is a fold from the start."""

import random

import pytest

from riderflow.deciding.arrivals import Arrival, SentWith, decoded
from riderflow.recomputing.redoing import redo_events
from riderflow.store import tables as t
from tests.from_the_start import assert_as_from_the_start
from tests.market import Market, change, close, fact, messages, on, pay, read


def cash_history(seed):
    """Bank cash and advices that are much alike, and whatever amends them, each up to five months late."""
    dice, events, names = random.Random(seed), [], []
    for number in range(30):
        day, name = dice.randint(20, 300), f"bank-{number:016x}" if dice.random() < 0.4 else f"p{number}"
        if names and dice.random() < 0.5:
            day = min(dice.choice(names)[1] + dice.randint(0, 8), 300)
        how = dice.choice(
            [{}, {}, {"trace": dice.choice("AB")}, {"advice_received_on": on(day + dice.randint(-3, 40))}]
        )
        if name.startswith("p") and dice.random() < 0.25:
            how["method"] = "check"
        events.append([pay(day, dice.choice(["2.00", "2.00", "3.00"]), name, **how)])
        names.append((name, day))
        later, kind = day + dice.randint(-5, 70), dice.choice(["returned", "cleared", "accepted", "void", "moved", ""])
        if kind == "void":
            events[-1].append(fact("voided", later, event=name))
        elif kind == "moved":
            won = {"outcome": "won", "interest_rate": "0", "received_on": on(day - dice.randint(5, 70))}
            events[-1] += [
                fact("dispute_opened", later, f"d{name}", about="receipt_date", amount="1", payment=name),
                fact("dispute_resolved", later + 40, f"r{name}", dispute=f"d{name}", **won),
            ]
        elif kind:
            events[-1].append(fact(f"payment_{kind}", later, payment=name))
        if dice.random() < 0.25:
            events[-1].append(fact("voided", later + 30, event=events[-1][-1]["id"]))
    while events:
        own = dice.choice(events)
        yield own.pop(0)
        events = [each for each in events if each]


def billed_market(days=420):
    reads = [read(f"r{day}", on(day), premise=f"P{day}") for day in range(0, 300, 25)]
    return Market().send(*reads, close(days))


def check_cash(seed):
    market = billed_market()
    for number, event in enumerate(cash_history(seed)):
        market.send(event)
        if number % 12 == 0:
            assert_as_from_the_start(market)
    assert_as_from_the_start(market)
    assert market.differences() == []


@pytest.mark.parametrize("seed", range(2))
def test_bank_cash_and_its_advices_are_as_from_the_start(seed):
    check_cash(seed)


def locked_days(market):
    with market.engine.reading() as db:
        return [str(row.day) for row in db.rows(t.snapshots, t.snapshots.c.locked, order=[t.snapshots.c.day])]


@pytest.mark.parametrize(
    ("late", "last_kept"),
    [
        (fact("voided", 301, event="p200"), "2010-11-30"),  # it was paid on 2010-12-31
        (fact("payment_returned", 301, payment="p200"), "2010-11-30"),
        (fact("payment_cleared", 240, payment="check"), "2011-01-31"),
        (fact("penalty_waived", 301, invoice="oncor:REP-A:2010-09-22"), "2010-08-31"),
        (fact("dispute_opened", 301, amount="1", invoice="oncor:REP-A:2010-09-22"), "2010-08-31"),
        (fact("payer_classified", 150, kind="utility"), "2010-10-31"),
        (pay(201, "6.49", "bank-0123456789abcdef"), "2010-11-30"),
    ],
)
def test_the_snapshots_before_the_earliest_day_stay(late, last_kept):
    market = billed_market(300).send(pay(200, "6.49"), pay(100, "1", "check", method="check"))
    market.send(close(300) | {"type": "period_closed", "id": "lock"}, late)
    assert locked_days(market)[-1] == last_kept
    assert market.differences() == []


def test_a_void_that_an_earlier_release_journaled_refolds_from_the_first_day():
    market = billed_market(300).send(pay(200, "6.49"), close(300) | {"type": "period_closed", "id": "lock"})
    (message,) = messages([fact("voided", 301, event="p200")])
    with market.engine.writing() as writer:
        redo_events(writer, [Arrival(*decoded(message), SentWith())])
    assert locked_days(market) == []
    assert market.differences() == []


def test_an_earlier_release_booked_the_void_of_a_fee_before_it_canceled_the_fee(market):
    """The days and the order are those of a store that release 0003 wrote."""
    fee = fact("service_charge", 150, "fee", premise="P1", code="SER019", amount="3.00")
    market.send(read(), close(46), fee, close(169))
    before = len(market.events())
    (message,) = messages([fact("voided", 160, event="fee")])
    with market.engine.writing() as writer:
        redo_events(writer, [Arrival(*decoded(message), SentWith())])
    assert [event["type"] for event in market.events()[before:] if event["type"] != "balance_stated"] == [
        "fact_recorded",
        "charge",
    ]
    with market.send(close(199)).engine.reading() as db:
        days = [str(row.day) for row in db.rows(t.snapshots, order=[t.snapshots.c.day])]
    assert (days, market.differences()) == (["2010-06-30", "2010-07-31", "2010-11-30", "2010-12-30"], [])


def test_a_replay_leaves_a_snapshot_and_the_feed_waits_for_the_close():
    market = Market().send(read(), pay(35, "6.48"), close(60))
    before = market.events("penalty_assessed", "penalty_reversed", "status_changed")
    market.send(change(issued_on=on(61), factors={"residential": "0.000416"}))  # 0.12 less, so it was paid in full
    with market.engine.reading() as db:
        assert [str(row.day) for row in db.rows(t.snapshots, t.snapshots.c.ahead)] == [on(60)]
    assert market.events("penalty_assessed", "penalty_reversed", "status_changed") == before
    assert (market.rows("status_changed", "status")[-1], market.status(60)) == (("default",), "current")
    assert market.differences() == []
    market.send(close(61))
    assert market.rows("status_changed", "status")[-1] == ("current",)
    assert_as_from_the_start(market)
