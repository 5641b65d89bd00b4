"""A REP's topic as the source of its copy."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError, OffsetOutOfRangeError, TopicAuthorizationFailedError

from riderflow.errors import Refused
from riderflow.events.cursors import CURSOR_HEADER, PREVIOUS_HEADER
from riderflow.following.copy import Copy
from riderflow.following.events import FeedChanged, parse_event
from riderflow.following.over_http import Retries
from riderflow.kafka import topics
from riderflow.kafka.clients import START_SECONDS, bounds, first_record, go_to, started, why_unreachable
from riderflow.kafka.settings import Settings

RECORDS_AT_ONCE = 2000


def read_into(
    copy: Copy,
    settings: Settings,
    utility: str | None,
    keep_going: bool,
    retries: Retries,
    caught_up: Callable[[], bool],
) -> None:
    """Whenever it reaches the topic's end it asks `caught_up` whether to go on."""
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    while True:
        try:
            return asyncio.run(_Reader(copy, settings, utility, keep_going, retries).read(caught_up))
        except TopicAuthorizationFailedError:
            raise Refused(f"Kafka does not let this user read {settings.feed(copy.rep)}") from None
        except OffsetOutOfRangeError:
            retries.after(f"{settings.feed(copy.rep)} has been made again, or its oldest events have expired")
        except (KafkaError, TimeoutError) as error:
            retries.after(why_unreachable(settings, error))


class _Reader:
    def __init__(self, copy: Copy, settings: Settings, utility: str | None, keep_going: bool, retries: Retries) -> None:
        self.copy, self.settings, self.utility, self.keep_going = copy, settings, utility, keep_going
        self.retries, self.partition = retries, TopicPartition(settings.feed(copy.rep), 0)
        # While a topic that was made again is read: the seqs that the copy has, and that the topic has yet to reach.
        self.awaited: dict[str, int] = {}

    async def read(self, caught_up: Callable[[], bool]) -> None:
        name = self.partition.topic
        while not await topics.describe(self.settings, [name], configs=False):
            if self.copy.kafka_place():
                self.retries.after(f"the topic {name} is gone. The utility may be restoring its store")
                continue
            if not caught_up():
                raise Refused(f"there is no topic {name} that this user may read. It is made with the first event")
            await asyncio.sleep(1)
        options = {"isolation_level": "read_committed", "auto_offset_reset": "none"}
        async with started(AIOKafkaConsumer(**self.settings.client, **options)) as consumer:
            async with asyncio.timeout(START_SECONDS):
                go_to(consumer, self.partition, await self._where_to_start(consumer))
            while True:
                async with asyncio.timeout(START_SECONDS):
                    end = (await consumer.end_offsets([self.partition]))[self.partition]
                if end < await consumer.position(self.partition):
                    raise OffsetOutOfRangeError
                await self._read_through(consumer, end)
                self.retries.failures = 0
                for utility, seq in self.awaited.items():
                    raise FeedChanged(f"{name} was published again, and now ends before seq {seq} at {utility}")
                if not caught_up():
                    return
                self._take((await consumer.getmany(timeout_ms=1000)).get(self.partition, ()))

    async def _read_through(self, consumer: AIOKafkaConsumer, end: int) -> None:
        empty_polls = 0
        while await consumer.position(self.partition) < end:
            records = (await consumer.getmany(timeout_ms=200, max_records=RECORDS_AT_ONCE)).get(self.partition, ())
            self._take(records)
            if (empty_polls := 0 if records else empty_polls + 1) > 5 * START_SECONDS:
                raise TimeoutError

    async def _where_to_start(self, consumer: AIOKafkaConsumer) -> int:
        """At the last record that it took, to see that it is still there. If it is not, at the topic's first."""
        first, end = (await bounds(consumer, [self.partition]))[self.partition]
        if (place := self.copy.kafka_place()) is None:
            return first
        offset = int(place.partition(" ")[0])
        record = await first_record(consumer, self.partition, offset, end) if first <= offset < end else None
        if record and self._place_of(record) == place:
            return offset
        if not first:
            feeds = self.copy.feeds().items()
            self.awaited = {name: feed.account.seq for name, feed in feeds if self.utility in (None, name)}
        return first

    def _place_of(self, record: Any) -> str:
        """A copy that was kept for one utility has passed over the others' records."""
        event = parse_event(record.value or b"")
        return f"{record.offset} {record.timestamp} {event.utility} {event.seq} {self.utility or ''}"

    def _take(self, records: Sequence[Any]) -> None:
        events, follows = [], {}
        for record in records:
            headers = {name: (value or b"").decode(errors="replace") for name, value in record.headers}
            event = parse_event(record.value or b"", headers.get(CURSOR_HEADER))
            if self.utility in (None, event.utility):
                events.append(event)
            if PREVIOUS_HEADER in headers:
                follows[event.utility, event.seq] = headers[PREVIOUS_HEADER]
            if self.awaited.get(event.utility) == event.seq:
                del self.awaited[event.utility]
        if records:
            self.copy.add(events, self.keep_going, follows, None if self.awaited else self._place_of(records[-1]))
