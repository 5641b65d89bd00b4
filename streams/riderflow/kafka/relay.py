"""The outbox to Kafka, exactly once.

How far the relay has got is itself a record in Kafka, written in the same transaction as the events. All relays
share one transactional id, so a new one fences the old and ends its open transaction before reading that record.

Topics are written together until a transaction fails. Each of its topics is then marked behind and catches up in
transactions of its own, so that one that cannot be written holds up no other.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, ProducerFenced, RequestTimedOutError

from riderflow.events.cursors import CURSOR_HEADER, PREVIOUS_HEADER
from riderflow.events.outgoing import OUTGOING
from riderflow.kafka import clock, starting, topics
from riderflow.kafka import cursor as cursors
from riderflow.kafka.clients import START_SECONDS, started, track
from riderflow.kafka.cursor import Cursor, destinations, fingerprint
from riderflow.kafka.service import BACKLOG_EVENTS, Service, WorkerState, log
from riderflow.kafka.settings import REJECTED, RELAY, STATUS
from riderflow.reports.cursors import Digests
from riderflow.store import accounts, outbox
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.transaction import Transaction

EVENTS_PER_TRANSACTION = 20_000
BYTES_PER_TRANSACTION = 24 * 2**20
LEAST_BYTES = 4096
BATCH_BYTES = 960_000
POLL_SECONDS = 0.04  # how soon it sees what another process committed
BACKLOG_POLL_SECONDS = 0.5  # after a transaction of BACKLOG_EVENTS, when looking would only slow the billing
NOTE_SECONDS = 1
ALONE_SECONDS = 8  # how long one topic's own transaction may take
CATCH_UP_SECONDS = 45
LONGEST_RETRY_SECONDS = 30
RECORD_BYTES = 220  # beside its value, at most

Record = tuple[bytes | None, bytes, list[tuple[str, bytes]]]  # key, value, headers
Records = dict[str, list[Record]]  # by topic


class _Unwritten(Exception):
    """A transaction failed. The producer is given up, and the next one learns from the cursor how it ended."""


def _cursor_headers(db: Transaction, digests: Digests, event: Outgoing, body: bytes) -> list[tuple[str, bytes]]:
    """The HTTP feed's cursors, by which a consumer can tell that the events before this one are those that it has."""
    if not (event.account and event.seq):
        return []
    account = event.account.account
    if (previous := digests.places.get(account)) is None or previous.seq != event.seq - 1:
        previous = digests.move_to(db, account, event.seq - 1)
    return [(CURSOR_HEADER, digests.take(account, body).cursor.encode()), (PREVIOUS_HEADER, previous.cursor.encode())]


class Relay(Service):
    def __init__(self, worker: WorkerState, republish: bool) -> None:
        super().__init__(worker)
        self.republish = republish
        self.doubted: set[str] = set()  # topics to mark behind
        self.retries: dict[str, tuple[float, float]] = {}  # for a topic that failed alone: when, and the last pause
        self.ready: dict[str, int] = {}  # the topics that this producer may write, with their size limits
        self.most_bytes = BYTES_PER_TRANSACTION  # less while the broker is slow, as under a quota
        self.digests = Digests()  # of the feeds, through the events last taken for a transaction

    async def run(self) -> None:
        if not self.worker.leading:
            self.working()
            self.worker.just_committed.clear()
            await asyncio.sleep(0.1)
            return
        await starting.check_cluster(self.worker)
        await topics.make_topics(self.settings, [self.settings.topic(RELAY)])
        options = {
            "transactional_id": self.settings.topic(RELAY),
            "max_batch_size": BATCH_BYTES,
            "retry_backoff_ms": 20,
        }
        try:
            async with started(AIOKafkaProducer(**self.settings.producer, **options)) as producer:
                self.ready = {}
                self.worker.just_committed.clear()  # after an outage, the store alone says what was committed
                await self._relay(producer, await cursors.resume(self.worker, self.republish))
        except _Unwritten:
            return
        except cursors.NotThisStore as why:
            log.error(str(why))
            await asyncio.to_thread(cursors.note_stopped, self.worker)
            await self._let_intake_catch_up()
            raise

    async def _let_intake_catch_up(self) -> None:
        """What a failover lost is billed again while Kafka still has it, before the worker ends."""
        ends = await clock.log_ends(self.settings)
        with suppress(TimeoutError):
            async with asyncio.timeout(CATCH_UP_SECONDS):
                while not self.ending and not await self.worker.read(clock.is_billed_through, ends):
                    await asyncio.sleep(0.25)

    async def _relay(self, producer: AIOKafkaProducer, cursor: Cursor) -> None:
        noted, noted_at, pause = None, 0.0, POLL_SECONDS
        log.info("relaying", extra={"after": cursor.pos})
        await asyncio.to_thread(cursors.note, self.worker, cursor)
        self.republish = False
        self.digests = await self.worker.read(cursors.digests_at, self.worker, cursor.pos)
        while self.worker.leading:
            last_round, before = self.ending, cursor
            self.worker.has_committed.clear()
            cursor, self.doubted = (
                replace(cursor, behind=dict.fromkeys(self.doubted, cursor.pos) | cursor.behind),
                set(),
            )
            records, reached = await self.worker.read(self._next, cursor)
            if reached.pos != cursor.pos:
                pause = BACKLOG_POLL_SECONDS if reached.pos - cursor.pos >= BACKLOG_EVENTS else POLL_SECONDS
                cursor = await self._send(producer, records, reached, cursor, START_SECONDS)
            if topic := self._to_catch_up(cursor):
                records, reached = await self.worker.read(self._next_of, cursor, topic)
                cursor = await self._send(producer, records, reached, cursor, ALONE_SECONDS, alone=topic)
            self.working()
            idle = cursor == before and not self._to_catch_up(cursor)
            if cursor != noted and ((last_round and idle) or time.monotonic() > noted_at + NOTE_SECONDS):
                noted, noted_at = cursor, time.monotonic()
                await asyncio.to_thread(cursors.note, self.worker, cursor)
                await asyncio.to_thread(self.digests.save_marks, self.engine.store, cursors.MARK_SECONDS)
            if last_round and idle:
                return
            if idle:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.worker.has_committed.wait(), pause)
                pause = POLL_SECONDS

    def _to_catch_up(self, cursor: Cursor) -> str | None:
        due = [topic for topic in cursor.behind if self.retries.get(topic, (0, 0))[0] <= time.monotonic()]
        return min(due, key=lambda topic: topic in self.retries, default=None)

    def _next(self, db: Transaction, cursor: Cursor) -> tuple[Records, Cursor]:
        """What follows the cursor. What this worker has just billed is at hand; the rest is read from the store."""
        last = outbox.last_position(db)
        if last != cursor.pos:
            cursors.check_last_event(db, self.worker, cursor)
        events = self._following(db, cursor.pos, min(last, cursor.pos + EVENTS_PER_TRANSACTION))
        records, reached, body = self._records(db, self.digests, events, cursor.behind)
        if reached is None:
            return records, cursor
        return records, Cursor(reached, fingerprint(body), cursor.behind, cursors.of_all_feeds(self.digests))

    def _following(self, db: Transaction, pos: int, through: int) -> Iterator[Outgoing]:
        at_hand = self.worker.just_committed
        while pos < through:
            while at_hand and at_hand[0].pos <= pos:
                at_hand.popleft()
            if at_hand and at_hand[0].pos == pos + 1:
                yield (event := at_hand.popleft())
                pos = event.pos
            else:
                gap_end = min(at_hand[0].pos - 1, through) if at_hand else through
                yield from outbox.between(db, pos, gap_end)
                pos = gap_end

    def _next_of(self, db: Transaction, cursor: Cursor, topic: str) -> tuple[Records, Cursor]:
        own: list[int] | None = [ref.account for ref in accounts.refs(db) if self.settings.feed(ref.rep) == topic]
        types = {self.settings.topic(REJECTED): ["rejected"], self.settings.topic(STATUS): set(OUTGOING) - {CHARGE}}
        events = outbox.between(
            db, cursor.behind[topic], cursor.pos, types.get(topic, ()), None if topic in types else own
        )
        records, reached, _ = self._records(db, Digests(), events, ())
        behind = {name: pos for name, pos in cursor.behind.items() if name != topic}
        behind |= {topic: reached} if reached and next(events, None) else {}
        return {topic: records[topic]}, replace(cursor, behind=behind)

    def _records(
        self, db: Transaction, digests: Digests, events: Iterable[Outgoing], skipped: Collection[str]
    ) -> tuple[Records, int | None, bytes]:
        """As many as one transaction takes, with the position and the bytes of the last."""
        records: Records = defaultdict(list)
        size, last, body, status = 0, None, b"", self.settings.topic(STATUS)
        routes: dict[tuple[object, str], list[tuple[str, bytes | None]]] = {}
        for event in events:
            last, body = event.pos, event.json().encode()
            if (route := routes.get((event.account, event.type))) is None:
                key = event.account.rep.encode() if event.account else None
                names = (name for name in destinations(self.settings, event) if name not in skipped)
                route = routes[event.account, event.type] = [(name, key if name == status else None) for name in names]
            headers = _cursor_headers(db, digests, event, body)
            for name, key in route:
                records[name].append((key, body, headers))
            if (size := size + len(body)) > self.most_bytes:
                break
        return records, last, body

    async def _send(
        self,
        producer: AIOKafkaProducer,
        records: Records,
        reached: Cursor,
        cursor: Cursor,
        seconds: int,
        alone: str = "",
    ) -> Cursor:
        """Returns the cursor as it now stands in Kafka."""
        records = {topic: own for topic, own in records.items() if own}
        for topic, error in (await self._make_ready(producer, records.keys())).items():
            self._stalled(topic, error)
            if alone:
                return cursor
            del records[topic]
            reached = replace(reached, behind=reached.behind | {topic: cursor.pos})
        size, began = sum(len(value) for own in records.values() for _, value, _ in own), time.monotonic()
        try:
            await asyncio.wait_for(self._publish(producer, records, reached), seconds)
        except (KafkaError, TimeoutError) as error:
            if isinstance(error, TimeoutError | RequestTimedOutError):
                self.most_bytes = max(min(size, self.most_bytes) // 8, LEAST_BYTES)
            if isinstance(error, ProducerFenced) or not records:
                raise
            self.doubted = set(records) | cursor.behind.keys()
            if alone:
                self._stalled(alone, error)
            else:
                log.warning(
                    "a transaction failed; its topics will be written one by one", extra={"error": repr(error)[:500]}
                )
                self.worker.metrics.failures.labels(self.name).inc()
            raise _Unwritten from error
        self._fit_to(size, time.monotonic() - began)
        status = self.settings.topic(STATUS)  # which repeats the feeds
        self.worker.metrics.published.inc(sum(len(own) for topic, own in records.items() if topic != status))
        if self.retries.pop(alone, None):
            log.info("a topic can be written again", extra={"topic": alone})
        return reached

    def _fit_to(self, size: int, seconds: float) -> None:
        """So that a transaction stays well inside its time."""
        if seconds > ALONE_SECONDS / 2:
            self.most_bytes = max(min(size, self.most_bytes) // 2, LEAST_BYTES)
        elif seconds < ALONE_SECONDS / 8 and 2 * size > self.most_bytes:
            self.most_bytes = min(2 * self.most_bytes, BYTES_PER_TRANSACTION)

    def _stalled(self, topic: str, error: Exception) -> None:
        pause = min(self.retries.get(topic, (0, 0.5))[1] * 2, LONGEST_RETRY_SECONDS)
        self.retries[topic] = time.monotonic() + pause, pause
        log.error("a topic cannot be written; the others go on", extra={"topic": topic, "error": repr(error)[:500]})

    async def _make_ready(self, producer: AIOKafkaProducer, names: Collection[str]) -> dict[str, KafkaError]:
        if not (new := {*names, self.settings.topic(RELAY)} - self.ready.keys()):
            return {}
        failed = await topics.make_topics(self.settings, new)
        described = await topics.describe(self.settings, new - failed.keys())
        for name in new - failed.keys():
            topic = described.get(name, topics.Topic(1, {}))
            self.ready[name] = topic.message_bytes
            self.worker.report_topic(name, topic)
        await track(producer, self.ready)
        return failed

    async def _publish(self, producer: AIOKafkaProducer, records: Records, reached: Cursor) -> None:
        async def send(topic: str, own: list[Record]) -> None:
            sent, batch, room = list[Any](), producer.create_batch(), min(self.ready[topic], BATCH_BYTES)
            size = 100
            for key, value, headers in own:
                if (size := size + len(value) + RECORD_BYTES) > room and batch.record_count():
                    sent.append(await producer.send_batch(batch, topic, partition=0))
                    batch, size = producer.create_batch(), 100 + len(value) + RECORD_BYTES
                if batch.append(key=key, value=value, timestamp=None, headers=headers) is None:
                    raise KafkaError(f"an event for {topic} does not fit in a batch")
            await asyncio.gather(*sent, await producer.send_batch(batch, topic, partition=0))

        await producer.begin_transaction()
        whole: Records = records | {self.settings.topic(RELAY): [(b"outbox", reached.record(), [])]}
        await asyncio.gather(*(send(topic, own) for topic, own in whole.items()))
        await producer.commit_transaction()
