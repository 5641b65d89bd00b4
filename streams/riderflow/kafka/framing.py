"""What other producers put around an event."""

from typing import Any

import orjson

from riderflow.deciding.arrivals import Item, decoded
from riderflow.events.codec import ENVELOPE, Message

REGISTRY_HEADER = 5  # a zero byte, and the schema's id in four
_SEND_JSON = "riderflow reads JSON, so use a JSON or JSON Schema serializer"


def unframed(record: Any, origin: str) -> Item:
    """A record that has a value. What is rejected is kept with its framing."""
    raw: bytes = record.value
    if raw[:1] == b"\0" and len(raw) > REGISTRY_HEADER:
        if raw[REGISTRY_HEADER:].lstrip()[:2] not in (b'{"', b"{ ", b"{\n", b"{\r", b"{\t", b"{}"):
            schema = int.from_bytes(raw[1:REGISTRY_HEADER])
            why = f"this has Schema Registry's framing (schema {schema}) around Avro or Protobuf. {_SEND_JSON}"
            return Item(Message(raw, origin, record.offset), why)
        raw = raw[REGISTRY_HEADER:]
    item = decoded(Message(raw, origin, record.offset))
    if not isinstance(item.event, str):
        return item
    headers = {name: (value or b"").decode(errors="replace") for name, value in record.headers}
    if f"ce_{ENVELOPE}" in headers and raw.lstrip()[:1] == b"{":  # a CloudEvent in binary mode
        envelope = {name: headers.get(f"ce_{name}") for name in (ENVELOPE, "id", "source", "type")}
        return decoded(Message(orjson.dumps(envelope)[:-1] + b',"data":' + raw + b"}", origin, record.offset))
    if raw.startswith((b"Obj\x01", b"\xc3\x01")):
        return Item(item.message, f"this is Avro. {_SEND_JSON}")
    if raw.lstrip()[:1] not in b"{[" and any(byte < 9 or 13 < byte < 32 for byte in raw[:200]):
        return Item(item.message, f"this is binary, perhaps Avro or Protobuf. {_SEND_JSON}")
    return item
