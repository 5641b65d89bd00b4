"""The three input topics into the engine: in batches, and only what upstream committed.

How far each partition is billed is saved in the batch's own transaction, and reading resumes from there. The group's
offsets follow, for lag monitors. Faust's own consumer reads aborted transactions unless it also manages ours, and
costs more per event than billing does, so this service reads with aiokafka.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError, NoOffsetForPartitionError, OffsetOutOfRangeError

from riderflow.deciding.arrivals import Item
from riderflow.deciding.outcome import Outcome
from riderflow.engine.core import Prepared
from riderflow.events.codec import Message
from riderflow.events.reads import MeterRead
from riderflow.kafka import clock, cursor, losses, starting, topics
from riderflow.kafka.clients import started
from riderflow.kafka.framing import unframed
from riderflow.kafka.losses import Loss
from riderflow.kafka.service import BACKLOG_EVENTS, Service, WorkerState, log
from riderflow.kafka.settings import CLOSES, INPUTS, RATES, READS, home_of
from riderflow.store import progress
from riderflow.store.progress import Move, Offset, Rewound

BATCH_EVENTS = 10_000
ACKNOWLEDGE_SECONDS = 0.5
WATCH_SECONDS = 10
TOP_UP_MS = 5
NOTHING = Prepared([], None)

Polled = dict[TopicPartition, list[Any]]


class _Fetched(NamedTuple):
    polled: Polled
    positions: dict[TopicPartition, int]  # these pass transaction markers, which no record's offset does
    prepared: Prepared
    closes: list[Message]


async def _poll(consumer: AIOKafkaConsumer) -> Polled:
    """Twice: the first records were fetched as the last batch began, and later ones should not wait out another."""
    polled: Polled = await consumer.getmany(timeout_ms=200, max_records=BATCH_EVENTS)
    if polled and (room := BATCH_EVENTS - sum(map(len, polled.values()))):
        for partition, records in (await consumer.getmany(timeout_ms=TOP_UP_MS, max_records=room)).items():
            polled.setdefault(partition, []).extend(records)
    return polled


def _has_every_partition(consumer: AIOKafkaConsumer) -> bool:
    """Threads share one core, so deciding ahead makes a commit hold the lock longer, for which other workers wait."""
    return len(consumer.assignment()) == sum(
        len(consumer.partitions_for_topic(name) or ()) for name in consumer.subscription()
    )


class _Assignments(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, worker: WorkerState, consumer: AIOKafkaConsumer) -> None:
        self.worker, self.consumer, self.busy = worker, consumer, asyncio.Lock()
        self.count = 0

    async def on_partitions_revoked(self, revoked: Any) -> None:
        async with self.busy:
            self.count += 1
            self.worker.metrics.lag.clear()

    async def on_partitions_assigned(self, assigned: Any) -> None:
        self.count += 1
        self.consumer.pause(*assigned)  # until each is put where the store says
        self.worker.leading = TopicPartition(self.worker.settings.topic(RATES), 0) in assigned
        log.info("partitions assigned", extra={"partitions": len(assigned), "leading": self.worker.leading})


class Intake(Service):
    def __init__(self, worker: WorkerState, restored: bool) -> None:
        super().__init__(worker)
        self.restored = restored
        self.saved: dict[TopicPartition, Offset] = {}
        self.anchors: dict[TopicPartition, Offset] = {}  # as they were when the topics were last checked
        self.damaged = False
        self.ahead: asyncio.Task[_Fetched | None] | None = None  # the next batch, decided while this one is committed

    async def run(self) -> None:
        await asyncio.to_thread(self.engine.replays)  # no use joining the group while the store is down
        await starting.check_cluster(self.worker)
        await topics.make_topics(self.settings, [self.settings.topic(name) for name in INPUTS])
        consumer = AIOKafkaConsumer(
            **self.settings.client,
            group_id=self.settings.group,
            enable_auto_commit=False,
            auto_offset_reset="none",  # anything else would skip a gap in silence
            isolation_level="read_committed",
            session_timeout_ms=self.settings.session_ms,
            heartbeat_interval_ms=min(self.settings.session_ms // 4, 1000),
            fetch_max_wait_ms=100,
            metadata_max_age_ms=WATCH_SECONDS * 1000,  # a topic made again, or given partitions, is seen no sooner
        )
        assignments = _Assignments(self.worker, consumer)
        consumer.subscribe([self.settings.topic(name) for name in INPUTS], listener=assignments)
        try:
            async with started(consumer):
                await self._consume(consumer, assignments)
        finally:
            self.worker.joined = False
            self.worker.leading = self.worker.leading and self.ending

    async def _consume(self, consumer: AIOKafkaConsumer, assignments: _Assignments) -> None:
        placed, committed, acknowledged_at = 0, dict[TopicPartition, int](), 0.0
        watch: asyncio.Task[None] | None = None
        try:
            while not self.ending:
                if placed != assignments.count or (watch and watch.done()):
                    if watch and not watch.cancel() and (fault := watch.exception()):
                        log.warning("could not check the input topics", extra={"error": repr(fault)[:500]})
                    await self._drop_ahead()
                    async with assignments.busy:
                        placed = assignments.count
                        try:
                            await self._find_places(consumer)
                        except IllegalStateError:
                            if placed == assignments.count:
                                raise  # otherwise the partitions moved meanwhile, and are placed again
                    watch, self.worker.joined = asyncio.create_task(self._watch(assignments.busy)), True
                ahead, self.ahead = self.ahead, None
                try:  # outside `busy`: a poll waits out a rebalance, which waits for that
                    fetched = await (ahead or self._fetch(consumer, assignments, placed))
                except (OffsetOutOfRangeError, NoOffsetForPartitionError, *losses.UNREADABLE) as why:
                    self.damaged, placed = isinstance(why, losses.UNREADABLE), -1
                    continue
                async with assignments.busy:
                    if fetched is None or placed != assignments.count:
                        continue  # the partitions have moved, and will be read again from the store's positions
                    if len(fetched.prepared.arrivals) >= BACKLOG_EVENTS and _has_every_partition(consumer):
                        self.ahead = asyncio.create_task(self._fetch(consumer, assignments, placed))
                    await self._take(fetched)
                    if not fetched.polled or self.ending or time.monotonic() > acknowledged_at + ACKNOWLEDGE_SECONDS:
                        await self._acknowledge(consumer, committed)
                        acknowledged_at = time.monotonic()
                self.working()
        finally:
            if watch:
                watch.cancel()
            await self._drop_ahead()

    async def _fetch(self, consumer: AIOKafkaConsumer, assignments: _Assignments, placed: int) -> _Fetched | None:
        """None if the partitions have moved since they were `placed`."""
        polled = await _poll(consumer)
        if placed != assignments.count:
            return None
        positions = {partition: await consumer.position(partition) for partition in self.saved}
        prepared, closes = await asyncio.to_thread(self._prepared, polled) if polled else (NOTHING, [])
        return _Fetched(polled, positions, prepared, closes)

    async def _drop_ahead(self) -> None:
        """Nothing is lost: reading always begins again from the store's positions."""
        ahead, self.ahead = self.ahead, None
        if ahead:
            ahead.cancel()
            await asyncio.gather(ahead, return_exceptions=True)

    async def _find_places(self, consumer: AIOKafkaConsumer) -> None:
        """Puts each partition where the store has it, after recording whatever is lost."""
        assigned, stored = consumer.assignment(), await self.worker.read(progress.offsets)
        consumer.pause(*assigned)
        await cursor.note_any_loss(self.worker)
        anchors = [self.anchors[p] for p in assigned if p in self.anchors and stored.get(p) == self.saved.get(p)]
        self.saved = {partition: stored[partition] for partition in assigned if partition in stored}
        if new := [partition for partition in assigned if partition not in stored]:
            # A store from before positions were kept in it goes on from the group's, unless it may be older than those.
            firsts, moves = await consumer.beginning_offsets(new), []
            for partition in new:
                first, group = firsts[partition], await consumer.committed(partition)
                start = first if group is None else min(first, group) if self.restored else group
                moves.append(Move(None, Offset(partition.topic, partition.partition, start)))
            await self._commit(NOTHING, moves)
        for loss in await losses.find_losses(self.settings, list(self.saved.values()), anchors):
            await self._record(loss)
        for partition in assigned if self.damaged else ():
            records, damage = await losses.up_to_damage(self.settings, partition, self.saved[partition].position)
            if records:
                polled, positions = {partition: records}, {partition: records[-1].offset + 1}
                await self._take(_Fetched(polled, positions, *await asyncio.to_thread(self._prepared, polled)))
            if damage:
                await self._record(damage)
        self.damaged, self.anchors = False, dict(self.saved)
        for partition, offset in self.saved.items():
            consumer.seek(partition, offset.position)
        consumer.resume(*assigned)

    async def _watch(self, busy: asyncio.Lock) -> None:
        """Ends when the store or a topic is no longer what it was, which no fetch need show."""
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            async with busy:
                saved, stored = dict(self.saved), await self.worker.read(progress.offsets)
            if any(stored.get(partition) != offset for partition, offset in saved.items()):
                return
            if await losses.find_losses(self.settings, list(saved.values()), list(self.anchors.values())):
                return
            self.anchors = saved

    async def _record(self, loss: Loss) -> None:
        saved = self.saved[loss.partition]
        if loss.remade:
            await clock.forget_ends(self.worker, loss.partition)
        to = Offset(loss.partition.topic, loss.partition.partition, loss.resume_at)
        self.anchors.pop(loss.partition, None)
        prepared = await asyncio.to_thread(self.engine.prepare, [loss.item(saved.last_digest)], redelivery=True)
        await self._commit(prepared, [Move(saved.position, to)])
        log.error("events were lost", extra={"topic": loss.partition.topic, "reason": loss.cause})

    async def _take(self, fetched: _Fetched) -> None:
        (polled, positions, prepared, closes), moves = fetched, []
        for partition, position in positions.items():
            saved, records = self.saved[partition], polled.get(partition)
            if position != saved.position:
                last = (records[-1].offset, losses.digest(records[-1])) if records else saved[3:]
                moves.append(Move(saved.position, Offset(partition.topic, partition.partition, position, *last)))
        if not moves:
            return
        began = time.perf_counter()
        if closes:
            await clock.wait_in_line(self.worker, closes)
        await self._commit(prepared, moves)
        self.worker.metrics.batch_seconds.inc(time.perf_counter() - began)

    async def _commit(self, prepared: Prepared, moves: Sequence[Move]) -> None:
        try:
            outcome: Outcome = await self.worker.write(self.engine.take, prepared, moves)
        except Rewound as why:
            log.warning("reading again from the store's position", extra={"reason": str(why)})
            raise
        self.saved |= {TopicPartition(*move.to[:2]): move.to for move in moves}
        self.worker.metrics.count(outcome)
        for rejection in outcome.rejections[:10]:
            named = {"rejection": rejection["id"], "source": rejection["source"], "reason": rejection["reason"]}
            log.warning("rejected", extra=named)
        for warning in (*outcome.warnings, *outcome.suspects[:10], *list(outcome.waiting.values())[:10]):
            log.warning(warning)

    def _prepared(self, polled: Polled) -> tuple[Prepared, list[Message]]:
        """Its events decided, but for the closes, which wait in line."""
        items, closes = [], []
        # Rate changes first, so that the reads beside them need no replay.
        for partition in sorted(polled, key=lambda partition: partition.topic != self.settings.topic(RATES)):
            origin = f"{partition.topic}, partition {partition.partition}, offset"
            here = partition.topic.removeprefix(f"{self.settings.prefix}.")
            for record in polled[partition]:
                if record.value is None:
                    self.worker.metrics.tombstones.inc()
                    continue
                message, event = item = unframed(record, origin)
                if (type(event) is MeterRead and here == READS) or isinstance(event, str):
                    items.append(item)
                elif (home := home_of(event.type, bool(getattr(event, "rep", None)))) != here:
                    # Access is granted by topic: whoever may send reads must not thereby change rates.
                    items.append(Item(message, f"a {event.type} belongs on {self.settings.topic(home)}"))
                elif event.type in CLOSES:
                    closes.append(message)
                else:
                    items.append(item)
        return self.engine.prepare(items, redelivery=True), closes

    async def _acknowledge(self, consumer: AIOKafkaConsumer, committed: dict[TopicPartition, int]) -> None:
        positions = {partition: offset.position for partition, offset in self.saved.items()}
        with suppress(CommitFailedError, IllegalStateError):  # the partitions have moved
            if moved := dict(positions.items() - committed.items()):
                await asyncio.wait_for(consumer.commit(moved), self.settings.session_ms / 1000)
                committed.update(moved)
            for partition, position in positions.items():
                lag = max((consumer.highwater(partition) or 0) - position, 0)
                self.worker.metrics.lag.labels(partition.topic, partition.partition).set(lag)
