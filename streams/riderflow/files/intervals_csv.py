"""Smart Meter Texas and PECO usage downloads."""

from collections.abc import Collection, Iterator
from datetime import date, datetime, time, tzinfo
from decimal import Decimal
from functools import lru_cache

from riderflow.dates import DAY
from riderflow.errors import Refused
from riderflow.events.fields import Digits
from riderflow.files import cells
from riderflow.files.intervals import DAY_SECONDS, Interval
from riderflow.files.sources import ReadOptions
from riderflow.files.tables import Row, Table

_TEXAS = {"usagedate", "usagestarttime", "usageendtime", "usagekwh"}
_PECO = {"type", "date", "usage", "units"}
_KWH = Digits(9, 15)


class NotElectricity(Refused):
    """Fatal for a file alone; in a zip, the other files go on."""


def recognises(columns: Collection[str]) -> bool:
    return set(columns) >= _TEXAS or set(columns) >= _PECO


def utility_of(table: Table) -> str:
    return "oncor" if table.columns.keys() >= _TEXAS else "peco"


class _Reader:
    """What the two layouts share. Dates and times repeat, so each is parsed once."""

    def __init__(self, table: Table, zone: tzinfo) -> None:
        self.notation, self.zone = table.notation, zone
        self.day, self.clock = lru_cache(4096)(self._day), lru_cache(4096)(cells.clock)
        self.moment = lru_cache(4096)(self._moment)

    def _day(self, text: str) -> tuple[int, int]:
        day = self.notation.day(text)
        return day.toordinal(), self._midnight(day + DAY) - self._midnight(day)

    def _midnight(self, day: date) -> int:
        return int(datetime.combine(day, time(), self.zone).timestamp())

    def _moment(self, text: str) -> str:
        day, seconds = cells.split_time(text)
        return text and f"{self.notation.day(day)}T{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    def kwh(self, text: str) -> Decimal:
        try:
            return _KWH.check(self.notation.number(text))
        except ValueError as why:
            raise Refused(str(why)) from None

    def span(self, row: Row, first: str, last: str) -> tuple[int, int]:
        start, end = row.get(first, self.clock), row.get(last, self.clock)
        end += {59: 1, 0: 60 * (end // 60 % 5 == 4)}.get(end % 60, 0)  # PECO's intervals end at :59
        seconds = (end - start) % DAY_SECONDS or DAY_SECONDS
        # A quarter hour across a change of the clocks reads 01:45 to 01:00, or 01:45 to 03:00.
        across = start == 6300 and end in (3600, 10800)
        return start, 900 if across else seconds


def intervals(table: Table, zone: tzinfo, options: ReadOptions) -> Iterator[Interval]:
    texas = utility_of(table) == "oncor"
    table.learn(["usagekwh", "usage"], ["usagedate", "revisiondate", "date"], options, american=True)
    reader, others, electric = _Reader(table, zone), set[str](), False
    account = ""
    for above in table.above:
        if len(above) > 1 and cells.key(above[0]) == "accountnumber":
            try:
                account = cells.identifier(above[1])
            except Refused as why:
                raise Refused(f"{table.origin} {table.above.index(above) + 1}, Account Number: {why}") from None
    for row in table:
        try:
            row.check_width()
            found = _texas(row, reader) if texas else _peco(row, reader, account)
        except Refused as why:
            raise Refused(f"{row.place}: {why}") from None
        if isinstance(found, str):
            others.add(found)
        elif found:
            electric = True
            yield found
    if others and not electric:
        raise NotElectricity(f"{table.place}: this is {' and '.join(sorted(others))}, not electricity consumed")
    for other in sorted(others):
        options.note(f"{table.place}: rows of {other} are left out")


def _texas(row: Row, reader: _Reader) -> Interval | str | None:
    flow = cells.key(row.text("consumptionsurplusgeneration"))
    if flow in ("surplusgeneration", "generation"):
        return "surplus generation"
    if flow != "consumption" and "consumptionsurplusgeneration" in row.table.columns:
        raise Refused(
            f"{row.text('consumptionsurplusgeneration')[:40]!r} is neither Consumption nor Surplus Generation"
        )
    if not row.text("usagekwh"):
        return None  # the hour skipped in spring, or a gap
    return Interval(
        row.get("premise", cells.identifier),
        *row.get("usagedate", reader.day),
        *reader.span(row, "usagestarttime", "usageendtime"),
        f"{row.get('usagekwh', reader.kwh):f}",
        row.text("estimatedactual").upper().startswith("E"),
        row.get("revisiondate", reader.moment),
        "",
        row.place,
    )


def _peco(row: Row, reader: _Reader, account: str) -> Interval | str | None:
    if not cells.key(row.text("type")).startswith("electric"):
        if not row.text("type"):
            raise Refused(f"column {row.table.title('type')}: it is empty")
        return row.text("type")[:40].lower()
    if cells.key(row.text("units")) != "kwh":
        raise Refused(f"the usage is in {row.text('units')[:20]!r}, not kWh")
    if not row.text("usage"):
        return None
    day, length = row.get("date", reader.day)
    start, seconds = reader.span(row, "starttime", "endtime") if "starttime" in row.table.columns else (0, length)
    kwh, estimated = row.get("usage", reader.kwh), "estimat" in row.text("notes").lower()
    return Interval(account, day, length, start, seconds, f"{kwh:f}", estimated, "", "", row.place)
