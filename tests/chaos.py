"""Faults at seeded moments while reads flow. After each, the feeds must equal an embedded run's charges.

The long run: `python -m tests.chaos --faults 100`, and with `--brokers 3`.
"""

import argparse
import random
import signal
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import orjson
import psycopg
from aiokafka.admin import NewPartitions

from riderflow.desk import dead_letters
from riderflow.errors import Refused
from riderflow.reports import feeds
from riderflow.store import outbox
from riderflow.store.database import StoreError
from tests import services
from tests.cluster import Cluster
from tests.market import Market, change, messages, read
from tests.services import wait_for

REPS = ("REP-A", "REP-B", "REP-C")
FEEDS = [f"feed.{rep}" for rep in REPS]
READS_PER_ROUND = 300
BACKLOG = 30_000  # over one batch for each worker


def told(market):
    """Not checked against the models, which would take most of a long run."""
    with market.engine.reading() as db:
        return list(map(orjson.loads, feeds.published(db)))


class Chaos:
    def __init__(self, cluster, broker, server, seed):
        self.cluster, self.broker, self.server, self.dice = cluster, broker, server, random.Random(seed)
        self.stored, self.embedded = cluster.market, Market()
        self.rounds, self.poisons = 0, 0
        cluster.environment["RIDERFLOW_STALL_SECONDS"] = "5"

    def kill_all(self):
        for worker in self.cluster.workers:
            worker.kill()

    def leader(self):
        return wait_for(lambda: next((w for w in self.cluster.workers if w.leading), None), what=self.cluster.logs)

    def last_position(self):
        with self.stored.engine.reading() as db:
            return outbox.last_position(db)

    def kill_a_worker(self):
        self.dice.choice(self.cluster.workers).kill()

    def kill_all_just_after_a_commit(self):
        before, deadline = self.last_position(), time.monotonic() + 3
        while self.last_position() == before and time.monotonic() < deadline:
            pass
        self.kill_all()

    def kill_in_a_backlog(self):
        """With so much waiting, a lone worker decides its next batch while it commits the last, and two take turns."""
        self.sender.join()
        self.check()
        self.kill_all()
        self.cluster.publish(*self._more("backlog", BACKLOG))
        for workers in (1, 2):
            before = self.last_position()
            for _ in range(workers):
                self.cluster.start()
            wait_for(lambda before=before: self.last_position() > before, what=self.cluster.logs)
            self.kill_all()

    def commit_and_never_publish(self):
        """What a worker leaves if it dies between the two, made certain: billed, not published, not acknowledged."""
        self.kill_all()
        self.stored.engine.process(messages(self.flowing))

    def freeze_the_leader(self):
        """It wakes believing that it still holds the relay."""
        leader = self.leader()
        leader.process.send_signal(signal.SIGSTOP)
        time.sleep(7)
        leader.process.send_signal(signal.SIGCONT)

    def join_and_leave(self):
        leaving = self.dice.choice(self.cluster.workers)
        self.cluster.start()
        assert leaving.stop() == 0, self.cluster.logs()

    def restart_the_broker(self):
        """Of three, the one that leads a partition in use. It stays away until the round's reads are all published."""
        if not isinstance(self.broker, services.ThreeBrokers):
            self.broker.halt()
            self.broker.start()
            return
        own = [self.cluster.settings.topic(name) for name in ("meter-reads", "relay", *FEEDS)]
        name = self.dice.choice([*own, "__transaction_state", "__consumer_offsets"])
        node = self.broker.nodes[self._partitions(name)[0]["leader"] - 1]
        node.halt()
        self.sender.join()
        self.check()
        node.start()
        wait_for(lambda: all(len(each["isr"]) == 3 for each in self._partitions()))

    def _partitions(self, name=None):
        topics = self.cluster.admin(lambda admin: admin.describe_topics())
        return [each for topic in topics if name in (None, topic["topic"]) for each in topic["partitions"]]

    def database_outage(self):
        self.server.halt()
        time.sleep(self.dice.uniform(1, 3))
        self.server.start()

    def poison(self):
        self.cluster.transaction("meter-reads", [b"\xff\0poison", None, b'{"type":"meter_read"}'], commit=True)
        self.poisons += 2  # a tombstone is no fault

    def aborted_upstream_transaction(self):
        self.cluster.transaction("meter-reads", [read(f"never-{self.rounds}", premise="NEVER")], commit=False)

    def retention_passes_the_offsets(self):
        self.sender.join()
        self.check()
        self.kill_all()
        self.cluster.publish(*(lost := self._more()))
        self.cluster.expire("meter-reads", self.cluster.settings.partitions)
        self.cluster.start().ready()
        losses = self.cluster.command("rejected", "list", "--json").stdout
        losses = [each["id"] for each in orjson.loads(losses) if "were deleted" in each["reason"]]
        assert losses, self.cluster.logs()
        self.cluster.publish(*lost)
        for name in losses:
            dead_letters.dismiss(self.stored.engine, [name], "chaos")

    def lose_the_relays_cursor(self):
        self.kill_all()
        self.cluster.delete("relay")

    def fail_over_to_a_lagging_replica(self):
        """The feeds are then ahead of the store, so it ends with the steps of docs/operations.md."""
        self.sender.join()
        self.server.make_replica()
        self.cluster.publish(*self._more())
        self.check()
        before, self.alive = {topic: list(self.cluster.seen[topic]) for topic in FEEDS}, []
        self.server.fail_over()
        time.sleep(5)
        assert self.cluster.consume(*FEEDS) == before
        self.kill_all()
        self.cluster.delete(*FEEDS, "account-status", "rejected", "relay")
        self.cluster.start("--republish")

    def every_codec_and_framing(self):
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            framed = [b"\0\0\0\0\7" + orjson.dumps(event) for event in self._more(codec)]
            self.cluster.produce("meter-reads", framed, compression_type=codec)

    def freeze_a_writer_in_a_copy(self):
        with suppress(StoreError, psycopg.Error), self.stored.store.writing() as db:
            db.sql.exec_driver_sql("CREATE TABLE frozen (n integer)")
            with db.sql.connection.driver_connection.cursor().copy("COPY frozen FROM STDIN"):
                self.sender.join()
                self.cluster.publish(*self._more())
                self.check()

    def a_feed_cannot_be_written(self):
        self.cluster.configure(FEEDS[0], max_message_bytes=100)
        self.sender.join()
        self.cluster.publish(*self._more())
        self.cluster.expect(FEEDS[1], len(self.embedded.events(rep=REPS[1])))
        assert len(self.cluster.consume(FEEDS[0])[FEEDS[0]]) < len(self.embedded.events(rep=REPS[0]))
        self.cluster.configure(FEEDS[0], max_message_bytes=2_000_000)

    def the_primary_turns_read_only(self):
        """As the old primary does in a switchover, under connections that are open."""
        with psycopg.connect(self.server.url, autocommit=True) as db:
            for value in ("on", "off"):
                db.execute(f"ALTER SYSTEM SET default_transaction_read_only = {value}")
                db.execute("SELECT pg_reload_conf()")
                time.sleep(2)

    def a_topic_is_made_again_with_fewer_partitions(self):
        def losses():
            listed = orjson.loads(self.cluster.command("rejected", "list", "--json").stdout)
            return [each for each in listed if each["lost"]]

        self.sender.join()
        self.check()
        self.kill_all()
        self.cluster.delete("meter-reads")
        wait_for(lambda: "meter-reads" not in self.cluster.topics())
        self.cluster.start(RIDERFLOW_PARTITIONS="2").ready()
        wait_for(lambda: any("it is gone" in each["reason"] for each in losses()), what=self.cluster.logs)
        partitions = {self.cluster.settings.topic("meter-reads"): NewPartitions(self.cluster.settings.partitions)}
        self.cluster.admin(lambda admin: admin.create_partitions(partitions))
        self.kill_all()
        for each in losses():
            dead_letters.dismiss(self.stored.engine, [each["id"]], "chaos")

    def a_produce_quota(self):
        with self.broker.quota(20_000):
            self.sender.join()
            self.check()

    def a_start_against_another_cluster(self):
        other = services.LocalKafka()
        try:
            location, prefix = self.cluster.environment["RIDERFLOW_DB"], self.cluster.settings.prefix
            with Cluster(other, location, self.cluster.folder, prefix) as wrong:
                wrong.publish(read(f"wrong-{self.rounds}", premise="WRONG"))
                assert wrong.start().process.wait(60) == 2
        finally:
            other.stop()

    def _more(self, name="more", count=12):
        """Reads that the embedded run has, and the fault must send."""
        names = [f"{self.rounds}-{name}-{number}" for number in range(count)]
        self.embedded.send(*(more := [read(n, premise=n, rep=REPS[at % 3]) for at, n in enumerate(names)]))
        return more

    OF_OUR_OWN = (
        kill_a_worker,
        kill_all_just_after_a_commit,
        commit_and_never_publish,
        freeze_the_leader,
        join_and_leave,
        restart_the_broker,
        database_outage,
        poison,
        aborted_upstream_transaction,
    )
    # Each of these also has a test of its own.
    OF_A_SHARED_CLUSTER = (
        retention_passes_the_offsets,
        lose_the_relays_cursor,
        fail_over_to_a_lagging_replica,
        every_codec_and_framing,
        freeze_a_writer_in_a_copy,
        a_feed_cannot_be_written,
        the_primary_turns_read_only,
        a_topic_is_made_again_with_fewer_partitions,
    )
    OF_A_LOCAL_BROKER = (a_produce_quota, a_start_against_another_cluster)

    def _reads(self, end):
        names = [f"{self.rounds}-{number}" for number in range(READS_PER_ROUND)]
        return [read(n, end, premise=n, rep=self.dice.choice(REPS), kwh=self.dice.randrange(500, 3000)) for n in names]

    def _trickle(self, events):
        for at in range(0, len(events), 25):
            for _ in range(60):
                with suppress(Refused):
                    self.cluster.publish(*events[at : at + 25])
                    break
                time.sleep(1)
            time.sleep(0.05)

    def round(self, fault):
        while len(self.cluster.workers) < 2:
            self.cluster.start()
        for worker in self.cluster.workers:
            worker.ready()
        self.alive = self.cluster.workers
        # February's reads come first and are all that the corrections touch, so each round has one right outcome.
        self.flowing = self._reads("2010-06-14" if self.rounds else "2010-02-14")
        factors = {"residential": f"0.{400 + self.rounds:06}"}
        correction = [change(f"c{self.rounds}", effective="2009-12-30", factors=factors)] * (self.rounds % 3 == 1)
        self.embedded.send(*correction, *self.flowing)
        self.sender = threading.Thread(target=self._trickle, args=(correction + self.flowing,), daemon=True)
        self.sender.start()
        time.sleep(self.dice.uniform(0, 0.6))
        if fault:
            fault(self)
        if not self.cluster.workers:
            self.cluster.start()
        self.sender.join()
        self.check()
        assert all(worker.process.poll() in (None, 0, -9) for worker in self.alive), self.cluster.logs()
        self.rounds += 1

    def check(self):
        def unordered(events):
            return sorted(({**event, "seq": 0} for event in events), key=lambda event: event["id"])

        expected = told(self.embedded)
        for rep, topic in zip(REPS, FEEDS, strict=True):
            own = [event for event in expected if event["rep"] == rep]
            feed = self.cluster.expect(topic, len(own))
            assert [event["seq"] for event in feed] == list(range(1, len(own) + 1))
            assert unordered(feed) == unordered(own)

        def poisons():
            return [
                event
                for event in self.cluster.consume("rejected")["rejected"]
                if not event["source"].startswith("lost")
            ]

        wait_for(lambda: len(poisons()) >= self.poisons)
        assert len(poisons()) == self.poisons
        stored = told(self.stored)
        for rep, topic in zip(REPS, FEEDS, strict=True):
            assert self.cluster.seen[topic] == [event for event in stored if event.get("rep") == rep]
        assert self.stored.differences() == []


def run(broker, server, folder, kinds, faults, seed, say=lambda text: None, last=()):
    """Every kind of fault comes once before any comes again. Those that make every later check slow come `last`."""
    with psycopg.connect(location := services.new_database(server), autocommit=True) as db:
        db.execute(f"ALTER DATABASE {db.info.dbname} SET synchronous_commit = off")  # which an outage must not show
    with Cluster(broker, location, folder) as cluster:
        chaos, deck = Chaos(cluster, broker, server, seed), []
        chaos.round(None)
        for number in range(1, faults + len(last) + 1):
            deck = deck or chaos.dice.sample(kinds, len(kinds))
            fault, began = deck.pop() if number <= faults else last[number - faults - 1], time.monotonic()
            chaos.round(fault)
            say(f"{number}: survived {fault.__name__.replace('_', ' ')} in {time.monotonic() - began:.0f} s")
        return sum(len(cluster.seen[topic]) for topic in FEEDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--brokers", type=int, choices=(1, 3), default=1)
    options = parser.parse_args()
    broker, server = services.kafka() if options.brokers == 1 else services.ThreeBrokers(), services.postgres()
    kinds = [*Chaos.OF_OUR_OWN, *Chaos.OF_A_SHARED_CLUSTER, *[Chaos.restart_the_broker] * 4 * (options.brokers == 3)]
    kinds += Chaos.OF_A_LOCAL_BROKER if isinstance(broker, services.LocalKafka) else ()
    if not isinstance(server, services.LocalPostgres):
        print("A container is given no replica, so there is no failover in this run.")
        kinds.remove(Chaos.fail_over_to_a_lagging_replica)
    try:
        with tempfile.TemporaryDirectory() as folder:
            say, last = partial(print, flush=True), [Chaos.kill_in_a_backlog]
            charges = run(broker, server, Path(folder), kinds, options.faults, options.seed, say, last)
        print(f"{options.faults + len(last)} faults, {charges:,} charges, each published once and in order")
    finally:
        broker.stop()
        server.stop()
