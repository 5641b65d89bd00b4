"""Faults at seeded moments while reads flow. After each, the feeds must equal an embedded run's charges.

The long run: `python -m tests.chaos --faults 100`.
"""

import argparse
import random
import signal
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from riderflow.errors import Refused
from riderflow.store import outbox
from riderflow.store.database import Database
from tests import services
from tests.cluster import Cluster
from tests.market import Market, change, messages, read
from tests.services import wait_for

REPS = ("REP-A", "REP-B", "REP-C")
FEEDS = [f"feed.{rep}" for rep in REPS]
READS_PER_ROUND = 300


class Chaos:
    def __init__(self, cluster, broker, server, seed):
        self.cluster, self.broker, self.server, self.dice = cluster, broker, server, random.Random(seed)
        self.stored, self.embedded = Market(Database(cluster.environment["RIDERFLOW_DB"])), Market()
        self.rounds, self.poisons = 0, 0

    def leader(self):
        return wait_for(lambda: next((w for w in self.cluster.workers if w.leading), None), what=self.cluster.logs)

    def kill_a_worker(self):
        self.dice.choice(self.cluster.workers).kill()

    def kill_all_just_after_a_commit(self):
        def last():
            with self.stored.engine.reading() as db:
                return outbox.last_position(db)

        before, deadline = last(), time.monotonic() + 3
        while last() == before and time.monotonic() < deadline:
            pass
        for worker in self.cluster.workers:
            worker.kill()

    def commit_and_never_publish(self):
        """What a worker leaves if it dies between the two, made certain: billed, not told, not acknowledged."""
        for worker in self.cluster.workers:
            worker.kill()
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
        self.broker.halt()
        self.broker.start()

    def database_outage(self):
        self.server.halt()
        time.sleep(self.dice.uniform(1, 3))
        self.server.start()

    def poison(self):
        self.cluster.transaction("meter-reads", [b"\xff\0poison", None, b'{"type":"meter_read"}'], commit=True)
        self.poisons += 2  # a tombstone is no fault

    def aborted_upstream_transaction(self):
        self.cluster.transaction("meter-reads", [read(f"never-{self.rounds}", premise="NEVER")], commit=False)

    FAULTS = (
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
        alive = self.cluster.workers
        # February's reads come first and are all that the corrections touch, so each round has one right outcome.
        self.flowing = self._reads("2010-06-14" if self.rounds else "2010-02-14")
        factors = {"residential": f"0.{400 + self.rounds:06}"}
        correction = [change(f"c{self.rounds}", effective="2009-12-30", factors=factors)] * (self.rounds % 3 == 1)
        self.embedded.send(*correction, *self.flowing)
        sender = threading.Thread(target=self._trickle, args=(correction + self.flowing,), daemon=True)
        sender.start()
        time.sleep(self.dice.uniform(0, 0.6))
        if fault:
            fault(self)
        if not self.cluster.workers:
            self.cluster.start()
        sender.join()
        self.check()
        assert all(worker.process.poll() in (None, 0, -9) for worker in alive), self.cluster.logs()
        self.rounds += 1

    def check(self):
        def unordered(events):
            return sorted(({**event, "seq": 0} for event in events), key=lambda event: event["id"])

        expected = self.embedded.events()
        for rep, topic in zip(REPS, FEEDS, strict=True):
            own = [event for event in expected if event["rep"] == rep]
            feed = self.cluster.expect(topic, len(own))
            assert [event["seq"] for event in feed] == list(range(1, len(own) + 1))
            assert unordered(feed) == unordered(own)
        assert len(self.cluster.expect("rejected", self.poisons)) == self.poisons
        stored = self.stored.events()
        for rep, topic in zip(REPS, FEEDS, strict=True):
            assert self.cluster.seen[topic] == [event for event in stored if event.get("rep") == rep]
        assert self.stored.differences() == []


def run(broker, server, folder, faults, seed, say=lambda text: None):
    """Every kind of fault comes once before any comes again."""
    with Cluster(broker, services.new_database(server), folder) as cluster:
        chaos, deck = Chaos(cluster, broker, server, seed), []
        chaos.round(None)
        for number in range(1, faults + 1):
            deck = deck or chaos.dice.sample(Chaos.FAULTS, len(Chaos.FAULTS))
            fault, began = deck.pop(), time.monotonic()
            chaos.round(fault)
            say(f"{number}: survived {fault.__name__.replace('_', ' ')} in {time.monotonic() - began:.0f} s")
        chaos.stored.store.close()
        return sum(len(cluster.seen[topic]) for topic in FEEDS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    broker, server = services.kafka(), services.postgres()
    try:
        with tempfile.TemporaryDirectory() as folder:
            charges = run(broker, server, Path(folder), options.faults, options.seed, print)
        print(f"{options.faults} faults, {charges:,} charges, each told once and in order")
    finally:
        broker.stop()
        server.stop()
