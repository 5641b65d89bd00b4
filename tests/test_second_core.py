"""A long file is billed by two processes, and ends as one would have left it."""

import multiprocessing

import pytest

from riderflow.engine import parts, second_core
from riderflow.engine.write.impact import Totals
from riderflow.errors import Refused
from tests.market import Market, fact, messages, pay, read
from tests.test_batches import mixed

pytestmark = pytest.mark.slow
READS = [read(f"r{n}", premise=f"P{n}") for n in range(60)]


@pytest.fixture(autouse=True)
def _short_parts(monkeypatch):
    monkeypatch.setattr(parts, "PART_EVENTS", 7)
    monkeypatch.setattr(second_core, "PARTS_PER_ROUND", 8)
    monkeypatch.setattr(second_core, "_cores", lambda: 2)


def on_two_cores(market, stream):
    totals, own = Totals(), Totals()
    market.engine.on_written = lambda written: (totals.add(written), own.add(written))
    outcome = second_core.run(market.engine, stream, totals)
    assert 0 < own.told["charge"] < totals.told["charge"]
    return outcome, totals


@pytest.mark.parametrize("seed", range(3))
def test_two_processes_tell_what_one_would(market, seed):
    late = [pay(-70, "3.00"), b"{", fact("recourse", -65, "draw", amount="1")]
    stream, alone, expected = messages([*mixed(seed), *late, *READS]), Market(), Totals()
    alone.engine.on_written = expected.add
    assert on_two_cores(market, stream) == (alone.engine.run(stream), expected)
    assert market.events() == alone.events()
    assert market.differences() == []
    assert not multiprocessing.active_children()


def test_what_came_before_an_unreadable_place_is_billed(market):
    def stream():
        yield from messages(READS)
        raise Refused("line 61 is not UTF-8")

    with pytest.raises(Refused, match="line 61"):
        on_two_cores(market, stream())
    assert market.rows("charge", "read", "seq") == [(f"r{n}", n + 1) for n in range(60)]


def test_if_the_second_process_is_killed_the_run_stops_and_can_be_repeated(market):
    def stream():
        for message in messages(READS):
            if message.position == 30:
                multiprocessing.active_children()[0].kill()
            yield message

    with pytest.raises(ChildProcessError, match="Run the same files again"):
        on_two_cores(market, stream())
    assert 0 < len(market.events("charge")) < 30
    assert market.send(*READS).rows("charge", "read", "seq") == [(f"r{n}", n + 1) for n in range(60)]
