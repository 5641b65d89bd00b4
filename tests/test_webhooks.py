"""Webhooks, to receivers that behave and receivers that do not."""

import base64
import hmac
import time

import orjson
import pytest

from riderflow.store import webhooks as stored
from riderflow.store.database import Database
from riderflow.web import webhooks
from tests.market import Market, close, read
from tests.server import receiving, serving
from tests.services import wait_for

pytestmark = pytest.mark.server


def test_webhooks_are_signed_retried_and_in_order(market):
    heard = []

    def receive(request):
        heard.append((request.headers, request.body))
        request.answer(500 if len(heard) == 1 else 204)

    with receiving(receive) as url:
        secret = webhooks.add(market.store, url, "REP-A", 3)
        market.send(read(), read("r2", premise="P2", rep="REP-B"), close(41))
        with serving(market):
            wait_for(lambda: len(heard) == 4)
            market.send(close(42), close(46))
            wait_for(lambda: len(heard) == 5)
    bodies = [orjson.loads(body) for _, body in heard]
    assert [body["type"] for body in bodies] == [
        "penalty_assessed",
        "penalty_assessed",
        "status_changed",
        "deadline_approaching",
        "status_changed",
    ]
    assert ({body["rep"] for body in bodies}, bodies[3]["amount"]) == ({"REP-A"}, "6.49")
    assert heard[0][0]["webhook-id"] == heard[1][0]["webhook-id"]
    for headers, body in heard:
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        assert base64.b64decode(headers["webhook-signature"][3:]) == hmac.digest(
            base64.b64decode(secret[6:]), signed, "sha256"
        )


def test_each_address_is_served_alone_and_as_it_asks(tmp_path):
    market, heard = Market(Database(str(tmp_path / "store.db"))), []

    def receive(request):
        heard.append(request.path)
        if request.path == "/slow":  # a byte at a time, so that no one read times out
            request.wfile.write(b"HTTP/1.1 200 OK\r\nX-Slow: ")
            for _ in range(60):
                request.wfile.write(b"z")
                time.sleep(0.5)
        elif request.path == "/busy":
            request.answer(429, Retry_After="900")
        else:
            request.answer(410 if request.path == "/gone" else 204)

    def hook(name):
        with market.engine.reading() as db:
            return next(each for each in stored.listed(db) if each.url.endswith(name))

    with receiving(receive) as url:
        for name in ("slow", "busy", "gone", "sound"):
            webhooks.add(market.store, url + name, None, 0)
        market.send(read(), close(41))
        with serving(market):
            wait_for(lambda: heard.count("/sound") == 2 and "/slow" in heard)  # the penalty and the status
            assert hook("slow").last_error is None  # its first call is still under way
            assert wait_for(lambda: hook("slow").last_error) == "no answer within 10 seconds"
            assert (heard.count("/busy"), heard.count("/gone")) == (1, 1)
            assert hook("busy").retry_at > time.time() + 800
            assert [each["url"] for each in webhooks.listed(market.store) if each["stopped"]] == [f"{url}gone"]
            webhooks.resume(market.store, hook("gone").id)
            wait_for(lambda: heard.count("/gone") == 2)
