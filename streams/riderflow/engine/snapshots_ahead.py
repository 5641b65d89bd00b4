"""Snapshots that are ahead of the feeds.

A replay's reductions drop the snapshots from the invoices that they lower. The REPs hear of the result at the next
close, and until then every look at an account would fold those months again. So the end of a replay folds each account
once and keeps the result. It posts nothing, and the next fold that posts sets it aside.
"""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager

from riderflow.accounting import accounts
from riderflow.engine.writer import Writer
from riderflow.store import accounts as stored
from riderflow.store import journal, replays

ACCOUNTS_PER_TURN = 4  # other writers get the lock between turns


def after_replays(writing: Callable[[], AbstractContextManager[Writer]], utility: str) -> None:
    """If it is cut short, looks are only slower."""
    while True:
        with writing() as writer:
            if not (reps := _behind(writer, utility)[:ACCOUNTS_PER_TURN]):
                return
            writer.note(journal.REFOLDED, {"utility": utility, "reps": reps, "ahead": True})
            take(writer, utility, reps)


def _behind(writer: Writer, utility: str) -> list[str]:
    """None in a preview, which looks only once."""
    db = writer.db
    if db.origin or replays.unfinished(db, utility) or not (day := writer.utility(utility).closed_through):
        return []
    own = {ref.account: ref.rep for ref in writer.accounts.values() if ref.utility == utility}
    return sorted(own[account] for account in own.keys() - stored.with_snapshot_on(db, own, day))


def take(writer: Writer, utility: str, reps: Collection[str]) -> None:
    at = writer.utility(utility)
    refs = [ref for rep in reps if (ref := writer.accounts.get((utility, rep)))]
    if day := at.closed_through:
        for ref in refs:
            stored.save_snapshot_ahead(writer.db, ref, accounts.account_on(writer.db, ref, at.book, day))
