"""A cluster that somebody else runs: its retention, topics, ACLs and producers."""

import os
import struct
import sys

import orjson
import pytest

from riderflow.kafka.cursor import fingerprint
from tests import services
from tests.cluster import Cluster
from tests.market import close, pay, read
from tests.services import wait_for
from tests.test_upgrade import restore

FEED = "feed.REP-A"


def reads(*numbers, **fields):
    return [read(f"r{n}", premise=f"P{n}", **fields) for n in numbers]


def billed(events):
    return [event["read"] for event in events if event["type"] == "charge"]


def test_a_gap_left_by_retention_is_recorded_and_holds_the_close(embedded_store):
    cluster = embedded_store
    worker = cluster.start()
    cluster.publish(read(), pay(1, "0.49"))
    cluster.expect(FEED, 1)
    wait_for(lambda: cluster.market.account(1)["paid"] == "0.49")
    assert worker.stop() == 0
    cluster.publish(pay(2, "3.00"), pay(3, "3.00"))
    cluster.expire("account-events")
    cluster.publish(close(60), *reads(2, rep="REP-B"))
    worker = cluster.start()

    (loss,) = cluster.expect("rejected", 1)
    assert f"{cluster.settings.topic('account-events')}, partition 0: offsets 1 to 2 were deleted" in loss["reason"]
    assert loss["id"] in cluster.command("rejected", "list", "--json").stdout
    assert billed(cluster.expect("feed.REP-B", 1)) == ["r2"]
    assert wait_for(lambda: worker.samples().get(("riderflow_losses_open",))) == 1
    assert "lost" in cluster.market.offer(close(70))[0]
    assert cluster.market.events("invoice_issued") == []

    cluster.publish(pay(2, "3.00"), pay(3, "3.00"))
    wait_for(lambda: cluster.market.account(3)["paid"] == "6.49")
    assert cluster.command("rejected", "dismiss", loss["id"]).returncode == 0
    wait_for(lambda: cluster.market.events("invoice_issued"), what=cluster.logs)
    assert (cluster.market.status(), cluster.market.events("penalty_assessed", rep="REP-A")) == ("current", [])


@pytest.mark.parametrize("running", [True, False])
def test_a_topic_made_again_is_noticed_even_when_it_has_grown_as_long(embedded_store, running):
    cluster = embedded_store
    worker = cluster.start(RIDERFLOW_PARTITIONS="1")
    worker.ready()
    cluster.produce("meter-reads", reads(1, 2))
    cluster.expect(FEED, 2)
    assert running or worker.stop() == 0
    cluster.delete("meter-reads")
    cluster.create("meter-reads")
    cluster.produce("meter-reads", reads(3, 4, 5))
    if not running:
        cluster.start()
    assert sorted(billed(cluster.expect(FEED, 5))) == ["r1", "r2", "r3", "r4", "r5"]
    assert "deleted and made again" in cluster.expect("rejected", 1)[0]["reason"]


def test_an_expired_cursor_publishes_nothing_twice(embedded_store):
    cluster = embedded_store
    cluster.create("relay", cleanup_policy="delete")
    worker = cluster.start()
    cluster.publish(*reads(1, 2), *reads(3, rep="REP-B"))
    cluster.expect(FEED, 2), cluster.expect("feed.REP-B", 1)
    assert worker.stop() == 0
    assert "so the relay's cursor can expire. Set it to compact" in worker.log.read_text()

    for number, expired in ((4, ["relay"]), (5, ["relay", "feed.REP-B"])):
        for topic in expired:
            cluster.expire(topic)
        cluster.market.send(*reads(number))
        worker = cluster.start()
        cluster.expect(FEED, number - 1)
        assert worker.stop() == 0
    told = cluster.consume(FEED, "feed.REP-B")
    assert ([event["seq"] for event in told[FEED]], billed(told["feed.REP-B"])) == ([1, 2, 3, 4], ["r3"])

    cluster.delete(FEED, "feed.REP-B", "relay")
    assert cluster.start().process.wait(60) == 2
    assert "--republish" in cluster.logs()


def test_a_compacted_input_is_refused_with_what_to_change(embedded_store):
    embedded_store.create("meter-reads", cleanup_policy="compact")
    assert embedded_store.start().process.wait(60) == 2
    assert "Set its cleanup.policy to delete" in embedded_store.logs()


def test_the_last_releases_relay_is_resumed(kafka, location, tmp_path):
    """Its cursor, in its own format, stands in the middle of the outbox that it wrote."""
    with Cluster(kafka, restore(location), tmp_path) as cluster:
        told = cluster.command("events").stdout.encode().splitlines()
        cluster.produce("relay", [{"pos": 10, "fingerprint": fingerprint(told[9])}])
        cluster.start()
        rest = [orjson.loads(line) for line in told[10:]]
        for rep in {event["rep"] for event in rest if "seq" in event}:
            own = [event for event in rest if "seq" in event and event["rep"] == rep]
            assert cluster.expect(f"feed.{rep}", len(own)) == own


def test_a_failover_to_a_lagging_replica_bills_all_and_gives_no_seq_twice(kafka, postgres, tmp_path, request):
    if not isinstance(postgres, services.LocalPostgres):
        pytest.skip("only a local server can be given a replica")
    request.addfinalizer((server := services.LocalPostgres()).stop)
    with Cluster(kafka, services.new_database(server), tmp_path) as cluster:
        worker = cluster.start()
        cluster.publish(*reads(1))
        cluster.expect(FEED, 1)
        server.make_replica()
        cluster.market.send(*reads(2))  # not through Kafka, so nothing will bring it back
        cluster.publish(*reads(3, 4))
        told = list(cluster.expect(FEED, 4))
        server.fail_over()
        cluster.publish(*reads(5, 6, 7))

        assert worker.process.wait(120) == 2
        assert "no seq is given twice" in worker.log.read_text()
        assert sorted(billed(cluster.market.events())) == ["r1", "r3", "r4", "r5", "r6", "r7"]
        assert cluster.start().process.wait(120) == 2
        assert cluster.consume(FEED)[FEED] == told


SLOW_RELAY = """
import asyncio
from riderflow.kafka import cursor

async def resume(*args, resume=cursor.resume):
    await asyncio.sleep(8)
    return await resume(*args)

cursor.resume = resume
"""


def test_billing_again_cannot_hide_what_a_failover_lost(kafka, postgres, tmp_path, request):
    """The last event comes out the same, the one before it does not, and the relay looks only afterward."""
    if not isinstance(postgres, services.LocalPostgres):
        pytest.skip("only a local server can be given a replica")
    request.addfinalizer((server := services.LocalPostgres()).stop)
    (tmp_path / "sitecustomize.py").write_text(SLOW_RELAY)
    with Cluster(kafka, services.new_database(server), tmp_path) as cluster:
        worker = cluster.start()
        cluster.publish(*reads(1))
        cluster.expect(FEED, 1)
        server.make_replica()
        cluster.market.send(*reads(2))
        cluster.publish(*reads(3))
        told = list(cluster.expect(FEED, 3))
        worker.kill()
        server.fail_over()
        cluster.market.send(*reads(9))

        worker = cluster.start(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
        assert worker.process.wait(60) == 2
        assert cluster.market.events()[-1] == told[-1] and cluster.consume(FEED)[FEED] == told


def test_other_producers_codecs_and_framings(embedded_store):
    cluster, framing = embedded_store, b"\0" + struct.pack(">I", 42)
    for number, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        cluster.produce("meter-reads", reads(*range(10 * number, 10 * number + 10)), compression_type=codec)
    framed, structured, binary = reads(40, 41, 42)
    about = {"specversion": "1.0", "id": "e1", "source": "/metering", "type": "com.example.read"}
    avro, protobuf = framing + b"\x06r43\x0aoncor", framing + b"\0\x0a\x03r44"
    cluster.produce(
        "meter-reads", [framing + orjson.dumps(framed), {**about, "data": structured}, None, avro, protobuf]
    )
    cluster.produce("meter-reads", [binary], {f"ce_{name}": value.encode() for name, value in about.items()})
    worker = cluster.start()

    assert billed(cluster.expect(FEED, 43)) == [f"r{n}" for n in range(43)]
    reasons = [event["reason"] for event in cluster.expect("rejected", 2)]
    assert ["(schema 42) around Avro or Protobuf" in reason for reason in reasons] == [True, True]
    assert worker.samples()["riderflow_tombstones_total",] == 1


def segment(kafka, cluster, topic):
    return kafka.folder / "data" / f"{cluster.settings.topic(topic)}-0" / f"{0:020}.log"


def test_a_damaged_batch_is_reported_by_its_offsets_and_what_we_publish_is_compressed(embedded_store, local_kafka):
    cluster, log = embedded_store, segment(local_kafka, embedded_store, "meter-reads")
    cluster.produce("meter-reads", reads(0, 1))
    start = log.stat().st_size
    cluster.produce("meter-reads", reads(*range(2, 9)), compression_type="zstd")
    cluster.produce("meter-reads", reads(9))
    with log.open("r+b") as file:
        file.seek(start + 80)
        file.write(b"rot")
    cluster.start()
    assert billed(cluster.expect(FEED, 3)) == ["r0", "r1", "r9"]
    assert "offsets 2 to 8 are in a batch that cannot be decoded" in cluster.expect("rejected", 1)[0]["reason"]
    assert segment(local_kafka, cluster, FEED).read_bytes()[22] & 7 == 1  # the first batch's codec is gzip


@pytest.mark.parametrize("cause", ["a size limit", "an ACL"])
def test_a_feed_that_cannot_be_written_holds_up_no_other(embedded_store, local_kafka, cause):
    cluster, name = embedded_store, embedded_store.settings.topic(FEED)
    acl = ["--deny-principal", "User:*", "--operation", "All", "--topic", name, "--force"]
    if cause == "an ACL":
        local_kafka.tool("AclCommand", "--add", *acl)
    else:
        cluster.create(FEED, max_message_bytes=100)
    worker = cluster.start()
    for turn in range(3):
        cluster.publish(*reads(turn), *reads(10 + turn, rep="REP-B"))
        cluster.expect("feed.REP-B", turn + 1)
    wait_for(lambda: ("riderflow_topic_behind", name) in worker.samples(), what=cluster.logs)

    if cause == "an ACL":
        local_kafka.tool("AclCommand", "--remove", *acl)
    else:
        cluster.configure(FEED, max_message_bytes=2_000_000)
    cluster.publish(*reads(3))
    assert [(event["seq"], event["read"]) for event in cluster.expect(FEED, 4)] == [(n + 1, f"r{n}") for n in range(4)]
    wait_for(lambda: ("riderflow_topic_behind", name) not in worker.samples())
    assert billed(cluster.consume("feed.REP-B")["feed.REP-B"]) == ["r10", "r11", "r12"]
