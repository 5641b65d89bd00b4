"""A place in one account's feed, with a digest of every byte that was published up to it."""

import re
from hashlib import sha256
from typing import NamedTuple

from riderflow.errors import Refused

DIGEST_BYTES = 16
# The headers of a record on Kafka: the cursor after its event, and the one before it.
CURSOR_HEADER, PREVIOUS_HEADER = "cursor", "previous_cursor"


class Place(NamedTuple):
    """REPs keep cursors for good, so how a digest is made and written can never change."""

    seq: int = 0
    digest: bytes = bytes(DIGEST_BYTES)

    def after(self, body: bytes) -> "Place":
        return Place(self.seq + 1, sha256(self.digest + body).digest()[:DIGEST_BYTES])

    @property
    def cursor(self) -> str:
        return f"{self.seq}-{self.digest.hex()}"


def place_of(cursor: str) -> Place:
    """An empty cursor is the feed's start."""
    if not cursor:
        return Place()
    if not (found := re.fullmatch(r"([0-9]{1,18})-([0-9a-f]{32})", cursor)):
        raise Refused("that is not a cursor of this feed. Give one exactly as it came, or an empty one for the start")
    return Place(int(found[1]), bytes.fromhex(found[2]))
