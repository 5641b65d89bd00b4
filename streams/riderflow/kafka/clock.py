"""Closing days. A close waits until every message published before it has been billed, by whichever worker,
so that lag cannot make a paying REP late."""

import asyncio
from typing import Any

import orjson
import sqlalchemy as sa
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient

from riderflow.dates import DAY
from riderflow.engine.core import Engine, day_close
from riderflow.engine.intake import decoded
from riderflow.events.codec import Message, encode
from riderflow.kafka.clients import START_SECONDS, started
from riderflow.kafka.duty import Duty, Shared, log
from riderflow.kafka.settings import INPUTS, Settings
from riderflow.store import bulk
from riderflow.store import tables as t

TICK_SECONDS = 0.25


async def _log_ends(settings: Settings) -> list[tuple[str, int, int]]:
    """High-water marks, so that a message behind someone's open transaction is waited for too."""
    topics = [settings.topic(name) for name in INPUTS]
    async with asyncio.timeout(START_SECONDS), started(AIOKafkaAdminClient(**settings.client)) as admin:
        described = await admin.describe_topics(topics)
        partitions = [
            TopicPartition(topic["topic"], p["partition"]) for topic in described for p in topic["partitions"]
        ]
        if {partition.topic for partition in partitions} != set(topics):
            raise LookupError("the broker does not yet know every input topic")
        async with started(AIOKafkaConsumer(**settings.client)) as probe:
            return [(*partition, end) for partition, end in (await probe.end_offsets(partitions)).items()]


async def wait_in_line(shared: Shared, closes: list[Message]) -> None:
    offsets = orjson.dumps(await _log_ends(shared.settings)).decode()
    rows = [{"origin": m.origin, "position": m.position, "body": m.raw, "offsets": offsets} for m in closes]

    def keep() -> None:
        with shared.engine.store.writing() as db:
            bulk.upsert(db, t.waiting_closes, rows)

    await shared.write(keep)


def _waiting(engine: Engine) -> list[Any]:
    with engine.reading() as db:
        return list(db.execute(sa.select(t.waiting_closes).order_by("origin", "position")))


def _days_ended(engine: Engine) -> list[Message]:
    """Yesterday, for each utility that has not closed it. That also closes any day missed before it."""
    with engine.reading() as db:
        utilities = engine.shelf.recorded(db).values()
    return [
        Message(encode(day_close(utility.name, day)), f"the clock of {utility.name}, day", int(f"{day:%Y%m%d}"))
        for utility in utilities
        if (day := engine.today(utility.book.zone) - DAY) >= utility.first_open_day
    ]


class Clock(Duty):
    def __init__(self, shared: Shared, closes_days: bool) -> None:
        super().__init__(shared)
        self.closes_days = closes_days

    async def shift(self) -> None:
        await asyncio.sleep(TICK_SECONDS)
        if self.shared.leading:
            await self._tick()
        self.working()

    async def _tick(self) -> None:
        waiting = await asyncio.to_thread(_waiting, self.engine)
        if self.closes_days:
            queued = {(row.origin, row.position) for row in waiting}
            ended = await asyncio.to_thread(_days_ended, self.engine)
            if new := [close for close in ended if (close.origin, close.position) not in queued]:
                await wait_in_line(self.shared, new)
        if not waiting:
            return
        async with asyncio.timeout(START_SECONDS), started(AIOKafkaAdminClient(**self.settings.client)) as admin:
            done = {
                p: found.offset for p, found in (await admin.list_consumer_group_offsets(self.settings.group)).items()
            }
        for row in waiting:
            if any(done.get((topic, partition), 0) < end for topic, partition, end in orjson.loads(row.offsets)):
                continue
            # A correction's rebills belong to the day of its order, so its replay ends first.
            if self.ending or await asyncio.to_thread(self.engine.replaying):
                return
            await self.shared.write(self._close, row)

    def _close(self, row: Any) -> None:
        message = Message(row.body, row.origin, row.position)
        outcome = self.engine.take([decoded(message)], redelivery=True)
        self.shared.metrics.count(outcome)
        c = t.waiting_closes.c
        with self.engine.store.writing() as db:
            db.execute(t.waiting_closes.delete().where(c.origin == row.origin, c.position == row.position))
        if outcome.accepted:
            log.info("day closed", extra={"source": message.place})


class Replays(Duty):
    async def shift(self) -> None:
        if self.shared.leading and await asyncio.to_thread(self.engine.replaying):
            await self.shared.write(self.engine.replay_step)
        else:
            await asyncio.sleep(TICK_SECONDS)
        self.working()
