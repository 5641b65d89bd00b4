"""Sending events to the input topics."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from riderflow.deciding.arrivals import Item
from riderflow.errors import Refused
from riderflow.events.codec import Message, amended, encode
from riderflow.events.facts import Payment
from riderflow.kafka.clients import started, track
from riderflow.kafka.settings import CLOSES, READS, Settings, home_of
from riderflow.kafka.topics import prepare

MAX_MESSAGE_BYTES = 1_000_000
IN_FLIGHT = 5000
ACK_SECONDS = 60


@dataclass
class Sent:
    topics: Counter[str] = field(default_factory=Counter)
    invalid: int = 0


def _route(item: Item) -> tuple[str, bytes | None]:
    """What is not an event is sent too, so that the worker keeps it as rejected."""
    if isinstance(event := item.event, str):
        return READS, None
    home = home_of(event.type, bool(getattr(event, "rep", None)))
    key: str = getattr(event, "premise" if home == READS else "rep", None) or event.utility
    return home, key.encode()


def send(items: Iterable[Item], settings: Settings, complain: Callable[[str], None]) -> Sent:
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        return asyncio.run(_send(items, settings, complain))
    except (KafkaError, TimeoutError) as error:
        raise Refused(f"Kafka did not take every event ({error!r}). Publish again: duplicates do no harm") from None


async def _send(items: Iterable[Item], settings: Settings, complain: Callable[[str], None]) -> Sent:
    await prepare(settings, ())
    sent, waiting = Sent(), list[Any]()

    async def settle() -> None:
        await asyncio.wait_for(asyncio.gather(*set(waiting)), ACK_SECONDS)
        waiting.clear()

    options = {"enable_idempotence": True, "linger_ms": 5, "max_batch_size": 2**18}
    async with started(AIOKafkaProducer(**settings.producer, **options)) as producer:
        for item in items:
            message = item.message
            if isinstance(item.event, Payment) and len(message.raw) > MAX_MESSAGE_BYTES:
                complain(f"{message.place}: the payment is sent whole, without its lines, which are over 1 MB")
                lines = ({"lines_not_kept": str(len(item.event.remitted))},)
                message = Message(encode(amended(item.event, remitted=lines)), message.origin, message.position)
            too_big = len(message.raw) > MAX_MESSAGE_BYTES
            if isinstance(item.event, str):
                sent.invalid += 1
                complain(f"{message.place}: {item.event}" + (" (too large to send at all)" if too_big else ""))
            # A day close waits only for what is already in the log.
            if len(waiting) >= IN_FLIGHT or getattr(item.event, "type", "") in CLOSES:
                await settle()
            if not too_big:
                home, key = _route(item)
                topic = settings.topic(home)
                if topic not in sent.topics:  # not sooner: a sender may have access to just one
                    await prepare(settings, [home])
                    await track(producer, [*sent.topics, topic])
                waiting.append(await producer.send(topic, message.raw, key))
                sent.topics[topic] += 1
        await settle()
    return sent
