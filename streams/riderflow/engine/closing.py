"""Closing days, and folding closed days again when a fact arrives late."""

from datetime import date
from typing import Any

import sqlalchemy as sa

from riderflow.dates import month_end
from riderflow.engine import accounts
from riderflow.engine.accounts import Ref
from riderflow.engine.batch import Batch, Feed
from riderflow.engine.tariffs import Utility
from riderflow.engine.telling import tell_differences
from riderflow.events.facts import DebtAssumed, Fact, Payment, date_of
from riderflow.ledger.fold import AMENDING
from riderflow.store import bulk
from riderflow.store import tables as t


def close_through(batch: Batch, utility: Utility, day: date) -> None:
    since = utility.first_open_day
    if day >= since:
        utility.closed_through = day
        batch.save(utility)
        refold_all(batch, utility, since)


def refold_all(batch: Batch, utility: Utility, since: date) -> None:
    _refold(batch, utility, {feed.rep: since for feed in batch.feeds.values() if feed.utility == utility.name})


def add_fact(batch: Batch, utility: Utility, fact: Fact, pos: int) -> None:
    day = date_of(fact)
    feeds = [batch.feed(utility.name, fact.rep)]
    if isinstance(fact, DebtAssumed):
        feeds.append(batch.feed(utility.name, fact.from_rep))
    batch.pending.facts += [(feed.account, pos, fact.type, day.isoformat()) for feed in feeds]
    if isinstance(fact, AMENDING):
        batch.flush()  # whatever follows must find it
    if utility.closed_through is None:
        return
    if isinstance(fact, AMENDING) or (
        isinstance(fact, Payment)
        and fact.id in accounts.named_payments(accounts.amending_facts(batch.db, feeds[0].account))
    ):
        day = date.min
    if day <= utility.closed_through:
        batch.flush()
        _refold(batch, utility, _with_takers(batch, utility, {feed.rep: day for feed in feeds}))


def _with_takers(batch: Batch, utility: Utility, since: dict[str, date]) -> dict[str, date]:
    """A REP that assumed another's debt must be folded again whenever that debt may have moved."""
    found = accounts.facts_of_type(batch.db, ["debt_assumed"]).values()
    handovers = [f for facts in found for f in facts if isinstance(f, DebtAssumed) and f.utility == utility.name]
    for fact in sorted(handovers, key=lambda fact: fact.date):
        if since.get(fact.from_rep, date.max) <= fact.date < utility.first_open_day:
            since[fact.rep] = min(since.get(fact.rep, date.max), fact.date)
    return since


def _refold(batch: Batch, utility: Utility, since: dict[str, date]) -> None:
    if (through := utility.closed_through) is None or not since:
        return
    batch.flush()
    feeds = [batch.feed(utility.name, rep) for rep in sorted(since)]
    # All outdated snapshots go first, because folding one account may look at another.
    outdated = t.snapshots.c.account == sa.bindparam("number"), t.snapshots.c.day >= sa.bindparam("since")
    batch.db.execute(
        t.snapshots.delete().where(*outdated), [{"number": f.account, "since": since[f.rep]} for f in feeds]
    )
    for feed in feeds:
        _fold(batch, utility, feed, through)


def _fold(batch: Batch, utility: Utility, feed: Feed, through: date) -> None:
    db, ref = batch.db, Ref(feed.account, feed.utility, feed.rep)
    account = accounts.snapshot_before(db, ref, date.max)
    start, status = account.day, account.status
    entries, snapshots = [], list[dict[str, Any]]()
    for month in accounts.by_month(db, ref, utility.book, account, through):
        entries += month
        state = accounts.snapshot_format().dump_json(account).decode()
        snapshots.append({"account": feed.account, "day": account.day, "state": state})
    if snapshots and start != month_end(start):
        db.execute(t.snapshots.delete().where(t.snapshots.c.account == feed.account, t.snapshots.c.day == start))
    bulk.upsert(db, t.snapshots, snapshots)
    tell_differences(batch, feed, start, status, entries)
