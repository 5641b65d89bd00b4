"""Many rows in one statement, in each database's quickest way."""

from collections.abc import Collection, Sequence
from typing import Any

import orjson
import sqlalchemy as sa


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
    names = ", ".join(f'"{column.name}"' for column in table.columns)
    if db.dialect.name != "postgresql":
        marks = ",".join("?" * len(table.columns))
        db.exec_driver_sql(f"INSERT INTO {table.name} ({names}) VALUES ({marks})", list(rows))
        return
    import psycopg

    driver: Any = db.connection.driver_connection
    statement = f"COPY {table.name} ({names}) FROM STDIN"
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
    if not rows:
        return
    insert: Any
    if db.dialect.name == "postgresql":
        from sqlalchemy.dialects.postgresql import insert
    else:
        from sqlalchemy.dialects.sqlite import insert
    statement = insert(table)
    others = {column.name: statement.excluded[column.name] for column in table.columns if not column.primary_key}
    db.execute(statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=others), rows)


def last(db: sa.Connection, column: sa.Column[Any]) -> int:
    return db.scalar(sa.select(sa.func.max(column))) or 0
