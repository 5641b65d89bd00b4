"""What each account's reports showed for a period as it was locked."""

from collections.abc import Mapping
from datetime import date

import sqlalchemy as sa

from riderflow.events.billing import PeriodClosed
from riderflow.store import journal
from riderflow.store import tables as t
from riderflow.store.transaction import Transaction

_c, _snapshots = t.periods.c, t.snapshots.c


def add(db: Transaction, through: date, figures: Mapping[int, str]) -> None:
    """By account. Their snapshots up to that day are marked as the ones that the figures rest on."""
    for account, text in figures.items():
        db.write(t.periods.insert(), [{"account": account, "through": through, "figures": text}])
        db.copy(t.snapshots, _snapshots.account == account, once=account)
        db.write(
            t.snapshots.update().where(_snapshots.account == account, _snapshots.day <= through).values(locked=True)
        )


def locks(db: Transaction, utility: str) -> list[tuple[date, int]]:
    """Each locked period's last day, oldest first, with its lock's position in the journal."""
    c, found = t.journal.c, list[tuple[date, int]]()
    rows = db.rows(t.journal, sa.and_(t.HAS_A_LOCK), only=[c.last_pos])
    near = {pos for row in rows for pos in range(max(row.last_pos - journal.BLOCK, 0) + 1, row.last_pos + 1)}
    for pos, entry in sorted(journal.at(db, near).items()):
        lock = entry.event() if entry.type == "period_closed" else None
        if isinstance(lock, PeriodClosed) and lock.utility == utility and (not found or lock.date > found[-1][0]):
            found.append((lock.date, pos))
    return found


def ending_after(db: Transaction, account: int, day: date, limit: int | None = None) -> list[str]:
    """Those whose last day is this one or a later one, oldest first."""
    return [
        row.figures
        for row in db.rows(t.periods, _c.account == account, _c.through >= day, order=[_c.through], limit=limit)
    ]


def unchanged_through(db: Transaction, account: int) -> date:
    """A change drops the snapshots from its day on, so the days up to a marked one are as they were locked."""
    db.copy(t.snapshots, _snapshots.account == account, once=account)
    own, day = (_snapshots.account == account, _snapshots.locked), _snapshots.day
    rows = db.rows(t.snapshots, *own, order=[day.desc()], limit=1, only=[day], copied=True)
    return rows[0].day if rows else date.min
