"""What is known before a batch is decided, and the decision that comes of it."""

from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass, field
from datetime import date
from hashlib import sha256
from typing import NamedTuple

from msgspec import Struct

from riderflow.deciding.arrivals import Arrival, SentWith
from riderflow.deciding.outcome import Outcome
from riderflow.deciding.records import History, Read
from riderflow.deciding.utility import Utility
from riderflow.errors import printable
from riderflow.events.codec import Incoming, Message
from riderflow.events.facts import Fact
from riderflow.events.ids import Key, key_of
from riderflow.rating.chain import Link
from riderflow.rating.charge import ReadKey
from riderflow.rating.premise import Premise
from riderflow.rating.selection import Options
from riderflow.tariff.book import Book
from riderflow.tariff.revision import Revision


class Accepted(Struct, frozen=True, gc=False):
    event: Incoming
    raw: bytes
    sent_with: SentWith
    reps: Sequence[str] = ()  # whose accounts it is an event of
    charges: Sequence[Link] = ()
    read: ReadKey | None = None  # of the read or fee that it adds
    is_kept_by_period: bool = False  # a cancel that names a period, or an 867's read that is not billed

    @property
    def utility(self) -> str:
        return self.event.utility


class Rejected(NamedTuple):
    message: Message
    reason: str
    options: Options | None  # that it came with

    @property
    def id(self) -> str:
        return f"rejected:{sha256(self.source.encode() + b'|' + self.message.raw).hexdigest()[:24]}"

    @property
    def source(self) -> str:
        return printable(self.message.place)

    def described(self) -> dict[str, str]:
        return {"id": self.id, "source": self.source, "reason": printable(self.reason)}


class Waiting(Struct, frozen=True, eq=False):
    """An event that cannot take effect before what it `awaits`."""

    message: Message
    event: Incoming
    sent_with: SentWith
    awaits: str
    reason: str

    @property
    def key(self) -> Key:
        return key_of(self.event)

    @property
    def arrival(self) -> Arrival:
        return Arrival(self.message, self.event, self.sent_with)


class Replayed(NamedTuple):
    """One step of a replay."""

    utility: str
    charges: Sequence[Link]


Step = Accepted | Rejected | Waiting | Replayed


class Change(Struct, frozen=True, gc=False):
    before: Read | None  # None for a read that came in this batch
    after: Read

    @property
    def new_charges(self) -> tuple[Link, ...]:
        """The read's own, which are the last of its chain."""
        if self.before:
            return self.after.chain[len(self.before.chain) :]
        return tuple([link for link in self.after.chain if link.charge.usage.read == self.after.usage.read])


class AtUtility(NamedTuple):
    """What a batch needs of one utility."""

    utility: Utility
    terms_facts: Mapping[str, Sequence[Fact]]  # by REP: the classifications and voids, which decide due dates
    today: date = date.max
    premises: Mapping[str, Premise] = {}
    histories: Mapping[str, History] = {}  # of every premise that gets anything but its next read
    fees: Mapping[Key, Read] = {}  # those that are voided or brought back
    has_waiting_close: bool = False


class Known(NamedTuple):
    utilities: Mapping[str, AtUtility]
    accounts: Set[tuple[str, str]] = frozenset()  # by utility and REP
    ids: Set[str] = frozenset()  # those that were looked up
    accepted: Sequence[Accepted] = ()  # every sender's events with those ids
    waiting: Sequence[Waiting] = ()  # those that the batch could free or repeat, oldest first
    books: Mapping[str, Book] = {}  # all that are on disk, which tell whose an ESI ID is
    utility_names: Collection[str] = ()  # those that the store has


@dataclass
class Decision:
    """A new read, a correction, a rate change, a policy and a replay's step all come to one of these."""

    steps: list[Step] = field(default_factory=list)  # in order
    reads: list[Change] = field(default_factory=list)
    premises: dict[str, dict[str, Premise]] = field(default_factory=dict)  # by utility, as their next reads find them
    accounts: list[tuple[str, str]] = field(default_factory=list)  # that it opens
    freed: list[Waiting] = field(default_factory=list)
    revision: Revision | None = None  # of its last step, if that changes a utility's rates or policy
    outcome: Outcome = field(default_factory=Outcome)
    taken: int = 0  # how many of the batch's events it covers
    assumed_free: set[str] = field(default_factory=set)  # ids that it needed, and that had not been looked up
