"""Whether a broker is fit to bill from, and is this store's. It changes nothing."""

import asyncio
from collections.abc import AsyncIterator

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import CoordinationType
from aiokafka.errors import CoordinatorNotAvailableError, KafkaError, TopicAuthorizationFailedError

from riderflow.errors import Check, Refused
from riderflow.kafka import metadata, topics
from riderflow.kafka.clients import START_SECONDS, started, why_unreachable
from riderflow.kafka.settings import INPUTS, REJECTED, RELAY, STATUS, Settings

COORDINATOR_SECONDS = 10


async def cluster_id(settings: Settings) -> str:
    """The first contact with the broker, which is where a wrong setting shows."""
    try:
        async with asyncio.timeout(START_SECONDS), started(AIOKafkaAdminClient(**settings.client)) as admin:
            return str((await admin.describe_cluster()).get("cluster_id") or "unnamed")
    except (KafkaError, OSError) as error:
        raise Refused(await asyncio.to_thread(why_unreachable, settings, error)) from None


def of_cluster(found: str, known: str | None) -> Check:
    if known in (None, found):
        return Check(
            "cluster id", True, f"{found}, " + ("this store's" if known else "which the first worker will record")
        )
    said = f"this store bills from the Kafka cluster {known}, and --broker leads to {found}"
    return Check(
        "cluster id", False, f"{said}. Mend --broker or, to move on purpose, start once with --move-to-cluster {found}"
    )


async def _coordinator(admin: AIOKafkaAdminClient, kind: int, key: str) -> str | None:
    """Why there is none. It begins no transaction, which would fence a running relay."""
    for _ in range(2 * COORDINATOR_SECONDS):
        try:
            await admin._client.coordinator_lookup(kind, key)
            return None
        except CoordinatorNotAvailableError:
            await asyncio.sleep(0.5)
        except (KafkaError, NotImplementedError) as error:
            return type(error).__name__
    return "the broker has no coordinator, perhaps for lack of replicas for its internal topics"


async def of_broker(settings: Settings, known_cluster: str | None, reps: list[str]) -> AsyncIterator[Check]:
    try:
        found = await cluster_id(settings)
    except Refused as why:
        yield Check("broker reach", False, str(why))
        return
    yield Check("broker reach", True, f"{settings.broker} answers")
    protocol = settings.security.get("security_protocol", "PLAINTEXT")
    yield Check(
        "broker TLS",
        True,
        "its certificate is trusted" if protocol.endswith("SSL") else f"none is asked for ({protocol})",
    )
    yield of_cluster(found, known_cluster)
    inputs, relay = [settings.topic(name) for name in INPUTS], settings.topic(RELAY)
    outputs = [settings.topic(STATUS), settings.topic(REJECTED), *map(settings.feed, reps)]
    async with started(AIOKafkaAdminClient(**settings.client)) as admin:
        why_not = await _coordinator(admin, CoordinationType.TRANSACTION, relay)
        mend = f"The broker must offer transactions, and allow the transactional id {relay}"
        yield Check.of("broker transactions", not why_not, why_not or f"{relay} has a coordinator", mend)
        no_group = await _coordinator(admin, CoordinationType.GROUP, settings.group)
        access = await metadata.access(admin._client, [*inputs, relay, *outputs])
    needs = dict.fromkeys(inputs, metadata.READ) | dict.fromkeys([relay, *outputs], metadata.READ | metadata.WRITE)
    denied = [
        name
        for name, (code, operations) in access.items()
        if code == TopicAuthorizationFailedError.errno or (not code and operations & needs[name] != needs[name])
    ]
    if no_group:
        denied.append(f"the group {settings.group} ({no_group})")
    mend = "Grant the workers' ACL of docs/operations.md"
    yield Check.of(
        "broker ACLs", not denied, f"no access to {', '.join(denied)}" if denied else "nothing is denied", mend
    )
    yield await _of_topics(settings, [name for name in needs if name not in denied])


async def _of_topics(settings: Settings, names: list[str]) -> Check:
    found, problems = await topics.describe(settings, names), list[str]()
    for name, topic in found.items():
        try:
            problems += topics.problems(settings, name, topic)
        except Refused as why:
            problems.append(str(why))
    missing = set(names) - found.keys()
    for name, error in (await topics.make_topics(settings, missing, only_try=True)).items():
        problems.append(f"{name} is missing, and cannot be made ({type(error).__name__}). Create it, or allow that")
    return Check(
        "topics",
        not problems,
        "; ".join(problems) or f"{len(found)} are fit, and a worker can make the other {len(missing)}",
    )
