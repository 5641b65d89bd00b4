"""Whether a batch that was rated without the writers' lock would have come out the same after what others wrote."""

from collections.abc import Collection, Sequence

from riderflow.events.codec import Incoming, premises_named_by
from riderflow.events.facts import Payment
from riderflow.store import account_facts, journal, reads, rejected
from riderflow.store.transaction import Transaction

# One of these bears on another only through its id, its premise or a payment's amount.
_INDEPENDENT = {"meter_read", "read_cancelled", "payment", "rejected"}


def has_conflict(db: Transaction, began_at: int, ours: Sequence[Incoming], rejections: Collection[str]) -> bool:
    """Between our events and rejections, and all that is in the journal after the position `began_at`."""
    theirs = [entry for _, entry in journal.everything(db, began_at)]
    their_types = [entry.type for entry in theirs]
    if not _INDEPENDENT.issuperset([*their_types, *(event.type for event in ours)]):
        return True
    if "payment" in their_types and any(isinstance(event, Payment) for event in ours):
        return True  # one may repeat another, or be its advice
    if "rejected" in their_types and any(rejected.find(db, name) for name in rejections):
        return True
    ids, premises = reads.added_after(db, began_at)
    if len(ids) != their_types.count("meter_read"):
        return True  # a read that restated another has no row
    ids |= account_facts.fact_ids_after(db, began_at)
    for entry in theirs:
        if entry.type == "read_cancelled" or (entry.type == "meter_read" and b"formerly" in entry.body):
            ids.add((event := entry.event()).id)
            premises.update(premises_named_by(event))
    return any(event.id in ids or not premises.isdisjoint(premises_named_by(event)) for event in ours)
