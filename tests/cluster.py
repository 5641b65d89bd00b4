"""Real worker processes on a real broker, and a plain consumer to see what they publish."""

import asyncio
import os
import subprocess
import sys
import uuid
from collections import defaultdict
from contextlib import suppress
from functools import cached_property

import httpx
import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError
from prometheus_client.parser import text_string_to_metric_families

from riderflow.deciding.arrivals import decoded
from riderflow.kafka.clients import started
from riderflow.kafka.publishing import send
from riderflow.kafka.settings import Settings
from riderflow.kafka.topics import prepare
from riderflow.store.database import Database
from tests.market import Market, jsonl, messages
from tests.services import free_port, wait_for


def _dotted(configs):
    return {name.replace("_", "."): str(value) for name, value in configs.items()}


class Worker:
    def __init__(self, cluster, options, environment, command="worker"):
        self.port = free_port()
        self.log = cluster.folder / f"{command}-{self.port}.log"
        command = [sys.executable, "-m", "riderflow", command, "--metrics-port", str(self.port), *options]
        with self.log.open("w") as out:
            self.process = subprocess.Popen(command, env={**cluster.environment, **environment}, stdout=out, stderr=out)

    def get(self, path):
        try:
            return httpx.get(f"http://127.0.0.1:{self.port}{path}", trust_env=False)
        except httpx.TransportError:
            return httpx.Response(599, json={})

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics").text)
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    @property
    def leading(self):
        return self.get("/readyz").json().get("leading", False)

    def ready(self):
        wait_for(lambda: self.get("/readyz").status_code == 200, what=self.log.read_text)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(120)


class Cluster:
    """One topic prefix and one store."""

    def __init__(self, broker, location, folder, prefix=None):
        self.settings = Settings(broker.address, prefix or f"t{uuid.uuid4().hex[:10]}")
        self.folder, self.started = folder, []
        self.environment = {
            **os.environ,
            "RIDERFLOW_BROKER": broker.address,
            "RIDERFLOW_DB": location,
            "RIDERFLOW_TOPIC_PREFIX": self.settings.prefix,
            "RIDERFLOW_SESSION_MS": "4000",
        }
        self.seen, self.positions = defaultdict(list), {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
        if "market" in vars(self):
            self.market.store.close()

    @cached_property
    def market(self):
        return Market(Database(self.environment["RIDERFLOW_DB"]))

    @property
    def workers(self):
        return [worker for worker in self.started if worker.process.poll() is None]

    def start(self, *options, clock=False, **environment):
        self.started.append(Worker(self, [*options] if clock else [*options, "--no-clock"], environment))
        return self.started[-1]

    def start_monitor(self, *options):
        self.started.append(Worker(self, options, {"RIDERFLOW_DB": "postgresql://none"}, "monitor"))
        return self.started[-1]

    def logs(self):
        return "\n".join(f"{worker.log.name}:\n{worker.log.read_text()[-2500:]}" for worker in self.started[-3:])

    def command(self, *args, **environment):
        command, environment = [sys.executable, "-m", "riderflow", *map(str, args)], self.environment | environment
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)

    def publish(self, *events):
        send(map(decoded, messages(events)), self.settings, lambda complaint: None)

    def transaction(self, topic, events, commit, meanwhile=lambda: None):
        """As an upstream system that uses transactions would send them."""

        async def run():
            await prepare(self.settings, [topic])
            async with started(AIOKafkaProducer(**self.settings.client, transactional_id=uuid.uuid4().hex)) as producer:
                await producer.begin_transaction()
                for event in events:
                    await producer.send_and_wait(self.settings.topic(topic), event and jsonl(event)[:-1], b"key")
                await asyncio.to_thread(meanwhile)
                await (producer.commit_transaction() if commit else producer.abort_transaction())

        asyncio.run(run())

    def produce(self, topic, values, headers=None, **options):
        """As somebody else's producer would: one batch, on the first partition."""

        async def run():
            await prepare(self.settings, [topic])
            async with started(AIOKafkaProducer(**self.settings.client, **options)) as producer:
                batch = producer.create_batch()
                for value in values:
                    raw = orjson.dumps(value) if isinstance(value, dict) else value
                    assert batch.append(key=b"key", value=raw, timestamp=None, headers=list((headers or {}).items()))
                return (await (await producer.send_batch(batch, self.settings.topic(topic), partition=0))).offset

        return asyncio.run(run())

    def admin(self, work):
        async def run():
            async with started(AIOKafkaAdminClient(**self.settings.client)) as admin:
                return await work(admin)

        return asyncio.run(run())

    def topics(self):
        own = self.settings.topic("")
        return {name.removeprefix(own) for name in self.admin(lambda a: a.list_topics()) if name.startswith(own)}

    def create(self, topic, partitions=1, **configs):
        new = NewTopic(self.settings.topic(topic), partitions, 1, topic_configs=_dotted(configs))
        self.admin(lambda admin: admin.create_topics([new]))

    def configure(self, topic, **configs):
        resource = ConfigResource(ConfigResourceType.TOPIC, self.settings.topic(topic), _dotted(configs))
        self.admin(lambda admin: admin.alter_configs([resource]))

    def delete(self, *topics):
        self.admin(lambda admin: admin.delete_topics([self.settings.topic(topic) for topic in topics]))
        for topic in topics:
            self.seen.pop(topic, None)
            self.positions.pop(TopicPartition(self.settings.topic(topic), 0), None)

    def expire(self, topic, partitions=1):
        """What retention does, in the end."""
        wanted = {TopicPartition(self.settings.topic(topic), n): RecordsToDelete(-1) for n in range(partitions)}
        self.admin(lambda admin: admin.delete_records(wanted))

    def consume(self, *topics):
        """Everything committed to the topics so far, by topic."""

        async def run():
            options = {"isolation_level": "read_committed", "fetch_max_wait_ms": 50}
            async with asyncio.timeout(20), started(AIOKafkaConsumer(**self.settings.client, **options)) as consumer:
                known = await consumer.topics()
                names = {
                    TopicPartition(self.settings.topic(t), 0): t for t in topics if self.settings.topic(t) in known
                }
                consumer.assign(list(names))
                for partition, end in (await consumer.end_offsets(list(names))).items():
                    consumer.seek(partition, self.positions.get(partition, 0))
                    while await consumer.position(partition) < end:
                        for record in (await consumer.getmany(partition, timeout_ms=50)).get(partition, ()):
                            self.seen[names[partition]].append(orjson.loads(record.value))
                            self.positions[partition] = record.offset + 1

        with suppress(KafkaError, TimeoutError):  # the broker may be on its way back; callers ask again
            asyncio.run(run())
        return {topic: self.seen[topic] for topic in topics}

    def expect(self, topic, count):
        wait_for(lambda: len(self.consume(topic)[topic]) >= count, what=lambda: f"{topic}\n{self.logs()}")
        return self.seen[topic]
