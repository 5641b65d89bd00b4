"""Closing days. A close waits until every message published before it has been billed, by whichever worker, and
while any are known to be lost. So neither lag nor an outage can make a paying REP late."""

import asyncio
import math
import time

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from riderflow.dates import DAY
from riderflow.deciding.arrivals import decoded
from riderflow.engine.core import Engine, day_close
from riderflow.events.codec import Message, encode
from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, reader
from riderflow.kafka.losses import find_losses, left_behind
from riderflow.kafka.service import Service, WorkerState, log
from riderflow.kafka.settings import Settings
from riderflow.reports import holds
from riderflow.store import notes, progress
from riderflow.store.progress import Offset, WaitingClose
from riderflow.store.transaction import Transaction

TICK_SECONDS = 0.25
LOOK_SECONDS = 15
QUIET_SECONDS = 2  # a close is often held for a moment, which is not worth a word


async def log_ends(settings: Settings) -> list[tuple[str, int, int]]:
    """High-water marks, so that a message behind someone's open transaction is waited for too."""
    partitions = await topics.input_partitions(settings)
    async with reader(settings, committed=False) as probe:
        return [(p.topic, p.partition, end) for p, (_, end) in (await bounds(probe, partitions)).items()]


def is_billed_through(db: Transaction, ends: list[tuple[str, int, int]]) -> bool:
    return not holds.unbilled(db, ends)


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


class Clock(Service):
    def __init__(self, worker: WorkerState, closes_days: bool) -> None:
        super().__init__(worker)
        self.closes_days = closes_days
        self.looked_at = -math.inf  # for partitions that are gone
        self.held: tuple[set[str], float] = set(), math.inf  # why, and when to say so

    async def run(self) -> None:
        await asyncio.sleep(TICK_SECONDS)
        if self.worker.leading:
            try:
                failure = await self._tick()
            except (KafkaError, OSError, LookupError) as error:
                await self._note(f"Kafka does not say what was published before the close ({error!r:.200})")
                raise
            await self._note(failure)
        self.working()

    async def _note(self, failure: str | None) -> None:
        def note() -> None:
            with self.engine.store.noting() as db:
                notes.put(db, notes.CLOSE_FAILS, failure)

        if await self.worker.read(notes.get, notes.CLOSE_FAILS) != failure:
            await asyncio.to_thread(note)
            if failure:
                log.warning("a day close is held", extra={"reason": failure})

    async def _tick(self) -> str | None:
        """Returns what holds a close, if the store alone does not show it."""
        if time.monotonic() > self.looked_at + LOOK_SECONDS:
            await self._let_go_of_gone_partitions()
        waiting = await self.worker.read(progress.waiting_closes)
        if self.closes_days:
            queued = {close.message.place for close in waiting}
            if new := [
                close for close in await self.worker.read(_days_ended, self.engine) if close.place not in queued
            ]:
                await wait_in_line(self.worker, new)
        checked, reasons = False, dict[str, str]()
        for close in waiting:
            own = await self.worker.read(holds.on_close, close.utility, close.ends)
            reasons |= own
            if self.ending or own:
                continue
            # A loss that the partition's worker has yet to notice holds the close too.
            if not checked:
                await self._let_go_of_gone_partitions()
                if lost := await find_losses(self.settings, (await self.worker.read(progress.offsets)).values()):
                    return f"events may be lost from {lost[0].partition.topic}, which its worker has yet to record"
            checked = True
            await self.worker.write(self._close, close)
        self._say(reasons)
        return None

    def _say(self, reasons: dict[str, str]) -> None:
        """Once for each change of reason that lasts."""
        if reasons.keys() != self.held[0]:
            self.held = set(reasons), time.monotonic() + QUIET_SECONDS
        elif reasons and time.monotonic() > self.held[1]:
            self.held = set(reasons), math.inf
            log.warning("a day close is held", extra={"reason": "; ".join(reasons.values())})

    async def _let_go_of_gone_partitions(self) -> None:
        """No worker is assigned such a partition, so none would ever move its position or record its loss."""
        saved, closes = await self.worker.read(progress.offsets), await self.worker.read(progress.waiting_closes)
        known = {*saved, *(end[:2] for close in closes for end in close.ends)}
        if gone := known - set(await topics.input_partitions(self.settings)):
            lost = await left_behind(self.settings, [saved.get(place) or Offset(*place, 0) for place in sorted(gone)])

            def record() -> None:
                items = [
                    loss.item(saved[loss.partition].last_digest if loss.partition in saved else None) for loss in lost
                ]
                self.worker.metrics.count(self.engine.take(self.engine.prepare(items)))
                with self.engine.store.writing() as db:
                    progress.forget_partitions(db, lambda *place: place not in gone)

            await self.worker.write(record)
            for loss in lost:
                log.error("events were lost", extra={"topic": loss.partition.topic, "reason": loss.cause})
        self.looked_at = time.monotonic()

    def _close(self, close: WaitingClose) -> None:
        with self.engine.reading() as db:
            if holds.on_close(db, close.utility, close.ends):
                return
        outcome = self.engine.take(self.engine.prepare([decoded(close.message)], redelivery=True))
        self.worker.metrics.count(outcome)
        with self.engine.store.writing() as db:
            progress.drop_close(db, close.message)
        if outcome.accepted:
            log.info("day closed", extra={"source": close.message.place})


class Replays(Service):
    async def run(self) -> None:
        if self.worker.leading and (step := await asyncio.to_thread(self.engine.prepare_step)):
            await self.worker.write(self.engine.take_step, step)
        else:
            await asyncio.sleep(TICK_SECONDS)
        self.working()
