"""What a payment that could not be used says of itself, so that it can be shown beside its REP."""

from contextlib import suppress
from typing import NamedTuple

from riderflow.errors import Refused
from riderflow.events.codec import ENVELOPE
from riderflow.events.rejected_input import bare, fields_in, texts_by_bare_name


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
        named = texts_by_bare_name(fields_in(raw))
        if named.get("type", "payment" if "receivedon" in named else "").lower() == "payment":
            return StatedPayment(*(named.get(bare(name), "") for name in StatedPayment._fields))
    return None
