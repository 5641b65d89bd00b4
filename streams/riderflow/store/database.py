"""Opening a store, and its two kinds of transaction."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from riderflow.errors import Refused
from riderflow.store.tables import REVISION, metadata

WRITER_LOCK = 0x7269646572  # "rider"
BUSY_SECONDS = 600
MEMORY = ":memory:"


def is_postgres(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://", "postgresql+psycopg://"))


def exists(location: str) -> bool:
    return is_postgres(location) or Path(location).exists()


class Database:
    """A SQLite file or a PostgreSQL database, migrated to the current format."""

    def __init__(self, location: str, create: bool = True, in_bulk: bool = False) -> None:
        self.location, self.postgres = location, is_postgres(location)
        if self.postgres:
            self.sql, self.name = _postgres(location)
        elif "://" in location:
            raise Refused(f"--db is a SQLite path or a postgresql:// URL, not a {location.split('://')[0]}:// URL")
        elif not create and not exists(location):
            raise Refused(f"there is no store at {location}. Make one with `riderflow run` or `riderflow demo`")
        else:
            self.sql, self.name = _sqlite(location, in_bulk), location
        self._claim: sqlite3.Connection | None = None
        with self.reading() as db:
            current = _revision(db)
        if current != REVISION:
            with self.writing() as db:
                _bring_up_to_date(db, self.name)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """One consistent view. It blocks no writer."""
        with self.sql.connect() as db:
            if self.postgres:
                db.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
            else:
                db.exec_driver_sql("BEGIN")
            yield db

    @contextmanager
    def writing(self, commit: bool = True) -> Iterator[sa.Connection]:
        """Writers take turns. So no batch can be rated under a book, or into a day, that another has just ended."""
        with self.sql.connect() as db:
            db.exec_driver_sql(f"SELECT pg_advisory_xact_lock({WRITER_LOCK})" if self.postgres else "BEGIN IMMEDIATE")
            yield db
            if commit:
                db.commit()

    def claim_for_worker(self) -> None:
        """On SQLite there is one worker. The claim is a file lock, which ends with the process."""
        if self.postgres:
            return
        self._claim = sqlite3.connect(f"{Path(self.location).resolve()}-worker", timeout=0, isolation_level=None)
        try:
            self._claim.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise Refused(
                f"another worker is using {self.location}. SQLite serves one worker; use PostgreSQL for more"
            ) from None

    def close(self) -> None:
        self.sql.dispose()


def _revision(db: sa.Connection) -> str | None:
    if not sa.inspect(db).has_table("alembic_version"):
        return None
    return db.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def _bring_up_to_date(db: sa.Connection, name: str) -> None:
    """A new store is made in the current format, which a test holds equal to what the migrations make."""
    if current := _revision(db):
        from riderflow.store.migrations import upgrade

        upgrade(db, current, name)
        return
    version = sa.Table("alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True))
    metadata.create_all(db, checkfirst=False)
    version.create(db)
    db.execute(version.insert().values(version_num=REVISION))


def _postgres(location: str) -> tuple[sa.Engine, str]:
    try:
        url = sa.make_url(location).set(drivername="postgresql+psycopg")
    except (ValueError, sa.exc.ArgumentError):
        raise Refused("--db is not a valid URL. Write postgresql://user:password@host:5432/name") from None
    engine = sa.create_engine(url, pool_pre_ping=True, hide_parameters=True, connect_args={"connect_timeout": 10})

    @sa.event.listens_for(engine, "begin")
    def _bound(db: sa.Connection) -> None:
        # A frozen writer would otherwise keep its turn for ever.
        if not db.get_execution_options().get("postgresql_readonly"):
            db.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '120s'")

    return engine, f"postgresql://{url.host or ''}/{url.database}"


def _sqlite(path: str, in_bulk: bool) -> sa.Engine:
    """Rare checkpoints copy an index's pages fewer times, but each is a longer pause."""
    cache_mib, log_mib = (96, 256) if in_bulk else (64, 16)

    def connect() -> sqlite3.Connection:
        db = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        for pragma in ("page_size=16384", "journal_mode=wal", "synchronous=full", f"cache_size=-{cache_mib * 1024}"):
            db.execute(f"PRAGMA {pragma}")
        db.execute(f"PRAGMA wal_autocheckpoint={log_mib * 64}")
        return db

    pool: dict[str, Any] = {"poolclass": sa.StaticPool} if path == MEMORY else {"poolclass": sa.QueuePool}
    return sa.create_engine("sqlite://", creator=connect, hide_parameters=True, **pool)
