"""A close never overtakes a replay of its own utility, and never waits for another's."""

import pytest

from riderflow.engine import core
from tests.market import change, jsonl, messages, read
from tests.server import serving

RAISE = change(effective="2026-06-01", issued_on="2026-11-02", factors={"residential": "0.025"})


def closing(day, utility="oncor", type="day_closed"):
    return {"type": type, "id": f"{type}-{day}", "utility": utility, "date": day}


@pytest.fixture
def on_day_149(market):
    """Three reads of June 5, each with 20,000 kWh × 0.023580 of TCRF. The raise adds 28.40 to each."""
    reads = [read(f"r{n}", "2026-06-05", premise=f"P{n}", kwh="20000") for n in range(3)]
    return market.send(*reads, closing("2026-11-01"))


def rebills(market):
    return [row[1:] for row in market.rows("charge", "kind", "billed_on", "forgone") if row[0] == "rebill"]


def closed_through(market, utility="oncor"):
    with market.engine.reading() as db:
        return str(market.engine.tariffs.utility(db, utility).closed_through)


@pytest.mark.parametrize("type", ["day_closed", "period_closed"])
def test_a_close_waits_and_then_applies_by_itself(on_day_149, type):
    market, engine = on_day_149, on_day_149.engine
    assert engine.process(messages([RAISE, closing("2026-11-02", type=type)])).counts()["waiting"] == 1
    engine.replay_step(2)
    assert closed_through(market) == "2026-11-01"
    engine.replay_step(2)
    assert (closed_through(market), rebills(market)) == ("2026-11-02", [("2026-11-02", None)] * 3)
    assert market.differences() == []


def test_a_short_replay_ends_before_the_next_posted_event(on_day_149):
    with serving(on_day_149) as site:
        answer = site.operator.post("/v1/events", content=jsonl(RAISE, closing("2026-11-02"))).json()
    assert (answer["accepted"], answer["waiting"], rebills(on_day_149)) == (2, 0, [("2026-11-02", None)] * 3)


def test_another_utilitys_long_replay_holds_nothing(on_day_149, monkeypatch):
    monkeypatch.setattr(core, "READS_PER_STEP", 0)
    market, peco = on_day_149, {"utility": "peco"}
    market.send(read("p", "2026-06-05", rate_class="R", default_service=True, **peco))
    market.engine.post(messages([RAISE, closing("2026-11-01", **peco)]))
    assert closed_through(market, "peco") == "2026-11-01"
    lowered = change("c2", "TSC", "2026-06-01", "2026-11-02", factors={"R": "0.001"}) | peco
    assert market.engine.post(messages([lowered, closing("2026-11-02", **peco)])).counts()["waiting"] == 1
    market.engine.replay_step(2)
    assert (closed_through(market, "peco"), [each.utility for each in market.engine.replays()]) == (
        "2026-11-02",
        ["oncor"],
    )


def test_what_is_posted_after_a_waiting_close_follows_it(on_day_149, monkeypatch):
    monkeypatch.setattr(core, "READS_PER_STEP", 0)
    market, late = on_day_149, read("late", "2026-10-06", premise="P9")
    assert market.engine.post(messages([RAISE, closing("2026-11-02"), late])).counts()["waiting"] == 2
    market.engine.finish_replays()
    assert (market.rows("charge", "read", "billed_on")[-1], market.differences()) == (("late", "2026-11-03"), [])
