"""The HTTP feed, access and webhooks, against a real server process."""

import csv
import html
import io
import re
from contextlib import ExitStack
from itertools import islice
from typing import get_args

import orjson
import pytest
from fastapi.routing import APIRoute

from riderflow.events.facts import Fact
from riderflow.store import journal
from riderflow.store.database import Database
from riderflow.web import server, tokens
from tests.market import Market, change, close, jsonl, pay, read
from tests.server import serving
from tests.services import wait_for

pytestmark = pytest.mark.server

EVIL = "=<script>alert(1)</script>"
LARGE = {"premise": "SHARED", "rate_class": "secondary_large"}
OPEN = {"/login", "/healthz"}
DISPUTES = "POST /v1/reps/{rep}/disputes"


@pytest.fixture
def site(market):
    market.send(read("secret-read", premise=EVIL), read("secret-may", "2010-05-14", ncp_kw="7777", **LARGE))
    market.send(read("own", rep="REP-B", ncp_kw="10", **LARGE), close(40))
    with serving(market) as served:
        yield served


# Who may use each route besides an operator who can act: a REP (its own data), and a read-only operator.
FOR_REPS = {
    *("GET /", "GET /changes", "GET /search", "GET /explain", "POST /logout", "GET /v1/reps", "GET /v1/explain/{id}"),
    *("GET /v1/rates", "GET /v1/quote", "GET /v1/reps/{rep}/feeds", DISPUTES),
    *("GET /rates", "GET /rates/{utility}/{rider}", "GET /quote"),
    *("GET /uploads", "POST /uploads", "GET /uploads/{upload}"),
    *(
        "GET /reps/{utility}/{rep}",
        "GET /reps/{utility}/{rep}/events",
        "GET /reps/{utility}/{rep}/invoices/{billed_on}",
    ),
    *(
        f"GET /v1/reps/{{rep}}/{name}"
        for name in ("events", "events/stream", "account", "invoices", "invoices/{billed_on}")
    ),
}
FOR_AUDITORS = FOR_REPS - {DISPUTES} | {
    *("GET /replays", "GET /rejected", "GET /suspect", "GET /waiting", "GET /reports", "GET /repeats", "GET /bank"),
    "GET /policy",
    "GET /reps/{utility}/{rep}/documents/{document}",
}


def routes(found):
    for route in found:
        if included := getattr(route, "original_router", None):
            yield from routes(included.routes)
        elif isinstance(route, APIRoute):
            yield route


def test_every_route_against_every_kind_of_token(site):
    values = {"rep": "REP-A", "utility": "oncor", "billed_on": "2010-06-14", "rider": "TCRF", "id": "secret-read"}
    values |= {"kind": "refund", "action": "cancel", "what": "close", "upload": "none", "document": "invoice"}
    (rejection,) = site.market.run(read("bad", kwh="lots")).rejections
    sent = {"params": {"id": "secret-read", "premise": "SHARED", "rejection": rejection["id"]}}
    own, other, auditor = site.client("REP-A"), site.client("REP-B"), site.client(None, read_only=True)
    with site.market.engine.reading() as db:
        journaled = journal.last_position(db)
    walked = set()
    for route in routes(server.application(site.market.engine, server.Settings(), bool).routes):
        (method,), path = route.methods, route.path_format.format(**values)
        name, form = f"{method} {route.path_format}", {"data": {"kind": "bill"}} if method == "POST" else {}

        form = form | ({"params": {"rate_class": "residential", "kwh": "1"}} if path == "/v1/quote" else sent)

        def answer(client, method=method, path=path, form=form, **more):
            with client.stream(method, path, **form, **more) as got:
                return got.status_code, "" if path.endswith("stream") else got.read().decode()

        if path in OPEN:
            continue
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Cookie": "riderflow_session=wrong"}):
            assert answer(site.anonymous, headers=headers)[0] == 401, name
        status, _ = answer(site.operator)
        assert status in ((404,) if "{upload}" in name else (200,) if method == "GET" else (303, 400, 404, 422)), name
        assert answer(auditor)[0] == (status if name in FOR_AUDITORS else 403), name
        assert answer(own)[0] == (status if name in FOR_REPS else 403), name
        theirs, text = answer(other)
        assert theirs == (403 if name not in FOR_REPS or "{rep}" in name else 404 if "explain" in name else status), (
            name
        )
        assert "REP-A" not in text and "secret-may" not in text, name
        walked.add(name)
    assert walked > FOR_AUDITORS
    with site.market.engine.reading() as db:
        assert journal.last_position(db) - journaled <= 1  # the operator's junk, rejected
    documented = site.anonymous.get("/openapi.json").json()["paths"]
    assert set(documented) == {name.split()[1] for name in walked if " /v1/" in name} | {"/healthz"}
    assert site.anonymous.get("/healthz").json() == {"status": "ok"}


def uploaded(client, kind, content, **form):
    sent = client.post("/uploads", data={"kind": kind, **form}, files={"file": ("made-up.csv", content)})
    if sent.status_code == 303:
        wait_for(lambda: "data-busy" not in client.get(sent.headers["location"]).text)
    return sent


def test_a_rep_may_have_its_invoice_audited_and_upload_nothing_else(site):
    own, bill = site.client("REP-A"), "premise,period_start,period_end,rate_class,kwh,rider,amount\n"
    address = uploaded(own, "bill", bill + "<b>,2010-05-14,2010-06-14,residential,1200,TC1,6.62").headers["location"]
    assert "decimal point has slipped" in (text := own.get(address).text) and "<td><b>" not in text
    assert ",overcharge,6.62,0.66,5.96," in own.get(f"{address}?format=csv").text
    assert site.client("REP-B").get(address).status_code == site.operator.get(address).status_code == 404
    for client in (own, site.client(None, read_only=True)):
        assert [uploaded(client, kind, "x").status_code for kind in ("events", "usage", "tariff")] == [403] * 3


def test_an_upload_over_the_limit_is_refused_and_one_confirmed_twice_counts_once(site):
    refused = uploaded(site.operator, "events", b" " * (65 * 2**20))
    assert (refused.status_code, "over 64 MiB" in refused.text) == (413, True)
    address = uploaded(site.operator, "events", jsonl(pay(41, "5.00"))).headers["location"]
    assert site.market.account(41)["paid"] == "0.00"
    for _ in range(2):
        site.operator.post(address)
    wait_for(lambda: "It is applied" in site.operator.get(address).text)
    assert site.market.account(41)["paid"] == "5.00"


def test_every_account_event_has_a_form_that_counts_once(site):
    page = site.operator.get("/reps/oncor/REP-A").text
    for model in get_args(Fact):
        address = f"/reps/oncor/REP-A/enter/{get_args(model.model_fields['type'].annotation)[0]}"
        asked = set(re.findall(r'name="(\w+)', site.operator.get(address).text))
        unasked = {"type", "id", "utility", "rep", "entered_by", "meta", "allocations", "remitted"}
        unasked |= {"bank_trace", "distinct_from"}  # set by reconcile
        assert (address in page, model.model_fields.keys() - asked - unasked) == (True, set())
    form = {"nonce": "n", "amount": "$1,000.00", "kind": "cash", "date": "2010-07-25"}
    for _ in range(2):
        preview = site.operator.post("/reps/oncor/REP-A/enter/credit_support", data=form).text
        event = html.unescape(re.search(r'name="event" value="(.*?)"', preview)[1])
        assert [site.operator.post("/confirm", data={"event": event}).status_code for _ in range(2)] == [303, 303]
    assert site.market.account(41)["credit"]["support"] == "1000.00"


def test_a_premise_that_changed_rep_shows_each_only_its_own(site):
    other = site.client("REP-B")
    assert re.findall(r"\d{4}-\d\d-\d\d to \S+(?=<)", other.get("/search?premise=SHARED").text) == [
        "2010-05-14 to 2010-06-14"
    ]
    assert "7777" not in other.get("/v1/explain/own").text + other.get("/explain?id=own").text
    assert "7777" in site.operator.get("/v1/explain/own").text
    site.market.send(read("moved", premise=EVIL, rep="REP-B", replaces="secret-read"))
    assert [each["read"] for each in other.get("/v1/explain/moved").json()["chain"]] == ["moved"]
    assert other.get("/v1/explain/oncor:REP-A:2010-06-14").status_code == 404


def test_paging_invoices_and_text_that_stays_text(site):
    own, told, after = site.client("REP-A"), [], 0
    while (page := own.get("/v1/reps/REP-A/events", params={"after": after, "limit": 3}).json())["events"]:
        told, after = told + page["events"], page["next"]
    assert (told, page["next"]) == (site.market.events(rep="REP-A"), len(told))
    assert own.get("/v1/reps/REP-A/events?limit=1001").status_code == 422
    assert own.get("/v1/reps/REP-A/account?as_of=2010-06-14").json()["status"] == "current"
    assert own.get("/v1/reps/REP-A/invoices?since=2010-06-01").json()["invoices"][0]["penalty"] == "0.33"
    assert own.get("/v1/reps/REP-A/invoices?format=csv").text.count("\n") == 3
    lines = list(csv.DictReader(io.StringIO(own.get("/v1/reps/REP-A/invoices/2010-06-14?format=csv").text)))
    assert (len(lines), lines[0]["premise"]) == (8, f"'{EVIL}")
    for path in ("/reps/oncor/REP-A/invoices/2010-06-14", "/explain?id=secret-read", f"/search?premise={EVIL}"):
        assert "&lt;script&gt;alert" in (text := own.get(path).text) and "<script>alert" not in text
    site.market.send(read("peco", utility="peco", rate_class="R"))
    assert own.get("/v1/reps/REP-A/events").status_code == 400
    assert len(own.get("/v1/reps/REP-A/events?utility=peco").json()["events"]) == 1


def test_posting_events(site):
    def post(content):
        answer = site.operator.post("/v1/events", content=content)
        return answer.status_code, answer.json().get("accepted")

    assert post(orjson.dumps(pay(1, "1"), option=orjson.OPT_INDENT_2)) == (200, 1)
    assert post(orjson.dumps([pay(2, "1"), pay(3, "1")], option=orjson.OPT_INDENT_2)) == (200, 2)
    assert post(jsonl(pay(4, "1"), b"junk", change())) == (422, 2)
    assert [post(body)[0] for body in (b"", b"[1,", b"1\n" * 5001, b" " * (4 * 2**20 + 1))] == [400, 400, 413, 413]
    wait_for(lambda: site.market.events("charge")[-1]["total"] == "6.59")


def take(lines, count):
    return [orjson.loads(line[6:]) for line in islice((line for line in lines if line.startswith("data: ")), count)]


def test_a_stream_cut_and_resumed_loses_and_repeats_nothing(site):
    own, path = site.client("REP-B"), "/v1/reps/REP-B/events"
    with own.stream("GET", f"{path}/stream") as answer:
        told = take(answer.iter_lines(), 2)
    site.market.send(read("while-cut", premise="P2", rep="REP-B"))
    with own.stream(
        "GET", path, headers={"Accept": "text/event-stream", "Last-Event-ID": str(told[-1]["seq"])}
    ) as answer:
        lines = answer.iter_lines()
        told += take(lines, 4)
        site.market.send(read("live", premise="P3", rep="REP-B"))
        told += take(lines, 1)
        assert told == site.market.events(rep="REP-B")
        tokens.revoke(site.market.store, own.headers["Authorization"][7:])
        assert take(lines, 1) == []
    assert own.get(path).status_code == 401


def test_open_streams_are_limited(tmp_path):
    with serving(Market(Database(str(tmp_path / "store.db"))), "--max-streams", "2") as site:

        def status(stack):
            return stack.enter_context(site.operator.stream("GET", "/v1/reps/NEW/events/stream")).status_code

        with ExitStack() as streams:
            assert [status(streams) for _ in range(3)] == [200, 200, 429]
        with ExitStack() as streams:
            wait_for(lambda: status(streams) == 200, 10)
        assert "Nothing has been billed yet" in site.client("NEW").get("/").text


def test_sign_in_and_csrf(site):
    def csrf(path):
        return re.search(r'name="csrf" value="(\w+)"', browser.get(path).text)[1]

    browser, token = site.anonymous, site.operator.headers["Authorization"][7:]
    assert browser.post("/login", data={"token": token}).status_code == 403
    assert browser.post("/login", data={"token": "wrong", "csrf": csrf("/login")}).status_code == 401
    assert browser.post("/login", data={"token": token, "csrf": csrf("/login")}).status_code == 303
    form = {"nonce": "n", "amount": "$1,000.00", "method": "eft", "received_on": "2010-06-15"}
    assert browser.post("/reps/oncor/REP-A/payments", data=form).status_code == 403
    assert browser.post("/v1/events", content=jsonl(pay(1, "1"))).status_code == 401
    for _ in range(2):
        assert browser.post("/reps/oncor/REP-A/payments", data={**form, "csrf": csrf("/")}).status_code == 303
    assert site.market.account()["paid"] == "1000.00"
    with site.market.engine.reading() as db:
        assert b'"entered_by":"desk (token' in bytes(
            db.sql.exec_driver_sql("SELECT body FROM facts WHERE id = 'console-n'").scalar()
        )
    session = browser.cookies["riderflow_session"]
    browser.post("/logout", data={"csrf": csrf("/")})
    assert browser.get("/", headers={"Cookie": f"riderflow_session={session}"}).status_code == 401


def test_tokens_are_stored_hashed_listed_and_revoked(cli, tmp_path):
    token = cli("token", "create", "--rep", "REP-A").out.removesuffix("\n")
    assert all(token[-30:].encode() not in path.read_bytes() for path in tmp_path.iterdir())
    (row,) = cli("token", "list", "--json").json
    assert tokens.by_token(Database("riderflow.db"), token).rep == row["rep"] == "REP-A"
    cli("token", "revoke", row["id"])
    assert tokens.by_token(Database("riderflow.db"), token) is None
    assert cli("token", "create").code == 2
