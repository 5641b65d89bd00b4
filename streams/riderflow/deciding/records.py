"""A read as it stands, with its charges. A service fee is one too, so that its charges are like any other."""

from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

from msgspec import Struct

from riderflow.events.billing import ReadCancelled
from riderflow.events.codec import Incoming
from riderflow.events.reads import MeterRead
from riderflow.rating.chain import Link
from riderflow.rating.charge import Priced, Usage
from riderflow.rating.demand import Past
from riderflow.rating.premise import Trust
from riderflow.rating.selection import Options

# Of a read that nobody has yet looked at: suspect and billed, suspect and held, or held as past the time limit.
Review = Literal["billed", "held", "late"]
Role = Literal["history", "service"]
UNBILLED = ("held", "late")


class Order(Struct, frozen=True, gc=False):
    """What asks for a read to be billed again."""

    cause: str  # the id of its event
    issued_on: date
    past_limit: str | None = None


class Read(Struct, frozen=True, gc=False):
    event: MeterRead
    options: Options  # that it came with
    usage: Usage
    past: Past
    chain: tuple[Link, ...] = ()  # the charges of the reads that it replaced, then its own
    role: Role | None = None
    review: Review | None = None
    limit_from: date | None = None  # where the time limit counts from another day than that of its first charge
    ended_by: Incoming | None = None  # what replaced, canceled or voided it
    awaits: tuple[Order, ...] = ()  # the replays that have yet to reach it

    @property
    def is_billed(self) -> bool:
        return self.ended_by is None and self.role is None and self.review not in UNBILLED

    @property
    def is_replaced(self) -> bool:
        return isinstance(self.ended_by, MeterRead)

    @property
    def why_in_review(self) -> str:
        late = "it would first be billed past the time limit. Release it with a past_limit reason, or forgo it"
        return "; and ".join(filter(None, [self.usage.suspect, late if self.review == "late" else None]))

    @property
    def trust(self) -> Trust:
        return "held" if self.review == "held" else "doubted" if self.review and self.usage.suspect else "trusted"

    @property
    def invoiced_on(self) -> date | None:
        """The day from which its time limit counts. None if its period has never been billed."""
        return self.limit_from or (self.chain[0].charge.billed_on if self.chain else None)

    @property
    def has_own_charge(self) -> bool:
        return bool(self.chain) and self.chain[-1].charge.usage.read == self.usage.read

    @property
    def lines(self) -> Priced | None:
        """What it is now billed. None if it never was, or if that was canceled."""
        last = self.chain[-1].charge if self.chain else None
        return last.priced if last and last.usage.read == self.usage.read and last.kind != "cancel" else None

    def billable_on(self, day: date) -> date:
        """No correction is dated before the charges that it follows."""
        return max([day, *[link.charge.billed_on for link in self.chain]])


class History(NamedTuple):
    """A premise's past, in the order that it came."""

    reads: Sequence[Read] = ()
    by_period: Sequence[MeterRead | ReadCancelled] = ()  # its billable reads, and the 867s and cancels that were kept
