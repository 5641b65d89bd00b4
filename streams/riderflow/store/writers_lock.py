"""Taking turns on PostgreSQL, with a bound on every way of keeping one.

The server's own timeouts end a holder that is idle or cut off. None ends one that froze in the middle of a COPY or
while it was being sent rows, so a writer that waits watches the holder, and ends its session if it is stuck.
"""

import logging
import os
import time

import sqlalchemy as sa

from riderflow.store.postgres import WRITING

KEY = 0x7269646572  # "rider"
LOOK_SECONDS = 2
_STALLED = f"""
SELECT a.pid, a.query_start, a.state_change FROM pg_locks l JOIN pg_stat_activity a USING (pid)
WHERE l.locktype = 'advisory' AND l.granted AND a.datname = current_database() AND a.wait_event_type = 'Client'
  AND l.classid = {KEY >> 32} AND l.objid = {KEY & 0xFFFFFFFF}
"""
_NOT_AVAILABLE = "55P03"

log = logging.getLogger(__name__)


def stall_seconds() -> int:
    text = os.environ.get("RIDERFLOW_STALL_SECONDS", "")
    return int(text) if text.isdecimal() and int(text) else 60


def take(sql: sa.Connection) -> None:
    """Begins a transaction that holds the lock."""
    stalled, since = None, 0.0
    while True:
        try:
            sql.exec_driver_sql(
                f"{WRITING}; SET LOCAL lock_timeout = '{LOOK_SECONDS}s'; "
                f"SELECT pg_advisory_xact_lock({KEY}); SET LOCAL lock_timeout = DEFAULT"
            )
            return
        except sa.exc.OperationalError as error:
            if getattr(error.orig, "sqlstate", None) != _NOT_AVAILABLE:
                raise
        sql.rollback()
        # The same statement, waiting on its client every time that we look.
        if (holder := sql.exec_driver_sql(_STALLED).first()) != stalled:
            stalled, since = holder, time.monotonic()
        elif holder and time.monotonic() - since >= stall_seconds():
            log.warning("ending a session that has stalled with the writers' lock", extra={"pid": holder.pid})
            sql.exec_driver_sql(f"SELECT pg_terminate_backend({int(holder.pid)})")
        sql.rollback()
