"""Closing days. A close waits until every message published before it has been billed, by whichever worker, and
while any are known to be lost. So neither lag nor an outage can make a paying REP late."""

import asyncio

from aiokafka import TopicPartition

from riderflow.dates import DAY
from riderflow.engine.core import Engine, day_close
from riderflow.engine.write.intake import decoded
from riderflow.engine.write.rejections import LOST
from riderflow.events.codec import Message, encode
from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, reader
from riderflow.kafka.losses import find_losses
from riderflow.kafka.service import Service, WorkerState, log
from riderflow.kafka.settings import Settings
from riderflow.store import progress, rejected, replays
from riderflow.store.progress import WaitingClose
from riderflow.store.transaction import Transaction

TICK_SECONDS = 0.25


async def log_ends(settings: Settings) -> list[tuple[str, int, int]]:
    """High-water marks, so that a message behind someone's open transaction is waited for too."""
    partitions = await topics.input_partitions(settings)
    async with reader(settings, committed=False) as probe:
        return [(p.topic, p.partition, end) for p, (_, end) in (await bounds(probe, partitions)).items()]


def is_billed_through(db: Transaction, ends: list[tuple[str, int, int]]) -> bool:
    billed = {place: offset.position for place, offset in progress.offsets(db).items()}
    return all(billed.get((topic, partition), 0) >= end for topic, partition, end in ends)


async def wait_in_line(worker: WorkerState, closes: list[Message]) -> None:
    ends = await log_ends(worker.settings)

    def keep() -> None:
        with worker.engine.store.writing() as db:
            progress.save_closes(db, [WaitingClose(message, ends) for message in closes])

    await worker.write(keep)


async def forget_ends(worker: WorkerState, partition: TopicPartition) -> None:
    """A topic that was made again will never reach the old one's end."""

    def forget() -> None:
        with worker.engine.store.writing() as db:
            closes = progress.waiting_closes(db)
            progress.save_closes(db, [c._replace(ends=[e for e in c.ends if e[:2] != partition]) for c in closes])

    await worker.write(forget)


def _days_ended(db: Transaction, engine: Engine) -> list[Message]:
    """Yesterday, for each utility that has not closed it. That also closes any day missed before it."""
    return [
        Message(encode(day_close(utility.name, day)), f"the clock of {utility.name}, day", int(f"{day:%Y%m%d}"))
        for utility in engine.tariffs.recorded(db).values()
        if (day := engine.today(utility.book.zone) - DAY) >= utility.first_open_day
    ]


def _may_close(db: Transaction, close: WaitingClose) -> bool:
    """A correction's rebills belong to the day of its order, so its replay ends first."""
    return is_billed_through(db, close.ends) and not rejected.open_count(db, LOST) and not replays.unfinished(db)


class Clock(Service):
    def __init__(self, worker: WorkerState, closes_days: bool) -> None:
        super().__init__(worker)
        self.closes_days = closes_days

    async def run(self) -> None:
        await asyncio.sleep(TICK_SECONDS)
        if self.worker.leading:
            await self._tick()
        self.working()

    async def _tick(self) -> None:
        waiting = await self.worker.read(progress.waiting_closes)
        if self.closes_days:
            queued = {close.message.place for close in waiting}
            if new := [
                close for close in await self.worker.read(_days_ended, self.engine) if close.place not in queued
            ]:
                await wait_in_line(self.worker, new)
        checked = False
        for close in waiting:
            if self.ending or not await self.worker.read(_may_close, close):
                continue
            # A loss that the partition's worker has yet to notice holds the close too.
            if not checked and await find_losses(self.settings, (await self.worker.read(progress.offsets)).values()):
                return
            checked = True
            await self.worker.write(self._close, close)

    def _close(self, close: WaitingClose) -> None:
        with self.engine.reading() as db:
            if not _may_close(db, close):
                return
        outcome = self.engine.take([decoded(close.message)], redelivery=True)
        self.worker.metrics.count(outcome)
        with self.engine.store.writing() as db:
            progress.drop_close(db, close.message)
        if outcome.accepted:
            log.info("day closed", extra={"source": close.message.place})


class Replays(Service):
    async def run(self) -> None:
        if self.worker.leading and await asyncio.to_thread(self.engine.replaying):
            await self.worker.write(self.engine.replay_step)
        else:
            await asyncio.sleep(TICK_SECONDS)
        self.working()
