"""One worker on a real broker: throughput against two rivals, and latency."""

import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median, quantiles

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.tools import REPS, SHAPES, reads
from riderflow.kafka.clients import started
from riderflow.kafka.topics import make_topics
from riderflow.store import outbox
from riderflow.store.database import Database
from tests import services
from tests.cluster import Cluster

FEEDS = [f"feed.REP-{n}" for n in range(REPS)]


@contextmanager
def _servers():
    with ExitStack() as stack:
        stack.callback((broker := services.kafka()).stop)
        stack.callback((server := services.postgres()).stop)
        yield broker, server


async def _rate(settings, topics, count, billed=lambda: 0):
    """From the first committed work to the last committed output, so that nobody's start-up counts."""
    partitions = [TopicPartition(settings.topic(topic), 0) for topic in topics]
    async with (
        asyncio.timeout(600),
        started(AIOKafkaConsumer(**settings.client, isolation_level="read_committed")) as probe,
    ):
        first, done = None, 0
        while done < count:  # offsets include transaction markers: at most a few hundred
            await asyncio.sleep(0.05)
            done = sum((await probe.end_offsets(partitions)).values())
            if not first and (so_far := max(done, billed())):
                first = so_far, time.perf_counter()
        return round((done - first[0]) / (time.perf_counter() - first[1]))


def _billed(store):
    with store.reading() as db:
        return outbox.last_position(db)


def _one(name, broker, server, folder, count, shape):
    """Reads a second and, for one worker, the share of its batches' time for which it held the writers' lock."""
    location = str(folder / f"{time.time_ns()}.db") if name == "sqlite" else services.new_database(server)
    with Cluster(broker, location, folder) as cluster, ExitStack() as stack:
        settings, topics = cluster.settings, ["charges"] if name in ("faust", "quix") else FEEDS
        asyncio.run(make_topics(settings, [settings.topic(topic) for topic in topics]))
        cluster.publish(*reads(count, shape=shape))
        if topics is not FEEDS:
            command = [sys.executable, "-m", "benchmarks.rivals", name, broker.address, settings.prefix]
            stack.callback(stack.enter_context(subprocess.Popen(command, cwd=services.STATE.parent)).kill)
            return asyncio.run(_rate(settings, topics, count)), None
        stack.callback((store := Database(location)).close)
        workers = [cluster.start() for _ in range(1 + (name == "two"))]
        rate, samples = asyncio.run(_rate(settings, topics, count, lambda: _billed(store))), workers[0].samples()
        return rate, samples["riderflow_lock_seconds_total",] / samples["riderflow_batch_seconds_total",]


def worker(folder):
    with _servers() as (broker, server):
        _one("quix", broker, server, folder, 100_000, SHAPES[0])  # warms the broker up
        for shape in (SHAPES[1], SHAPES[2]):  # each of the two choices once
            runs = {name: [] for name in ("postgres", "two", "sqlite", "quix")}
            for _ in range(3):
                for name, own in runs.items():
                    own.append(_one(name, broker, server, folder, 150_000, shape))
            rates = {name: median(rate for rate, _ in own) for name, own in runs.items()}
            print(f"{shape}, reads/s: { {name: [rate for rate, _ in own] for name, own in runs.items()} }")
            for name in ("postgres", "sqlite"):
                share = median(share for _, share in runs[name])
                print(f"  {name}: {rates[name] / rates['quix']:.2f}× Quix; the lock is held for {share:.0%} of a batch")
            print(f"  two workers ÷ one, on PostgreSQL: {rates['two'] / rates['postgres']:.2f}")
        print(f"a plain Faust agent: {_one('faust', broker, server, folder, 50_000, SHAPES[1])[0]} reads/s")


async def _delays(settings, seconds, warm_up):
    events, sent, delays = list(reads(1000 * seconds)), {}, {}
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


def latency(folder):
    with _servers() as (broker, server):
        for name, location in (("postgres", services.new_database(server)), ("sqlite", str(folder / "worker.db"))):
            with Cluster(broker, location, folder) as cluster:
                cluster.start().ready()
                marks = quantiles(asyncio.run(_delays(cluster.settings, 60, 30)), n=100)
            print(f"{name}, at 1,000 reads/s: p50 {marks[49] * 1000:.0f} ms, p99 {marks[98] * 1000:.0f} ms")
