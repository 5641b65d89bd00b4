"""The three input topics into the engine: at least once, in batches, and only what upstream committed.

Faust's own consumer reads aborted transactions unless it also manages ours, and costs more per event than
billing does, so this service reads with aiokafka.
"""

import asyncio
import time
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import CommitFailedError, IllegalStateError

from riderflow.engine.core import BATCH_EVENTS
from riderflow.engine.intake import Item, Outcome, decoded
from riderflow.events.codec import Message
from riderflow.kafka import clock
from riderflow.kafka.clients import started
from riderflow.kafka.duty import Duty, Shared, log
from riderflow.kafka.settings import INPUTS, RATES, home_of

ACKNOWLEDGE_SECONDS = 0.5
TOP_UP_MS = 15


async def _poll(consumer: AIOKafkaConsumer) -> dict[Any, list[Any]]:
    """Twice: the first records were fetched as the last batch began, and later ones should not wait out another."""
    polled: dict[Any, list[Any]] = await consumer.getmany(timeout_ms=200, max_records=BATCH_EVENTS)
    if polled and (room := BATCH_EVENTS - sum(map(len, polled.values()))):
        for partition, records in (await consumer.getmany(timeout_ms=TOP_UP_MS, max_records=room)).items():
            polled.setdefault(partition, []).extend(records)
    return polled


class _Assignments(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, shared: Shared, busy: asyncio.Lock) -> None:
        self.shared, self.busy = shared, busy

    async def on_partitions_revoked(self, revoked: Any) -> None:
        async with self.busy:
            self.shared.metrics.lag.clear()

    async def on_partitions_assigned(self, assigned: Any) -> None:
        self.shared.leading = TopicPartition(self.shared.settings.topic(RATES), 0) in assigned
        self.shared.joined = True
        log.info("partitions assigned", extra={"partitions": len(assigned), "leading": self.shared.leading})


class Intake(Duty):
    async def shift(self) -> None:
        await asyncio.to_thread(self.engine.replays)  # no use joining the group while the store is down
        consumer = AIOKafkaConsumer(
            **self.settings.client,
            group_id=self.settings.group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            session_timeout_ms=self.settings.session_ms,
            heartbeat_interval_ms=min(self.settings.session_ms // 4, 1000),
            fetch_max_wait_ms=100,
        )
        busy, committed, acknowledged_at = asyncio.Lock(), dict[Any, int](), 0.0
        consumer.subscribe([self.settings.topic(name) for name in INPUTS], listener=_Assignments(self.shared, busy))
        try:
            async with started(consumer):
                while not self.ending:
                    polled = await _poll(consumer)  # outside `busy`: it waits out a rebalance, which waits for that
                    async with busy:
                        if polled:
                            await self._take(polled)
                        if not polled or self.ending or time.monotonic() > acknowledged_at + ACKNOWLEDGE_SECONDS:
                            await self._acknowledge(consumer, committed)
                            acknowledged_at = time.monotonic()
                    self.working()
        finally:
            self.shared.joined = False
            self.shared.leading = self.shared.leading and self.ending

    async def _take(self, polled: dict[Any, list[Any]]) -> None:
        outcome, closes = await self.shared.write(self._bill, polled)
        if closes:
            await clock.wait_in_line(self.shared, closes)
        self.shared.metrics.count(outcome)
        for rejection in outcome.rejections[:10]:
            log.warning(
                "rejected",
                extra={"rejection": rejection["id"], "source": rejection["source"], "reason": rejection["reason"]},
            )
        for warning in outcome.warnings:
            log.warning(warning)

    def _bill(self, polled: dict[Any, list[Any]]) -> tuple[Outcome, list[Message]]:
        items, closes = [], []
        # Rate changes first, so that the reads beside them need no replay.
        for partition in sorted(polled, key=lambda partition: partition.topic != self.settings.topic(RATES)):
            origin = f"{partition.topic}, partition {partition.partition}, offset"
            here = partition.topic.removeprefix(f"{self.settings.prefix}.")
            for record in polled[partition]:
                message, event = item = decoded(Message(record.value or b"", origin, record.offset))
                if isinstance(event, str):
                    items.append(item)
                elif (home := home_of(event.type)) != here:
                    # Access is granted by topic: whoever may send reads must not thereby change rates.
                    items.append(Item(message, f"a {event.type} belongs on {self.settings.topic(home)}"))
                elif event.type == "day_closed":
                    closes.append(message)
                else:
                    items.append(item)
        return self.engine.take(items, redelivery=True), closes

    async def _acknowledge(self, consumer: AIOKafkaConsumer, committed: dict[Any, int]) -> None:
        """Only after the database commit. Positions, not offsets of records, so that they pass transaction markers."""
        try:
            async with asyncio.timeout(self.settings.session_ms / 1000):
                positions = {partition: await consumer.position(partition) for partition in consumer.assignment()}
                if moved := dict(positions.items() - committed.items()):
                    await consumer.commit(moved)
                    committed.update(moved)
            for partition, position in positions.items():
                lag = max((consumer.highwater(partition) or 0) - position, 0)
                self.shared.metrics.lag.labels(partition.topic, partition.partition).set(lag)
        except (CommitFailedError, IllegalStateError):
            committed.clear()  # the partitions have moved; their next owner will find duplicates
