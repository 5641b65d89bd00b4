"""Cursors, and the routes that a REP's own programs use."""

from contextlib import closing
from datetime import date
from itertools import islice

import orjson
import pytest
import schemathesis
from fastapi.testclient import TestClient
from hypothesis import given, settings

from riderflow.events.cursors import Place
from riderflow.events.outgoing import OUTGOING
from riderflow.reports import cursors
from riderflow.store import outbox
from riderflow.store.database import Database
from riderflow.web import server, tokens
from tests.market import Market, cancel, change, close, fact, on, pay, read
from tests.server import back_up, restore_over, serving
from tests.simulation import Simulation

EVENTS, INVOICE = "/v1/reps/REP-A/events", "oncor:REP-A:2010-06-14"


def client_of(market, rep="REP-A"):
    app = server.application(market.engine, server.Settings(), bool)
    return TestClient(app, headers={"Authorization": f"Bearer {tokens.create(market.store, rep, 'test')}"})


def homes(*numbers, **fields):
    return [read(f"r{number}", premise=f"P{number}", **fields) for number in numbers]


@pytest.fixture
def on_disk(tmp_path):
    with closing(Database(str(tmp_path / "store.db"))) as store:
        yield Market(store)


def test_a_cursor_never_changes_its_form():
    assert Place().after(b"{}").cursor == "1-333b13ff02f57ae18049b82ca66f3759"


def test_a_cursor_goes_on_and_is_checked_from_the_mark_before_it(market, monkeypatch):
    own, told, cursor = client_of(market), [], ""
    assert own.get(EVENTS).json() == {"events": [], "next": 0, "cursor": Place().cursor}
    market.send(*homes(*range(600)), close(0))
    while (page := own.get(EVENTS, params={"cursor": cursor, "limit": 170}).json())["events"]:
        told, cursor = told + page["events"], page["cursor"]
    assert (told, page["next"], page["cursor"]) == (market.events(), 602, cursor)
    assert own.get(EVENTS, params={"after": 602}).json()["cursor"] == cursor

    read_from, page_of = [], outbox.page
    monkeypatch.setattr(outbox, "page", lambda db, *where: read_from.append(where[1]) or page_of(db, *where))
    assert (own.get(EVENTS, params={"cursor": cursor}).status_code, read_from) == (200, [500])


def test_marks_that_are_made_ahead_give_the_same_cursor(on_disk):
    on_disk.send(*homes(*range(520)))
    whole = Place()
    with on_disk.engine.reading() as db:
        for event in outbox.feed(db, 1):
            whole = whole.after(event.json().encode())
    assert [cursors.mark_some(on_disk.store) for _ in range(2)] == [True, False]
    assert client_of(on_disk).get(EVENTS, params={"after": 520}).json()["cursor"] == whole.cursor


def test_a_page_does_not_wait_for_a_writer(on_disk):
    own = client_of(on_disk.send(*homes(*range(260))))
    with on_disk.store.writing():
        assert own.get(EVENTS, params={"after": 255}).json()["next"] == 260


def test_a_restore_is_found_though_the_feed_has_grown_and_ends_alike(on_disk, tmp_path):
    own = client_of(on_disk.send(*homes(*range(240))))
    back_up(on_disk, tmp_path / "backup.db")
    early = own.get(EVENTS, params={"limit": 240}).json()["cursor"]
    on_disk.send(*homes(240), *homes(*range(241, 600)))
    late = own.get(EVENTS, params={"limit": 1000}).json()["cursor"]

    restore_over(on_disk, tmp_path / "backup.db")
    for asked in ({"cursor": late}, {"after": 241}):
        for path in (EVENTS, f"{EVENTS}/stream"):
            refused = own.get(path, params=asked)
            assert (refused.status_code, refused.json()["last_seq"]) == (409, 240)
    on_disk.send(*homes(240, kwh="1201"), *homes(*range(241, 700)))
    refused = own.get(EVENTS, params={"cursor": late})
    assert (refused.status_code, "--resync" in refused.json()["detail"]) == (409, True)
    assert own.get(f"{EVENTS}/stream", headers={"Last-Event-ID": late}).status_code == 409
    assert own.get(EVENTS, params={"cursor": early}).json()["events"][0]["kwh"] == "1201"

    restore_over(on_disk, tmp_path / "backup.db")
    on_disk.send(*homes(*range(240, 601)))
    assert own.get(EVENTS, params={"cursor": late}).json()["next"] == 601  # nothing was lost after all


def test_what_is_no_cursor_is_refused():
    own = client_of(Market().send(read()))
    cursor = own.get(EVENTS).json()["cursor"]
    asked = [{"cursor": "1"}, {"cursor": cursor + "0"}, {"cursor": cursor, "after": 2}, {"cursor": cursor, "after": 1}]
    assert [own.get(EVENTS, params=each).status_code for each in asked] == [400, 400, 400, 200]


@pytest.mark.server
def test_a_streams_ids_are_cursors_if_it_is_opened_with_one_and_a_restore_ends_it(on_disk, tmp_path):
    with serving(on_disk.send(*homes(1))) as site:
        own = site.client("REP-A")
        back_up(on_disk, tmp_path / "backup.db")
        on_disk.send(*homes(2))
        first, second = (own.get(EVENTS, params={"limit": limit}).json()["cursor"] for limit in (1, 2))
        with own.stream("GET", f"{EVENTS}/stream") as plain:
            assert list(islice(plain.iter_lines(), 3)) == ["retry: 1000", "", "id: 1"]
        with own.stream("GET", f"{EVENTS}/stream?cursor=", headers={"Last-Event-ID": first}) as answer:
            lines = answer.iter_lines()
            assert list(islice(lines, 5))[2] == f"id: {second}"
            restore_over(on_disk, tmp_path / "backup.db")
            name, data, _ = lines
        assert (name, orjson.loads(data.removeprefix("data: "))["last_seq"]) == ("event: conflict", 1)


def test_an_account_says_how_much_of_the_feed_it_covers_and_names_its_two_amounts():
    """The second invoice has a new read of 6.49, and 0.62 off the first: 1,200 kWh × 0.000516."""
    market = Market().send(read(), close(5), change(factors={"residential": "0"}))
    market.send(read("r2", on(17), premise="P2"), close(17), read("open", on(18), premise="P3"))
    own, events = client_of(market), market.events()
    account = own.get("/v1/reps/REP-A/account").json()
    assert (account["seq"], account["closed_through"]) == (len(events) - 1, on(17))
    assert events[account["seq"] - 1]["balance"] == account["balance"]
    assert own.get("/v1/reps/REP-A/account", params={"as_of": on(5)}).json()["seq"] == 3
    assert own.get("/v1/reps/REP-A/account?now=true").json()["seq"] == len(events)
    assert own.get("/v1/reps/REP-A/account", params={"as_of": on(5), "now": True}).status_code == 400
    second, listed = account["invoices"][1], own.get("/v1/reps/REP-A/invoices").json()["invoices"][1]
    assert (second["amount"], second["amount_payable"], second["amount_billed"]) == ("5.87", "5.87", "5.25")
    assert (listed["amount"], listed["amount_billed"]) == ("5.25", "5.25")


def test_an_account_says_when_a_correction_has_put_it_ahead_of_its_feed():
    market = Market().send(read(), close(40))
    own = client_of(market)

    def figures(**asked):
        account = own.get("/v1/reps/REP-A/account", params=asked).json()
        return account["balance"], account["stated_balance"], account["ahead_of_feed"]

    assert figures() == ("6.82", "6.82", False)
    market.send(cancel("x", "r1", on(41)))  # which takes back the penalty of 0.33 too
    assert figures() == figures(as_of=on(38)) == ("6.49", "6.82", True)
    market.send(close(41))
    assert (figures(), figures(as_of=on(42))[2]) == (("0.00", "0.00", False), True)


def test_factors_and_quotes_follow_the_utilitys_rate_changes():
    own = client_of(Market().send(read(), change(factors={"residential": "0.000600"}, reference="Docket 1")))
    factors = own.get("/v1/rates", params={"on": on(0)}).json()["factors"]
    (tcrf,) = (row for row in factors if row["rider"] == "TCRF" and "residential" in row["rate_classes"])
    assert (tcrf["factor"], tcrf["reference"], "Transmission" in tcrf["title"]) == ("0.000600", "Docket 1", True)
    asked = {"rate_class": "residential", "kwh": "1200", "on": on(0)}
    assert own.get("/v1/quote", params=asked).json()["total"] == "6.59"
    lacking = own.get("/v1/quote", params=asked | {"rate_class": "secondary_large"})
    assert (lacking.status_code, "needs ncp_kw" in lacking.json()["detail"]) == (400, True)
    assert own.get("/v1/quote", params=asked | {"set": "kwh=5"}).status_code == 400
    assert own.get("/v1/rates?utility=onocr").status_code == 404


def test_a_rep_disputes_only_its_own_invoice_and_only_once(on_disk):
    on_disk.send(read(), read("b", premise="P2", rep="REP-B"), close(1))
    on_disk.engine.today = lambda zone: date(2010, 6, 20)
    own, asked = client_of(on_disk), {"id": "1", "invoice": INVOICE, "amount": "2.00"}

    def post(rep="REP-A", **fields):
        return own.post(f"/v1/reps/{rep}/disputes", json=asked | fields)

    refused = [post("REP-B"), post(invoice="oncor:REP-B:2010-06-14"), post(amount="7.00"), post(date=on(1))]
    assert [each.status_code for each in refused] == [403, 404, 422, 422]
    assert "only $6.49" in refused[2].json()["detail"] and on_disk.account(6)["disputes"] == []
    assert (post(amount=2.0).status_code, post(amount="3.00").status_code) == (201, 409)
    on_disk.engine.today = lambda zone: date(2010, 6, 21)
    assert (post().status_code, post().json()["opened_on"]) == (200, on(6))
    on_disk.send(pay(7, "1.00", "1"), close(7))
    assert [(each["dispute"], each["amount"]) for each in on_disk.account()["disputes"]] == [("rep-dispute:1", "2.00")]
    assert on_disk.differences() == []


def schema_of(client):
    return schemathesis.openapi.from_asgi("/openapi.json", client.app)


def test_every_route_has_typed_answers():
    document = client_of(Market()).get("/openapi.json").json()
    for path, methods in document["paths"].items():
        for code, answer in (each for method in methods.values() for each in method["responses"].items()):
            assert all(kind["schema"] for kind in answer["content"].values()), (path, code)
    typed = document["components"]["schemas"]["EventPage"]["properties"]["events"]["items"]["discriminator"]["mapping"]
    assert typed.keys() == OUTGOING.keys() - {"rejected"}


@pytest.mark.slow
def test_a_simulated_markets_answers_fit_their_types():
    market = Simulation(1).market
    client = client_of(market, None)
    schema, events = schema_of(client), market.events()

    def check(path, query=None, **parameters):
        case = schema[path]["GET"].Case(path_parameters=parameters, query=query)
        answer = case.call_and_validate(headers=dict(client.headers), checks=CONFORMANCE)
        assert answer.status_code == 200, answer.text

    check("/v1/reps")
    for rep in {event["rep"] for event in events}:
        for name in ("feeds", "account", "invoices"):
            check(f"/v1/reps/{{rep}}/{name}", rep=rep)
        check("/v1/reps/{rep}/events", {"limit": 1000}, rep=rep)
    of_each_type = {event["type"]: event for event in events}
    charge = of_each_type["charge"]
    check("/v1/reps/{rep}/invoices/{billed_on}", rep=charge["rep"], billed_on=charge["billed_on"])
    for name in (charge["id"], charge["invoice"], of_each_type["payment_applied"]["payment"]):
        check("/v1/explain/{id}", id=name)
    for utility in ("oncor", "centerpoint"):
        check("/v1/rates", {"utility": utility, "on": "2026-11-20"})
    check("/v1/quote", {"rate_class": "residential", "kwh": "1", "on": "2026-11-20", "days": 9, "with_base": True})


CONFORMANCE = [
    schemathesis.checks.not_a_server_error,
    schemathesis.checks.status_code_conformance,
    schemathesis.checks.content_type_conformance,
    schemathesis.checks.response_schema_conformance,
]


@pytest.mark.slow
def test_generated_requests_get_documented_answers(on_disk):
    on_disk.send(read(), fact("dispute_opened", 1, invoice=INVOICE, amount="1.00"), close(40))
    client = client_of(on_disk, None)
    schema = schema_of(client).exclude(path_regex="stream$")
    for operation in (found.ok() for found in schema.get_all_operations()):
        own = {"path_parameters": {"rep": "REP-A"}} if "{rep}" in operation.path else {}

        @settings(max_examples=8)
        @given(operation.as_strategy(**own))
        def check(case):
            case.call_and_validate(headers={"Authorization": client.headers["Authorization"]}, checks=CONFORMANCE)

        check()
