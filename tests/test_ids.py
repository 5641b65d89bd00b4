"""An id is its sender's: a read's or a rate change's within a utility, an account event's within an account."""

import pytest

from riderflow.store.database import Database
from tests.market import Market, cancel, change, close, fact, jsonl, pay, read
from tests.server import serving
from tests.test_upgrade import sql

PECO = {"utility": "peco", "rate_class": "R"}
EVERYONE = [
    read("1001"),
    read("1001", **PECO),
    read("1002", premise="P2", rep="REP-B"),
    pay(20, "6.49", "1001"),
    pay(21, "6.49", "1001", rep="REP-B"),
    fact("service_charge", 22, "1002", premise="P1", code="SER", amount="3.00"),
    fact("service_charge", 22, "1002", rep="REP-B", premise="P2", code="SER", amount="4.00"),
]


def at_oncor(market, rep, day=50):
    return next(row for row in market.accounts(day, rep) if row["utility"] == "oncor")


def test_senders_may_count_from_the_same_number(market, location):
    market.send(*EVERYONE, close(50))
    assert [(at_oncor(market, rep)["status"], at_oncor(market, rep)["balance"]) for rep in ("REP-A", "REP-B")] == [
        ("current", "3.00"),
        ("current", "4.00"),
    ]
    again = market.run(*EVERYONE)
    assert (again.duplicates, again.accepted.total(), again.rejected) == (7, 0, 0)
    assert market.rows("charge", "id", "read") == [
        ("charge:1:1001", "1001"),
        ("charge:1@peco:1001", "1001"),
        ("charge:1:1002", "1002"),
        ("charge:1@oncor@REP-A:1002", "1002"),
        ("charge:1@oncor@REP-B:1002", "1002"),
    ]
    assert sorted(sql(location, "SELECT charge FROM charges")) == sorted(market.rows("charge", "id"))
    assert market.differences() == []


def test_an_id_is_still_taken_within_its_own_scope():
    market = Market().send(*EVERYONE)
    for other in (read("1001", premise="P9"), change("1001"), pay(20, "1.00", "1001"), pay(20, "1.00", "1002")):
        assert "is taken" in market.offer(other)[0]


def test_an_event_names_only_its_own_senders():
    market = Market().send(*EVERYONE)
    market.send(
        fact("voided", 23, "v", event="1001", rep="REP-B"), {**cancel("v", "1001", "2010-07-10"), "utility": "peco"}
    )
    assert (at_oncor(market, "REP-A")["paid"], at_oncor(market, "REP-B")["paid"]) == ("6.49", "0.00")
    assert market.rows("charge", "id", "kind")[-1] == ("charge:2@peco:1001", "cancel")
    assert market.differences() == []


@pytest.mark.parametrize("early", [fact("voided", 30, "1", event="7"), fact("payment_returned", 30, "1", payment="7")])
def test_an_early_event_waits_for_its_own_accounts(early):
    market = Market().send(read(), read("r2", premise="P2", rep="REP-B"), pay(20, "6.49", "7", rep="REP-B"))
    assert len(market.run(early, early | {"rep": "REP-C"}).waiting) == 2
    market.send(pay(20, "6.49", "7"))
    assert (market.account(40)["paid"], market.account(40, "REP-B")["paid"]) == ("0.00", "6.49")


def test_assumed_debt_and_its_void_are_in_both_accounts():
    assumed = fact("debt_assumed", 5, "a", rep="REP-B", from_rep="REP-A")
    market = Market().send(read(), pay(1, "1.00", "p"), assumed)
    assert "is taken" in market.offer(pay(6, "1.00", "a"))[0]
    assert "is taken" in market.offer(fact("voided", 6, "p", rep="REP-B", event="a"))[0]
    market.send(fact("voided", 6, "v", rep="REP-B", event="a"))
    assert "is taken" in market.offer(pay(6, "1.00", "v"))[0]
    assert (market.account(10)["balance"], market.differences()) == ("5.49", [])


def test_a_command_asks_whose_id_is_meant(cli):
    assert (
        cli(
            "run",
            "-",
            stdin=jsonl(*EVERYONE, change(), change() | {"utility": "peco", "rider": "TSC", "factors": {"R": "0.01"}}),
        ).code
        == 0
    )
    unsure = cli("explain", "1001")
    assert (unsure.code, "oncor; peco; REP-A at oncor; REP-B at oncor" in unsure.err) == (2, True)
    assert cli("explain", "1001", "--utility", "oncor", "--json").json["charge"]["id"] == "charge:3:1001"  # as rebilled
    assert cli("explain", "1001", "--rep", "REP-B", "--json").json["event"]["received_on"] == "2010-07-05"
    assert cli("explain", "charge:1@peco:1001", "--json").json["charge"]["utility"] == "peco"
    assert cli("rates", "undo", "c1").code == cli("rebuild", "new.db", "--without", "1001").code == 2
    assert cli("rates", "undo", "c1", "--utility", "peco", "--json").json["change"]["utility"] == "peco"
    left_out = cli("rebuild", "new.db", "--without", "1001", "--rep", "REP-B", "--json").json
    assert [row["rep"] for row in left_out["differences"]] == ["REP-B"]


def test_a_rejected_payment_shows_beside_its_rep_until_it_is_mended(cli):
    def shown():
        rows = cli("status", "--json").json
        return {row["rep"]: [each["amount"] for each in row["rejected_payments"]] for row in rows}

    cli("run", "-", stdin=jsonl(read(), read("r2", premise="P2", rep="REP-B"), pay(1, "1.00", "p")))
    cli("run", "-", stdin=jsonl(pay(2, "2.00", "p"), pay(3, "3.00", "q", rep="rep_b")))
    cli("run", "-", stdin=b"id,utility,rep,amount,method,received_on\nr,oncor,REP-B,4.00,eft,soon\n")
    assert shown() == {"REP-A": ["2.00"], "REP-B": ["3.00", "4.00"]}
    assert "REP-A's payment p of 2.00 was rejected" in cli("status").err
    with serving(Market(Database("riderflow.db"))) as site:
        assert "Its payment q of 3.00 was rejected" in site.operator.get("/").text
    cli("run", "-", stdin=jsonl(pay(3, "3.00", "q", rep="REP-B")))
    cli("rejected", "dismiss", cli("rejected", "list", "--json").json[0]["id"])
    assert shown() == {"REP-A": [], "REP-B": ["4.00"]}
