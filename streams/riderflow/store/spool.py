"""Sorting more records than memory should hold, in a temporary file."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T", bound=tuple[Any, ...])


class Spool(Generic[T]):
    """Named tuples of text, bytes and 64-bit whole numbers."""

    def __init__(self, record: type[T]) -> None:
        self._make, self._fields = record._make, record._fields  # type: ignore[attr-defined]
        self._db = sqlite3.connect("")
        self._db.execute(f"CREATE TABLE records ({self._quoted(self._fields)})")
        self._insert = f"INSERT INTO records VALUES ({','.join('?' * len(self._fields))})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @staticmethod
    def _quoted(fields: Iterable[str]) -> str:
        return ", ".join(f'"{name}"' for name in fields)

    def extend(self, records: Iterable[T]) -> None:
        self._db.executemany(self._insert, records)

    def sorted_by(self, *fields: str) -> Iterator[T]:
        """Records that tie stay in the order added."""
        return map(self._make, self._db.execute(f"SELECT * FROM records ORDER BY {self._quoted([*fields, 'rowid'])}"))

    def has(self, field: str, value: object) -> bool:
        return bool(self._db.execute(f'SELECT 1 FROM records WHERE "{field}" = ? LIMIT 1', [value]).fetchone())

    def find(self, field: str, value: object) -> list[T]:
        self._db.execute(f'CREATE INDEX IF NOT EXISTS "by_{field}" ON records ("{field}")')
        return list(map(self._make, self._db.execute(f'SELECT * FROM records WHERE "{field}" = ?', [value])))

    def distinct(self, field: str, limit: int) -> list[Any]:
        return [value for (value,) in self._db.execute(f'SELECT DISTINCT "{field}" FROM records LIMIT {limit}')]
