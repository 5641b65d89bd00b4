"""`follow`, and the fold that it shares with the Python API."""

import gzip
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import date
from decimal import Decimal

import orjson
import pytest

from riderflow import api
from riderflow.following import findings, standing
from riderflow.following.copy import Copy
from riderflow.kafka.cursor import Cursor
from riderflow.store.database import Database
from riderflow.web import tokens
from tests.market import Market, books, change, close, fact, on, pay, read
from tests.server import back_up, receiving, restore_over, serving
from tests.services import free_port, wait_for
from tests.simulation import Simulation
from tests.test_feed_routes import homes
from tests.test_release import ROOT, code_in
from tests.test_upgrade import STORES

FEED = "feed.REP-A"


def copied(bodies, rep="REP-A", **options):
    copy = Copy(":memory:", rep)
    copy.add([api.parse_event(body) for body in bodies if orjson.loads(body).get("rep") == rep], **options)
    return copy


def rows(path, query):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(query).fetchall()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_simulated_markets_feeds_prove_what_status_says(seed):
    market = Simulation(seed).market
    for status in market.accounts():
        copy = copied(market.published(), status["rep"])
        (own,) = findings.accounts(copy)
        assert [own[name] for name in ("balance", "overdue", "status")] == [
            status[name] for name in ("balance", "overdue", "status")
        ]
        days = [each["last_day"] for each in status["deadlines"] if each["kind"] in ("penalty", "late")]
        assert str(own["next_due_on"]) == min(days, default="None")
        assert findings.differing_factors(copy, books()) == findings.excessive_penalties(copy, books()) == []
        assert (
            copy.db.execute("SELECT total(amount_cents) FROM movements").fetchone()[0] == Decimal(own["balance"]) * 100
        )
        sums = "SELECT (SELECT sum(amount_cents) FROM lines), (SELECT sum(total_cents) FROM invoices)"
        assert set(copy.db.execute(sums).fetchone()) <= {Decimal(status["billed"]) * 100, None}


@pytest.mark.parametrize("version", ["0001", "0002", "0003"])
def test_the_feeds_of_earlier_releases_are_proved(version):
    bodies = gzip.decompress((STORES / f"{version}-story.events.jsonl.gz").read_bytes()).splitlines()
    reps = {orjson.loads(body).get("rep") for body in bodies} - {None}
    seqs = [row["seq"] for rep in reps for row in findings.accounts(copied(bodies, rep))]
    assert sum(seqs) == sum(b'"seq":' in body for body in bodies) > 100


def test_without_a_stated_balance_the_next_due_date_follows_from_the_invoices():
    bodies = Market().send(read(), read("r2", on(3), premise="P2"), pay(4, "7.00"), close(4)).published()
    (feed,) = copied(bodies[:-1]).feeds().values()
    assert (feed.account.stated_on, feed.account.next_due) == (None, (date(2010, 7, 22), Decimal("5.98")))


@pytest.fixture(scope="module")
def story():
    """1 a charge; 2 its invoice; 3 the balance; 4 a notice; 5 a cancel; 6 a rebill; 7 their invoice; 8 the balance."""
    return Market().send(read(), close(0), change(), close(17)).published()


@pytest.mark.parametrize(
    ("seq", "edits", "first", "reason"),
    [
        (1, {'"amount":"0.62"': '"amount":"0.63"', "6.49": "6.50"}, 1, "TCRF is 0.63, but 1200 × 0.000516 is 0.62"),
        (1, {"6.49": "6.50"}, 1, "its total is 6.50, but its lines add up to 6.49"),
        (1, {'"factor":"0.000516"': '"factor":[]'}, 1, "its lines cannot be read"),
        (1, {'"kwh":"1200"': '"kwh":"600"'}, 1, "a line is for 1200 kWh, but the read has 600"),
        (1, {'"rider":"NDC"': '"rider":"TCRF"'}, 1, "it has TCRF more than once"),
        (
            1,
            {'"0.000516"': '"0.000516","prorated_days":30,"month_days":30'},
            1,
            "is prorated; a line is for a period of 30",
        ),
        (1, {'"0.62"': '"1.62","forgone":"-1.00"', "6.49": "7.49"}, 1, "it forgoes -1.00, which raises it"),
        (1, {'"total":"6.49"': '"total":"1e30"'}, 1, "it cannot be read: 1E.30 is out of range"),
        (2, {'"date":"2010-06-14"': '"date":"June"'}, 2, "it cannot be read"),
        (2, {'"rep":"REP-A"': '"rep":"REP-B"'}, 2, "it is REP-B's event"),
        (2, {'"transition":"1.76"': '"transition":"1.77"'}, 2, "its two receivables add up to 6.50"),
        (8, {"REP-A:2010-07-01:1": "REP-A:2010-06-14:1"}, 8, "it has come before, as seq 3"),
        (2, {'"charges":1': '"charges":2'}, 2, "it has 2 charges, but 1 came"),
        (2, {'"amount":"6.49"': '"amount":"6.48"'}, 2, "it is for 6.48, but its charges add up to 6.49"),
        (2, {"invoice_issued": "of_a_later_release", '"6.49"': "[]"}, 3, "was never issued"),
        (3, {'"balance":"6.49"': '"balance":"6.50"'}, 3, "the stated balance is 6.50, but the feed adds up to 6.49"),
        (3, {"current": "late"}, 3, "the stated status is late"),
        (4, None, 5, "seq 4 is missing"),
        (5, {"0.000516": "0.000500", "-0.62": "-0.60", "-6.49": "-6.47"}, 5, "not the negative of charge:1:r1"),
        (5, {"charge:1:r1": "charge:1:r2"}, 5, "it undoes charge:1:r2, but charge:1:r1 stands"),
        (5, {"REP-A:2010-06-14": "REP-A:2010-06-15"}, 5, "but that is on oncor:REP-A:2010-06-14"),
    ],
)
def test_each_check_names_the_first_event_and_the_copy_stops_before_it(story, seq, edits, first, reason):
    bodies = list(story)
    for old, new in (edits or {}).items():
        assert old.encode() in bodies[seq - 1]
        bodies[seq - 1] = bodies[seq - 1].replace(old.encode(), new.encode())
    if edits is None:
        del bodies[seq - 1]
    copy = Copy(":memory:", "REP-A")
    with pytest.raises(api.Difference, match=reason) as found:
        copy.add(list(map(api.parse_event, bodies)))
    assert found.value.event.seq == first > copy.feeds()["oncor"].account.seq
    copy.add(list(map(api.parse_event, bodies)), keep_going=True)
    assert (copy.passed_over()[0]["seq"], findings.accounts(copy)[0]["seq"]) == (first, 8)


def renumbered(*bodies):
    return [re.sub(rb'"seq":\d+', b'"seq":%d' % seq, body) for seq, body in enumerate(bodies, 1)]


@pytest.mark.parametrize("in_memory", [1, 100])
def test_a_read_is_neither_billed_nor_canceled_twice(story, tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(standing, "RECENT_READS", in_memory)
    replacement = story[0].replace(b'"read":"r1"', b'"read":"r2","replaces":"r1"')
    cases = {
        "billed twice: charge:1:r1 still stands": [story[0], story[0].replace(b"charge:1", b"charge:9")],
        "billed twice: charge:3:r1 still stands": [*story[:6], story[5]],
        "but no charge stands": [*story[:5], story[4]],
        "it replaces read r1, but charge:1:r1 still stands": [story[0], replacement],
    }
    for number, (reason, bodies) in enumerate(cases.items()):
        *right, wrong = map(api.parse_event, renumbered(*bodies))
        for event in right:
            with closing(Copy(tmp_path / f"{number}.db", "REP-A")) as copy:
                copy.add([event])
        with closing(Copy(tmp_path / f"{number}.db", "REP-A")) as copy, pytest.raises(api.Difference, match=reason):
            copy.add([wrong])


def test_a_reversal_takes_back_exactly_what_it_names_and_only_once():
    returned = fact("payment_returned", 40, payment="p1")
    bodies = Market().send(read(), pay(1, "6.49"), close(39), returned, close(40), pay(2, "6.49")).published()
    assert copied(bodies).feeds()["oncor"].account.balance == 0
    reversals = [at for at, body in enumerate(bodies) if b'"reverses"' in body and b'"amount"' in body]
    assert [orjson.loads(bodies[at])["type"] for at in reversals] == ["payment_applied", "penalty_reversed"]
    for at in reversals:
        larger = bodies[at].replace(b'6.49"', b'7.49"').replace(b'"0.33"', b'"0.43"').replace(b'"0.24"', b'"0.34"')
        with pytest.raises(api.Difference, match="does not take back exactly"):
            copied([*bodies[:at], larger])
        with pytest.raises(api.Difference, match="was taken back already"):
            copied(renumbered(*bodies[: at + 1], bodies[at].replace(b'"id":"', b'"id":"again:')))


def test_one_wrong_stated_balance_is_one_difference_and_the_reps_own_sum_stands(story):
    copy = copied([*story[:2], story[2].replace(b'"balance":"6.49"', b'"balance":"9.49"'), *story[3:]], keep_going=True)
    assert ([row["seq"] for row in copy.passed_over()], findings.accounts(copy)[0]["balance"]) == ([3], "6.59")
    with pytest.raises(api.Difference, match=r"seq 4 .* a day that was closed"):
        copied(renumbered(*story[:3], story[0].replace(b"r1", b"r2")))


def test_a_penalty_is_no_more_than_the_books_rate_on_its_whole_invoice():
    charge, invoice, penalty, *_ = Market().send(read(), close(36)).published()
    assert findings.excessive_penalties(copied([charge, invoice, penalty]), books()) == []
    larger = penalty.replace(b'"0.33"', b'"0.43"').replace(b'"0.24"', b'"0.34"')
    assert [row["seq"] for row in findings.excessive_penalties(copied([charge, invoice, larger]), books())] == [3]


def test_pages_that_end_before_the_feed_does_are_not_proved(story, cli, monkeypatch):
    def answer(request):
        page = b'{"events":[%b],"cursor":"c"}' % (b"" if "cursor=c" in request.path else b",".join(story[:3]))
        request.answer(200, '{"feeds":[{"utility":"oncor","seq":8}]}' if "/feeds" in request.path else page.decode())

    monkeypatch.setenv("RIDERFLOW_TOKEN", "made-up")
    with receiving(answer) as url:
        said = cli("follow", url, "--rep", "REP-A", "--into", "copy.db", "--once")
        assert (said.code, "seq 4 at oncor" in said.err) == (1, True)
        assert "only at oncor" in cli("follow", url, "--rep", "REP-A", "--into", "copy.db", "--utility", "tnmp").err


def test_factors_are_set_against_the_reps_books_and_the_notices():
    def differing(bodies):
        found = findings.differing_factors(copied(bodies), books())
        return [(each["rider"], each["billed"], each["own"], each["lines"], each["first_seq"]) for each in found]

    market = Market().send(read("other", rep="REP-B", premise="B"), change(), *homes(1, 2))
    assert differing(market.published()) == [("TCRF", "0.000600", ["0.000516"], 2, 1)]  # it had no account yet
    market.send({"type": "voided", "id": "u1", "utility": "oncor", "event": "c1", "date": on(17)})
    assert differing(market.published()) == []

    bodies = Market().send(read(), change(effective="2010-06-01"), close(17)).published()
    assert differing(bodies) == differing(bodies[:2]) == []  # until a close, the rebill may yet come
    never_rebilled = Market().send(read(), close(17))
    notice, (charge, *account_events) = bodies[1], never_rebilled.published()
    assert differing(renumbered(charge, notice, *account_events)) == [("TCRF", "0.000516", ["0.000600"], 1, 1)]
    by_the_kw = charge.replace(b'"kwh","factor":"0.000516"', b'"ncp_kw","factor":"0.000516"')
    assert differing([by_the_kw]) == [("TCRF", "0.000516", [], 1, 1)]


def test_the_api_imports_no_server():
    heavy = ("fastapi", "starlette", "uvicorn", "sqlalchemy", "psycopg", "faust", "aiokafka")
    script = f"import sys, riderflow.api; sys.exit(str(set({heavy}) & set(sys.modules) or '') or 0)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture
def utility(tmp_path, monkeypatch):
    with closing(Database(str(tmp_path / "store.db"))) as store:
        monkeypatch.setenv("RIDERFLOW_TOKEN", tokens.create(store, "REP-A", "test"))
        yield Market(store)


@pytest.mark.server
def test_follow_finds_a_restore_and_resync_shows_what_changed(utility, cli, tmp_path, monkeypatch):
    with serving(utility) as site:

        def follow(*more, rep="REP-A", into="copy.db"):
            return cli("follow", site.url, "--rep", rep, "--into", into, "--once", *more)

        assert "Nothing has been published" in follow().out
        back_up(utility.send(*homes(1, 2), read("p", utility="peco", rate_class="R")), tmp_path / "backup.db")
        utility.send(*homes(3, 4), pay(1, "5.00"), close(1))
        said = follow()
        assert (said.code, "balance $20.96" in said.out, "$20.96 on 2010-07-19" in said.out) == (0, True, True)
        assert rows("copy.db", "SELECT charges, total_cents, paid_cents FROM invoices") == [(4, 2596, 500)]
        assert rows("copy.db", "SELECT payment, amount_cents FROM payments") == [("p1", 500)]
        events = list(api.feed(site.url, "REP-A", os.environ["RIDERFLOW_TOKEN"], utility="oncor"))
        assert [event.fields() for event in events] == [e for e in utility.events() if e["utility"] == "oncor"]

        restore_over(utility, tmp_path / "backup.db")
        utility.send(*homes(4), *homes(3, kwh="0"), *homes(5, 6, 7), close(1))
        with pytest.raises(api.FeedChanged):
            next(api.feed(site.url, "REP-A", os.environ["RIDERFLOW_TOKEN"], utility="oncor", cursor=events[-1].cursor))
        said = follow()
        assert (said.code, "--resync" in said.err, "balance $20.96" in said.out) == (1, True, True)
        changes = follow("--resync", "--json").json["resync"]
        assert [(row["premise"], row["was"]) for row in changes["premises"]] == [
            ("P3", "6.49"), ("P5", "0.00"), ("P6", "0.00"), ("P7", "0.00"),
        ]  # fmt: skip
        assert [changes["premises"][0][name] for name in ("gone", "new", "changed")] == [[], [], ["charge:1:r3"]]
        assert [(row["id"], row["change"]) for row in changes["others"]] == [("p1", "-5.00")]
        assert rows(changes["old_copy"], "SELECT count(*) FROM payments") == [(1,)]
        said = follow("--json")
        assert (said.code, said.json["accounts"][0]["balance"]) == (0, utility.account(1)["balance"])

        refused = [follow(rep="REP-B"), follow(rep="REP-B", into="b.db"), follow(into="store.db"), follow(into="no/f")]
        causes = ["not of REP-B's", "403", "did not make", "cannot be used"]
        assert [(each.code, cause in each.err) for each, cause in zip(refused, causes, strict=True)] == [(2, True)] * 4


@pytest.mark.server
def test_follow_waits_for_its_server_and_resumes_after_a_kill(utility, tmp_path):
    port, copy, log = free_port(), tmp_path / "copy.db", tmp_path / "log"
    utility.send(*homes(*range(6000)), close(0))
    riderflow = [sys.executable, "-m", "riderflow"]
    follow = [*riderflow, "follow", f"http://127.0.0.1:{port}", "--rep", "REP-A", "--into", copy, "--json"]
    with log.open("w") as out, subprocess.Popen(follow, stdout=out, stderr=out) as first:
        try:
            wait_for(lambda: "Trying again" in log.read_text())
            with subprocess.Popen([*riderflow, "serve", "--db", utility.store.location, "--port", str(port)]) as server:
                try:
                    wait_for(lambda: rows(copy, "SELECT 1 FROM feed LIMIT 1"))
                    first.kill()
                    with subprocess.Popen(follow, stdout=subprocess.PIPE) as second:
                        try:
                            assert orjson.loads(second.stdout.readline())["accounts"][0]["balance"] == "38940.00"
                            utility.send(pay(1, "40.00"), close(1))
                            assert orjson.loads(second.stdout.readline())["accounts"][0]["balance"] == "38900.00"
                        finally:
                            second.terminate()
                finally:
                    server.terminate()
        finally:
            first.kill()
    assert (second.returncode, rows(copy, "SELECT count(*), max(seq) FROM feed")) == (0, [(6004, 6004)])


def test_on_kafka_the_relay_and_a_follower_both_find_a_past_that_differs(embedded_store, cli, tmp_path, monkeypatch):
    cluster, market = embedded_store, embedded_store.market
    monkeypatch.setenv("RIDERFLOW_TOPIC_PREFIX", cluster.settings.prefix)

    def follow(*more):
        return cli("follow", "--broker", cluster.settings.broker, "--rep", "REP-A", "--into", "c.db", "--once", *more)

    def publish(count, *options):
        worker = cluster.start(*options)
        cluster.expect(FEED, count)
        assert worker.stop() == 0

    back_up(market.send(*homes(1)), tmp_path / "backup.db")
    last = market.send(*homes(2, 3)).events()[-1]
    publish(3)
    assert [follow("--json").json["accounts"][0]["seq"] for _ in range(2)] == [3, 3]
    assert Cursor(**cluster.consume("relay")["relay"][-1]).feeds

    restore_over(market, tmp_path / "backup.db")
    assert market.send(*homes(2, kwh="1"), *homes(3)).events()[-1] == last
    assert (cluster.start().process.wait(60), "a restored one" in cluster.logs()) == (2, True)

    cluster.delete(FEED, "relay", "account-status", "rejected")
    market.send(*homes(4))
    publish(4, "--republish")
    said = follow()
    assert (said.code, "seq 2 at oncor is now another event" in said.err) == (1, True)
    assert [row["premise"] for row in follow("--resync", "--json").json["resync"]["premises"]] == ["P2", "P4"]
    with serving(market) as site:  # the two ways in have the same cursors
        monkeypatch.setenv("RIDERFLOW_TOKEN", tokens.create(market.store, "REP-A", "test"))
        market.send(*homes(5))
        assert "5 events" in cli("follow", site.url, "--rep", "REP-A", "--into", "c.db", "--once").out


def test_an_event_on_kafka_that_follows_another_past_is_refused(story):
    copy = Copy(":memory:", "REP-A")
    copy.add([api.parse_event(story[0], "1-ours")])
    with pytest.raises(api.FeedChanged):
        copy.add([api.parse_event(story[1], "2-theirs")], follows={("oncor", 2): "1-theirs"})
    copy.add([api.parse_event(story[1], "2-ours")], follows={("oncor", 2): "1-ours"})


@pytest.mark.server
def test_the_guide_runs_as_written(tmp_path):
    port = str(free_port())
    environment = os.environ | {"PATH": f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"}  # noqa: PTH120
    script = code_in("docs/rep-guide.md", "sh").replace("8000", port)
    python = code_in("docs/rep-guide.md", "python").replace("8000", port)
    (tmp_path / "guide.py").write_text(python)
    command = ["bash", "-ec", f"trap 'kill $(jobs -p)' EXIT\n{script}\npython guide.py"]
    ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=200)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    guide = (ROOT / "docs/rep-guide.md").read_text()
    for shown in code_in("docs/rep-guide.md", "text").splitlines():
        assert shown in ran.stdout, ran.stdout
    for query, table in re.findall(r"```sql\n(.*?)```\n\n((?:\|.*?\n)+)", guide, re.DOTALL):
        expected = [tuple(cell.strip() for cell in line.split("|")[1:-1]) for line in table.splitlines()[2:]]
        assert [tuple(map(str, row)) for row in rows(tmp_path / "demo-b.db", query)] == expected
    for (view,) in rows(tmp_path / "demo-b.db", "SELECT name FROM sqlite_master WHERE type = 'view'"):
        (described,) = re.findall(rf"^\| `{view}` \|.*", guide, re.MULTILINE)
        for (column,) in rows(tmp_path / "demo-b.db", f"SELECT name FROM pragma_table_info('{view}')"):
            assert f"`{column}`" in described, (view, column)
