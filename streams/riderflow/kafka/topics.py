"""Making topics, and checking those that someone else made."""

import asyncio
from collections.abc import Collection
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from riderflow.errors import Refused
from riderflow.kafka.clients import START_SECONDS, started, why_unreachable
from riderflow.kafka.settings import COMPACTED, INPUTS, RATES, READS, RELAY, Settings

MESSAGE_BYTES = 1_000_000  # what a topic that we write to should take: the largest rejection, with room to spare


class Topic(NamedTuple):
    partitions: int
    configs: dict[str, str]  # none, if we may not see them

    @property
    def message_bytes(self) -> int:
        return int(self.configs.get("max.message.bytes", MESSAGE_BYTES))


async def make_topics(settings: Settings, names: Collection[str], only_try: bool = False) -> dict[str, KafkaError]:
    """Returns why not, for each that is missing and cannot be made."""
    async with asyncio.timeout(START_SECONDS), started(AIOKafkaAdminClient(**settings.client)) as admin:
        if not (missing := set(names) - set(await admin.list_topics())):
            return {}
        answer = await admin.create_topics(
            [_new_topic(settings, name) for name in sorted(missing)], validate_only=only_try
        )
    return {
        name: for_code(code)(f"could not create {name}: {said[0] if said else ''}")
        for name, code, *said in answer.topic_errors
        if code and for_code(code) is not TopicAlreadyExistsError
    }


def _new_topic(settings: Settings, name: str) -> NewTopic:
    """Every topic but the reads has one partition, which keeps it in order."""
    partitions = settings.partitions if name == settings.topic(READS) else 1
    policy = "compact" if name in map(settings.topic, COMPACTED) else "delete"
    topic = NewTopic(name, partitions, 1, topic_configs={"cleanup.policy": policy})
    topic.replication_factor = settings.replicas  # the constructor does not take -1, the broker's default
    return topic


async def prepare(settings: Settings, names: Collection[str]) -> None:
    """The first contact with the broker, which is where a wrong setting shows."""
    try:
        for error in (await make_topics(settings, [settings.topic(name) for name in names])).values():
            raise error
    except (KafkaError, OSError) as error:
        raise Refused(await asyncio.to_thread(why_unreachable, settings, error)) from None


async def describe(settings: Settings, names: Collection[str], configs: bool = True) -> dict[str, Topic]:
    """Those that exist."""
    async with asyncio.timeout(START_SECONDS), started(AIOKafkaAdminClient(**settings.client)) as admin:
        # Asking for a topic by name would create it, on a broker that does that.
        known = [topic for topic in await admin.describe_topics() if topic["topic"] in names and topic["partitions"]]
        found = {topic["topic"]: Topic(len(topic["partitions"]), {}) for topic in known}
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in found if configs]
        for answer in await admin.describe_configs(resources) if resources else ():
            for _, _, _, name, entries in answer.resources:
                found[name].configs.update({entry[0]: entry[1] for entry in entries})
    return found


async def input_partitions(settings: Settings) -> list[TopicPartition]:
    found = await describe(settings, [settings.topic(name) for name in INPUTS], configs=False)
    if len(found) < len(INPUTS):
        raise LookupError("the broker does not know every input topic")
    return [TopicPartition(name, number) for name, topic in found.items() for number in range(topic.partitions)]


def problems(settings: Settings, name: str, topic: Topic) -> list[str]:
    """What to change, where riderflow can work meanwhile. It refuses an input that would lose events."""
    policy, found = topic.configs.get("cleanup.policy"), []
    if name in map(settings.topic, INPUTS):
        if policy and "compact" in policy:
            raise Refused(
                f"{name} is compacted, which drops all but each key's last event. Set its cleanup.policy to delete"
            )
        if name == settings.topic(RATES) and topic.partitions > 1:
            found.append(
                f"{name} has {topic.partitions} partitions, so rate changes keep their order only by key. Give it 1"
            )
        return found
    if name == settings.topic(RELAY):
        if policy not in (None, "compact"):
            found.append(f"{name} has cleanup.policy {policy}, so the relay's cursor can expire. Set it to compact")
    elif policy and "compact" in policy:
        found.append(f"{name} is compacted, so it cannot keep every event. Set its cleanup.policy to delete")
    if topic.partitions > 1:
        found.append(
            f"{name} has {topic.partitions} partitions, and only the first is written, to keep order. Give it 1"
        )
    if name != settings.topic(RELAY) and topic.message_bytes < MESSAGE_BYTES:
        found.append(
            f"{name} has max.message.bytes {topic.message_bytes:,}, which one event may exceed. Set it to "
            f"{MESSAGE_BYTES:,} or more"
        )
    return found
