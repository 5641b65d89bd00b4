"""Asking a broker who it is, and what we may do with each topic. aiokafka's own requests stop short of that."""

from typing import Any, NamedTuple

from aiokafka import AIOKafkaClient
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String

READ, WRITE = 1 << 3, 1 << 4  # bits of a topic's authorized operations
_TEXT, _NODES = String("utf-8"), Array(Int32)
_PARTITIONS = Array(
    *[("error_code", Int16), ("partition", Int32), ("leader", Int32), ("leader_epoch", Int32)],
    *[("replicas", _NODES), ("isr", _NODES), ("offline_replicas", _NODES)],
)


class _Answer(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 8
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        (
            "topics",
            Array(
                ("error_code", Int16),
                ("topic", _TEXT),
                ("is_internal", Boolean),
                ("partitions", _PARTITIONS),
                ("operations", Int32),
            ),
        ),
        ("cluster_operations", Int32),
    )


class _Question(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _Answer
    SCHEMA = Schema(("topics", Array(_TEXT)), ("create", Boolean), ("of_cluster", Boolean), ("of_topics", Boolean))


class _Metadata(Request[_Question]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self.topics = topics

    def build(self, request_struct_class: Any) -> Any:
        return request_struct_class(self.topics, False, False, True)


class Access(NamedTuple):
    error_code: int
    operations: int


async def access(client: AIOKafkaClient, topics: list[str]) -> dict[str, Access]:
    """It creates no topic. It needs Kafka 2.3 or later."""
    answer = await client.send(client.get_random_node(), _Metadata(topics))
    return {name: Access(code, operations) for code, name, _, _, operations in answer.topics}
