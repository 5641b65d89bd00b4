"""One transaction on a store. Code outside this package only hands it on."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from datetime import date
from typing import Any, cast

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects.sqlite import insert
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.operators import custom_op
from sqlalchemy.types import NullType

from riderflow.rating.charge import Plan

Condition = sa.ColumnElement[bool]
_AMONG: custom_op[bool] = custom_op("among", is_comparison=True)


class Query:
    """One that is asked of account after account. It is built once, which takes longer than asking it."""

    def __init__(
        self, only: Sequence[sa.Column[Any]], *where: Condition, order: Sequence[Any] = (), limit: int | None = None
    ) -> None:
        self.table = only[0].table
        self.whole, self.wanted = (_select(what, where, order, limit) for what in ([self.table], only))


class Transaction:
    """With an `origin`, this is a rehearsal: a scratch store into which the origin's rows are copied when asked for."""

    def __init__(
        self, sql: sa.Connection, writable: bool, plans: dict[int, Plan], origin: "Origin | None" = None
    ) -> None:
        self.sql, self.writable, self.plans, self.origin = sql, writable, plans, origin
        self.postgres = sql.dialect.name == "postgresql"

    def rows(
        self,
        table: sa.Table,
        *where: Condition,
        order: Sequence[Any] = (),
        limit: int | None = None,
        only: Sequence[sa.ColumnElement[Any]] = (),
        copied: bool = False,
        raw: bool = False,
    ) -> Sequence[Any]:
        """`copied` says that `copy` has already brought every row that may fit.

        `raw` rows are plain tuples of the values as they are stored, which is much quicker for many.
        """
        if self.origin and not copied:
            self._copy(self.origin, table, _select([table], where, order, limit))
        with self.sql.execute(_select(only or list(table.c), where, order, limit)) as result:
            return result.cursor.fetchall() if raw else result.all()

    def ask(self, query: Query, copied: bool = False, **values: Any) -> Sequence[Any]:
        """As `rows`. `values` are those of the query's parameters."""
        if self.origin and not copied:
            self._copy(self.origin, query.table, query.whole.params(values))
        return self.sql.execute(query.wanted, values).all()

    def pages(
        self,
        source: sa.FromClause,
        columns: Sequence[sa.ColumnElement[Any]],
        *where: Condition,
        order: Sequence[Any] = (),
        size: int,
    ) -> Iterator[list[tuple[Any, ...]]]:
        """Rows as they are stored, with dates and decimals as text. For long scans, and never in a rehearsal."""
        values = [
            sa.type_coerce(sa.cast(c, sa.Text) if self.postgres and isinstance(c.type, sa.Date) else c, NullType())
            for c in columns
        ]
        query: Any = sa.select(*values).select_from(source).where(*where).order_by(*order)
        with self.sql.execute(query.execution_options(yield_per=size) if self.postgres else query) as result:
            # SQLAlchemy's rows would cost more than all else that such a scan does.
            fetch: Any = result.fetchmany if self.postgres else result.cursor.fetchmany
            while page := fetch(size):
                yield list(map(tuple, page)) if self.postgres else page

    def count(self, table: sa.Table, *where: Condition, copied: bool = False) -> int:
        if not copied:
            self.copy(table, *where)
        return self.sql.scalar(sa.select(sa.func.count()).select_from(table).where(*where)) or 0

    def last(self, column: sa.Column[Any]) -> int:
        own = self.sql.scalar(sa.select(sa.func.max(column))) or 0
        return max(own, self.origin.db.last(column)) if self.origin else own

    def write(self, statement: sa.Executable, values: Sequence[dict[str, Any]] | None = None) -> int:
        """Returns how many rows it touched."""
        assert self.writable
        return self.sql.execute(statement, values).rowcount

    def copy(self, table: sa.Table, *where: Condition, once: Hashable = None) -> None:
        """Rows that the rehearsal may delete are copied `once`, under a name, so that they do not come back."""
        if self.origin and (once is None or (table.name, once) not in self.origin.copied):
            self.origin.copied.add((table.name, once))
            self._copy(self.origin, table, sa.select(table).where(*where))

    def _copy(self, origin: "Origin", table: sa.Table, query: sa.Select[Any]) -> None:
        for rows in origin.db.sql.execute(query.execution_options(yield_per=5000)).mappings().partitions():
            self.sql.execute(insert(table).on_conflict_do_nothing(), cast(Any, rows))


def _select(what: Sequence[Any], where: Sequence[Condition], order: Sequence[Any], limit: int | None) -> sa.Select[Any]:
    query = sa.select(*what).where(*where)
    query = query.order_by(*order) if order else query
    return query if limit is None else query.limit(limit)


class Origin:
    """The real store, as a rehearsal sees it."""

    def __init__(self, db: Transaction) -> None:
        self.db, self.copied = db, set[tuple[str, Hashable]]()


def array_literal(values: Sequence[Any]) -> str:
    """PostgreSQL quotes text as JSON does, but for control characters, which the text must not have."""
    return f"{{{orjson.dumps(values).decode()[1:-1]}}}"


class _Listed(sa.TypeDecorator[list[Any]]):
    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: list[Any] | None, dialect: Any) -> str:
        return array_literal(value or ()) if dialect.name == "postgresql" else orjson.dumps(value).decode()


def among(column: sa.ColumnElement[Any], values: Collection[str | int | date]) -> Condition:
    """`column IN values` with one parameter, however many values there are. Text must have no control characters."""
    return _Among(column, sa.literal(list(values), _Listed()), _AMONG, type_=sa.Boolean())


def among_given(column: sa.ColumnElement[Any], parameter: str) -> Condition:
    """The same for a `Query`, which is given the values as a list."""
    return _Among(column, sa.bindparam(parameter, type_=_Listed()), _AMONG, type_=sa.Boolean())


class _Among(sa.BinaryExpression[bool]):
    """Not a FunctionElement: that ties its values into a reference cycle, and bulk work seldom runs the collector."""

    inherit_cache = True


@compiles(_Among)
def _in_json(among: _Among, compiler: Any, **options: Any) -> str:
    column, values = (compiler.process(side, **options) for side in (among.left, among.right))
    return f"{column} IN (SELECT value FROM json_each({values}))"


@compiles(_Among, "postgresql")
def _in_array(among: _Among, compiler: Any, **options: Any) -> str:
    column, values = (compiler.process(side, **options) for side in (among.left, among.right))
    return f"{column} = ANY(CAST({values} AS {among.left.type.compile(compiler.dialect)}[]))"
