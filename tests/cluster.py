"""Real worker processes on a real broker, and a plain consumer to see what they publish."""

import asyncio
import os
import subprocess
import sys
import uuid
from collections import defaultdict
from contextlib import suppress

import httpx
import orjson
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError
from prometheus_client.parser import text_string_to_metric_families

from riderflow.engine.write.intake import decoded
from riderflow.kafka.clients import started
from riderflow.kafka.publishing import send
from riderflow.kafka.settings import Settings
from riderflow.kafka.topics import prepare
from tests.market import jsonl, messages
from tests.services import free_port, wait_for


class Worker:
    def __init__(self, cluster, options, environment):
        self.port = free_port()
        self.log = cluster.folder / f"worker-{self.port}.log"
        command = [sys.executable, "-m", "riderflow", "worker", "--metrics-port", str(self.port), *options]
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

    def __init__(self, broker, location, folder):
        self.settings = Settings(broker.address, f"t{uuid.uuid4().hex[:10]}")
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

    @property
    def workers(self):
        return [worker for worker in self.started if worker.process.poll() is None]

    def start(self, *options, clock=False, **environment):
        self.started.append(Worker(self, [*options, *["--no-clock"] * (not clock)], environment))
        return self.started[-1]

    def logs(self):
        return "\n".join(f"{worker.log.name}:\n{worker.log.read_text()[-2500:]}" for worker in self.started[-3:])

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

    def topics(self):
        async def run():
            async with started(AIOKafkaAdminClient(**self.settings.client)) as admin:
                return await admin.list_topics()

        own = self.settings.topic("")
        return {name.removeprefix(own) for name in asyncio.run(run()) if name.startswith(own)}

    def forget(self, *topics):
        """Deletes the topics, and winds the workers' group back to the start of the inputs."""

        async def run():
            async with started(AIOKafkaAdminClient(**self.settings.client)) as admin:
                await admin.delete_topics([self.settings.topic(topic) for topic in topics])
                offsets = await admin.list_consumer_group_offsets(self.settings.group)
            async with started(AIOKafkaConsumer(**self.settings.client, group_id=self.settings.group)) as consumer:
                consumer.assign(list(offsets))
                await consumer.commit(dict.fromkeys(offsets, 0))

        asyncio.run(run())
        self.seen, self.positions = defaultdict(list), {}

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
