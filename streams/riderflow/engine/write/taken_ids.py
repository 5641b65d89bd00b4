"""The accepted events that have the ids of a batch's events, or the ids that those name."""

from collections.abc import Collection, Sequence

from msgspec import Struct

from riderflow.events.billing import ServiceCharge
from riderflow.events.codec import Incoming
from riderflow.events.facts import Voided
from riderflow.events.ids import reps_of
from riderflow.events.reads import MeterRead
from riderflow.store import account_facts, journal
from riderflow.store.journal import SentWith
from riderflow.store.transaction import Transaction


class Taken(Struct, frozen=True, gc=False):
    pos: int
    event: Incoming
    raw: bytes
    sent_with: SentWith
    reps: Sequence[str]  # whose accounts it is in. None's, if it is the utility's own


class TakenIds:
    def __init__(self, db: Transaction) -> None:
        self.db, self.by_id, self._asked = db, dict[str, list[Taken]](), set[str]()

    def look_up(self, ids: Collection[str]) -> None:
        new = set(ids) - self._asked
        self._asked |= new
        found = journal.named(self.db, new)
        # A void is in the accounts of the event that it takes back, which only its rows show.
        voided = account_facts.reps_at(self.db, [pos for pos, _, event in found if isinstance(event, Voided)])
        for pos, entry, event in found:
            reps = voided.get(pos, ()) if isinstance(event, Voided) else reps_of(event)
            self.add(Taken(pos, event, entry.body, entry.sent_with, reps))

    def add(self, taken: Taken) -> None:
        self.by_id.setdefault(taken.event.id, []).append(taken)

    def find(self, utility: str, rep: str | None, name: str) -> Taken | None:
        """In a REP's account or, with no REP, among the utility's own events."""
        self.look_up([name])
        for taken in self.by_id.get(name, ()):
            if taken.event.utility == utility and (rep in taken.reps if rep else not taken.reps):
                return taken
        return None

    def first_of(self, event: Incoming) -> Taken | None:
        """The accepted event whose id this one uses."""
        if event.id not in self.by_id:
            return None
        own: Sequence[str | None] = reps_of(event) or [None]
        found = next(filter(None, (self.find(event.utility, rep, event.id) for rep in own)), None)
        if found is None and isinstance(event, Voided):  # that of a rate change is the utility's, even with a rep
            found = self.find(event.utility, None, event.id)
            return found if found and isinstance(found.event, Voided) and found.event.rep == event.rep else None
        return found

    def has_charged(self, name: str) -> bool:
        """Whether some sender's read or fee has this id, which the ids of its charges are then made of."""
        return name in self.by_id and any(isinstance(t.event, MeterRead | ServiceCharge) for t in self.by_id[name])
