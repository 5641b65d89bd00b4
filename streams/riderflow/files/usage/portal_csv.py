"""The CSV downloads of Smart Meter Texas, and of PECO and the utilities that share its layout."""

import re
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, tzinfo
from decimal import Decimal
from functools import lru_cache

from riderflow.dates import DAY
from riderflow.errors import Refused
from riderflow.events.fields import Digits
from riderflow.files import cells
from riderflow.files.sources import ReadOptions
from riderflow.files.tables import Row, Table
from riderflow.files.usage.intervals import DAY_SECONDS, HOUR_SECONDS, Interval, NotElectricity

_TEXAS = {"usagedate", "usagekwh"}
_FLOW = "consumptionsurplusgeneration"
_USAGE = re.compile("(usage|import)(kwh|therms?|ccf|gal|gallons|hcf)?")
_KWH, _NET_KWH = Digits(9, 15), Digits(9, 15, signed=True)


def recognizes(columns: Collection[str]) -> bool:
    return is_texas(columns) or ({"type", "date"} <= set(columns) and any(map(_USAGE.fullmatch, columns)))


def is_texas(columns: Collection[str]) -> bool:
    return set(columns) >= _TEXAS


class _Reader:
    """What the two layouts share. Dates and times repeat, so each is parsed once."""

    def __init__(self, table: Table, zone: tzinfo, options: ReadOptions) -> None:
        self.table, self.zone, self.note = table, zone, options.note
        numbers = [column for column in table.columns if _USAGE.fullmatch(column) or column == "exportkwh"]
        table.learn(numbers, ["usagedate", "revisiondate", "date"], options, american=True)
        self.day, self.clock = lru_cache(4096)(self._day), lru_cache(4096)(cells.clock)
        self.moment = lru_cache(4096)(self._moment)

    def interval(self, row: Row) -> Interval | str | None:
        """Or what the row is instead; or None for an empty one."""
        raise NotImplementedError

    def __iter__(self) -> Iterator[Interval]:
        others, electric = set[str](), False
        for row in self.table:
            try:
                row.check_width()
                found = self.interval(row)
            except Refused as why:
                raise Refused(f"{row.place}: {why}") from None
            if isinstance(found, str):
                others.add(found)
            elif found:
                electric = True
                yield found
        if others and not electric:
            raise NotElectricity(
                f"{self.table.place}: this is {' and '.join(sorted(others))}, not electricity consumed"
            )
        for other in sorted(others):
            self.note(f"{self.table.place}: rows of {other} are left out")

    def _day(self, text: str) -> tuple[int, int]:
        day = self.table.notation.day(text)
        return day.toordinal(), self._midnight(day + DAY) - self._midnight(day)

    def _midnight(self, day: date) -> int:
        return int(datetime.combine(day, time(), self.zone).timestamp())

    def _moment(self, text: str) -> str:
        day, seconds = cells.split_time(text)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return text and f"{self.table.notation.day(day)}T{clock}"

    def kwh(self, row: Row, column: str, digits: Digits) -> Decimal:
        def parse(text: str) -> Decimal:
            try:
                return digits.check(self.table.notation.number(text))
            except ValueError as why:
                raise Refused(str(why)) from None

        return row.get(column, parse)

    def span(self, row: Row, first: str, last: str, day_seconds: int) -> tuple[int, int]:
        if first not in self.table.columns:
            return 0, day_seconds
        start, end = row.get(first, self.clock), row.get(last, self.clock)
        if end % 60 == 59:
            end += 1
        elif end % 60 == 0 and end // 60 % 5 == 4:  # PECO's intervals end at :59
            end += 60
        end, two_o_clock = end or DAY_SECONDS, 2 * HOUR_SECONDS
        if end - start == DAY_SECONDS:
            return 0, day_seconds
        # As the clocks change, a quarter hour reads 01:45 to 01:00, 02:00 to 01:15, 01:45 to 03:00 or 02:00 to 03:15.
        shift = day_seconds - DAY_SECONDS
        back = shift > 0 and HOUR_SECONDS <= end <= start <= two_o_clock
        if back or (shift < 0 and start <= two_o_clock <= end + shift and end + shift > start):
            start, end = (start - shift, end) if start == two_o_clock else (start, end + shift)
        if end <= start:
            raise Refused(f"it ends at {row.text(last)}, which is not after its start, {row.text(first)}")
        return start, end - start


class Texas(_Reader):
    """The 15-minute report, and the daily one."""

    def interval(self, row: Row) -> Interval | str | None:
        flow = cells.key(row.text(_FLOW))
        if flow in ("surplusgeneration", "generation"):
            return "surplus generation"
        if flow != "consumption" and _FLOW in row.table.columns:
            raise Refused(f"{row.text(_FLOW)[:40]!r} is neither Consumption nor Surplus Generation")
        if not row.text("usagekwh"):
            return None  # the hour skipped in spring, or a gap
        premise, (day, length) = row.get("premise", cells.identifier), row.get("usagedate", self.day)
        start, seconds = self.span(row, "usagestarttime", "usageendtime", length)
        kwh, estimated = self.kwh(row, "usagekwh", _KWH), row.text("estimatedactual").upper().startswith("E")
        revised_at = row.get("revisiondate", self.moment)
        return Interval(premise, day, length, start, seconds, f"{kwh:f}", estimated, row.place, True, revised_at)


class Peco(_Reader):
    """A premise is a service of an account. The first service has the account's own number."""

    def __init__(self, table: Table, zone: tzinfo, options: ReadOptions) -> None:
        super().__init__(table, zone, options)
        above = {cells.key(row[0]): (number, row[1]) for number, row in enumerate(table.above, 1) if len(row) > 1}
        number, account = above.get("accountnumber", (0, ""))
        try:
            self.account = cells.identifier(account)
        except Refused as why:
            raise Refused(f"{table.origin} {number}, Account Number: {why}") from None
        service = cells.key(above.get("service", (0, ""))[1]).removeprefix("service")[:40]
        self.premise = f"{self.account}-{service}" if self.account and service not in ("", "1") else self.account
        self.column = min(filter(_USAGE.fullmatch, table.columns))  # import before usage, which is then the net
        self.exported, self.consumes, self.returns = Decimal(0), False, False

    def interval(self, row: Row) -> Interval | str | None:
        if not cells.key(row.text("type")).startswith("electric"):
            if not row.text("type"):
                raise Refused(f"column {row.table.title('type')}: it is empty")
            return row.text("type")[:40].lower()
        unit = re.sub("^usage|^import", "", self.column) or row.text("units")
        if cells.key(unit) != "kwh":
            raise Refused(f"the usage is in {unit[:20]!r}, not kWh")
        if row.text("exportkwh"):
            self.exported += abs(self.kwh(row, "exportkwh", _NET_KWH))
        if not row.text(self.column):
            return None
        day, length = row.get("date", self.day)
        start, seconds = self.span(row, "starttime", "endtime", length)
        kwh, estimated = self.kwh(row, self.column, _NET_KWH), "estimat" in row.text("notes").lower()
        self.consumes, self.returns = self.consumes or kwh > 0, self.returns or kwh < 0
        return Interval(self.premise, day, length, start, seconds, f"{kwh:f}", estimated, row.place, True)

    def __iter__(self) -> Iterator[Interval]:
        yield from super().__iter__()
        if self.exported:
            self.note(f"{self.table.place}: {self.exported:,f} kWh in the export column is left out")
