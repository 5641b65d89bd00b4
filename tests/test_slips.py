"""An operator's slips, and a managed database's ways."""

import os
import sqlite3
import subprocess
import sys
import time

import orjson
import psycopg
import pytest

from riderflow.kafka import cursor
from riderflow.store import notes, progress
from riderflow.store.database import Database, StoreError
from tests import services
from tests.cluster import Cluster
from tests.market import Market, close, jsonl, pay, read
from tests.services import wait_for

FEED = "feed.REP-A"


def reads(*numbers):
    return [read(f"r{number}", premise=f"P{number}") for number in numbers]


def failing(ran):
    return {check["name"]: check["said"] for check in orjson.loads(ran.stdout)["checks"] if not check["ok"]}


def own_server(postgres, request):
    if not isinstance(postgres, services.LocalPostgres):
        pytest.skip("only a local server can be given a standby")
    request.addfinalizer((server := services.LocalPostgres()).stop)
    return server


def alter(url, setting):
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET {setting}")


def test_a_start_against_another_cluster_consumes_nothing_and_a_move_takes_a_flag(embedded_store, local_kafka, request):
    cluster, other = embedded_store, services.LocalKafka()
    request.addfinalizer(other.stop)
    worker = cluster.start(APP_VERSION="1.4.2", WEB_PORT="tcp://127.0.0.1:1", DJANGO_SETTINGS_MODULE="none")
    cluster.publish(*reads(1))
    cluster.expect(FEED, 1)
    assert worker.stop() == 0
    with Cluster(other, cluster.environment["RIDERFLOW_DB"], cluster.folder, cluster.settings.prefix) as wrong:
        wrong.publish(*reads(666))
        said = failing(wrong.command("doctor", "--json"))["cluster id"]
        assert "--move-to-cluster" in said
        assert wrong.start().process.wait(60) == 2
        with cluster.market.store.writing() as db:  # as an earlier release left it
            notes.put(db, notes.CLUSTER, None)
        assert (wrong.start().process.wait(60), len(cluster.market.events())) == (2, 1)
        with cluster.market.store.writing() as db:
            progress.save_cursors(db, {f"{cursor.STOPPED} {cluster.settings.prefix}": 1})
        worker = cluster.start()
        cluster.publish(*reads(2))
        assert ([event["read"] for event in cluster.expect(FEED, 2)], worker.stop()) == (["r1", "r2"], 0)
        wrong.start("--move-to-cluster", said.split()[-1])
        assert [event["read"] for event in wrong.expect(FEED, 3)] == ["r1", "r2", "r666"]


def test_a_partition_that_is_gone_is_a_loss_and_days_close_once_it_is_dismissed(embedded_store):
    cluster = embedded_store
    worker = cluster.start(RIDERFLOW_PARTITIONS="2")
    cluster.publish(*reads(1))
    cluster.expect(FEED, 1)
    assert worker.stop() == 0
    cluster.delete("meter-reads")
    wait_for(lambda: "meter-reads" not in cluster.topics())
    worker = cluster.start(RIDERFLOW_PARTITIONS="1").ready()
    cluster.publish(close(1))
    wait_for(lambda: "a day close is held" in worker.log.read_text(), what=cluster.logs)
    assert "events were lost" in cluster.command("status").stderr
    assert worker.samples()["riderflow_close_held", "loss"] == 1
    losses = orjson.loads(cluster.command("rejected", "list", "--json").stdout)
    assert any("partition 1: it is gone" in loss["reason"] for loss in losses)
    cluster.command("rejected", "dismiss", *(loss["id"] for loss in losses))
    assert cluster.expect(FEED, 2)[1]["type"] == "invoice_issued"


@pytest.mark.slow
def test_a_feed_catches_up_under_a_produce_quota(embedded_store, local_kafka):
    cluster = embedded_store
    cluster.market.send(*reads(*range(1500)))  # about 2.5 MB, which is over 30 s of the quota
    with local_kafka.quota(70_000):
        worker = cluster.start(RIDERFLOW_COMPRESSION="none").ready()
        while (told := len(cluster.consume(FEED)[FEED])) < 1500:
            published = worker.samples().get(("riderflow_published_total",), 0)
            assert published <= len(cluster.consume(FEED)[FEED]) and worker.log.read_text().count("Timeout") < 9, told
            time.sleep(2)
    assert [event["seq"] for event in cluster.seen[FEED]] == list(range(1, 1501))


def test_doctor_changes_nothing_and_names_each_fault(clustered, local_kafka):
    cluster = clustered
    assert (failing(cluster.command("doctor", "--json")), cluster.topics()) == ({}, set())
    with psycopg.connect(cluster.environment["RIDERFLOW_DB"]) as db:
        assert db.execute("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'").fetchone() == (0,)
    cluster.create("meter-reads", cleanup_policy="compact")
    cluster.create("relay", cleanup_policy="compact")
    acl = ["--allow-principal", "User:ANONYMOUS", "--operation", "Read", "--topic", cluster.settings.topic("relay")]
    local_kafka.tool("AclCommand", "--add", *acl)
    faults = failing(ran := cluster.command("doctor", "--json"))
    assert (ran.returncode, "compacted" in faults["topics"], "relay" in faults["broker ACLs"]) == (1, True, True)
    tls = {"RIDERFLOW_BROKER": local_kafka.secure_address, "RIDERFLOW_KAFKA_SECURITY_PROTOCOL": "SSL"}
    assert "certificate is refused" in failing(cluster.command("doctor", "--json", **tls))["broker reach"]
    assert "certificate is refused" in cluster.command("publish", os.devnull, **tls).stderr


def test_a_switchover_is_followed_and_verify_outlasts_a_replicas_cancels(postgres, cli, request):
    server = own_server(postgres, request)
    url = services.new_database(server)
    Market(Database(url)).send(*reads(1)).store.close()
    with server.standby() as port:
        on_standby = url.replace(str(server.port), str(port))
        assert "standby" in cli("doctor", "--db", on_standby).out
        assert (
            cli("verify", "--db", on_standby).code,
            cli("run", "-", "--db", on_standby, stdin=jsonl(*reads(2))).code,
        ) == (0, 2)
        both = url.replace("@", f"@127.0.0.1:{port},")
        assert cli("run", "-", "--db", both, stdin=jsonl(*reads(2))).code == 0
        market = Market(Database(both, writer=True))
        with psycopg.connect(server.url, autocommit=True) as db:  # the old primary turns read-only under the pool
            db.execute("ALTER SYSTEM SET default_transaction_read_only = on")
            db.execute("SELECT pg_reload_conf()")
        wait_for(lambda: len(cli("events", "--db", on_standby).lines) == 2)
        server.promote_standby()
        with pytest.raises(StoreError, match="standby"), market.store.writing():
            pass
        market.send(*reads(3)).store.close()
        assert len(cli("events", "--db", on_standby).lines) == 3


def test_a_payment_outlives_a_crash_with_synchronous_commit_off(postgres, request):
    server = own_server(postgres, request)
    alter(url := services.new_database(server), "synchronous_commit = off")
    with psycopg.connect(server.url, autocommit=True) as db:
        db.execute("ALTER SYSTEM SET wal_writer_delay = '10s'")
        db.execute("SELECT pg_reload_conf()")
    market = Market(Database(url)).send(read(), pay(1, "1.00"))
    server.halt()
    server.start()
    assert market.account(1)["paid"] == "1.00"
    market.store.close()


def test_the_servers_date_style_and_encoding(postgres, cli):
    alter(url := services.new_database(postgres), "DateStyle = 'SQL, DMY'")
    cli("run", "-", "--db", url, stdin=jsonl(read(), pay(1, "1.00"), close(40)))
    assert cli("verify", "--db", url).code == 0
    with psycopg.connect(postgres.url, autocommit=True) as db:
        db.execute(f"CREATE DATABASE {url.rpartition('/')[2]}_ascii ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0")
    for command in (["run", "-"], ["doctor"]):
        assert "ENCODING 'UTF8'" in "".join(cli(*command, "--db", f"{url}_ascii")[1:])


def test_an_old_sqlite_is_named(cli, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    assert "needs 3.35" in cli("run", "-").err


def test_an_unknown_country_of_holidays_is_refused_with_its_book(cli, tmp_path):
    (book := tmp_path / "own").mkdir()
    fields = 'name = "Made up"\nzone = "UTC"\nclasses = ["residential"]\ninclude = "texas"\n[[terms]]\ndue_days = 35\n'
    fields += "penalty_rate = 0.05\ngrace_days = 10\n"
    (book / "book.toml").write_text(fields + '[credit]\nholidays = "Texas"\n')
    ran = cli("rates", "check", "--rates", book)
    assert (ran.code, "holidays is 'Texas'" in ran.err) == (1, True)


def test_output_that_is_not_utf_8_spells_out_what_it_lacks(tmp_path):
    bill = b"premise,period_start,period_end,rate_class,kwh,rider,amount\n"
    bill += b"P,2010-05-14,2010-06-14,residential,1200,TCRF,9\n"
    command, plain = [sys.executable, "-m", "riderflow", "audit", "-"], os.environ | {"PYTHONIOENCODING": "ascii"}
    ran = subprocess.run(command, input=bill, env=plain, cwd=tmp_path, capture_output=True)
    assert (ran.returncode, b"1200 kwh x 0.000516" in ran.stdout) == (1, True)
