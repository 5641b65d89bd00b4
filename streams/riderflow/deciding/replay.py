"""One step of a replay: rating a page of reads again, after the book or the policy has changed."""

from collections.abc import Sequence

from msgspec.structs import replace

from riderflow.deciding.charges import Biller, rerated
from riderflow.deciding.decision import AtUtility, Change, Decision, Replayed
from riderflow.deciding.records import Order, Read
from riderflow.rating.demand import Past
from riderflow.rating.time_limit import Waiver


def decide_step(
    known: AtUtility, page: Sequence[Read], pasts: Sequence[Past], order: Order, waiver: Waiver
) -> Decision:
    """`pasts` are what each read takes from those before it, under the book as it is now."""
    biller, changes = Biller(known.utility, known.terms_facts), []
    for read, past in zip(page, pasts, strict=True):
        after = rerated(biller, read if past == read.past else replace(read, past=past), order, waiver)
        if after is not read:
            changes.append(Change(read, after))
    charges = [link for change in changes for link in change.new_charges]
    return Decision([Replayed(known.utility.name, charges)], changes)
