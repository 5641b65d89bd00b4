"""What a payment that could not be used says of itself, so that it can be shown beside its REP."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

from riderflow.errors import Refused, printable
from riderflow.events.codec import ENVELOPE, UNREADABLE, parse_json, unwrapped


class StatedPayment(NamedTuple):
    """Each as it was written. Empty where it was left out."""

    id: str
    utility: str
    rep: str
    amount: str
    received_on: str


def payment_in(raw: bytes) -> StatedPayment | None:
    """None for input that is no payment, or that cannot be read at all."""
    if b"payment" not in raw and b"eceived" not in raw and ENVELOPE.encode() not in raw:
        return None
    with suppress(Refused):
        if isinstance(fields := parse_json(raw), dict):
            named = _by_bare_name(unwrapped(fields) if ENVELOPE in fields else fields)
            if named.get("type", "payment" if "receivedon" in named else "").lower() == "payment":
                return StatedPayment(*(named.get(bare(name), "") for name in StatedPayment._fields))
    return None


def bare(name: str) -> str:
    """Without case, spaces or punctuation."""
    return re.sub("[^a-z0-9]", "", name.lower())


def _by_bare_name(fields: dict[str, Any]) -> dict[str, str]:
    pairs: Any = fields.items()
    if UNREADABLE in fields and isinstance(fields.get("columns"), list) and isinstance(fields.get("cells"), list):
        pairs = zip(fields["columns"], fields["cells"], strict=False)
    return {bare(str(name)): printable(str(value).strip()[:200]) for name, value in pairs if value not in (None, "")}
