"""What another writer does between a batch's decision and its commit."""

from dataclasses import replace
from datetime import date

import pytest

from riderflow.deciding import intake
from riderflow.deciding.arrivals import decoded
from riderflow.store import reads
from tests.market import cancel, change, messages, pay, read

THEIRS = {"utility": "centerpoint", "premise": "C1"}
JUNE = "2026-06-05"


def closing(utility):
    return {"type": "day_closed", "id": "close", "utility": utility, "date": "2026-06-30"}


def decisions_made(market, monkeypatch, ours, *meanwhile):
    """Commits `ours` after `meanwhile`. Returns how often it was decided again, and its outcome."""
    prepared, again, decide = market.engine.prepare(list(map(decoded, messages(ours)))), [], intake.decide
    market.send(*meanwhile)
    monkeypatch.setattr(intake, "decide", lambda *given: again.append(given) or decide(*given))
    outcome = market.engine.take(prepared)
    monkeypatch.undo()
    assert market.differences() == []
    return len(again), outcome


@pytest.fixture
def two_utilities(market):
    return market.send(read("first", JUNE, premise="P0"), read("theirs", JUNE, **THEIRS))


@pytest.mark.parametrize(
    "meanwhile",
    [
        closing("centerpoint"),
        {"type": "service_charge", "id": "fee", "rep": "REP-A", "date": JUNE, "amount": "5.00", "code": "SER024"}
        | THEIRS,
        change(effective="2026-06-01", issued_on="2026-07-01") | {"utility": "centerpoint"},
        read("neighbor", JUNE, premise="P2"),
        pay(0, "5.00") | {"received_on": JUNE},
    ],
)
def test_a_decision_stands_after_what_does_not_bear_on_it(two_utilities, monkeypatch, meanwhile):
    again, outcome = decisions_made(two_utilities, monkeypatch, [read("ours", JUNE)], meanwhile)
    assert (again, outcome.accepted.total()) == (0, 1)


@pytest.mark.parametrize(
    ("meanwhile", "counts", "billed_on"),
    [
        (closing("oncor"), (1, 0, 0), ["2026-07-01"]),
        (read("ours", JUNE), (0, 1, 0), [JUNE]),
        (read("same-days", JUNE), (0, 0, 1), []),
    ],
)
def test_a_decision_is_made_again_after_what_does(two_utilities, monkeypatch, meanwhile, counts, billed_on):
    again, outcome = decisions_made(two_utilities, monkeypatch, [read("ours", JUNE)], meanwhile)
    assert (again, (outcome.accepted.total(), outcome.duplicates, outcome.rejected)) == (1, counts)
    assert [day for name, day in two_utilities.rows("charge", "read", "billed_on") if name == "ours"] == billed_on


def test_a_payment_is_compared_with_one_that_came_after_its_decision(market, monkeypatch):
    first, second = (pay(10, "5.00", name, trace="T1") for name in ("first", "second"))
    _, outcome = decisions_made(market.send(read()), monkeypatch, [second], first)
    assert ["first" in warning and "second" in warning for warning in outcome.warnings] == [True]


def test_a_step_that_was_decided_ahead_does_not_rebill_a_read_that_was_canceled_since(market):
    engine = market.send(*(read(f"r{n}", premise=f"P{n}") for n in range(4))).engine
    engine.process(messages([change()]))
    (replay,) = engine.replays()
    with engine.reading() as db:
        day, pos = reads.place_after(db, replay, 2)
    ahead = engine.prepare_step(2, at=replace(replay, at_day=day, at_pos=pos))
    assert (day, [each.after.usage.read for each in ahead.decided.decision.reads]) == (date(2010, 6, 14), ["r2", "r3"])
    engine.replay_step(2)
    engine.process(messages([cancel("gone", "r3", "2010-07-01", "P3")]))
    engine.take_step(ahead)
    assert [name for name, kind in market.rows("charge", "read", "kind") if kind == "rebill"] == ["r0", "r1", "r2"]
    assert market.differences() == []
