"""explain, verify, the reports and the demo."""

import csv
import io

import pytest
import sqlalchemy as sa
from rich.console import Console

from riderflow.cli import output
from riderflow.csvout import cell
from tests.market import change, close, fact, jsonl, on, pay, read

STORY = [
    read(),
    pay(20, "4.00", "=p20"),
    read("big0", "2010-05-14", premise="BIG", rep="REP-B", rate_class="secondary_large", ncp_kw="1000"),
    read("big", premise="BIG", rep="REP-B", rate_class="secondary_large", ncp_kw="100", sesco=False),
    fact("credit_support", 0, kind="cash", amount="0.50"),
    close(40),
    change(),
]


@pytest.fixture
def ask(cli):
    assert cli("run", "-", stdin=jsonl(*STORY)).code == 0

    def both_ways(*args):
        assert cli(*args).code == 0
        return cli(*args, "--json").json

    return both_ways


def test_explaining_a_read_and_its_charges(ask):
    found = ask("explain", "r1")
    tcrf = next(line for line in found["lines"] if line["rider"] == "TCRF")
    assert (tcrf["arithmetic"], tcrf["rate_change"]) == ("1200 × 0.000600 = 0.72, to the cent 0.72", "c1")
    assert "6.1.1.6.1" in tcrf["sheet"]
    assert {"rider": "CMC", "reason": "class residential does not pay it"} in found["left_out"]
    assert ([each["total"] for each in found["chain"]], found["net"]) == (["6.49", "-6.49", "6.59"], "6.59")
    first = ask("explain", found["chain"][0]["id"])
    assert (first["stands"], [line["rider"] for line in first["lines"] if line["since_corrected"]]) == (False, ["TCRF"])


def test_explaining_a_ratchet(ask):
    assert (
        ask("explain", "big")["lines"][3]["determinant"]
        == "the higher of ncp_kw 100 and 80% of 1000, the highest in the 11 months before, to the nearest kW"
    )


def test_explaining_a_penalty_and_its_invoice(ask, cli):
    found = ask("explain", cli("events", "--rep", "REP-A", "--type", "penalty_assessed").lines[0]["id"])
    assert found["penalty_working"][1].endswith("1.81 × 0.05 = 0.0905, to the cent 0.09")
    assert [(e.get("payment"), e.get("on_time")) for e in found["entries"]] == [("=p20", True), (None, None)]
    assert ask("explain", "oncor:REP-A:2010-06-14")["entries"] == found["entries"]
    assert cli("explain", "charge:9:r1").code == 2


def test_the_reports(ask, cli):
    def report(name, *columns, more=()):
        return [tuple(row[column] for column in columns) for row in ask("report", name, "--rep", "REP-A", *more)]

    assert report("ageing", "not_due", "late_1_10", "late_11_40", more=["--as-of", on(45)]) == [
        ("0.10", "2.61", "0.00")
    ]
    assert report("ageing", "late_1_10", "late_11_40", more=["--as-of", on(46)]) == [("0.00", "2.61")]
    assert report("statement", "entry", "amount", "balance") == [
        ("invoice", "6.49", "6.49"),
        ("payment (eft)", "-4.00", "2.49"),
        ("penalty", "0.12", "2.61"),
    ]
    assert report("statement", "entry", "balance", more=["--since", on(21)]) == [
        ("brought forward", "2.49"),
        ("penalty", "2.61"),
    ]
    assert report("exposure", "transition", "support", "unsecured") == [("0.71", "0.50", "0.21")]
    assert report("trustee", "date", "owed", "penalties_assessed") == [
        (on(20), "1.08", "0.00"),
        (on(36), "0.00", "0.03"),
    ]
    assert report("deadlines", "last_day", "kind", "amount", more=["--days", "5"]) == [(on(45), "default", "2.49")]
    assert report("deadlines", "kind", more=["--days", "4"]) == []
    rows = csv.DictReader(io.StringIO(cli("report", "statement", "--rep", "REP-A", "--csv").out))
    assert [(row["reference"], row["amount"]) for row in rows][1] == ("'=p20", "-4.00")


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@A1", " =1", "\t1", "10443720000000001"])
def test_a_csv_cell_stays_text(text):
    assert cell(text) == f"'{text}"


def test_a_forbidden_fact_is_reported_with_its_paragraph(cli):
    ran = cli("run", "-", stdin=jsonl(read(), fact("recourse", 40, "draw", amount="1"), close(40)))
    assert (ran.code, "draw is booked, but" in ran.err, "2.D.3" in ran.err) == (1, True, True)


@pytest.mark.parametrize(
    ("tampering", "named"),
    [
        ("UPDATE amounts SET cents = replace(cents, '66', '67')", "charge:1:r1"),
        ("UPDATE amounts SET plan = (SELECT plan FROM amounts WHERE number = 2) WHERE number = 1", "charge:1:r1"),
        ("UPDATE outbox SET amounts = 2 WHERE pos = 1", "charge:1:r1"),
        (
            "UPDATE outbox SET due_on = due_on + 1 WHERE pos = 1",
            "due_on is 2010-07-20, but the journal gives 2010-07-19",
        ),
        ("UPDATE read_kinds SET rate_class = 'lighting'", "rate_class is lighting"),
        ("UPDATE outbox SET body = replace(body, '0.12', '0.13')", "penalty_assessed"),
        ("UPDATE plan_prices SET factor = '0.000553' WHERE factor = '0.000552'", "factor is 0.000553"),
        ("UPDATE reads SET premise = 'P2' WHERE id = 'r1'", "premise is P2"),
        ("UPDATE revenue SET cents = replace(cents, '66', '67')", "revenue"),
        ("DELETE FROM {keys} WHERE pos = 2", "event_keys"),
        ("DELETE FROM outbox WHERE pos = 2", "outbox: the store has pos 3"),
        ("UPDATE invoice_totals SET delivery = 'x' WHERE account = 1", "delivery is x, but the journal gives 4.73"),
        ("UPDATE snapshots SET state = (SELECT state FROM snapshots ORDER BY day LIMIT 1)", "snapshots, account 1"),
        ("UPDATE snapshots SET state = substr(state, 1, 20)", "snapshots, account 1"),
        ("UPDATE reads SET past_peak_kw = NULL", "past_peak_kw is None"),
        ("DELETE FROM journal_batches WHERE last_pos = (SELECT max(last_pos) FROM journal_batches)", "outbox"),
        ("UPDATE journal_batches SET body = substr(body, 1, 20)", "is damaged"),
    ],
)
@pytest.mark.slow
def test_verify_fails_on_a_row_tampered_with(cli, market, location, tampering, named):
    market.send(*STORY)
    assert cli("verify", "--db", location).code == 0
    with market.store.writing() as db:
        db.sql.execute(sa.text(tampering.format(keys="event_keys" if db.postgres else "new_event_keys")))
    ran = cli("verify", "--db", location)
    assert (ran.code, named in ran.out) == (1, True), ran.out


def test_verify_finds_a_read_that_a_replay_missed(market, monkeypatch):
    monkeypatch.setattr("riderflow.tariff.changes.touched", lambda before, after: [])
    assert market.send(read(), change()).differences() == [
        "read r1: its lines are not the final book's, which total 6.59"
    ]


@pytest.mark.slow
def test_the_demo_and_each_command_it_suggests(cli):
    out, where = cli("demo").out, ["--db", "riderflow-demo.db"]
    accounts = {(row["utility"], row["rep"]): row for row in cli("status", "--json", *where).json}
    troubled = {
        key: row["status"] for key, row in accounts.items() if row["penalties"] != "0.00" or row["overdue"] != "0.00"
    }
    assert troubled == {("oncor", "DEMO-B"): "late", ("oncor", "DEMO-C"): "default", ("oncor", "DEMO-D"): "current"}
    charges = cli("events", "--type", "charge", *where).lines
    assert len({charge["utility"] for charge in charges}) == 4 and not any(charge["unpriced"] for charge in charges)
    assert {charge["kind"] for charge in charges} == {"original", "cancel", "rebill"}
    suggested = [
        line.split()[1:] for line in out.splitlines() if line.startswith("  riderflow") and "serve" not in line
    ]
    assert [cli(*command).code for command in suggested] == [0] * 5
    assert cli("demo").out == out


@pytest.mark.slow
def test_a_narrow_terminal_gets_every_figure_whole(cli, monkeypatch):
    cli("demo", "--db", "riderflow.db")
    rows = cli("report", "exposure", "--utility", "oncor", "--json").json
    monkeypatch.setattr(output, "_console", lambda: Console(width=60))
    shown = cli("report", "exposure", "--utility", "oncor").out
    assert max(map(len, shown.splitlines())) <= 60
    for row in rows:
        own = [word for line in shown.splitlines() if line.startswith(row["rep"]) for word in line.split()[1:]]
        assert [word.replace(",", "") for word in own] == [value for value in list(row.values())[3:] if value]


def test_the_demo_keeps_out_of_a_real_store(ask, cli):
    assert "no place for a demo" in cli("demo", "--db", "riderflow.db").err


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["status"], "there is no store at riderflow.db"),
        (["run", "nothing.jsonl"], "there is no file nothing.jsonl"),
        (["run", "-", "--as-of", "2999-01-01"], "is in the future"),
        (["run", "-", "--db", "no/such/folder.db"], "the store (--db) cannot be used"),
        (["run", "-", "--db", "mysql://u:secret@h/d"], "not a mysql:// URL"),
        (["publish", "-", "--broker", "nowhere"], "--broker is host:port"),
    ],
)
def test_what_cannot_run_exits_2(cli, command, said):
    ran = cli(*command)
    assert (ran.code, ran.out, said in ran.err, "secret" in ran.err) == (2, "", True, False)
