"""Many rows in one statement, in each database's quickest way."""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import chain
from typing import Any

import orjson
import sqlalchemy as sa

SQLITE_ROWS = 1000  # in one statement, which may have 32,766 parameters


def among(db: sa.Connection, column: sa.ColumnElement[Any], values: Collection[str | int]) -> sa.ColumnElement[bool]:
    """`column IN values` with one parameter, however many values there are."""
    if db.dialect.name == "postgresql":
        return column == sa.any_(sa.literal(list(values), sa.ARRAY(column.type)))
    listed = sa.func.json_each(orjson.dumps(list(values)).decode()).table_valued("value")
    return column.in_(sa.select(listed.c.value))


def append(db: sa.Connection, table: sa.Table, rows: Sequence[tuple[Any, ...]]) -> None:
    """Rows hold every column in the table's order, with dates and decimals as text."""
    if not rows:
        return
    if db.dialect.name == "postgresql":
        _copy(db, table, rows)
        return
    whole = len(rows) - len(rows) % SQLITE_ROWS
    for start in range(0, whole, SQLITE_ROWS):
        _insert_at_once(db, table, rows[start : start + SQLITE_ROWS])
    if rest := list(rows[whole:]):
        marks = ",".join("?" * len(table.columns))
        db.exec_driver_sql(f"INSERT INTO {table.name} ({_names(table)}) VALUES ({marks})", rest)


def _names(table: sa.Table) -> str:
    return ", ".join(f'"{column.name}"' for column in table.columns)


def _insert_at_once(db: sa.Connection, table: sa.Table, rows: Sequence[tuple[Any, ...]]) -> None:
    """A None is slow to bind, so a column of them is written as NULL."""
    values, marks = list(chain.from_iterable(rows)), ["?"] * len(rows[0])
    width = len(marks)
    for at in reversed(range(width)):
        if values[at] is None and values[at::width].count(None) == len(rows):
            del values[at::width]
            marks[at], width = "NULL", width - 1
    listed = ",".join([f"({','.join(marks)})"] * len(rows))
    # OR FAIL spares SQLite a journal for undoing this one statement: on any error the whole transaction goes.
    db.exec_driver_sql(f"INSERT OR FAIL INTO {table.name} ({_names(table)}) VALUES {listed}", tuple(values))


def _copy(db: sa.Connection, table: sa.Table, rows: Sequence[tuple[Any, ...]]) -> None:
    import psycopg

    driver: Any = db.connection.driver_connection
    statement = f"COPY {table.name} ({_names(table)}) FROM STDIN"
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.OperationalError as error:
        raise sa.exc.OperationalError(statement, None, error) from error


def amend(db: sa.Connection, table: sa.Table, names: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> None:
    """Sets the named columns. Each row holds their values and then its `pos`."""
    if rows:
        mark = "%s" if db.dialect.name == "postgresql" else "?"
        settings = ", ".join(f"{name} = {mark}" for name in names)
        db.exec_driver_sql(f"UPDATE {table.name} SET {settings} WHERE pos = {mark}", list(rows))


def upsert(db: sa.Connection, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    if rows:
        db.execute(_upsert(db.dialect.name, table), rows)


@cache
def _upsert(dialect: str, table: sa.Table) -> Any:
    insert: Any
    if dialect == "postgresql":
        from sqlalchemy.dialects.postgresql import insert
    else:
        from sqlalchemy.dialects.sqlite import insert
    statement = insert(table)
    others = {column.name: statement.excluded[column.name] for column in table.columns if not column.primary_key}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others)


def last(db: sa.Connection, column: sa.Column[Any]) -> int:
    return db.scalar(sa.select(sa.func.max(column))) or 0
