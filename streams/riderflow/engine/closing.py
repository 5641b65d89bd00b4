"""Closing days, locking periods, and folding closed days again."""

from collections.abc import Iterable
from datetime import date

from riderflow.accounting import accounts
from riderflow.accounting.periods import Books
from riderflow.dates import DAY, month_end
from riderflow.deciding.utility import Utility
from riderflow.engine import balances
from riderflow.engine.postings import post_differences
from riderflow.engine.writer import Writer
from riderflow.ledger.account import Account
from riderflow.ledger.versions import version_of
from riderflow.store import accounts as stored
from riderflow.store import periods
from riderflow.store.accounts import AccountRef


def close_through(writer: Writer, utility: Utility, day: date) -> Utility:
    if day < (since := utility.first_open_day):
        return utility
    utility = writer.save(utility._replace(first_open_day=day + DAY))
    refold_all(writer, utility, since)
    return utility


def refold_all(writer: Writer, utility: Utility, since: date) -> None:
    if utility.closed_through:
        stored.drop_snapshots(writer.db, dict.fromkeys(_accounts_of(writer, utility), since))
        fold_closed_days(writer, utility, _accounts_of(writer, utility))


def _accounts_of(writer: Writer, utility: Utility) -> list[AccountRef]:
    return [ref for ref in writer.accounts.values() if ref.utility == utility.name]


def fold_closed_days(writer: Writer, utility: Utility, refs: Iterable[AccountRef]) -> None:
    """From each account's last snapshot. Drop all outdated ones first, as folding one account may look at another."""
    writer.flush()
    writer.written.refolded.add(utility.name)
    refs = sorted(refs, key=lambda ref: ref.rep) if utility.closed_through else []
    stored.drop_snapshots_ahead(writer.db, refs)
    seqs = dict(writer.seqs)
    folded = {ref: _fold(writer, utility, ref, utility.first_open_day - DAY) for ref in refs}
    if utility.feed_version > 1:
        balances.post(writer, utility, folded, moved={ref for ref in refs if writer.seqs[ref] > seqs[ref]})


def _fold(writer: Writer, utility: Utility, ref: AccountRef, through: date) -> Account:
    db = writer.db
    account = stored.snapshot_before(db, ref, date.max)
    start, status = account.day, account.status
    entries, snapshots = [], []
    for month in accounts.in_steps(db, ref, utility.book, account, through):
        entries += month
        snapshots.append(stored.snapshot_of(ref, account))
    if snapshots and start != month_end(start):
        stored.drop_snapshots(db, {ref: start})
    stored.save_snapshots(db, snapshots)
    post_differences(writer, ref, version_of(utility.book), start, status, entries)
    return account


def lock_through(writer: Writer, utility: Utility, day: date) -> list[str]:
    """Of days that are closed. Returns its warnings."""
    if utility.locked_through and day <= utility.locked_through:
        return [f"{utility.name} is already locked through {utility.locked_through}, so locking {day} changes nothing"]
    refold_all(writer, utility, utility.first_open_day)  # posts what corrections have changed so far
    figures = {
        ref.account: Books(writer.db, ref, utility.book, utility.locked_through).figures_through(day)
        for ref in _accounts_of(writer, utility)
    }
    periods.add(writer.db, day, figures)
    writer.save(utility._replace(locked_through=day))
    return []
