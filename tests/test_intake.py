"""Duplicates, and bad input: kept with its place and cause, stopping nothing."""

import base64
from zlib import crc32

import orjson
import pytest

from riderflow.deciding import reads
from riderflow.engine import rejections
from riderflow.files import event_files
from tests.market import Market, cancel, change, close, fact, jsonl, messages, pay, read


def raw(**fields):
    """A read with fields given as JSON text."""
    text = orjson.dumps({**read("bad", premise="P9"), **{name: f"<{name}>" for name in fields}})
    for name, value in fields.items():
        text = text.replace(f'"<{name}>"'.encode(), value.encode())
    return text


BAD = [
    (b'{"type": "meter_read", ', "broken JSON at column"),
    (b'{"id": "caf\xe9"}', "byte 12 (0xe9) is not UTF-8"),
    (b"[1]", "an event is a JSON object"),
    (b"[" * 5000, "nested too deeply"),
    (b'{"type": "meter_reed"}', "Did you mean meter_read?"),
    (raw(kwh="NaN"), "NaN is not a number"),
    (raw(kwh='"NaN"'), "kwh: 'NaN' is not a number"),
    (raw(kwh="1e999999"), "too large"),
    (raw(kwh="1e-999999"), "more than 18 decimal places"),
    (raw(kwh='"1e99999999999999999999"'), "too large an exponent"),
    (raw(kwh="true"), "is not a number"),
    (raw(kwh='"-1"'), "kwh: -1 is negative"),
    (raw(kwh='"1","kwh":"2"'), "'kwh' is given twice"),
    (raw(premise='"a\\u0000"'), "no control characters"),
    (raw(premise='"\\ud800"'), "premise"),
    (raw(period_end="1276473600"), "is not a date"),
    (raw(period_end='"2010-02-30"'), "not a day of the calendar"),
    (raw(period_end='"2010-05-14"'), "must be after period_start"),
    (raw(sesco='"no"'), "sesco: should be a valid boolean"),
    (raw(sesko="true"), "Did you mean sesco?"),
    (raw(meta='{"x":"' + "y" * 70000 + '"}'), "The limit is 64 KiB"),
    (raw(rep='"A.B"'), "must be 1 to 64 of"),
    (raw(utility='"aep"'), "unknown utility 'aep'"),
    (raw(rate_class='"commercial"'), "unknown oncor rate_class 'commercial'"),
    (raw(recovery_class='"x"'), "unknown oncor recovery_class"),
    (raw(standby_days="32"), "only 31 days"),
    (
        read("bad", premise="P9", rate_class="secondary_large", idr=True, ncp_kw="5"),
        "an IDR secondary_large read needs four_cp_kw for TCRF. Add it, or set idr to false, or set no_4cp_history",
    ),
    (read("bad", "2999-01-01", premise="P9"), "in the future"),
    (read("r1", kwh="1"), "is taken by an event with other content"),
    (read("bad", "2010-06-20"), "overlaps read r1"),
    (read("bad", premise="P9", replaces="r1"), "premise P9 has no read 'r1'"),
    (read("bad", premise="P9", ncp_kva="1"), "unknown field 'ncp_kva'. Did you mean ncp_kw?"),
    (read("bad", premise="P9", account="A-1"), "Keep your own data under meta"),
    (read("bad", premise="P9", nonprofit="1"), "nonprofit: should be true or false"),
    (read("bad", premise="P9", load_factor="13"), "Write 13% as 0.13"),
    (raw(kwh='"1"').replace(b'"kwh"', b'"kwhh"'), "kwh is missing; unknown field 'kwhh'. Did you mean kwh?"),
    (fact("voided", 1, event="r1"), "only an account event or a rate change can be voided"),
    (change(rider="TRCF"), "Did you mean TCRF?"),
    (change(factors={"lighting": "1"}), "unknown TCRF column 'lighting'"),
    (pay(1, "1.005"), "more than 2 decimal places"),
    (pay(1, "0"), "more than zero"),
    (pay(1, "1", invoice="oncor:REP-B:2010-06-14"), "not one of this REP's"),
    (pay(300_000, "1"), "in the future"),
    (close(300_000), "in the future"),
    (fact("charge_off_rate", 1, rate="2"), "Write 2% as 0.02"),
]


def test_each_bad_event_is_kept_whole_and_stops_nothing(market):
    market.offer(read(), *(event for event, _ in BAD), read("bad", premise="P9"))
    rejected = market.events("rejected")
    assert len(rejected) == len(BAD)
    for number, ((event, cause), told) in enumerate(zip(BAD, rejected, strict=True), 2):
        kept = base64.b64decode(told["input_base64"]) if "input_base64" in told else told["input"].encode()
        assert cause in told["reason"]
        assert (told["source"], kept) == (f"test, line {number}", jsonl(event)[:-1])
    assert market.rows("charge", "read", "seq") == [("r1", 1), ("bad", 2)]
    assert market.differences() == []


def test_a_json_number_is_never_a_float():
    market = Market().send(raw(kwh="124.99999999999999999"))  # as a float, 125 × 0.000920 would round up to 0.12
    assert market.events("charge")[0]["lines"][1]["amount"] == "0.11"


def test_the_same_content_is_a_no_op_however_it_is_written(market):
    market.send(read(), read(), dict(reversed(read(kwh=1200, idr=False).items()))).send(read(kwh="1200.0"))
    assert len(market.events()) == 1


def test_awkward_text_stays_text(market):
    name = 'é",\\"lines":[],"unpriced":'
    market.send(read(name, premise=name)).send(change())
    assert market.rows("charge", "read", "premise", "total") == [
        (name, name, total) for total in ("6.49", "-6.49", "6.59")
    ]


def test_a_redelivered_rejection_gets_no_second_try(market):
    from riderflow.deciding.arrivals import decoded

    items = [decoded(message) for message in messages([read(), read("r2"), cancel("x", "r1", "2010-06-20")])]
    assert market.engine.take(market.engine.prepare(items, redelivery=True)).rejected == 1
    assert market.engine.take(market.engine.prepare(items, redelivery=True)).duplicates == 3
    assert market.rows("charge", "read") == [("r1",), ("r1",)]


def test_an_event_that_breaks_the_engine_is_rejected_alone(market, monkeypatch):
    add = reads.add
    monkeypatch.setattr(reads, "add", lambda draft, read, *rest: 1 / read.kwh and add(draft, read, *rest))
    reasons = market.offer(*(read(f"r{n}", premise=f"P{n}", kwh=str(abs(n - 2))) for n in range(5)))
    assert [reason[:22] for reason in reasons] == ["riderflow failed on it"]
    assert market.rows("charge", "read", "seq") == [("r0", 1), ("r1", 2), ("r3", 3), ("r4", 4)]


def test_listing_retrying_and_dismissing(cli):
    ran = cli("run", "-", stdin=jsonl(read(), read("r2", kwh="0"), b"junk", cancel("x", "r1", "2010-06-20")))
    assert (ran.code, ran.err.splitlines()[0][:43]) == (1, "standard input, line 2: its period overlaps")
    first, junk = cli("rejected", "list", "--json").json
    assert cli("rejected", "show", junk["id"]).out == "junk\n"
    assert cli("rejected", "retry", first["id"]).code == 0
    assert cli("rejected", "retry").code == 1
    cli("rejected", "dismiss", junk["id"])
    assert cli("rejected", "list", "--json").json == []
    assert cli("status", "--json").json[0]["balance"] == "3.08"  # EECRF and AMCRF
    assert cli("verify").code == 0


@pytest.mark.parametrize("length", [1000, 1001, 2500])
def test_only_the_start_of_a_huge_line_is_kept_and_it_says_so(cli, monkeypatch, length):
    monkeypatch.setattr(event_files, "MAX_KEPT_CHARACTERS", 1000)
    ran = cli("run", "-", "--json", stdin=jsonl(b"x" * length, read()))
    (told,) = cli("events", "--type", "rejected").lines
    assert (ran.json["accepted"], told["input"]) == (1, "x" * 1000)
    assert (f"is {length:,} characters" in told["reason"] and "first 1,000 are kept" in told["reason"]) == (
        length > 1000
    )


def test_a_dead_letter_fits_in_kafka_and_the_store_has_the_rest(market):
    market.offer(b"\0" * 2_000_000)
    (told,) = market.events("rejected")
    assert told["truncated"] and len(orjson.dumps(told)) < 1_000_000
    with market.engine.reading() as db:
        assert rejections.kept(db, told["id"]).input == b"\0" * 2_000_000


def test_a_large_batch_keeps_a_field_that_one_read_in_a_thousand_has(market):
    reads = [read(f"r{n}", premise=f"P{n}") for n in range(2100)]
    reads[1500] |= {"rate_class": "secondary_large", "ncp_kw": "100"}
    market.send(*reads, read("next", "2010-07-14", premise="P1500", rate_class="secondary_large", ncp_kw="10"))
    market.send(read("later", "2010-08-14", premise="P1500", rate_class="secondary_large", ncp_kw="10"))
    charges = market.events("charge")
    assert len(charges) == 2102
    assert [line["quantity"] for line in charges[-1]["lines"] if line["rider"] == "NDC"] == ["80"]


def test_a_restatement_sent_again_does_not_undo_a_later_revision(market):
    events = [read(), read("same", supersedes=True), read("revised", supersedes=True, kwh="0")]
    assert market.send(*events, *events).send(*events).account()["balance"] == "3.08"  # EECRF and AMCRF
    assert market.differences() == []


def test_a_json_array_is_refused_as_a_whole(cli):
    ran = cli("run", "-", stdin=orjson.dumps([read()], option=orjson.OPT_INDENT_2))
    assert (ran.code, "is a JSON array" in ran.err) == (2, True)


def test_two_ids_with_one_hash_stay_apart(market):
    assert crc32(b"plumless") == crc32(b"buckeroo")
    market.send(read("plumless", premise="a")).send(read("buckeroo", premise="b")).send(read("buckeroo", premise="b"))
    assert market.rows("charge", "read") == [("plumless",), ("buckeroo",)]
