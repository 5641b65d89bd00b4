"""The writers' lock, and a server behind a pooler."""

import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psycopg
import pytest

from riderflow.store.database import Database, StoreError
from tests import services
from tests.cluster import Cluster
from tests.conftest import program
from tests.market import Market, change, close, read
from tests.services import free_port, wait_for


def freeze_in_a_copy(driver, stack):
    stack.enter_context(driver.cursor().copy("COPY frozen FROM STDIN")).write_row([1])


def stop_reading_rows(driver, stack):
    driver.pgconn.send_query(b"SELECT repeat('x', 1000) FROM generate_series(1, 100000)")


def fall_silent(driver, stack):
    """As a dead network looks from the server."""


@pytest.mark.parametrize("stall", [freeze_in_a_copy, stop_reading_rows, fall_silent])
def test_a_stalled_holder_loses_the_writers_lock_and_commits_nothing(postgres, monkeypatch, stall):
    monkeypatch.setenv("RIDERFLOW_STALL_SECONDS", "1")
    market = Market(Database(services.new_database(postgres)))
    with ThreadPoolExecutor() as pool, pytest.raises((StoreError, psycopg.Error)), ExitStack() as stack:
        db = stack.enter_context(market.store.writing())
        db.sql.exec_driver_sql("CREATE TABLE frozen (n integer)")
        stall(db.sql.connection.driver_connection, stack)
        pool.submit(market.send, read()).result(60)
    assert market.rows("charge", "total") == [("6.49",)]
    with psycopg.connect(market.store.location) as db:
        assert db.execute("SELECT to_regclass('frozen')").fetchone() == (None,)


def test_a_holder_that_is_working_keeps_the_lock(postgres, monkeypatch):
    monkeypatch.setenv("RIDERFLOW_STALL_SECONDS", "1")
    market = Market(Database(services.new_database(postgres)))
    with ThreadPoolExecutor() as pool:
        with market.store.writing() as db:
            waiting = pool.submit(market.send, read())
            db.sql.exec_driver_sql("SELECT pg_sleep(7)")
            assert not waiting.done()
        assert waiting.result(60).rows("charge", "total") == [("6.49",)]


@pytest.fixture
def pooled(postgres):
    """A database behind PgBouncer, which hands each transaction the next of six connections and resets it."""
    direct, port = services.new_database(postgres), free_port()
    server = psycopg.conninfo.conninfo_to_dict(direct)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        (config := Path(folder, "pgbouncer.ini")).write_text(f"""
[databases]
pooled = host=127.0.0.1 port={server["port"]} dbname={server["dbname"]} user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 6
server_round_robin = 1
server_reset_query_always = 1
""")
        url, user = f"postgresql://postgres@127.0.0.1:{port}/pooled", "nobody" if os.geteuid() == 0 else None

        def answers():
            with suppress(psycopg.OperationalError), psycopg.connect(url):
                return True

        with subprocess.Popen([program("pgbouncer"), "-q", config], user=user) as pooler:
            try:
                wait_for(answers)
                yield url
            finally:
                pooler.kill()


def test_two_workers_behind_pgbouncer_in_transaction_mode(kafka, pooled, tmp_path):
    with Cluster(kafka, pooled, tmp_path) as cluster:
        for worker in (cluster.start(), cluster.start()):
            worker.ready()
        for turn in range(10):
            cluster.publish(*(read(f"r{turn}-{n}", premise=f"P{turn}-{n}") for n in range(20)))
        cluster.expect("feed.REP-A", 200)
        cluster.publish(change(), close(20))
        assert [event["seq"] for event in cluster.expect("feed.REP-A", 602)][:602] == list(range(1, 603))
        assert cluster.market.account()["balance"] == "1318.00"  # 200 × 6.59
        assert cluster.market.differences() == []
        assert "failed, and will try again" not in cluster.logs()
