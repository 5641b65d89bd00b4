"""Starting and stopping Kafka clients, and reading at a given place."""

import asyncio
import socket
import ssl
import zlib
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.record import default_records

from riderflow.kafka.settings import Settings

START_SECONDS = 30
STOP_SECONDS = 5


def _quick_gzip(payload: bytes) -> bytes:
    return zlib.compress(payload, 1, wbits=31)


# aiokafka has no setting for gzip's level, and its own, the highest, would cost more than billing does.
with suppress(ImportError):
    from aiokafka.record._crecords import default_records as compiled_records

    compiled_records.gzip_encode = _quick_gzip
default_records.gzip_encode = _quick_gzip


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """With the broker gone, aiokafka would wait for ever at both ends."""
    try:
        await asyncio.wait_for(client.start(), START_SECONDS)
        yield client
    finally:
        stopping = asyncio.ensure_future(client.close() if isinstance(client, AIOKafkaAdminClient) else client.stop())
        await asyncio.wait([stopping], timeout=STOP_SECONDS)
        if stopping.cancel():
            with suppress(Exception):
                await client.client.close() if hasattr(client, "client") else await client._client.close()
        elif not stopping.cancelled():
            stopping.exception()  # it is being given up either way


def why_unreachable(settings: Settings, error: Exception) -> str:
    """aiokafka says only that it could not connect, so the connection and the TLS handshake are tried again here."""
    cause, (host, _, port) = str(error) or type(error).__name__, settings.broker.split(",")[0].rpartition(":")
    try:
        with socket.create_connection((host := host.strip("[]"), int(port)), STOP_SECONDS) as plain:
            if context := settings.security.get("ssl_context"):
                context.wrap_socket(plain, server_hostname=host).close()
    except ssl.SSLCertVerificationError as refusal:
        cause = f"its certificate is refused: {refusal.verify_message}. RIDERFLOW_KAFKA_CA_FILE names the CA to trust"
    except (OSError, OverflowError, UnicodeError) as failure:
        cause = f"{cause}; {failure}"
    return (
        f"Kafka at {settings.broker} cannot be used ({cause}). "
        "Check --broker, and the RIDERFLOW_KAFKA_ settings for TLS and SASL"
    )


async def track(producer: Any, topics: Collection[str]) -> None:
    """aiokafka forgets the topics it saw at start-up once it looks up another, and then never finds their leaders."""
    await producer.client.set_topics(list(topics))


@asynccontextmanager
async def reader(settings: Settings, committed: bool = True) -> AsyncIterator[AIOKafkaConsumer]:
    """A consumer in no group, for a short look."""
    level = "read_committed" if committed else "read_uncommitted"
    consumer = AIOKafkaConsumer(
        **settings.client, isolation_level=level, fetch_max_wait_ms=20, auto_offset_reset="none"
    )
    async with asyncio.timeout(START_SECONDS), started(consumer):
        yield consumer


async def bounds(consumer: AIOKafkaConsumer, partitions: Collection[TopicPartition]) -> dict[Any, tuple[int, int]]:
    """The first offset of each, and the one after its last."""
    if not partitions:
        return {}
    first, end = await consumer.beginning_offsets(list(partitions)), await consumer.end_offsets(list(partitions))
    return {partition: (first[partition], end[partition]) for partition in partitions}


def go_to(consumer: AIOKafkaConsumer, partition: TopicPartition, offset: int) -> None:
    if consumer.assignment() != {partition}:
        consumer.assign([partition])
    consumer.seek(partition, offset)


async def first_record(consumer: AIOKafkaConsumer, partition: TopicPartition, offset: int, end: int) -> Any:
    """The first from `offset` on, or None."""
    go_to(consumer, partition, offset)
    while await consumer.position(partition) < end:
        if records := (await consumer.getmany(timeout_ms=50, max_records=1)).get(partition):
            return records[0]
    return None


async def last_record(consumer: AIOKafkaConsumer, partition: TopicPartition, first: int, end: int) -> Any:
    """Looks back further each time, past transaction markers and aborted records."""
    last, start = None, end
    while last is None and start > first:
        start = max(first, end - 16 * (end - start + 1))
        go_to(consumer, partition, start)
        while await consumer.position(partition) < end:
            last = ((await consumer.getmany(timeout_ms=50)).get(partition) or [last])[-1]
    return last
