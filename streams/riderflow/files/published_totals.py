"""Reading a table of published residential totals."""

from collections.abc import Iterator

from riderflow.errors import Refused
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.tables import Row, column_key, tables
from riderflow.tariff.totals import Published

_TITLES = ("utility", "monthly", "perKwh", "startDate", "endDate")
UTILITY, MONTHLY, PER_KWH, START, END = _COLUMNS = tuple(map(column_key, _TITLES))


def read(source: Source, options: ReadOptions) -> Iterator[Published]:
    wanted = f"It needs {', '.join(_TITLES)}."
    for table in tables(source, options, lambda columns: len({*_COLUMNS} & {*columns}) > 2, wanted):
        if missing := [title for title in _TITLES if column_key(title) not in table.columns]:
            raise Refused(f"{table.place}: there is no column {' or '.join(missing)}")
        table.learn([MONTHLY, PER_KWH], [START, END], options, american=True)
        for row in table:
            try:
                yield _published(row)
            except Refused as why:
                raise Refused(f"{row.place}: {why}") from None


def _published(row: Row) -> Published:
    row.check_width()
    notation = row.table.notation
    first, last = (row.get(column, notation.day) if row.text(column) else None for column in (START, END))
    if first and last and not first <= last < last.max:
        raise Refused(f"it runs from {first} to {last}")
    total = {"month": row.get(MONTHLY, notation.number), "kwh": row.get(PER_KWH, notation.number)}
    return Published(row.place, row.text(UTILITY), total, first, last)
