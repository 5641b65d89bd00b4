"""What the feed says so that a REP can prove it."""

import pytest

from riderflow.store.database import Database
from tests.market import Market, cancel, change, close, fact, on, pay, read
from tests.test_upgrade import restore, saved

FIRST, SECOND = "oncor:REP-A:2010-06-14", "oncor:REP-A:2010-07-01"


def undo(name, of, day):
    return {"type": "voided", "id": name, "utility": "oncor", "event": of, "date": on(day)}


def test_a_cancel_names_what_it_undoes_and_a_charge_what_its_read_refers_to(market):
    market.send(read(transaction="T1"), change(), read("r2", kwh="100", replaces="r1", billed_on=on(20)))
    market.send(cancel("x", "r2", on(21)))
    assert market.rows("charge", "id", "reverses", "reverses_invoice", "replaces", "transaction") == [
        ("charge:1:r1", None, None, None, "T1"),
        ("charge:2:r1", "charge:1:r1", FIRST, None, "T1"),
        ("charge:3:r1", None, None, None, "T1"),
        ("charge:4:r1", "charge:3:r1", SECOND, None, "T1"),
        ("charge:1:r2", None, None, "r1", None),
        ("charge:2:r2", "charge:1:r2", market.events("charge")[4]["invoice"], "r1", None),
    ]
    assert market.differences() == []


def test_a_voided_fee_names_its_charge(market):
    market.send(fact("service_charge", 0, "fee", premise="P1", code="SER019", amount="2.00"))
    market.send(fact("voided", 3, event="fee"))
    assert market.rows("charge", "reverses", "reverses_invoice")[1] == ("charge:1:fee", FIRST)


def test_an_invoice_counts_its_charges(market):
    market.send(read(), read("r2", premise="P2"), read("r3", premise="P3", rep="REP-B"), change(), close(20))
    assert market.rows("invoice_issued", "invoice", "charges", rep="REP-A") == [(FIRST, 2), (SECOND, 4)]


def test_every_rep_has_notice_of_a_change_and_of_its_undo_before_the_rebills(market):
    market.send(read(), pay(1, "1.00", rep="REP-B"), read("p", utility="peco", rate_class="R"))
    market.send(change(factors={"residential": "0.000600"}, reference="Docket 1"), undo("u1", "c1", 18))
    was, slip = {"residential": "0.000516"}, {"residential": "0.000600"}
    for rep in ("REP-A", "REP-B"):
        assert market.rows("rate_notice", "rider", "effective", "before", "after", "reference", "undoes", rep=rep) == [
            ("TCRF", "2010-03-01", was, slip, "Docket 1", None),
            ("TCRF", "2010-03-01", slip, was, "Docket 1", "c1"),
        ]
    told = [(each.get("kind", each["type"]), each["cause"]) for each in market.events(rep="REP-A")[2:]]
    assert told == [(kind, cause) for cause in ("c1", "u1") for kind in ("rate_notice", "cancel", "rebill")]


def test_an_account_that_opens_later_is_told_the_changes_that_stand_before_its_first_balance(market):
    both = {"residential": "0.000600", "secondary_small": "0.000700"}
    market.send(read("b", rep="REP-B", premise="B"), change(factors=both), change("slip", "NDC"), undo("u", "slip", 17))
    market.send(read(), change("c2", factors={"residential": "0.000610"}), close(17), close(40))
    assert market.rows("rate_notice", "cause", "after", "earlier", rep="REP-A") == [
        ("c2", {"residential": "0.000610"}, None),
        ("c1", {"secondary_small": "0.000700"}, True),
    ]
    assert not any(each.get("earlier") for each in market.events("rate_notice", rep="REP-B"))
    assert market.differences() == []


def test_a_change_with_no_effect_gives_no_notice():
    assert len(Market().send(read(), change(), change("again")).events("rate_notice")) == 1


def test_a_balance_is_stated_only_when_the_account_moves(market):
    market.send(read(), *map(close, (0, 1, 35, 36, 37)), pay(38, "6.82"), close(38), close(39))
    assert market.rows("balance_stated", "date", "balance", "overdue", "status") == [
        (on(0), "6.49", "0.00", "current"),
        (on(36), "6.82", "6.82", "late"),
        (on(38), "0.00", "0.00", "current"),
    ]
    assert market.events("balance_stated")[0]["due"] == [{"invoice": FIRST, "due_on": on(35), "amount": "6.49"}]
    market.send(pay(30, "1.00"), pay(31, "1.00")).send(pay(32, "1.00"))
    assert len({name for (name,) in market.rows("balance_stated", "id")}) == 5
    assert market.differences() == []


@pytest.mark.slow
def test_an_upgraded_store_keeps_its_bytes_and_says_more_from_then_on(cli, location):
    market = Market(Database(restore(location, "0003")))
    old = market.events("charge")
    from_867 = next(each for each in reversed(old) if each["read"].startswith("867:") and each["kind"] != "cancel")
    market.send(cancel("x", from_867["read"], "2026-12-20", from_867["premise"]))
    market.send({**close(0), "id": "last", "date": "2026-12-20"})
    undone = market.events("charge")[len(old)]
    assert (undone["reverses"], undone["reverses_invoice"]) == (from_867["id"], from_867["invoice"])
    assert undone["transaction"] and "transaction" not in from_867
    assert market.events("invoice_issued", rep=undone["rep"])[-1]["charges"] == 1
    assert not [each for each in market.events("invoice_issued") if "reverses" in each]
    assert cli("events", "--db", location).out.encode().startswith(saved("0003-story.events.jsonl.gz"))
    assert market.differences() == []
    market.store.close()
