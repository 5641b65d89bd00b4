"""One worker on a real broker: throughput against two rivals, and latency."""

import asyncio
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from statistics import median, quantiles

import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from benchmarks.tools import REPS, reads
from riderflow.kafka.clients import make_topics, started
from tests import services
from tests.cluster import Cluster

FEEDS = [f"feed.REP-{n}" for n in range(REPS)]


@contextmanager
def _servers():
    with ExitStack() as stack:
        stack.callback((broker := services.kafka()).stop)
        stack.callback((server := services.postgres()).stop)
        yield broker, server


async def _rate(settings, topics, count):
    """From the first committed output to the last, so that nobody's start-up counts."""
    partitions = [TopicPartition(settings.topic(topic), 0) for topic in topics]
    async with (
        asyncio.timeout(600),
        started(AIOKafkaConsumer(**settings.client, isolation_level="read_committed")) as probe,
    ):
        first, done = None, 0
        while done < count:  # offsets include transaction markers: at most a few hundred
            await asyncio.sleep(0.05)
            done = sum((await probe.end_offsets(partitions)).values())
            first = first or (done and (done, time.perf_counter()))
        return round((done - first[0]) / (time.perf_counter() - first[1]))


def _one(name, broker, server, folder, count):
    location = services.new_database(server) if name == "postgres" else str(folder / f"{time.time_ns()}.db")
    with Cluster(broker, location, folder) as cluster, ExitStack() as stack:
        settings, topics = cluster.settings, ["charges"] if name in ("faust", "quix") else FEEDS
        asyncio.run(make_topics(settings, [settings.topic(topic) for topic in topics]))
        cluster.publish(*reads(count))
        if topics is FEEDS:
            cluster.start()
        else:
            command = [sys.executable, "-m", "benchmarks.rivals", name, broker.address, settings.prefix]
            stack.callback(stack.enter_context(subprocess.Popen(command, cwd=services.STATE.parent)).kill)
        return asyncio.run(_rate(settings, topics, count))


def worker(folder):
    rates = {name: [] for name in ("postgres", "sqlite", "faust", "quix")}
    with _servers() as (broker, server):
        for _ in range(3):
            for name, own in rates.items():
                own.append(_one(name, broker, server, folder, 150_000))
    print(f"reads/s: {rates}")
    for ours in ("postgres", "sqlite"):
        ratios = (f"{median(rates[ours]) / median(rates[rival]):.2f}× {rival}" for rival in ("faust", "quix"))
        print(f"riderflow on {ours}: {', '.join(ratios)}")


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
