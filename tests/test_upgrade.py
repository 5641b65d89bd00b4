"""Stores and books that a release really wrote: see stores/make.py."""

import gzip
import io
import sqlite3
import subprocess
import sys
import tarfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import orjson
import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from riderflow import api
from riderflow.errors import Refused
from riderflow.store import migrations, tables
from riderflow.store.database import Database, is_postgres
from tests.market import Market, close, jsonl, pay, read
from tests.stores import make, story_0003

pytestmark = pytest.mark.slow

STORES = Path(__file__).with_name("stores")


def saved(name):
    return gzip.decompress((STORES / name).read_bytes())


def sql(location, script):
    if is_postgres(location):
        with psycopg.connect(location) as db:
            cursor = db.execute(script)
            return cursor.fetchall() if cursor.description and script.startswith("SELECT") else None
    with closing(sqlite3.connect(location)) as db:
        return db.execute(script).fetchall() if script.startswith("SELECT") else db.executescript(script) and None


def restore(location, version="0001"):
    sql(location, saved(f"{version}-story.{'postgres' if is_postgres(location) else 'sqlite'}.sql.gz").decode())
    return location


@pytest.fixture
def old(location):
    return ["--db", restore(location)]


def contains(new, old):
    """A later release may add fields."""
    if isinstance(old, dict):
        return all(name in new and contains(new[name], value) for name, value in old.items())
    return len(new) == len(old) and all(map(contains, new, old)) if isinstance(old, list) else new == old


def test_an_old_store_opens_whole(cli, old):
    first = cli("events", *old)
    assert first.out.encode() == saved("0001-story.events.jsonl.gz")
    assert "Upgrading the store's charges" in first.err
    assert contains(
        cli("status", "--json", "--as-of", "2025-03-01", *old).json, orjson.loads(saved("0001-story.status.json.gz"))
    )
    again = cli("run", "-", "--json", *old, stdin=jsonl(*make.FIRST, *make.CARRIED, *make.LAST))
    assert (again.json["accepted"], again.json["rejected"], again.json["told"]) == (0, 0, {})
    assert "rates sync" in again.err
    assert cli("verify", "--json", *old).json["differences"] == []
    assert [row["name"] for row in cli("token", "list", "--json", *old).json] == ["desk"]
    assert len(cli("rejected", "list", "--json", *old).json) == 2
    billed = sum(Decimal(event["total"]) for event in first.lines if event["type"] == "charge")
    assert (
        sum(Decimal(row["amount"]) for row in cli("report", "revenue", "--as-of", "2025-03-01", "--json", *old).json)
        == billed
    )
    assert sql(old[1], "SELECT sum(amount_cents) FROM lines") == [(billed * 100,)]


def test_it_bills_by_its_own_books_until_they_are_synced(cli, old):
    def charges(name):
        return [event for event in cli("events", "--type", "charge", *old).lines if event["read"] == name]

    def credited():
        return {event["invoice"] for event in cli("events", *old).lines if event.get("source") == "correction"}

    cli("run", "-", *old, stdin=jsonl(read("now", "2026-11-14", premise="NOW", rep="REP-D")))
    assert (charges("now")[0]["total"], charges("y2022")[0]["due_on"]) == ("0.00", "2022-07-02")
    assert credited() == set()
    preview = cli("rates", "sync", "--issued-on", "2026-12-01", *old)
    assert len(preview.out.splitlines()) < 90 and "0.619305  0.819305" in preview.out
    assert len(charges("now")) == 1
    assert cli("rates", "sync", "--issued-on", "2026-12-01", "--yes", *old).code == 0
    # 1,200 × (TCRF 0.021669 + EECRF 0.001487 + RCE 0.000086 + DCRF 0.005755 + IS 0.003633)
    assert (charges("now")[-1]["total"], charges("now")[-1]["unpriced"]) == ("39.15", [])
    # 2022's EECRF and NDC, 1.06 and 0.22, come more than 150 days late. ISR's refund of 0.15 is still owed.
    assert (charges("y2022")[-1]["total"], charges("y2022")[-1]["forgone"]) == ("17.63", "1.28")
    assert {"oncor:REP-A:2010-06-14", "oncor:REP-B:2010-06-14"} <= credited()
    assert cli("explain", "r10", "--json", *old).json["lines"][0]["source"] == "primary"
    assert (cli("verify", *old).code, cli("rates", "check", *old).code) == (0, 0)


def test_a_kill_halfway_leaves_the_old_store_whole(cli, old):
    script = (
        "import os, signal, sys; from riderflow.store.database import Database; "
        "Database(sys.argv[1], progress=lambda what, *_: 'charges' in what and os.kill(os.getpid(), signal.SIGKILL))"
    )
    assert subprocess.run([sys.executable, "-c", script, old[1]]).returncode == -9
    assert sql(old[1], "SELECT version_num FROM alembic_version") == [("0001",)]
    assert cli("events", *old).out.encode() == saved("0001-story.events.jsonl.gz")


def test_a_charge_that_would_not_read_back_stops_the_upgrade(cli, old):
    sql(old[1], """UPDATE outbox SET body = replace(body, '"total":"', '"total":"9') WHERE pos = 1""")
    ran = cli("events", *old)
    assert (ran.code, "charge:1:r0 would not read back" in ran.err) == (2, True)
    assert sql(old[1], "SELECT version_num FROM alembic_version") == [("0001",)]


def test_the_migrations_make_the_tables(old):
    assert ScriptDirectory.from_config(migrations.configuration()).get_current_head() == tables.REVISION
    with closing(Database(old[1])) as store, store.reading() as db:
        differences = compare_metadata(MigrationContext.configure(db.sql), tables.metadata)
        of_the_other_database = "reads_by_day" if db.postgres else "reads_by_date"
        assert [(change, index.name) for change, index in differences] == [("add_index", of_the_other_database)]


def test_a_store_from_a_newer_release_is_refused(market, location):
    sql(location, "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(Refused, match="from a newer release"):
        Database(location)


def test_a_small_old_store_goes_on(tmp_path):
    """It holds a read of 6.49, paid 4.00 on day 20, closed through day 40, then corrected by 0.10."""
    sql(str(tmp_path / "old.db"), saved("0001.sql.gz").decode())
    market = Market(Database(str(tmp_path / "old.db")))
    assert (market.account(41)["balance"], market.differences()) == ("2.71", [])
    assert market.send(pay(35, "2.49"), close(41)).account()["balance"] == "0.10"


def test_a_book_in_the_old_format_loads(tmp_path):
    with tarfile.open(fileobj=io.BytesIO(saved("0001-book.tar.gz"))) as book:
        book.extractall(tmp_path, filter="data")
    assert api.rate(read(), rates=tmp_path / "oncor")["total"] == "6.49"
    assert len(api.rate(read(end="2026-12-14"), rates=tmp_path / "oncor")["unpriced"]) == 8


def test_a_store_of_format_0002_is_as_it_was_until_it_is_synced(cli, location):
    def standing():
        rows = cli("status", "--json", "--as-of", make.STATUS_ON["0002"], *old).json
        return {row["rep"]: (row["balance"], row["overdue"]) for row in rows}

    old = ["--db", restore(location, "0002")]
    assert cli("events", *old).out.encode() == saved("0002-story.events.jsonl.gz")
    was = orjson.loads(saved("0002-story.status.json.gz"))
    now = cli("status", "--json", "--as-of", make.STATUS_ON["0002"], *old).json
    assert contains(now, [{name: value for name, value in row.items() if name != "recommendations"} for row in was])
    again = cli("run", "-", "--with-base", "--json", *old, stdin=jsonl(*make.WITH_BASE)).json
    assert (again["accepted"], again["rejected"], again["told"], cli("verify", *old).code) == (0, 0, {}, 0)
    assert standing()["DRAWN"][0] == standing()["GONE"][0] == "5791.70"  # the first rules drop the draw
    assert "Settings changed" in cli("rates", "sync", *old).out and standing()["GONE"][0] == "5791.70"
    assert cli("rates", "sync", "--yes", *old).code == 0
    assert (standing()["DRAWN"], standing()["GONE"]) == (("-0.23", "0.00"), ("0.00", "0.00"))
    second_source = {**make.WITH_BASE[-2], "source": "/bank/two"}
    ran = cli("run", "-", "--json", *old, stdin=jsonl(make.WITH_BASE[-2], second_source, second_source)).json
    assert (ran["accepted"], ran["duplicates"]) == (1, 2)
    assert (cli("verify", "--json", *old).json["differences"], cli("rates", "check", *old).code) == ([], 0)


def test_a_rebuild_leaves_an_old_store_in_its_format(cli):
    old = restore("old.db", "0002")
    assert cli("rebuild", "new.db", "--db", old).code == 0
    assert sql(old, "SELECT version_num FROM alembic_version") == [("0002",)]
    assert cli("events", "--db", "new.db").out.encode() == saved("0002-story.events.jsonl.gz")


def assert_as_the_third_release_left_it(cli, *db):
    assert cli("events", *db).out.encode() == saved("0003-story.events.jsonl.gz")
    now = cli("status", "--json", "--as-of", story_0003.STATUS_ON, *db).json
    for account, was in zip(now, orjson.loads(saved("0003-story.status.json.gz")), strict=True):
        for name in was.keys() - {"recommendations"}:
            assert contains(account[name], was[name]), (was["rep"], name, account[name], was[name])
    assert_answers(cli, story_0003.QUESTIONS, *db)
    assert cli("verify", "--json", *db).json["differences"] == []


def assert_answers(cli, names, *db):
    answers = orjson.loads(saved("0003-story.answers.json.gz"))
    for name in names:
        now = cli(*story_0003.QUESTIONS[name], "--json", *db).json
        assert contains(now, answers[name]), (name, now, answers[name])


def test_a_store_of_format_0003_is_as_it_was_until_it_is_synced(cli, location):
    story, old = story_0003, ["--db", restore(location, "0003")]
    assert_as_the_third_release_left_it(cli, *old)
    sent = [*story.SUMMER, *story.HELD, *story.AUTUMN, *story.BARE, *story.OVERTAKING, *story.WINTER, *story.WAITING]
    stream = jsonl(*sent) + cli(*story.IMPORT, *old, stdin=story.X12).out.encode()
    again = cli("run", "-", "--with-base", "--json", *old, stdin=stream).json
    assert (again["duplicates"], again["accepted"], again["told"]) == (stream.count(b"\n"), 0, {})
    cli("reconcile", "-", *old, stdin=story.STATEMENT)
    assert_answers(cli, ["unclaimed", "waiting"], *old)

    assert cli("rates", "sync", "--yes", "--issued-on", "2026-12-04", *old).code == 0
    assert cli("run", "-", "--as-of", story.STATUS_ON, *old).code == 0
    assert_answers(cli, story.LOCKED_REPORTS, *old)
    assert cli("verify", "--json", *old).json["differences"] == []


def test_what_waited_in_a_store_of_format_0003_is_freed(cli, location):
    old = ["--db", restore(location, "0003")]
    awaited = [
        read("to-come", "2026-11-20", rep="EARLY", premise="AT-EARLY"),
        read("also-to-come", "2026-11-20", rep="EARLY", premise="SOON"),
        {**pay(0, "2.00", "not-yet-paid", rep="BANKED"), "received_on": "2026-12-03"},
    ]
    stream = jsonl(*awaited) + cli(*story_0003.IMPORT, *old, stdin=story_0003.AWAITED_X12).out.encode()
    ran = cli("run", "-", "--with-base", "--json", *old, stdin=stream).json
    assert (ran["accepted"], ran["rejected"], cli("waiting", "list", "--json", *old).json) == (8, 0, [])
    assert cli("verify", "--json", *old).json["differences"] == []


def test_an_867s_cancel_counts_those_that_the_last_release_took(cli):
    """Premise 4 had an original, then its replacement, then its cancel, which had nothing left to take back."""
    old = ["--db", restore("old.db", "0003")]
    cli("run", "-", "--with-base", *old, stdin=cli(*story_0003.IMPORT, *old, stdin=story_0003.LATER_X12).out.encode())
    last = cli("events", "--type", "charge", *old).lines[-1]
    assert (last["read"], last["kind"], last["cause"]) == ("867:oncor:4-1", "cancel", "867:oncor:4-again")
    assert cli("verify", "--json", *old).json["differences"] == []


def test_a_store_of_format_0003_is_rebuilt_as_it_was(cli):
    old = restore("old.db", "0003")
    assert cli("rebuild", "new.db", "--db", old).code == 0
    assert sql(old, "SELECT version_num FROM alembic_version") == [("0003",)]
    assert cli("events", "--db", "new.db").out.encode() == saved("0003-story.events.jsonl.gz")
    assert_answers(cli, [*story_0003.LOCKED_REPORTS, "unclaimed", "repeats"], "--db", "new.db")
    assert len(cli("waiting", "list", "--json", "--db", "new.db").json) == 4


@pytest.mark.parametrize("version", make.STATUS_ON)
def test_each_releases_books_and_commands_still_work(cli, tmp_path, version):
    with tarfile.open(fileobj=io.BytesIO(saved(f"{version}-book.tar.gz"))) as book:
        book.extractall(tmp_path / "books", filter="data")
    rates = ["--rates", tmp_path / "books"]
    usage = (
        "ESIID,USAGE_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION\n"
    )
    usage += "".join(f"10443720000000001,06/{day:02}/2010,00:00,00:15,40,A,Consumption\n" for day in range(1, 31))
    usage = usage.replace(",00:00,00:15,40,", ",00:00,00:00,40,")
    imported = cli(
        "import", "-", "--rep", "A", "--rate-class", "residential", "--allow-gaps", *rates, stdin=usage.encode()
    )
    assert (imported.code, imported.lines[0]["utility"]) == (0, "oncor")
    assert cli("run", "-", "--as-of", "2010-08-31", *rates, stdin=jsonl(read())).code == 0
    for command in (
        "rates check",
        "rates show --on 2010-06-14 --json",
        "rates calendar",
        "rates set TCRF --effective 2010-03-01 residential=0.0006 --issued-on 2010-09-01 --yes",
        "rates sync --yes",
        "template rate-changes",
        "rejected retry",
        "quote --rate-class residential --kwh 1200 --on 2010-06-14 --carry-forward",
    ):
        assert cli(*command.split(), *rates).code == 0, command
    reports = [f"report {name}" for name in ("ageing", "statement", "exposure", "trustee", "deadlines")]
    for command in ("status --rep REP-A", "events --type charge", "explain r1", "verify", "token list", *reports):
        assert cli(*command.split()).code == 0, command
