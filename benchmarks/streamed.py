"""One worker on a real broker: throughput against Quix Streams, and latency."""

import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from statistics import median, quantiles

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks import market
from benchmarks.tools import timed, written
from riderflow.kafka.clients import started
from riderflow.kafka.cursor import Cursor, fingerprint
from riderflow.kafka.topics import make_topics
from riderflow.reports.cursors import mark_all
from riderflow.store import outbox, progress
from tests import services
from tests.cluster import Cluster

FEEDS = [f"feed.{rep}" for rep in market.REPS]
PREMISES = 100_000


@contextmanager
def _servers():
    with ExitStack() as stack:
        stack.callback((broker := services.kafka()).stop)
        stack.callback((server := services.postgres()).stop)
        yield broker, server


async def _rate(settings, topic, published, billed=lambda: 0):
    """From the first committed work to the last committed output, so that nobody's start-up counts.

    `published` learns from the topic how many charges have been committed.
    """
    partition = TopicPartition(settings.topic(topic), 0)
    async with (
        asyncio.timeout(600),
        started(AIOKafkaConsumer(**settings.client, isolation_level="read_committed")) as probe,
    ):
        probe.assign([partition])
        first, done = None, 0
        while done < PREMISES:
            await asyncio.sleep(0.1)
            done = await published(probe, partition) or done
            if not first and (so_far := max(done, billed())):
                first = so_far, time.perf_counter()
        return round((done - first[0]) / (time.perf_counter() - first[1]))


def _billed(store):
    with store.reading() as db:
        return outbox.last_position(db)


def _first_year(location, folder):
    """The second year begins from this store."""
    for month in range(1, 14):
        events = chain(market.reads(PREMISES, month), market.payments_and_close(PREMISES, month))
        timed("run", written(folder / "month.jsonl", events), "--with-base", "--db", location)


def _quix(broker, folder, month):
    with Cluster(broker, "", folder) as cluster, ExitStack() as stack:
        asyncio.run(make_topics(cluster.settings, [cluster.settings.topic("charges")]))
        cluster.publish(*market.reads(PREMISES, month))
        command = [sys.executable, "-m", "benchmarks.rivals", broker.address, cluster.settings.prefix]
        stack.callback(stack.enter_context(subprocess.Popen(command, cwd=services.STATE.parent)).kill)

        async def published(probe, partition):
            return (await probe.end_offsets([partition]))[partition]  # with a transaction marker for each second

        return asyncio.run(_rate(cluster.settings, "charges", published))


def _as_if_published(cluster):
    """Gives the relay a cursor at the store's end, so that it does not publish the first year again."""
    mark_all(cluster.market.store)
    with cluster.market.engine.reading() as db:
        (last,) = outbox.at(db, [outbox.last_position(db)])
    asyncio.run(make_topics(cluster.settings, [cluster.settings.topic(topic) for topic in FEEDS]))
    cluster.produce("relay", [Cursor(last.pos, fingerprint(last.json().encode())).record()])
    return last.pos


def _worker(broker, location, folder, month, workers=1):
    """Reads a second, and the share of a worker's time for which it held the writers' lock."""
    with Cluster(broker, location, folder) as cluster:
        with cluster.market.store.writing() as db:
            progress.forget_partitions(db, lambda topic, partition: False)  # of the run before
        before = _as_if_published(cluster)
        cluster.publish(*market.reads(PREMISES, month))
        running = [cluster.start("--with-base") for _ in range(workers)]

        async def published(probe, partition):
            cursors = (await probe.getmany()).get(partition)
            return cursors and orjson.loads(cursors[-1].value)["pos"] - before

        rate = asyncio.run(_rate(cluster.settings, "relay", published, lambda: _billed(cluster.market.store) - before))
        locked = sum(each.samples()["riderflow_lock_seconds_total",] for each in running)
        return rate, round(locked * rate / PREMISES / workers, 2)


def worker(folder):
    with _servers() as (broker, server):
        _first_year(location := services.new_database(server), folder)
        _quix(broker, folder, 1)  # warms the broker up
        pairs = [(_worker(broker, location, folder, month), _quix(broker, folder, month)) for month in (14, 15, 16)]
        print(f"months 14 to 16: a worker's reads/s and lock share, and Quix's reads/s: {pairs}")
        print(f"  worker ÷ Quix {median(ours / theirs for (ours, _), theirs in pairs):.2f}")
        print(f"  under the writers' lock {median(share for (_, share), _ in pairs):.0%}", flush=True)
        two, share = _worker(broker, location, folder, 17, workers=2)
        print(f"  two workers ÷ one {two / median(ours for (ours, _), _ in pairs):.2f}")
        print(f"  each of the two under the lock {share:.0%}", flush=True)
        _latency("postgres, in month 18", broker, location, folder, 18)


async def _delays(settings, month, seconds, warm_up):
    events, sent, delays = list(islice(market.reads(PREMISES, month), 1000 * seconds)), {}, {}
    topics = [settings.topic(topic) for topic in FEEDS]
    await make_topics(settings, topics)
    consumer = AIOKafkaConsumer(
        *topics, **settings.client, isolation_level="read_committed", auto_offset_reset="earliest"
    )

    async def send(producer):
        began = time.perf_counter()
        for n, event in enumerate(events):
            sent[event["id"]] = due = began + n / 1000  # from when it was due, so that a stall cannot hide
            await asyncio.sleep(max(due - time.perf_counter(), 0))
            await producer.send(settings.topic("meter-reads"), orjson.dumps(event), event["premise"].encode())

    async with (
        asyncio.timeout(seconds + 120),
        started(consumer),
        started(AIOKafkaProducer(**settings.client, linger_ms=5)) as producer,
    ):
        sending = asyncio.create_task(send(producer))
        while len(delays) < len(events):
            for records in (await consumer.getmany(timeout_ms=100)).values():
                for name in (orjson.loads(record.value)["read"] for record in records):
                    delays[name] = time.perf_counter() - sent[name]
        await sending
    return [delays[event["id"]] for event in events[1000 * warm_up :]]


def _latency(name, broker, location, folder, month):
    with Cluster(broker, location, folder) as cluster:
        if month > 1:
            with cluster.market.store.writing() as db:
                progress.forget_partitions(db, lambda topic, partition: False)
            _as_if_published(cluster)
        cluster.start("--with-base").ready()
        marks = quantiles(asyncio.run(_delays(cluster.settings, month, 60, 30)), n=100)
    print(f"{name}, at 1,000 reads/s: p50 {marks[49] * 1000:.0f} ms, p99 {marks[98] * 1000:.0f} ms", flush=True)


def latency(folder):
    with _servers() as (broker, server):
        for name, location in (("postgres", services.new_database(server)), ("sqlite", str(folder / "worker.db"))):
            _latency(name, broker, location, folder, 1)
