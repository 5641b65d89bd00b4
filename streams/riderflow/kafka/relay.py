"""The outbox to Kafka, exactly once.

How far the relay has got is itself a record in Kafka, written in the same transaction as the events. All relays
share one transactional id, so a new one fences the old and ends its open transaction before reading that record.
"""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from hashlib import sha256
from typing import Any

import orjson
import sqlalchemy as sa
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition

from riderflow.engine import feeds
from riderflow.errors import Refused
from riderflow.kafka.clients import START_SECONDS, make_topics, started, track
from riderflow.kafka.duty import Duty, log
from riderflow.kafka.metrics import RELAY_CURSOR
from riderflow.kafka.settings import REJECTED, RELAY, STATUS
from riderflow.store import bulk
from riderflow.store import tables as t

EVENTS_PER_TRANSACTION = 20_000
BYTES_PER_TRANSACTION = 24 * 2**20
POLL_SECONDS = 0.04  # how soon it sees what another process committed
NOTE_SECONDS = 1

Records = dict[str, list[tuple[bytes | None, bytes]]]  # topic -> key, value


def _fingerprint(body: str) -> str:
    return sha256(body.encode()).hexdigest()[:16]


class Relay(Duty):
    async def shift(self) -> None:
        if not self.shared.leading:
            self.working()
            await asyncio.sleep(0.1)
            return
        options = {"transactional_id": self.settings.topic(RELAY), "max_batch_size": 960_000, "retry_backoff_ms": 20}
        async with started(AIOKafkaProducer(**self.settings.client, **options)) as producer:
            cursor, topics = await self._resume(), set[str]()
            noted, noted_at = -1, 0.0
            log.info("relaying", extra={"after": cursor})
            while self.shared.leading:
                last_round = self.ending
                self.shared.told.clear()
                records, reached = await asyncio.to_thread(self._next, cursor)
                if records:
                    if new := records.keys() - topics:
                        await make_topics(self.settings, new)
                        topics |= new
                        await track(producer, topics)
                    await asyncio.wait_for(self._publish(producer, records), START_SECONDS)
                    self.shared.metrics.published.inc(reached - cursor)
                    cursor = reached
                self.working()
                if cursor != noted and (last_round or time.monotonic() > noted_at + NOTE_SECONDS):
                    noted, noted_at = cursor, time.monotonic()
                    await asyncio.to_thread(self._note, cursor)
                if last_round:
                    return
                if not records:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self.shared.told.wait(), POLL_SECONDS)

    async def _resume(self) -> int:
        partition = TopicPartition(self.settings.topic(RELAY), 0)
        reader = AIOKafkaConsumer(**self.settings.client, isolation_level="read_committed", fetch_max_wait_ms=50)
        last = None
        async with asyncio.timeout(START_SECONDS), started(reader):
            reader.assign([partition])
            first = (await reader.beginning_offsets([partition]))[partition]
            start = end = (await reader.end_offsets([partition]))[partition]
            while last is None and start > first:
                start = max(first, end - 16 * (end - start + 1))
                reader.seek(partition, start)
                while await reader.position(partition) < end:
                    last = ((await reader.getmany(timeout_ms=50)).get(partition) or [last])[-1]
        if last is None:
            return 0
        reached = orjson.loads(last.value)
        await asyncio.to_thread(self._check, reached["pos"], reached["fingerprint"])
        return int(reached["pos"])

    def _check(self, pos: int, fingerprint: str) -> None:
        with self.engine.reading() as db:
            body = db.scalar(sa.select(t.outbox.c.body).where(t.outbox.c.pos == pos))
        if body is None or _fingerprint(body) != fingerprint:
            raise Refused(
                f"the {self.settings.prefix} topics hold {pos:,} events that are not those of "
                f"{self.engine.store.name}. It is another store, or a restored one. "
                "Use the right --db, or another RIDERFLOW_TOPIC_PREFIX"
            )

    def _next(self, cursor: int) -> tuple[Records, int]:
        records: Records = defaultdict(list)
        size, settings = 0, self.settings
        with self.engine.reading() as db:
            if feeds.last_position(db) == cursor:
                return {}, cursor
            for rows in feeds.between(db, cursor, cursor + EVENTS_PER_TRANSACTION):
                for _, kind, rep, body in rows:
                    value = body.encode()
                    size += len(value)
                    records[settings.feed(rep) if rep else settings.topic(REJECTED)].append((None, value))
                    if rep and kind != "charge":
                        records[settings.topic(STATUS)].append((rep.encode(), value))
                cursor = rows[-1][0]
                if size > BYTES_PER_TRANSACTION:
                    break
        if records:
            reached = orjson.dumps({"pos": cursor, "fingerprint": _fingerprint(body)})
            records[settings.topic(RELAY)].append((b"outbox", reached))
        return records, cursor

    async def _publish(self, producer: AIOKafkaProducer, records: Records) -> None:
        async def send(topic: str, pairs: list[tuple[bytes | None, bytes]]) -> None:
            sent, batch = list[Any](), producer.create_batch()
            for key, value in pairs:
                if batch.append(key=key, value=value, timestamp=None) is None:
                    sent.append(await producer.send_batch(batch, topic, partition=0))
                    batch = producer.create_batch()
                    batch.append(key=key, value=value, timestamp=None)
            await asyncio.gather(*sent, await producer.send_batch(batch, topic, partition=0))

        await producer.begin_transaction()
        await asyncio.gather(*(send(topic, pairs) for topic, pairs in records.items()))
        await producer.commit_transaction()

    def _note(self, cursor: int) -> None:
        """For the metrics alone, so it need not wait for the writers' turn."""
        with self.engine.store.sql.begin() as db:
            bulk.upsert(db, t.cursors, [{"name": RELAY_CURSOR, "pos": cursor}])
