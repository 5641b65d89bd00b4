"""Following a REP's feed from Kafka, as the REP would."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from riderflow.errors import Refused
from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, started
from riderflow.kafka.settings import Settings


class Tail:
    """`show` gets each event, with its bytes. `complain` hears of each gap or repeat in seq."""

    def __init__(self, show: Callable[[dict[str, Any], bytes], None], complain: Callable[[str], None]) -> None:
        self.show, self.complain, self.faults = show, complain, 0
        self._seqs: dict[str, int] = {}  # a REP has a feed at each utility, all on its one topic

    def follow(self, settings: Settings, rep: str, from_start: bool, to_end: bool) -> None:
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
        try:
            asyncio.run(self._follow(settings, rep, from_start, to_end))
        except (KafkaError, TimeoutError) as error:
            raise Refused(f"{settings.feed(rep)} cannot be read from Kafka at {settings.broker}: {error!r}") from None

    async def _follow(self, settings: Settings, rep: str, from_start: bool, to_end: bool) -> None:
        name, waited = settings.feed(rep), False
        while not await topics.describe(settings, [name], configs=False):
            if to_end:
                raise Refused(f"there is no topic {name}. It is made with the REP's first event")
            if not waited:
                self.complain(f"there is no topic {name} yet. Waiting for the REP's first event")
            waited = from_start = True
            await asyncio.sleep(1)
        consumer = AIOKafkaConsumer(**settings.client, isolation_level="read_committed", auto_offset_reset="earliest")
        async with started(consumer):
            consumer.assign([partition := TopicPartition(name, 0)])
            first, end = (await bounds(consumer, [partition]))[partition]
            consumer.seek(partition, first if from_start else end)
            while not to_end or await consumer.position(partition) < end:
                for record in (await consumer.getmany(timeout_ms=200)).get(partition, ()):
                    self._take(record, from_start)

    def _take(self, record: Any, from_start: bool) -> None:
        try:
            event = orjson.loads(record.value or b"")
            utility, seq = event["utility"], int(event["seq"])
        except (ValueError, LookupError, TypeError):
            self._fault(f"offset {record.offset} is not an event of the feed")
            return
        last = self._seqs.get(utility, 0 if from_start else seq - 1)
        if seq > last + 1:
            self._fault(f"a gap at {utility}: seq {last + 1} to {seq - 1} are missing. The HTTP feed has them")
        elif seq <= last:
            self._fault(f"a repeat at {utility}: seq {seq} comes after {last}")
        self._seqs[utility] = seq
        self.show(event, record.value)

    def _fault(self, words: str) -> None:
        self.faults += 1
        self.complain(words)
