"""Closing days, locking periods, and folding closed days again when a fact arrives late."""

from collections.abc import Sequence
from datetime import date

from riderflow.amounts import counted
from riderflow.dates import DAY, month_end
from riderflow.engine import accounts
from riderflow.engine.periods import Books
from riderflow.engine.tariffs import Utility
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.postings import tell_differences
from riderflow.engine.write.rejections import LOST
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.ledger.fold import AMENDING
from riderflow.store import accounts as stored
from riderflow.store import periods, rejected, replays
from riderflow.store.account_facts import NewFact
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction


def holds(db: Transaction, utility: str | None) -> dict[str, str]:
    """Why no day may be closed at a utility, or at some utility, by reason."""
    found = {}
    if losses := rejected.open_count(db, LOST):
        found["loss"] = (
            f"events were lost from Kafka in {counted(losses, 'place')}, and a payment may be among them. "
            "`riderflow rejected list` shows where: send them again, and dismiss each"
        )
    if unfinished := replays.unfinished(db, utility):  # a correction's rebills belong to the day of its order
        found["replay"] = f"the replay of {unfinished[0].cause} is unfinished"
    return found


def close_through(batch: Batch, utility: Utility, day: date) -> None:
    since = utility.first_open_day
    if day >= since:
        utility.first_open_day = day + DAY
        batch.save(utility)
        refold_all(batch, utility, since)


def refold_all(batch: Batch, utility: Utility, since: date) -> None:
    _refold(batch, utility, {ref: since for ref in batch.accounts.values() if ref.utility == utility.name})


def add_fact(
    batch: Batch, utility: Utility, fact: Fact, raw: bytes, pos: int, reps: Sequence[str], since: date = date.max
) -> None:
    """`since` is an earlier day than its own that the fact changes."""
    day, refs = min(date_of(fact), since), [batch.account(utility.name, rep) for rep in reps]
    batch.pending.facts += [NewFact(ref.account, pos, fact, raw) for ref in refs]
    if isinstance(fact, AMENDING):
        batch.flush()  # whatever follows must find it
        batch.amending.clear()
    if utility.closed_through is None:
        return
    if isinstance(fact, AMENDING) or (isinstance(fact, Payment) and fact.id in _named_by_amendments(batch, refs[0])):
        day = date.min
    if day <= utility.closed_through:
        batch.flush()
        _refold(batch, utility, accounts.with_takers(batch.db, dict.fromkeys(refs, day), utility.first_open_day))


def _named_by_amendments(batch: Batch, ref: AccountRef) -> set[str]:
    if ref not in batch.amending:
        batch.amending[ref] = accounts.named_events(accounts.amending_facts(batch.db, ref.account))
    return batch.amending[ref]


def _refold(batch: Batch, utility: Utility, since: dict[AccountRef, date]) -> None:
    if (through := utility.closed_through) is None or not since:
        return
    batch.flush()
    stored.drop_snapshots(batch.db, since)  # all of them first, because folding one account may look at another
    for ref in sorted(since, key=lambda ref: ref.rep):
        _fold(batch, utility, ref, through)


def _fold(batch: Batch, utility: Utility, ref: AccountRef, through: date) -> None:
    db = batch.db
    account = stored.snapshot_before(db, ref, date.max)
    start, status = account.day, account.status
    entries, snapshots = [], []
    for month in accounts.in_steps(db, ref, utility.book, account, through):
        entries += month
        snapshots.append(stored.snapshot_of(ref, account))
    if snapshots and start != month_end(start):
        stored.drop_snapshots(db, {ref: start})
    stored.save_snapshots(db, snapshots)
    tell_differences(batch, ref, start, status, entries)


def lock_through(batch: Batch, utility: Utility, day: date) -> list[str]:
    """Of days that are closed. Returns its warnings."""
    if utility.locked_through and day <= utility.locked_through:
        return [f"{utility.name} is already locked through {utility.locked_through}, so locking {day} changes nothing"]
    batch.flush()
    refs = [ref for ref in batch.accounts.values() if ref.utility == utility.name]
    _refold(batch, utility, dict.fromkeys(refs, utility.first_open_day))  # tells what corrections have changed so far
    figures = {
        ref.account: Books(batch.db, ref, utility.book, utility.locked_through).figures_through(day) for ref in refs
    }
    periods.add(batch.db, day, figures)
    utility.locked_through = day
    batch.save(utility)
    return []
