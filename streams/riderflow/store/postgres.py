"""Connecting to PostgreSQL, and the settings that each transaction brings with it.

Every setting is the transaction's own, as PgBouncer's transaction mode needs, and so that no default of the server's
can change what is read or how surely it is kept.
"""

from typing import Any
from urllib.parse import urlsplit

import sqlalchemy as sa

from riderflow.errors import Refused

# Our queries are all meant for an index, and a store grows too quickly for the planner's statistics to say so.
_ALWAYS = (
    "SET LOCAL DateStyle = ISO; "
    "SET LOCAL enable_seqscan = off; SET LOCAL jit = off; SET LOCAL max_parallel_workers_per_gather = 0"
)
_NOT_PRIMARY, _READ_ONLY = "57P03", "25006"
_ON_A_PRIMARY = f"""DO $$ BEGIN
IF pg_is_in_recovery() OR current_setting('default_transaction_read_only')::boolean THEN
  RAISE 'this server is a standby, or is read-only. Give --db the primary' USING ERRCODE = '{_NOT_PRIMARY}';
END IF;
IF current_setting('synchronous_commit') IN ('off', 'local') THEN SET LOCAL synchronous_commit = on; END IF;
END $$"""
READING = f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; {_ALWAYS}"
READING_A_PRIMARY = f"{READING}; {_ON_A_PRIMARY}"
WRITING = (
    "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; "  # whatever the server's default, the lock must come first
    "SET LOCAL idle_in_transaction_session_timeout = '120s'; SET LOCAL tcp_user_timeout = '60s'; "
    f"SET LOCAL tcp_keepalives_idle = 15; SET LOCAL tcp_keepalives_interval = 5; {_ALWAYS}; {_ON_A_PRIMARY}"
)
# So that a dead network is noticed at this end too. A URL's own values win.
_CONNECTING = {"connect_timeout": 10, "keepalives_idle": 15, "keepalives_interval": 5, "tcp_user_timeout": 60_000}


def _parsed(location: str) -> tuple[sa.URL, dict[str, Any]]:
    """SQLAlchemy cannot read libpq's list of hosts, so libpq reads that."""
    import psycopg

    try:
        if "," not in urlsplit(location.replace("[", "").replace("]", "")).netloc.rpartition("@")[2]:
            return sa.make_url(location).set(drivername="postgresql+psycopg"), {}
        stated = psycopg.conninfo.conninfo_to_dict(location.replace("postgresql+psycopg:", "postgresql:", 1))
        return sa.URL.create("postgresql+psycopg"), dict(stated)
    except (ValueError, sa.exc.ArgumentError, psycopg.Error):
        raise Refused("--db is not a valid URL. Write postgresql://user:password@host:5432/name") from None


def connect(location: str, to_primary: bool) -> tuple[sa.Engine, str]:
    """With its name. Of several hosts the primary is taken, unless the URL's target_session_attrs asks for another."""
    url, stated = _parsed(location)
    ours: dict[str, Any] = _CONNECTING | ({"target_session_attrs": "read-write"} if to_primary or stated else {})
    options = {name: value for name, value in ours.items() if name not in url.query} | stated
    # A prepared statement would be lost when a pooler changes the connection.
    options |= {"prepare_threshold": None, "client_encoding": "utf8"}
    engine = sa.create_engine(url, pool_pre_ping=True, max_overflow=40, hide_parameters=True, connect_args=options)
    sa.event.listen(engine, "handle_error", _drop_if_read_only)
    return engine, f"postgresql://{stated.get('host') or url.host or ''}/{stated.get('dbname') or url.database}"


def _drop_if_read_only(context: Any) -> None:
    """After a switchover the pool's connections lead to a standby. All are dropped, so that new ones are made."""
    if getattr(context.original_exception, "sqlstate", None) in (_NOT_PRIMARY, _READ_ONLY):
        context.is_disconnect = True
