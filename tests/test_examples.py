"""The stream as others see it: `tail`, a REP's Faust agent, and `make stream`."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import orjson

from tests.market import change, close, pay, read
from tests.services import free_port, wait_for

ROOT, FEED = Path(__file__).parents[1], "feed.REP-A"


@contextmanager
def running(log, *arguments, **options):
    with log.open("w") as out:
        process = subprocess.Popen([sys.executable, *arguments], stdout=out, stderr=subprocess.STDOUT, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(90)
        finally:
            process.kill()


def charge(seq, total="1.00"):
    return {"type": "charge", "kind": "original", "utility": "oncor", "seq": seq, "total": total}


def test_tail_follows_committed_events_and_reports_a_gap(embedded_store, tmp_path):
    cluster, log = embedded_store, tmp_path / "tail.log"
    assert "there is no topic" in cluster.command("tail", "--rep", "REP-A", "--to-end").stderr
    cluster.transaction(FEED, [charge(1), charge(2)], commit=True)
    cluster.transaction(FEED, [charge(3, "999.00")], commit=False)
    whole = cluster.command("tail", "--rep", "REP-A", "--from-start", "--to-end", "--json")
    assert (whole.returncode, list(map(orjson.loads, whole.stdout.splitlines()))) == (0, [charge(1), charge(2)])

    with running(log, "-m", "riderflow", "tail", "--rep", "REP-A", "--from-start", env=cluster.environment) as tail:
        wait_for(lambda: log.read_text().count("$1.00") == 2)
        cluster.transaction(FEED, [charge(5, "5.00")], commit=True)
        wait_for(lambda: "$5.00" in log.read_text())
    assert ("seq 3 to 4 are missing" in log.read_text(), tail.returncode) == (True, 1)


def test_the_example_consumer_nets_cancels_and_skips_an_aborted_relay_transaction(embedded_store, tmp_path):
    cluster, log = embedded_store, tmp_path / "rep.log"
    cluster.transaction(FEED, [charge(1, "999.00"), charge(2, "999.00")], commit=False)
    cluster.start()
    cluster.publish(read())
    cluster.expect(FEED, 1)

    def follow_until(line):
        command = [ROOT / "examples/rep_balance.py", "worker", "--without-web"]
        with running(log, *command, cwd=tmp_path, env=cluster.environment | {"REP": "REP-A"}):
            wait_for(lambda: line in log.read_text(), what=log.read_text)
        return re.findall(r"oncor \d+ (\w+ \S+)$", log.read_text(), re.MULTILINE)

    cluster.publish(change(issued_on="2010-06-14"))
    assert follow_until("rebill") == ["original 6.49", "rate_notice 6.49", "cancel 0.00", "rebill 6.59"]
    cluster.publish(pay(40, "5.00"), close(40))
    last = cluster.expect(FEED, 9)[-1]
    # Started again, it goes on from its table. The penalty is 5% of 1.76 and of 4.83.
    assert follow_until(f"oncor {last['seq']} ")[-1].endswith(" 1.92")
    assert cluster.market.account()["balance"] == "1.92"


def processes():
    listed = subprocess.check_output(["ps", "-eww", "-o", "pid=,ppid=,args="], text=True).splitlines()
    return {int(pid): (int(parent), args) for pid, parent, args in (line.split(None, 2) for line in listed)}


def test_make_stream_shows_a_feed_and_a_correction_and_leaves_nothing_running(kafka, postgres, tmp_path):
    log, port = tmp_path / "stream.log", free_port()
    with running(log, "-m", "examples.stream", "--pace", "0", "--port", str(port), cwd=ROOT) as stream:
        wait_for(lambda: "Ctrl-C stops" in log.read_text() or stream.poll() is not None, 240, log.read_text)
        shown = log.read_text()
        assert [shown.count(f" {kind} ") > 20 for kind in ("original", "cancel", "rebill")] == [True] * 3, shown[-2000:]
        token = {"Authorization": "Bearer " + re.search(r"Sign in with (\S+)", shown)[1]}
        accounts = httpx.get(f"http://127.0.0.1:{port}/v1/reps", headers=token, trust_env=False).json()
        at_oncor = {each["rep"]: each["status"] for each in accounts if each["utility"] == "oncor"}
        assert at_oncor == {"DEMO-A": "current", "DEMO-B": "late", "DEMO-C": "default", "DEMO-D": "current"}
        table = re.search(r"table is at (\S+)", shown)[1]

        def watched():
            rows = httpx.get(table, trust_env=False).json()
            return isinstance(rows, list) and [row["balance"] for row in rows]

        wait_for(lambda: watched() == [each["balance"] for each in accounts])
        database = "-p " + re.search(r"@127.0.0.1:(\d+)/", shown)[1]
        started = {pid for pid, (parent, args) in processes().items() if parent == stream.pid or database in args}
        assert len(started) >= 3
        stream.send_signal(signal.SIGINT)
        assert stream.wait(120) == 0
    wait_for(lambda: all("<defunct>" in args for pid, (_, args) in processes().items() if pid in started), 10)


def test_make_stream_says_what_to_install(tmp_path):
    command = [sys.executable, "-m", "examples.stream"]
    ran = subprocess.run(command, cwd=ROOT, env=os.environ | {"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert (ran.returncode, "apt install default-jre-headless maven" in ran.stderr) == (1, True)
