"""Many rows in one statement, in each database's quickest way."""

from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert

from riderflow.store.transaction import Transaction, array_literal

T = TypeVar("T")
SQLITE_ROWS = 500  # in one statement, which may have 32,766 parameters


class Rows(NamedTuple):
    """New rows, by column, with dates and decimals as text. A column that is left out is null."""

    table: sa.Table
    columns: dict[str, Sequence[Any]]


def each(values: Sequence[T | None], convert: Callable[[T], Any]) -> Sequence[Any]:
    """A column with its nulls kept."""
    return values if values.count(None) == len(values) else [None if v is None else convert(v) for v in values]


def plain(numbers: Sequence[Decimal]) -> list[str]:
    """With no exponent."""
    texts = list(map(Decimal.__str__, numbers))
    return [f"{number:f}" for number in numbers] if "E" in "".join(texts).upper() else texts


def append(db: Transaction, rows: Rows) -> None:
    columns = {name: values for name, values in rows.columns.items() if values and not _all_null(values)}
    if not columns:
        return
    assert db.writable
    names = ", ".join(f'"{name}"' for name in columns)
    into = f"{rows.table.name} ({names})"
    if db.postgres:
        _copy(db, f"COPY {into} FROM STDIN", zip(*columns.values(), strict=True))
        return
    width = len(columns)
    by_row: list[Any] = [None] * width * len(next(iter(columns.values())))
    for at, column in enumerate(columns.values()):
        by_row[at::width] = column
    values = tuple(by_row)
    marks, step = f"({','.join('?' * width)})", SQLITE_ROWS * width
    whole = len(values) - len(values) % step
    # OR FAIL spares SQLite a journal for undoing this one statement: on any error the whole transaction goes.
    statement = f"INSERT OR FAIL INTO {into} VALUES "
    if whole:
        many = [values[start : start + step] for start in range(0, whole, step)]
        db.sql.exec_driver_sql(statement + ",".join([marks] * SQLITE_ROWS), many)
    if rest := [values[start : start + width] for start in range(whole, len(values), width)]:
        db.sql.exec_driver_sql(statement + marks, rest)


def _all_null(values: Sequence[Any]) -> bool:
    return values[0] is None and values.count(None) == len(values)


def _copy(db: Transaction, statement: str, rows: Iterable[tuple[Any, ...]]) -> None:
    import psycopg

    driver: Any = db.sql.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(statement) as copy:
            for row in rows:
                copy.write_row(row)
    except psycopg.Error as error:
        raise sa.exc.DBAPIError.instance(statement, None, error, psycopg.Error, hide_parameters=True) from error


def amend(db: Transaction, rows: Rows) -> None:
    """Sets the columns of the rows that the column `pos` names."""
    if not (positions := rows.columns["pos"]):
        return
    assert db.writable
    table, names = rows.table, [name for name in rows.columns if name != "pos"]
    if db.postgres:
        arrays = ", ".join(f"CAST(%s AS {table.c[name].type.compile(db.sql.dialect)}[])" for name in rows.columns)
        settings = ", ".join(f"{name} = new.{name}" for name in names)
        new = f"unnest({arrays}) AS new ({', '.join(rows.columns)})"
        statement = f"UPDATE {table.name} SET {settings} FROM {new} WHERE {table.name}.pos = new.pos"
        db.sql.exec_driver_sql(statement, tuple(map(array_literal, rows.columns.values())))
    else:
        settings = ", ".join(f"{name} = ?" for name in names)
        values = list(zip(*(rows.columns[name] for name in names), positions, strict=True))
        db.sql.exec_driver_sql(f"UPDATE {table.name} SET {settings} WHERE pos = ?", values)


def upsert(db: Transaction, table: sa.Table, rows: Sequence[dict[str, Any]]) -> None:
    """Of two rows with one key, the later holds."""
    if rows and db.postgres:  # one statement, as the server would plan one for each row afresh
        key = itemgetter(*table.primary_key.columns.keys())
        listed = orjson.dumps(list({key(row): row for row in rows}.values()), default=_as_text).decode()
        db.write(_upsert_from_json(table), [{"listed": listed}])
    elif rows:
        db.write(_upsert(table), rows)


def _as_text(value: Decimal | bytes) -> str:
    return f"{value:f}" if isinstance(value, Decimal) else f"\\x{value.hex()}"


@cache
def _upsert_from_json(table: sa.Table) -> sa.TextClause:
    key = ", ".join(f'"{column.name}"' for column in table.primary_key)
    settings = ", ".join(f'"{c.name}" = excluded."{c.name}"' for c in table.columns if not c.primary_key)
    rows = f"json_populate_recordset(CAST(NULL AS {table.name}), CAST(:listed AS json))"
    return sa.text(f"INSERT INTO {table.name} SELECT * FROM {rows} ON CONFLICT ({key}) DO UPDATE SET {settings}")


@cache
def _upsert(table: sa.Table) -> sa.Executable:
    statement = insert(table)
    others = {column.name: statement.excluded[column.name] for column in table.columns if not column.primary_key}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others)
