"""The accepted events that have the ids of a batch's events, or the ids that those name."""

from riderflow.deciding.decision import Accepted, Known
from riderflow.events.billing import ServiceCharge
from riderflow.events.codec import Incoming
from riderflow.events.facts import Voided
from riderflow.events.ids import reps_of
from riderflow.events.reads import MeterRead


class TakenIds:
    def __init__(self, known: Known) -> None:
        self._looked_up, self.assumed_free = known.ids, set[str]()
        self.by_id: dict[str, list[Accepted]] = {}
        for each in known.accepted:
            self.add(each)

    def add(self, accepted: Accepted) -> None:
        self.by_id.setdefault(accepted.event.id, []).append(accepted)

    def _with_id(self, name: str) -> list[Accepted] | None:
        if name not in self._looked_up:
            self.assumed_free.add(name)
        return self.by_id.get(name)

    def find(self, utility: str, rep: str | None, name: str) -> Accepted | None:
        """In a REP's account or, with no REP, among the utility's own events."""
        for each in self._with_id(name) or ():
            if each.event.utility == utility and (rep in each.reps if rep else not each.reps):
                return each
        return None

    def first_of(self, event: Incoming) -> Accepted | None:
        """The accepted event whose id this one uses."""
        if not self._with_id(event.id):
            return None
        for rep in reps_of(event):
            if found := self.find(event.utility, rep, event.id):
                return found
        found = self.find(event.utility, None, event.id)
        if not reps_of(event):
            return found
        # The void of a rate change is the utility's own, even if it names a REP.
        is_same_void = found and isinstance(found.event, Voided) and reps_of(found.event) == reps_of(event)
        return found if is_same_void and isinstance(event, Voided) else None

    def has_charged(self, name: str) -> bool:
        """Whether some sender's read or fee has this id, which the ids of its charges are then made of."""
        return name in self.by_id and any(
            isinstance(each.event, MeterRead | ServiceCharge) for each in self.by_id[name]
        )
