"""Opening a store, and its kinds of transaction."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import sqlalchemy as sa

from riderflow.errors import Refused
from riderflow.rating.charge import Plan
from riderflow.store import postgres, views, writers_lock
from riderflow.store.tables import REVISION, metadata
from riderflow.store.transaction import Origin, Transaction

BUSY_SECONDS = 600
MEMORY = ":memory:"
OLDEST_SQLITE = (3, 35)
MAKE_IT_UTF8 = "Make one with CREATE DATABASE name ENCODING 'UTF8' TEMPLATE template0"

Progress = Callable[[str, int, int | None], None]  # what, done, total
StoreError, Unreachable, BadValue = sa.exc.DBAPIError, sa.exc.OperationalError, sa.exc.DataError


# Python's sqlite3 searches at length for a way to adapt each None, unless it is given one. This returns None for it.
sqlite3.register_adapter(type(None), {None: None}.get)


def is_postgres(location: str) -> bool:
    return location.startswith(("postgresql://", "postgres://", "postgresql+psycopg://"))


def exists(location: str) -> bool:
    return is_postgres(location) or Path(location).exists()


class Database:
    """A SQLite file or a PostgreSQL database, migrated to the current format."""

    def __init__(
        self,
        location: str,
        create: bool = True,
        in_bulk: bool = False,
        progress: Progress | None = None,
        as_found: bool = False,
        writer: bool = False,
    ) -> None:
        """With `as_found` it is neither made nor migrated, and `format` says what it is.

        A `writer` does not even read from a standby, since it would bill and publish by what it read.
        """
        self._reading = postgres.READING_A_PRIMARY if writer else postgres.READING
        self.location, self.postgres = location, is_postgres(location)
        if self.postgres:
            self.sql, self.name = postgres.connect(location, writer)
        elif "://" in location:
            raise Refused(f"--db is a SQLite path or a postgresql:// URL, not a {location.split('://')[0]}:// URL")
        elif not create and not exists(location):
            raise Refused(f"there is no store at {location}. Make one with `riderflow run` or `riderflow demo`")
        else:
            self.sql, self.name = _sqlite(location, in_bulk), location
        self.turn_seconds = 0.0  # how long this process has held the writers' lock
        self._plans: dict[int, Plan] = {}
        self._origin: Origin | None = None
        self._claim: sqlite3.Connection | None = None
        with self.reading() as db:
            self.format = _revision(db.sql)
        if self.format != REVISION and not as_found:
            self._bring_up_to_date(progress)
            self.format = REVISION

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        """One consistent view. It blocks no writer."""
        with self.sql.connect() as sql:
            sql.exec_driver_sql(self._reading if self.postgres else "BEGIN")
            try:
                yield Transaction(sql, False, self._plans, self._origin)
            finally:
                if self._origin:
                    sql.commit()  # what it copied

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """Writers take turns. So no batch can be rated under a book, or into a day, that another has just ended."""
        with self.sql.connect() as sql:
            if self.postgres:
                writers_lock.take(sql)
            else:
                sql.exec_driver_sql("BEGIN IMMEDIATE")
            began, copied = time.perf_counter(), set(self._origin.copied if self._origin else ())
            try:
                yield Transaction(sql, True, self._plans, self._origin)
                sql.commit()
            except Exception:
                if self._origin:
                    self._origin.copied = copied  # what it copied is rolled back too
                raise
            finally:
                self.turn_seconds += time.perf_counter() - began

    @contextmanager
    def noting(self, wait_seconds: float = BUSY_SECONDS) -> Iterator[Transaction]:
        """For rows that no bill depends on. It waits for the writers' turn only on SQLite."""
        with self.sql.connect() as sql:
            if self.postgres:
                sql.exec_driver_sql(postgres.WRITING)
            else:
                sql.exec_driver_sql(f"PRAGMA busy_timeout={wait_seconds * 1000:.0f}")
                try:
                    sql.exec_driver_sql("BEGIN IMMEDIATE")
                finally:
                    sql.exec_driver_sql(f"PRAGMA busy_timeout={BUSY_SECONDS * 1000}")
            yield Transaction(sql, True, self._plans)
            sql.commit()

    @contextmanager
    def rehearsal(self) -> Iterator["Database"]:
        """A store that starts as this one stands now, and is thrown away. It holds no writer up."""
        with self.reading() as db, scratch() as twin:
            twin._origin, twin.name = Origin(db), self.name
            yield twin

    @property
    def is_current(self) -> bool:
        return self.format == REVISION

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

    def checkpoint(self) -> None:
        """Makes a SQLite file whole without its log. Closing tries that too, but says nothing if it fails."""
        with self.sql.connect() as sql:
            if sql.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one().busy:
                raise Refused(f"another program is reading {self.name}, so its log cannot be emptied")

    def close(self) -> None:
        self.sql.dispose()

    def _bring_up_to_date(self, progress: Progress | None) -> None:
        """In one transaction, so a kill leaves the old format whole."""
        with self.writing() as db:
            if (current := _revision(db.sql)) is None:
                _create(db.sql)
            elif current != REVISION:
                from riderflow.store.migrations import upgrade

                upgrade(db.sql, current, self.name, progress)
        if current not in (None, REVISION) and not self.postgres:
            # This only gives back the old tables' room. On a full disk it fails, and the upgraded store is still whole.
            with suppress(sa.exc.OperationalError), self.sql.connect() as sql:
                sql.exec_driver_sql("VACUUM")


@contextmanager
def scratch() -> Iterator[Database]:
    with TemporaryDirectory(prefix="riderflow-scratch-") as folder:
        store = Database(str(Path(folder, "scratch.db")), in_bulk=True)
        sa.event.listen(store.sql, "checkout", lambda driver, *_: driver.execute("PRAGMA synchronous=off"))
        try:
            yield store
        finally:
            store.close()


@contextmanager
def untouched(location: str, progress: Progress | None = None) -> Iterator[Database]:
    """A store to read and leave as it is. One in an older format is read through an upgraded copy."""
    with closing(Database(location, create=False, as_found=True)) as store:
        if store.is_current:
            yield store
        elif store.format is None:
            raise Refused(f"{store.name} holds no store")
        elif store.postgres:
            raise Refused(
                f"{store.name} is in format {store.format}, and reading it would upgrade it. "
                "Upgrade it, or a copy of it, with `riderflow status` first"
            )
        else:
            with TemporaryDirectory(prefix="riderflow-copy-") as folder:
                path = str(Path(folder, "copy.db"))
                with store.sql.connect() as sql:
                    sql.exec_driver_sql("VACUUM INTO ?", (path,))
                with closing(Database(path, progress=progress)) as copy:
                    yield copy


def _revision(sql: sa.Connection) -> str | None:
    if not sa.inspect(sql).has_table("alembic_version"):
        return None
    return sql.exec_driver_sql("SELECT version_num FROM alembic_version").scalar()


def _create(sql: sa.Connection) -> None:
    """A new store is made in the current format, which a test holds equal to what the migrations make."""
    if sql.dialect.name == "postgresql" and (found := sql.exec_driver_sql("SHOW server_encoding").scalar()) != "UTF8":
        raise Refused(f"the database's encoding is {found}. {MAKE_IT_UTF8}")
    version = sa.Table("alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32), primary_key=True))
    metadata.create_all(sql, checkfirst=False)
    views.create(sql)
    version.create(sql)
    sql.execute(version.insert().values(version_num=REVISION))


def _sqlite(path: str, in_bulk: bool) -> sa.Engine:
    """Rare checkpoints copy an index's pages fewer times, but each is a longer pause."""
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        raise Refused(
            f"this Python has SQLite {sqlite3.sqlite_version}, and riderflow needs "
            f"{'.'.join(map(str, OLDEST_SQLITE))} or later. Use a newer Python, or a newer libsqlite3"
        )
    cache_mib, log_mib = (64, 256) if in_bulk else (64, 16)

    def connect() -> sqlite3.Connection:
        db = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        for pragma in ("page_size=16384", "journal_mode=wal", "synchronous=full", f"cache_size=-{cache_mib * 1024}"):
            db.execute(f"PRAGMA {pragma}")
        db.execute(f"PRAGMA wal_autocheckpoint={log_mib * 64}")
        return db

    pooled = {"poolclass": sa.QueuePool, "pool_use_lifo": True, "max_overflow": 40}  # the last one used has the cache
    pool: dict[str, Any] = {"poolclass": sa.StaticPool} if path == MEMORY else pooled
    return sa.create_engine("sqlite://", creator=connect, hide_parameters=True, **pool)
