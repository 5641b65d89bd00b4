"""Finding records that are gone from an input topic, or cannot be read, before they were billed."""

from collections.abc import Collection
from hashlib import blake2b
from typing import Any, NamedTuple

import cramjam
import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CorruptRecordException, UnsupportedCodecError

from riderflow.deciding.arrivals import Item
from riderflow.engine.rejections import LOST
from riderflow.events.codec import Message
from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, first_record, go_to, reader
from riderflow.kafka.settings import Settings
from riderflow.store.progress import Offset

UNREADABLE = (CorruptRecordException, UnsupportedCodecError, cramjam.DecompressionError)
RECORDS_LOOKED_AT = 20_000
_MEND = "Days are not closed until this is dismissed: first send again any events that were among them"


class Loss(NamedTuple):
    partition: TopicPartition
    first: int
    resume_at: int
    cause: str
    remade: bool = False

    def item(self, salt: object) -> Item:
        """As a rejection. `salt` tells apart two losses at one place."""
        topic, number = self.partition
        record = {
            "topic": topic,
            "partition": number,
            "first_offset": self.first,
            "resumed_at": self.resume_at,
            "mark": salt,
        }
        message = Message(orjson.dumps(record), f"{LOST}{topic}, partition {number}, offset", self.first)
        return Item(message, f"{topic}, partition {number}: {self.cause}. {_MEND}")


def digest(record: Any) -> str:
    return blake2b(b"%d %b" % (record.timestamp or 0, record.value or b""), digest_size=8).hexdigest()


async def find_losses(settings: Settings, saved: Collection[Offset], anchors: Collection[Offset] = ()) -> list[Loss]:
    """Sets each saved position against the topic. `anchors` are earlier ones, whose records should be there too."""
    found, earlier = [], {(offset.topic, offset.partition): offset for offset in anchors}
    async with reader(settings, committed=False) as probe:
        limits = await bounds(probe, [TopicPartition(offset.topic, offset.partition) for offset in saved])
        for offset in saved:
            partition, at = TopicPartition(offset.topic, offset.partition), offset.position
            first, end = limits[partition]
            if at > end or not await _is_there(probe, earlier.get(partition, offset), first, end):
                cause = (
                    f"the topic was deleted and made again, or cut short, after it was billed up to offset {at}. "
                    f"Whatever it then held from there on is lost. It is read again from offset {first}"
                )
                found.append(Loss(partition, at, first, cause, remade=True))
            elif at < first:
                cause = f"offsets {at} to {first - 1} were deleted, by retention or by hand, before they were billed"
                found.append(Loss(partition, at, first, cause))
    return found


async def left_behind(settings: Settings, saved: Collection[Offset]) -> list[Loss]:
    """For partitions that no worker reads any more, as they are gone or are of another prefix.

    One that is still there, and was billed to its end, has lost nothing.
    """
    known = await topics.describe(settings, {offset.topic for offset in saved}, configs=False)
    places = {TopicPartition(offset.topic, offset.partition): offset.position for offset in saved}
    async with reader(settings) as probe:
        limits = await bounds(
            probe, [p for p in places if p.topic in known and p.partition < known[p.topic].partitions]
        )
    found = []
    for partition, at in places.items():
        if partition not in limits:
            cause = f"it is gone, after it was billed up to offset {at}. Whatever it held from there on is lost"
            found.append(Loss(partition, at, at, cause))
        elif limits[partition][1] != at:
            cause = f"the prefix is now {settings.prefix}, so what it holds from offset {at} on will not be billed"
            found.append(Loss(partition, at, at, cause))
    return found


async def _is_there(probe: AIOKafkaConsumer, offset: Offset, first: int, end: int) -> bool:
    if offset.last_offset is None or offset.last_offset < first:
        return True
    try:
        record = await first_record(probe, TopicPartition(offset.topic, offset.partition), offset.last_offset, end)
    except UNREADABLE:
        return True  # it was billed before it was damaged
    return record is not None and (record.offset, digest(record)) == (offset.last_offset, offset.last_digest)


async def up_to_damage(settings: Settings, partition: TopicPartition, position: int) -> tuple[list[Any], Loss | None]:
    """The records from `position` that can be read, and the batch after them that cannot, if there is one."""
    async with reader(settings) as probe:
        (_, end), records = (await bounds(probe, [partition]))[partition], list[Any]()
        go_to(probe, partition, position)
        try:
            while len(records) < RECORDS_LOOKED_AT and await probe.position(partition) < end:
                records += (await probe.getmany(timeout_ms=50, max_records=1)).get(partition, ())
        except UNREADABLE as error:
            first = records[-1].offset + 1 if records else position
            resume_at = await _past_damage(probe, partition, first, end)
            cause = f"offsets {first} to {resume_at - 1} are in a batch that cannot be decoded ({error!r:.200})"
            return records, Loss(partition, first, resume_at, cause)
    return records, None


async def _past_damage(probe: AIOKafkaConsumer, partition: TopicPartition, bad: int, end: int) -> int:
    """A fetch from anywhere in a batch brings all of it, so its end is found by doubling and then halving."""

    async def is_sound(offset: int) -> bool:
        try:
            await first_record(probe, partition, offset, end)
        except UNREADABLE:
            return False
        return True

    step = 1
    while bad + step < end and not await is_sound(bad + step):
        bad, step = bad + step, step * 2
    sound = min(bad + step, end)
    while sound - bad > 1:
        middle = (bad + sound) // 2
        bad, sound = (bad, middle) if await is_sound(middle) else (middle, sound)
    return sound
