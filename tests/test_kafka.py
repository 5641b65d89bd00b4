"""The worker, as a process, on a real broker."""

import base64
import json
import re
import subprocess
import sys
import threading
import time
from datetime import date, timedelta
from pathlib import Path

import jsonschema
import pytest
import yaml

from riderflow import api
from riderflow.engine.core import today_in
from riderflow.store import outbox
from riderflow.store.database import Database
from tests import chaos, services
from tests.market import Market, change, close, jsonl, messages, net_by_read, pay, read
from tests.server import receiving
from tests.services import wait_for

ROOT = Path(__file__).parents[1]


def test_the_same_reads_both_ways_in(embedded_store, cli, tmp_path):
    cluster = embedded_store
    reads = jsonl(*(read(f"r{month}", f"2022-0{month}-01") for month in (4, 5, 6))).decode()
    cli("run", "-", "--as-of", "2022-08-01", stdin=reads.encode())
    expected = cli("events").lines
    closing = '{"type":"day_closed","id":"d","utility":"oncor","date":"2022-08-01"}\n'
    command = [sys.executable, "-m", "riderflow", "publish", "-"]
    sent = subprocess.run(
        command, input=f"{reads}junk\n{closing}", text=True, env=cluster.environment, capture_output=True
    )
    assert (sent.returncode, sent.stderr[:35]) == (1, "standard input, line 4: broken JSON")
    worker = cluster.start()
    assert cluster.expect("feed.REP-A", len(expected)) == expected
    assert cluster.expect("account-status", len(expected) - 3) == expected[3:]
    assert [event["input"] for event in cluster.expect("rejected", 1)] == ["junk"]
    for event in cluster.seen["feed.REP-A"] + cluster.seen["rejected"]:
        jsonschema.validate(event, json.loads((ROOT / "schemas" / f"{event['type']}.json").read_text()))

    second = cluster.start()
    assert second.process.wait(60) == 2
    assert "SQLite serves one worker" in second.log.read_text()
    assert worker.stop() == 0
    assert [json.loads(line)["message"] for line in worker.log.read_text().splitlines()][-1] == "stopped"

    stranger = cluster.start(RIDERFLOW_DB=str(tmp_path / "other.db"))
    assert stranger.process.wait(60) == 2
    assert "It is another store" in stranger.log.read_text()


def test_a_november_read_at_each_texas_utility_through_a_worker(embedded_store):
    utilities = ["oncor", "centerpoint", "aep_central", "aep_north", "tnmp", "lubbock"]
    reads = [read(name, "2026-11-20", utility=name, kwh="1000") for name in utilities]
    embedded_store.publish(*reads)
    embedded_store.start("--with-base")
    told = {event["utility"]: event for event in embedded_store.expect("feed.REP-A", 6)}
    for each in reads:
        charge = told[each["utility"]]
        assert (charge["lines"], charge["unpriced"]) == (api.rate(each, with_base=True)["lines"], [])
    assert told["lubbock"]["total"] == "63.12"


def test_a_store_restored_from_an_older_backup(embedded_store, tmp_path):
    """The steps of docs/operations.md."""
    cluster, backup = embedded_store, str(tmp_path / "backup.db")
    Market(Database(backup)).send(read()).store.close()
    worker = cluster.start()
    cluster.publish(read())
    cluster.expect("feed.REP-A", 1)
    cluster.publish(read("r2", premise="P2"))
    told = cluster.expect("feed.REP-A", 2)
    assert worker.stop() == 0
    assert cluster.start(RIDERFLOW_DB=backup).process.wait(60) == 2
    cluster.delete("feed.REP-A", "account-status", "rejected", "relay")
    cluster.start("--republish", RIDERFLOW_DB=backup)
    assert cluster.expect("feed.REP-A", 2) == told


def test_a_correction_among_flowing_reads_ends_as_the_embedded_run(clustered):
    reads = [read(f"r{n}", premise=f"P{n}", rep=f"REP-{n % 2}", kwh=500 + n) for n in range(3000)]
    events = [*reads[:1500], change(), *reads[1500:], read("again", premise="P0", rep="REP-1", replaces="r0")]
    expected = net_by_read(Market().send(*events).events())
    for worker in (clustered.start(), clustered.start()):
        worker.ready()
    for at in range(0, len(events), 250):
        clustered.publish(*events[at : at + 250])
    feeds = ("feed.REP-0", "feed.REP-1")
    wait_for(
        lambda: net_by_read([e for feed in clustered.consume(*feeds).values() for e in feed]) == expected,
        what=clustered.logs,
    )
    assert any(event.get("kind") == "cancel" and event["cause"] == "c1" for event in clustered.seen["feed.REP-0"])
    assert clustered.market.differences() == []


def test_the_clock_waits_for_a_payment_stuck_in_the_log_and_closes_once(clustered):
    """The payment sits behind another producer's open transaction, where no worker can read it yet."""
    store, yesterday = clustered.market.send(read()), today_in("America/Chicago") - timedelta(1)

    def closes():
        with store.engine.reading() as db:
            return db.sql.exec_driver_sql(
                "SELECT count(*) FROM journal_batches WHERE runs LIKE '%%day_closed%%'"
            ).scalar()

    def waiting():
        with store.engine.reading() as db:
            return db.sql.exec_driver_sql("SELECT count(*) FROM waiting_closes").scalar()

    def while_blocked():
        clustered.publish(pay(30, "6.49"))
        for worker in (clustered.start(clock=True), clustered.start(clock=True)):
            worker.ready()
        wait_for(waiting)
        time.sleep(2)
        assert closes() == 0

    clustered.transaction("account-events", [pay(1, "99")], commit=False, meanwhile=while_blocked)
    assert [event["type"] for event in clustered.expect("feed.REP-A", 4)] == [
        "charge",
        "invoice_issued",
        "payment_applied",
        "balance_stated",
    ]
    wait_for(lambda: not waiting())
    assert (closes(), store.account()["balance"]) == (1, "0.00")
    assert store.account()["as_of"] >= str(yesterday)


def test_metrics_and_the_alert_rules_that_use_them(clustered):
    worker = clustered.start().ready()
    clustered.publish(read(), read("stale", "2010-09-14"), b"junk", close(50))
    clustered.transaction("meter-reads", [change()], commit=True)
    assert "a rate_change belongs on" in "".join(event["reason"] for event in clustered.expect("rejected", 2))
    clustered.expect("account-status", 4)

    samples = worker.samples
    wait_for(lambda: samples()["riderflow_outbox_depth",] == 0)
    found = samples()
    assert found["riderflow_events_total", "rejected"] == found["riderflow_rejected_open",] == 2
    assert found["riderflow_unpriced_total", "TC1"] == found["riderflow_reps", "default", "oncor"] == 1
    assert (
        found["riderflow_days_until_stale", "TCRF", "oncor"] == (date(2027, 2, 28) - today_in("America/Chicago")).days
    )
    assert worker.get("/healthz").status_code == 200
    names = set(re.findall(r"# HELP (\w+)", worker.get("/metrics").text))
    for rule in yaml.safe_load((ROOT / "docs/alerts.yml").read_text())["groups"][0]["rules"]:
        of_a_worker = re.findall(r"riderflow_(?!monitor_)\w+", rule["expr"])  # test_alerts has the monitor's
        assert set(of_a_worker) <= names, rule


@pytest.fixture
def token_url():
    """An identity provider that grants the unsigned tokens which the test broker accepts."""

    def part(fields):
        return base64.urlsafe_b64encode(json.dumps(fields).encode()).decode().rstrip("=")

    def grant(request):
        if (
            request.headers["Authorization"][6:]
            != base64.b64encode(f"{services.USER}:{services.PASSWORD}".encode()).decode()
        ):
            return request.answer(401)
        claims = {"sub": services.USER, "iat": int(time.time()) - 5, "exp": int(time.time()) + 600}
        request.answer(200, json.dumps({"access_token": f"{part({'alg': 'none'})}.{part(claims)}.", "expires_in": 600}))

    with receiving(grant) as url:
        yield url


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-512", "OAUTHBEARER"])
def test_tls_and_sasl(embedded_store, local_kafka, mechanism, token_url):
    kafka = local_kafka
    secure = {
        "RIDERFLOW_BROKER": kafka.secure_address,
        "RIDERFLOW_KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
        "RIDERFLOW_KAFKA_SASL_MECHANISM": mechanism,
        "RIDERFLOW_KAFKA_CA_FILE": str(kafka.ca_file),
        "RIDERFLOW_KAFKA_TOKEN_URL": token_url,
        "RIDERFLOW_KAFKA_USERNAME": services.USER,
        "RIDERFLOW_KAFKA_PASSWORD": services.PASSWORD,
    }
    for mistake in ({"RIDERFLOW_KAFKA_PASSWORD": f"{services.PASSWORD}-not"}, {"RIDERFLOW_KAFKA_CA_FILE": ""}):
        assert embedded_store.start(**secure | mistake).process.wait(60) == 2
    embedded_store.start(**secure)
    embedded_store.publish(read(), close(0))
    assert embedded_store.expect("feed.REP-A", 2)[0]["total"] == "6.49"
    assert services.PASSWORD not in embedded_store.logs()


def test_publishing_touches_only_the_topics_that_it_sends_to(embedded_store):
    embedded_store.publish(read())
    assert embedded_store.topics() == {"meter-reads"}
    embedded_store.publish(pay(1, "1"), read(), change())
    assert embedded_store.topics() == {"meter-reads", "account-events", "rate-changes"}


def test_sigterm_publishes_all_that_it_billed(embedded_store):
    embedded_store.publish(*(read(f"r{n}", premise=f"P{n}") for n in range(20_000)))
    store, worker = embedded_store.market, embedded_store.start()

    def billed():
        with store.engine.reading() as db:
            return db.sql.exec_driver_sql("SELECT count(*) FROM outbox").scalar()

    wait_for(billed)
    assert worker.stop() == 0
    assert len(embedded_store.consume("feed.REP-A")["feed.REP-A"]) == billed()


@pytest.mark.slow
def test_writers_racing_a_rate_change_and_day_closes(market):
    """No batch may be rated under the old book after the replay, or land in a day just closed."""

    def bill(name):
        own = Market(Database(market.store.location))
        for batch in range(12):
            own.engine.process(messages([read(f"{name}{batch}-{n}", premise=f"{name}{batch}-{n}") for n in range(20)]))
        own.store.close()

    threads = [threading.Thread(target=bill, args=(name,)) for name in "abc"]
    for thread in threads:
        thread.start()
    wait_for(market.events)
    market.send(close(0), change(issued_on="2010-06-01"), *(close(day) for day in range(1, 6)))
    for thread in threads:
        thread.join()
    told = market.send(close(10)).events()
    assert market.account()["balance"] == "4744.80"  # 720 × 6.59
    assert [event["seq"] for event in told] == list(range(1, len(told) + 1))
    assert market.differences() == []


def test_a_batch_fetched_ahead_is_neither_lost_nor_doubled(clustered):
    """Only a backlog is fetched ahead. Each fault comes just after a commit, with the next batch in hand."""
    count, store = 70_000, clustered.market.store

    def billed():
        with store.reading() as db:
            return outbox.last_position(db)

    def after_a_commit():
        before = billed()
        wait_for(lambda: billed() > before, what=clustered.logs)
        assert billed() < count

    clustered.publish(*(read(f"r{n}", premise=f"P{n}") for n in range(count)))
    first = clustered.start()
    after_a_commit()
    with store.reading() as db:
        others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
        db.sql.exec_driver_sql(f"SELECT pg_terminate_backend(pid) {others}")
    after_a_commit()
    assert first.stop() == 0
    second = clustered.start()
    after_a_commit()
    second.kill()
    clustered.start(), clustered.start()
    told = clustered.expect("feed.REP-A", count)
    assert [event["seq"] for event in told] == list(range(1, count + 1))
    assert len({event["read"] for event in told}) == billed() == count


def test_one_of_each_fault(kafka, postgres, tmp_path):
    kinds = chaos.Chaos.OF_OUR_OWN
    assert chaos.run(kafka, postgres, tmp_path, kinds, len(kinds), seed=2010) >= 3000


def test_money_and_its_advice_are_one_payment_through_a_worker(embedded_store):
    money, advice = pay(1, "6.49", "bank-0123456789abcdef"), pay(3, "6.49", "advice", invoice="oncor:REP-A:2010-06-14")
    embedded_store.start()
    embedded_store.publish(read(), money, advice, close(4))
    applied = [event for event in embedded_store.expect("feed.REP-A", 3) if event["type"] == "payment_applied"]
    assert [(event["payment"], event["amount"]) for event in applied] == [(money["id"], "6.49")]
