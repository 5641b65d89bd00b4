"""Has a released riderflow write a made-up story into a store on each database, and saves what it made.

Usage, from the project's root: python -m tests.stores.make CHECKOUT FORMAT
"""

import gzip
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import orjson

from tests import services
from tests.market import cancel, change, close, fact, jsonl, on, pay, read
from tests.stores import story_0003

FOLDER = Path(__file__).parent
LARGE = {"rate_class": "secondary_large", "premise": "BIG", "rep": "REP-B"}
IN_2022 = {"premise": "NEW", "rep": "REP-C"}
FIRST = [
    *(read(f"r{n}", premise=f"P{n}", rep=f"REP-{'AB'[n % 2]}", kwh=f"{500 + n}.{n % 4 * 25}") for n in range(300)),
    read('é "odd"', premise="=é", kwh="0", meta={"own": [1, 2]}),
    read("may", "2010-05-14", ncp_kw="100", estimated=True, **LARGE),
    read("june", ncp_kw="500", standby_days=10, recovery_class="noticed_interruptible", **LARGE),
    read("april", "2010-04-14", ncp_kw="1000", **LARGE),
    read("peco", utility="peco", rate_class="R", default_service=True),
    read("alike", premise="ALIKE", rep="rep_a"),
    read("y2022", "2022-05-28", kwh="1000", **IN_2022),
    read("dcrf", "2024-12-20", rate_class="secondary_large", ncp_kw="100", premise="SHOP", rep="REP-C"),
    fact("payment_returned", 30, "returned", payment="bounced"),
    pay(20, "5.00", "bounced"),
    pay(21, "300.00"),
    fact("credit_support", 0, "deposit", kind="cash", amount="50"),
    fact("dispute_opened", 10, "dispute", amount="1.00", invoice="oncor:REP-A:2010-06-14"),
    close(10),
    read("r0b", premise="P0", kwh="100", replaces="r0", billed_on=on(11)),
    read("may2", "2010-05-14", ncp_kw="90", estimated=True, replaces="may", **LARGE),
    read("moved", premise="P1", replaces="r1"),
    cancel("x", "r2", on(12), "P2"),
    read("same", premise="P4", kwh="504.0", supersedes=True),
    change(factors={"residential": "0.000400"}),
    fact("dispute_resolved", 40, "won", dispute="dispute", outcome="won", interest_rate="0.05"),
    fact("debt_assumed", 50, "assumed", rep="REP-C", from_rep="REP-B", amount="10"),
    close(60),
]
BAD = [b"junk \xff", cancel("early", "never", on(1))]
CARRIED = [read("stale", "2010-09-14", premise="STALE")]
LAST = [pay(34, "9.00", "late", rep="REP-B"), close(200)]


def _in_2025(kind, day, name, rep, /, **fields):
    return {**fact(kind, 0, name, rep=rep, **fields), "date": f"2025-{day}"}


def _plant(name, rep, end="2025-06-10", **fields):
    usual = {"premise": f"PLANT-{rep}", "rate_class": "secondary_large", "kwh": "200000", "ncp_kw": "500"}
    return read(name, end, rep=rep, **usual | fields)


# From format 0002 on, with base charges. The first rules drop the draw and the write-off once the reads are lowered.
WITH_BASE = [
    _in_2025("credit_support", "06-01", "cash", "DRAWN", kind="cash", amount="20000"),
    *(_plant(f"plant-{rep}", rep) for rep in ("DRAWN", "GONE")),
    _plant("peak", "SHOP", ncp_kw="39", kwh="9000"),
    _plant("ratchet", "SHOP", "2025-07-10", ncp_kw="10", kwh="900", estimated=True),
    _plant("wild", "SHOP", "2025-08-10", ncp_kw="12", kwh="900000"),
    _in_2025("recourse", "07-28", "draw", "DRAWN", amount="5791.93"),
    _in_2025("balance_written_off", "07-28", "gone", "GONE", amount="5791.93"),
    {**close(0), "id": "july", "date": "2025-07-31"},
    *(_plant(f"less-{r}", r, kwh="199000", replaces=f"plant-{r}", billed_on="2025-09-02") for r in ("DRAWN", "GONE")),
    read("december", "2026-12-10", premise="DECEMBER", rep="SHOP"),
    {**pay(0, "1.00", rep="SHOP"), "id": "first-source", "received_on": "2025-09-01"},
    {**close(0), "id": "september", "date": "2025-09-03"},
]
WITH_BASE[-2] = {"specversion": "1.0", "source": "/bank/one", "type": "payment", "id": "first-source"} | {
    "data": {name: value for name, value in WITH_BASE[-2].items() if name != "id"}
}
STATUS_ON = {"0001": "2025-03-01", "0002": "2025-09-03", "0003": story_0003.STATUS_ON}
# As the console takes what is posted to it: one batch, and its replays afterward.
IN_ONE_BATCH = """
import os, sys
from riderflow.engine.core import Engine
from riderflow.events.codec import Message
from riderflow.files.books import load_books
from riderflow.store.database import Database

engine = Engine(Database(os.environ["RIDERFLOW_DB"]), load_books())
posted = [Message(line, "posted, line", number) for number, line in enumerate(sys.stdin.buffer.read().splitlines(), 1)]
assert not engine.process(posted).rejected and engine.replaying()
engine.finish_replays()
"""


def main(checkout, version):
    with tempfile.TemporaryDirectory() as folder:
        book = shutil.copytree(Path(checkout, "rates/oncor"), Path(folder, "oncor"))
        (book / "RCE.toml").write_text(
            (book / "RCE.toml").read_text().replace("order =", 'unless = ["sesco"]\norder =')
        )
        (book / "SBF.csv").write_text(
            (book / "SBF.csv").read_text().replace("0.000655,0.000655,0.000655", "0.000655,0.000655,0.000600")
        )
        for shared in Path(checkout, "rates").glob("*.toml"):
            shutil.copy(shared, folder)
        server = services.postgres()
        try:
            file, url = f"{folder}/store.db", services.new_database(server)
            (told, accounts, answers), same = (_write(checkout, version, location, book) for location in (file, url))
            assert (told, accounts, answers) == same
            with closing(sqlite3.connect(file)) as db:
                _save(f"{version}-story.sqlite.sql.gz", "\n".join(db.iterdump()).encode())
            dump = subprocess.check_output(["pg_dump", "--inserts", "--no-owner", url])
            _save(
                f"{version}-story.postgres.sql.gz",
                b"".join(line for line in dump.splitlines(True) if line[:1] != b"\\"),
            )
        finally:
            server.stop()
    _save(f"{version}-story.events.jsonl.gz", told)
    _save(f"{version}-story.status.json.gz", orjson.dumps(orjson.loads(accounts)))
    if answers:
        _save(f"{version}-story.answers.json.gz", orjson.dumps(answers))
    _save(f"{version}-book.tar.gz", subprocess.check_output(["tar", "-cC", Path(checkout, "rates"), "."]))


def _write(checkout, version, location, book):
    def python(*args, events=(), stdin=b""):
        environment = {**os.environ, "PYTHONPATH": f"{checkout}/streams", "RIDERFLOW_DB": location}
        ran = subprocess.run(
            [sys.executable, *args], input=stdin or jsonl(*events), env=environment, capture_output=True
        )
        assert ran.returncode < 2 and b"Traceback" not in ran.stderr, ran.stderr
        return ran.stdout

    run, answers = partial(python, "-m", "riderflow"), {}
    if version == "0003":
        _third_story(run, partial(python, "-c", IN_ONE_BATCH))
        answers = {name: orjson.loads(run(*command, "--json")) for name, command in story_0003.QUESTIONS.items()}
    else:
        _first_story(run, version, book)
    run("token", "create", "--operator", "--name", "desk")
    assert orjson.loads(run("verify", "--json"))["ok"]
    return run("events"), run("status", "--json", "--as-of", STATUS_ON[version]), answers


def _first_story(run, version, book):
    run("run", "-", events=FIRST + BAD)
    run("run", "-", "--carry-forward", events=CARRIED)
    run("rates", "sync", "--rates", book, "--yes", "--issued-on", on(70))
    run("run", "-", events=LAST)
    if version != "0001":
        run("run", "-", "--with-base", events=WITH_BASE)


def _third_story(run, post):
    story = story_0003
    run("run", "-", "--with-base", events=story.SUMMER)
    run("run", "-", "--with-base", "--hold-suspect", events=story.HELD)
    run("run", "-", "--with-base", events=story.AUTUMN)
    run("run", "-", events=story.BARE)
    post(events=story.OVERTAKING)
    run("run", "-", "--with-base", stdin=run(*story.IMPORT, stdin=story.X12))
    run("run", "-", "--with-base", events=story.WINTER + story.WAITING + story.REJECTED)
    run("reconcile", "-", stdin=story.STATEMENT)
    (truck,) = (line for line in orjson.loads(run("reconcile", "--json")) if line["amount"] == story.DISMISSED)
    run("reconcile", "--dismiss", truck["id"])


def _save(name, data):
    (FOLDER / name).write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    main(*sys.argv[1:])
