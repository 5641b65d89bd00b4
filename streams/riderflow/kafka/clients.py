"""Starting and stopping Kafka clients, and making topics."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from riderflow.errors import Refused
from riderflow.kafka.settings import READS, RELAY, Settings

START_SECONDS = 30
STOP_SECONDS = 5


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


async def track(producer: Any, topics: Collection[str]) -> None:
    """aiokafka forgets the topics it saw at start-up once it looks up another, and then never finds their leaders."""
    await producer.client.set_topics(list(topics))


async def make_topics(settings: Settings, names: Collection[str]) -> None:
    async with started(AIOKafkaAdminClient(**settings.client)) as admin:
        if not (missing := set(names) - set(await admin.list_topics())):
            return
        topics = [_new_topic(settings, name) for name in sorted(missing)]
        for name, code, *said in (await admin.create_topics(topics)).topic_errors:
            if code and (error := for_code(code)) is not TopicAlreadyExistsError:
                raise error(f"could not create {name}: {said[0] if said else ''}")


def _new_topic(settings: Settings, name: str) -> NewTopic:
    """Every topic but the reads has one partition, which keeps it in order."""
    partitions = settings.partitions if name == settings.topic(READS) else 1
    configs = {"cleanup.policy": "compact"} if name == settings.topic(RELAY) else {}
    topic = NewTopic(name, partitions, 1, topic_configs=configs)
    topic.replication_factor = settings.replicas  # the constructor does not take -1, the broker's default
    return topic


async def prepare(settings: Settings, names: Collection[str]) -> None:
    """The first contact with the broker, which is where a wrong setting shows."""
    try:
        await make_topics(settings, [settings.topic(name) for name in names])
    except (KafkaError, OSError) as error:
        raise Refused(
            f"Kafka at {settings.broker} cannot be used ({error or type(error).__name__}). "
            "Check --broker, and the RIDERFLOW_KAFKA_ settings for TLS and SASL"
        ) from None
