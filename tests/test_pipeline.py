"""A long file is billed by two processes, and ends as one would have left it."""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import pytest

from riderflow.engine import core, parts, pipeline, replaying
from riderflow.engine.totals import Totals
from riderflow.errors import Refused
from tests.market import Market, change, fact, jsonl, messages, pay, read
from tests.test_batches import mixed

pytestmark = pytest.mark.slow
READS = [read(f"r{n}", premise=f"P{n}") for n in range(60)]
WHOLE_PART = parts.PART_EVENTS


@pytest.fixture(autouse=True)
def _short_parts(monkeypatch):
    monkeypatch.setattr(parts, "PART_EVENTS", 7)
    monkeypatch.setattr(pipeline, "JOBS_PER_ROUND", 8)
    monkeypatch.setattr(pipeline, "_cores", lambda: 2)


def on_two_cores(market, stream):
    totals, own = Totals(), Totals()
    market.engine.on_written = lambda written: (totals.add(written), own.add(written))
    outcome = pipeline.run(market.engine, stream, totals)
    assert 0 < own.events["charge"] < totals.events["charge"]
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


@pytest.mark.parametrize("reads", [56, 60])  # the last step is empty, or short
def test_two_processes_replay_as_one_would(market, monkeypatch, reads):
    for module in (core, replaying):
        monkeypatch.setattr(module, "READS_PER_LONG_STEP", 7)
    alone, second = Market(), Totals()
    for each in (market, alone):
        each.send(*READS[:reads])
        each.engine.process(messages([change("c1"), change("c2", factors={"residential": "0.003"})]))
    alone.engine.finish_replays()
    pipeline.finish_replays(market.engine, second)
    assert 0 < second.events["charge"] < len(market.events("charge")) - reads == 2 * reads
    assert market.events() == alone.events()
    assert (market.engine.replays(), market.differences()) == ([], [])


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

    with pytest.raises(ChildProcessError, match="Repeat the command"):
        on_two_cores(market, stream())
    assert 0 < len(market.events("charge")) < 30
    assert market.send(*READS).rows("charge", "read", "seq") == [(f"r{n}", n + 1) for n in range(60)]


@pytest.mark.parametrize(
    "start", [[str(Path(sys.executable).with_name("riderflow"))], [sys.executable, "-m", "riderflow"]]
)
def test_nothing_is_imported_from_the_working_folder(tmp_path, start):
    work, settings = tmp_path / "work", tmp_path / "settings"
    for folder in (work, settings):
        folder.mkdir()
    for name in ("select", "socket", "pickle", "csv", "decimal", "pathlib", "orjson"):
        (work / f"{name}.py").write_text("open('was-run', 'w').close()\n")
    (settings / "sitecustomize.py").write_text(
        "import sys\n"
        "if '--multiprocessing-fork' in sys.orig_argv:\n"
        "    open('second-began', 'w').close()\n"
        "elif '-c' not in sys.orig_argv:\n"
        "    import os\n"
        "    os.sched_getaffinity = lambda pid: {0, 1}\n"
    )
    (work / "reads.jsonl").write_bytes(jsonl(READS[0]) * (pipeline.LEAST_JOBS * WHOLE_PART))
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(settings), str(Path(parts.__file__).parents[2])])}
    environment.pop("PYTHONSAFEPATH", None)
    ran = subprocess.run([*start, "run", "reads.jsonl"], cwd=work, env=environment, capture_output=True, text=True)
    assert (ran.returncode, (work / "second-began").exists(), (work / "was-run").exists()) == (0, True, False), (
        ran.stderr
    )
