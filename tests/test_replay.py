"""Corrections. TCRF at 0.000600 makes 1,200 kWh 0.72 instead of 0.62."""

import shutil
import subprocess
import sys
from collections import Counter
from decimal import Decimal

import pytest

from riderflow.files.books import SHIPPED
from riderflow.store.database import Database
from tests.market import Market, cancel, change, close, jsonl, messages, on, pay, read
from tests.services import wait_for


def charges(market, *more):
    return market.rows("charge", "kind", "read", "total", *more)


def tcrf(factor, **fields):
    return change(factors={"residential": factor}, **fields)


def test_a_rate_change_cancels_and_rebills_just_what_it_touches(market):
    market.send(
        read("feb", "2010-02-28", premise="P0"), read(), read("shop", premise="P2", rate_class="secondary_small")
    )
    market.send(read("sept", "2010-09-01", premise="P3"), change())
    original, undone, rebill = (charge for charge in market.events("charge") if charge["read"] == "r1")
    assert charges(market, "billed_on", "due_on")[4:] == [
        ("cancel", "r1", "-6.49", "2010-07-01", "2010-08-05"),
        ("rebill", "r1", "6.59", "2010-07-01", "2010-08-05"),
    ]
    negative = [
        {**line, "quantity": f"-{line['quantity']}", "amount": f"-{line['amount']}"} for line in original["lines"]
    ]
    assert (undone["lines"], rebill["cause"]) == (negative, "c1")
    with market.engine.reading() as db:
        assert db.sql.exec_driver_sql("SELECT scanned FROM replays").all() == [(1,)]


def test_a_cancel_has_no_minus_zero():
    market = Market().send(read(kwh="0"), cancel("x", "r1", on(1)))
    assert [(line["quantity"], line["amount"]) for line in market.events("charge")[1]["lines"]][:2] == [
        ("0", "0.00")
    ] * 2


@pytest.mark.parametrize(("issued", "closed", "billed"), [(-20, -5, 0), (10, 5, 10), (10, 50, 51)])
def test_when_a_correction_is_billed(issued, closed, billed):
    market = Market().send(read(), close(closed), tcrf("0.0006", issued_on=on(issued)))
    assert market.rows("charge", "billed_on")[1:] == [(on(billed),)] * 2


def test_the_earlier_penalty_stands_and_the_difference_has_its_own_days(market):
    market.send(read(), pay(40, "6.82", invoice="oncor:REP-A:2010-06-14"), close(40), change())
    assert [market.account(day)["penalties"] for day in (76, 77)] == ["0.33", "0.34"]


@pytest.mark.parametrize(
    "event", [tcrf("0.0005160"), change(known_through="2010-12-31"), change(rider="DCRF", withdrawn=True)]
)
def test_a_change_that_alters_no_line_bills_nothing(event):
    assert len(Market().send(read(), event).events("charge")) == 1


@pytest.mark.parametrize(
    ("event", "total"),
    [
        (change(withdrawn=True), "6.31"),  # back to 0.000363
        (change(effective="2010-06-14", ends=True), "5.87"),
        (change(effective="2010-06-14"), "6.59"),
        (change(known_through="2010-06-13"), "5.87"),
        (
            change(
                rider="EECRF", effective="2010-06-01", factors={"residential": "0.001"}, units={"residential": "kwh"}
            ),
            "6.80",
        ),
        (change(rider="EECRF", effective="2009-12-30", units={"residential": "ncp_kw"}), "5.60"),  # now unpriced
    ],
)
def test_each_kind_of_change(market, event, total):
    assert charges(market.send(read(), event))[-1] == ("rebill", "r1", total)
    assert market.differences() == []


@pytest.mark.parametrize("order", [1, -1])
def test_the_later_issue_wins(order):
    both = [tcrf("0.0006"), tcrf("0.001", id="c2", issued_on="2010-07-02")]
    assert charges(Market().send(read(), *both[::order]))[-1][2] == "7.07"


@pytest.mark.parametrize("carry_forward", [False, True])
def test_unpriced_and_provisional_lines_get_their_price(carry_forward):
    market = Market(carry_forward=carry_forward).send(read(end="2010-08-30"))
    market.send(change(rider="TC1", effective="2009-08-27", known_through="2010-08-31"))
    first, _, last = market.events("charge")
    assert (first["total"], last["total"], last["unpriced"]) == ("6.49" if carry_forward else "5.83", "6.49", [])
    assert "provisional" not in last["lines"][0]


def test_a_dated_row_supersedes_an_undated_sheet():
    peco = {"utility": "peco", "rate_class": "R", "kwh": "1000"}
    market = Market().send(*(read(end, end, premise=end, **peco) for end in ("2020-05-31", "2020-06-01", "2020-12-01")))
    market.send(change(utility="peco", rider="NBT", effective="2020-06-01", factors={"R": "0.004"}))
    assert [row[1:] for row in charges(market) if row[0] == "rebill"] == [
        ("2020-06-01", "4.00"),
        ("2020-12-01", "4.00"),  # until the next row, of 2025
    ]


def test_a_replacement_may_move_the_read_to_another_rep_and_class(market):
    market.send(read()).send(read("r2", replaces="r1", rep="REP-B", rate_class="lighting", billed_on=on(9)))
    assert charges(market, "rep", "billed_on")[1:] == [
        ("cancel", "r1", "-6.49", "REP-A", on(9)),
        ("rebill", "r2", "6.83", "REP-B", on(9)),
    ]
    assert market.offer(read("r3", replaces="r1"), cancel("x", "r1", on(10))) == [
        "read r1 was already replaced by r2. Replace that one",
        "read r1 was already replaced by r2",
    ]


def test_corrections_and_late_reads_carry_into_later_ratchets(market):
    def billing_kw():
        standing = {c["read"]: c for c in market.events("charge") if c["kind"] != "cancel"}
        return [
            next(line["quantity"] for line in standing[name]["lines"] if line["rider"] == "NDC")
            for name in ("may", "june")
        ]

    def large(name, end, kw, **fields):
        return read(name, end, rate_class="secondary_large", ncp_kw=kw, **fields)

    market.send(large("may", "2010-05-14", "100"), large("june", "2010-06-14", "500"))
    market.send(large("april", "2010-04-14", "1000"))
    assert billing_kw() == ["800", "800"]
    market.send(large("april2", "2010-04-14", "200", replaces="april"))
    assert billing_kw() == ["160", "500"]
    before = len(market.events())
    market.send(cancel("x", "april2", "2010-07-01"))
    assert (billing_kw(), len(market.events()) - before) == (["100", "500"], 3)


def test_a_second_correction_and_live_reads_arrive_during_a_replay(market):
    engine = market.send(*(read(f"r{n}", premise=f"P{n}") for n in range(5))).engine
    engine.process(messages([change()]))
    engine.replay_step(2)
    engine.process(messages([tcrf("0.001", id="c2", issued_on="2010-08-01"), read("live", premise="P9")]))
    engine.finish_replays()
    assert Counter(row[2:] for row in charges(market, "billed_on") if row[0] == "rebill") == {
        ("6.59", "2010-07-01"): 2,
        ("7.07", "2010-08-01"): 5,
    }
    assert [row for row in charges(market) if row[1] == "live"] == [("original", "live", "7.07")]
    assert market.differences() == []


@pytest.mark.slow
def test_a_kill_neither_skips_nor_doubles(market, location, tmp_path):
    market.send(*(read(f"r{n}", premise=f"P{n}") for n in range(12_000)))
    (tmp_path / "change.jsonl").write_bytes(jsonl(change()))
    command = [sys.executable, "-m", "riderflow", "run", tmp_path / "change.jsonl", "--db", location]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: any(replay.scanned for replay in market.engine.replays()))
        process.kill()
    assert market.engine.replays()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    with market.engine.reading() as db:
        assert db.sql.exec_driver_sql("SELECT count(*) FROM charges").scalar() == 36_000
    assert market.account(17)["balance"] == str(12_000 * Decimal("6.59"))


def test_a_dry_run_writes_nothing_and_shows_the_impact(cli, location):
    cli("run", "-", "--db", location, stdin=jsonl(read(), read("r2", premise="P2", rep="REP-B", kwh="2400")))
    before = cli("events", "--db", location).out
    ran = cli("run", "-", "--db", location, "--dry-run", "--json", stdin=jsonl(change()))
    assert [(row["rep"], row["reads"], row["riders"]) for row in ran.json["impact"]["reps"]] == [
        ("REP-A", 1, {"TCRF": "0.10"}),
        ("REP-B", 1, {"TCRF": "0.20"}),
    ]
    assert (ran.err, cli("events", "--db", location).out) == ("", before)
    assert cli("run", "-", "--db", location, "--json", stdin=jsonl(change())).json["accepted"] == 1


@pytest.mark.parametrize(
    ("factor", "warning"),
    [("0.00258", None), ("0.002581", "more than 5×"), ("0.0000516", "more than 5×"), ("-0.0005", "changes sign")],
)
def test_a_suspect_factor_is_warned_of(cli, tmp_path, factor, warning):
    ran = cli("run", "-", "--dry-run", stdin=jsonl(tcrf(factor)))
    assert warning in ran.err if warning else ran.err == ""
    assert list(tmp_path.iterdir()) == []


def test_rates_set_previews_then_applies(cli):
    def factor(*more):
        return cli("rates", "show", "--on", "2010-06-14", "--rider", "TCRF", "--json", *more).json[0]["factor"]

    cli("run", "-", stdin=jsonl(read()))
    command = ["rates", "set", "TCRF", "residential=0.000600", "--effective", "2010-03-01", "--issued-on", "2010-07-01"]
    assert "1 read touched, $0.10 in all" in cli(*command).out
    assert factor() == "0.000516"
    assert cli(*command, "--yes", "--json").json["applied"]
    assert [factor("--known-on", day) for day in ("2010-06-30", "2010-07-01")] == ["0.000516", "0.000600"]
    assert [event["kind"] for event in cli("events", "--rep", "REP-A", "--after", "2").lines] == ["cancel", "rebill"]


@pytest.mark.parametrize(
    ("file", "old", "new", "balance"),
    [
        ("TCRF.csv", "2010-03-01,0.000516", "2010-03-01,0.000600", "13.18"),
        ("TCRF.csv", "2010-03-01,", "2010-07-01,", "12.62"),  # 0.000363 holds longer
        ("AMCRF.toml", '"idr", ', '"idr", "sesco", ', "12.98"),
        ("SBF.toml", "order =", 'only_if = ["idr"]\norder =', "11.40"),
        ("book.toml", "due_days = 35", "due_days = 5", "13.63"),  # 5% of 3.52 and of 9.46
    ],
)
@pytest.mark.slow
def test_an_edited_book_changes_no_bill_until_it_is_synced(cli, location, tmp_path, file, old, new, balance):
    def owed():
        return cli("status", "--json", "--as-of", on(20), "--db", location).json[0]["balance"]

    where = ["--db", location, "--rates", "oncor"]
    cli("run", "-", "--db", location, stdin=jsonl(read()))
    path = shutil.copytree(SHIPPED / "oncor", tmp_path / "oncor") / file
    path.write_text(path.read_text().replace(old, new))
    assert "rates sync" in cli("run", "-", *where, "--as-of", on(10), stdin=jsonl(read("r2", premise="P2"))).err
    assert cli("rates", "check", *where).code == 1
    assert not cli("rates", "sync", *where, "--json").json["applied"]
    assert owed() == "12.98"
    assert cli("rates", "sync", *where, "--yes", "--issued-on", on(11)).code == 0
    assert owed() == balance
    assert (cli("rates", "check", *where).code, cli("verify", "--db", location).code) == (0, 0)


def test_sync_adds_a_rider(cli, tmp_path):
    cli("run", "-", stdin=jsonl(read()))
    book = shutil.copytree(SHIPPED / "oncor", tmp_path / "oncor")
    (book / "NEW.toml").write_text('title = "Made up"\nsheet = "None"\n[columns]\nresidential = { unit = "month" }\n')
    (book / "NEW.csv").write_text("effective,residential\n2010-01-01,1.00\n")
    found = cli("rates", "sync", "--rates", book, "--yes", "--json").json
    assert (found["rules"], found["impact"]["reps"][0]["riders"]) == (["oncor NEW: added"], {"NEW": "1.00"})
    assert len(Market(Database("riderflow.db")).events("charge")) == 3
