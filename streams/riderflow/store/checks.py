"""Whether a database is fit to carry money. It changes nothing."""

import os
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from riderflow.errors import Check
from riderflow.store.database import MAKE_IT_UTF8, Database
from riderflow.store.tables import REVISION, metadata

OLDEST_POSTGRES = 14
MOST_SKEW_SECONDS = 60


def of_file(location: str) -> Iterator[Check]:
    path = Path(location).absolute()
    yield Check("database version", True, f"SQLite {sqlite3.sqlite_version}")
    places = [path.parent, path] if path.exists() else [path.parent]
    if barred := [place for place in places if not os.access(place, os.W_OK)]:
        yield Check(
            "database rights", False, f"{barred[0]} is missing, or cannot be written. Make it, or change its mode"
        )
    else:
        yield Check("database rights", True, f"{path} can be written")


def of_format(found: str | None) -> Check:
    if found is None:
        return Check("store format", True, f"there is no store yet. The first event makes one in format {REVISION}")
    if found > REVISION:
        return Check("store format", False, f"it is {found}, from a newer riderflow. Install that one")
    if found != REVISION:
        return Check("store format", True, f"{found}. The next command upgrades it to {REVISION}: back it up")
    return Check("store format", True, found)


def of_server(store: Database) -> Iterator[Check]:
    with store.reading() as db:

        def ask(query: str) -> object:
            return db.sql.exec_driver_sql(query).scalar()

        version, encoding = str(ask("SHOW server_version")).split()[0], ask("SHOW server_encoding")
        new_enough = int(str(ask("SHOW server_version_num"))) >= OLDEST_POSTGRES * 10_000
        yield Check.of("database version", new_enough, f"PostgreSQL {version}", f"Use {OLDEST_POSTGRES} or later")
        yield Check.of("database encoding", encoding == "UTF8", str(encoding), MAKE_IT_UTF8)
        standby = ask("SELECT pg_is_in_recovery() OR current_setting('default_transaction_read_only')::boolean")
        said = "it is a standby, or is read-only" if standby else "it is the primary"
        yield Check.of("database primary", not standby, said, "Give --db the primary, or list every host in the URL")
        unsafe = ask("SHOW fsync") != "on"
        said = "fsync is off, so a crash can lose accepted payments" if unsafe else "fsync is on"
        if (commit := ask("SHOW synchronous_commit")) in ("off", "local"):
            said += f"; synchronous_commit is {commit}, and riderflow raises it for its own transactions"
        if not ask("SHOW synchronous_standby_names"):
            said += "; no standby is synchronous, so a failover may lose the last commits"
        yield Check.of("database durability", not unsafe, said, "Set fsync = on")
        lacking = []
        if store.format != REVISION and not ask("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
            lacking.append("CREATE on the schema")
        for right in ("SELECT", "INSERT", "UPDATE", "DELETE") if store.format == REVISION else ():
            rights = " AND ".join(f"has_table_privilege('{name}', '{right}')" for name in metadata.tables)
            if not ask(f"SELECT {rights}"):
                lacking.append(f"{right} on the tables")
        said = f"{ask('SELECT current_user')} " + (
            f"lacks {', '.join(lacking)}" if lacking else "has all that it needs"
        )
        yield Check.of("database rights", not lacking, said, "Grant that, or connect as the database's owner")
        skew = abs(
            int(str(ask("SELECT extract(epoch FROM clock_timestamp())::bigint"))) - int(datetime.now(UTC).timestamp())
        )
        said = f"it is within {skew:,} s of the database's"
        yield Check.of("clock", skew <= MOST_SKEW_SECONDS, said, "Days close by this clock: set both by NTP")
