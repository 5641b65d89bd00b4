"""What riderflow fails on is set aside as its own fault, and leaves nothing half done."""

import pytest
from prometheus_client import generate_latest

from riderflow.deciding import arrivals
from riderflow.desk import dead_letters
from riderflow.errors import Refused
from riderflow.kafka.metrics import Metrics
from riderflow.rating.rater import Rater
from riderflow.reports import work_lists
from tests.market import Market, read

THREE = [read("a", premise="A"), read("b", premise="B", kwh="13"), read("c", premise="C")]


def listed(market):
    with market.engine.reading() as db:
        return work_lists.rejections(db)


def failing(monkeypatch, owner, name, error, when):
    real = getattr(owner, name)

    def fails(*args, **more):
        if when(*args):
            raise error
        return real(*args, **more)

    monkeypatch.setattr(owner, name, fails)


@pytest.mark.parametrize("error", [TypeError("slip"), KeyError("slip"), AssertionError(), AttributeError("slip")])
@pytest.mark.parametrize("where", ["rating", "decoding"])
def test_our_own_error_is_marked_and_stops_nothing(market, monkeypatch, error, where):
    with monkeypatch.context() as patch:
        if where == "rating":
            failing(patch, Rater, "rate", error, lambda rater, read, *_: read.id == "b")
        else:
            failing(patch, arrivals, "decode", error, lambda raw: b'"13"' in raw)
        market.run(*THREE, b"{")
    assert market.rows("charge", "read") == [("a",), ("c",)]
    assert market.rows("rejected", "fault") == [("riderflow",), (None,)]
    assert [row["our_fault"] for row in listed(market)] == [True, False]
    assert b"riderflow_faults_open 1.0" in generate_latest(Metrics(market.engine, lambda db: (0, {})).registry)
    assert dead_letters.retry(market.engine, listed(market)[0]["id"], "test").accepted.total() == 1
    assert ([row["our_fault"] for row in listed(market)], market.differences()) == ([False], [])


def test_a_refusal_halfway_through_an_event_leaves_none_of_it(monkeypatch):
    market = Market().send(large("early", "2010-04-14"), large("later", "2010-05-14"))
    with monkeypatch.context() as patch:
        # The replacement is billed. Only then is the later month rated again, for its ratchet.
        failing(patch, Rater, "rate", Refused("made up"), lambda rater, read, *_: read.id == "later")
        assert market.offer(THREE[0], large("again", "2010-04-14", ncp_kw="900", replaces="early"), THREE[2]) == [
            "made up"
        ]
    assert market.rows("charge", "read") == [("early",), ("later",), ("a",), ("c",)]
    assert market.differences() == []


def large(id, end, ncp_kw="100", **fields):
    return read(id, end, premise="BIG", rate_class="secondary_large", ncp_kw=ncp_kw, **fields)
