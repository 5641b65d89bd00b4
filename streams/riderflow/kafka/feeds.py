"""Setting all that Kafka still keeps of the feeds against the store."""

from collections import defaultdict
from collections.abc import Sequence

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition

from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, go_to, started
from riderflow.kafka.service import WorkerState, log
from riderflow.store import accounts, outbox
from riderflow.store.transaction import Transaction


async def are_the_stores(worker: WorkerState) -> bool:
    """It reads every feed whole, so it is asked only of a store whose publishing has stopped."""
    settings = worker.settings
    names = [settings.feed(ref.rep) for ref in await worker.read(accounts.refs)]
    partitions = [TopicPartition(name, 0) for name in await topics.describe(settings, names, configs=False)]
    consumer = AIOKafkaConsumer(**settings.client, isolation_level="read_committed", auto_offset_reset="none")
    async with started(consumer):
        for partition, (first, end) in (await bounds(consumer, partitions)).items():
            go_to(consumer, partition, first)
            while (at := await consumer.position(partition)) < end:
                records = (await consumer.getmany(timeout_ms=200, max_records=5000)).get(partition, ())
                if not await worker.read(_has_all, [record.value for record in records]):
                    log.error("a feed has events that the store lacks", extra={"topic": partition.topic, "after": at})
                    return False
    return True


def _has_all(db: Transaction, bodies: Sequence[bytes]) -> bool:
    received: dict[tuple[str, str], dict[int, bytes]] = defaultdict(dict)
    try:
        for body, event in zip(bodies, map(orjson.loads, bodies), strict=True):
            received[event["rep"], event["utility"]][int(event["seq"])] = body
    except (ValueError, LookupError, TypeError):
        return False  # somebody else wrote it
    for (rep, utility), own in received.items():
        pages = (outbox.page(db, ref.account, min(own) - 1, len(own)) for ref in accounts.refs(db, rep, utility))
        if {event.seq: event.json().encode() for page in pages for event in page} != own:
            return False
    return True
