"""A feed's local time."""

import re
from collections.abc import Mapping
from datetime import date, datetime, tzinfo
from functools import lru_cache

from riderflow.dates import DAY, month_end
from riderflow.files.usage.espi_feed import whole_number
from riderflow.files.usage.intervals import DAY_SECONDS

EPOCH = date(1970, 1, 1)
_RULES = ("dstStartRule", "dstEndRule")


@lru_cache(256)
def _change_of_clocks(rule: str, year: int) -> int | None:
    """ESPI's DstRuleType as local seconds since the epoch: month, operator, day, weekday, hour, seconds."""
    if not re.fullmatch("[0-9A-Fa-f]{1,8}", rule):
        raise ValueError(rule)
    if (bits := int(rule, 16)) in (0, 0xFFFFFFFF):
        return None
    month, operator, number, weekday = bits >> 28, bits >> 25 & 7, bits >> 20 & 31, bits >> 17 & 7
    hour, seconds = bits >> 12 & 31, bits & 4095
    if hour > 23 or seconds >= 3600 or seconds % 60 or (operator and not weekday):
        raise ValueError(rule)
    day = date(year, month, number if operator < 2 else 1)
    if operator == 7:
        day = month_end(day) - DAY * 6
    if operator:
        day += DAY * ((weekday - day.isoweekday()) % 7 + (7 * (operator - 2) if 2 <= operator < 7 else 0))
    return (day - EPOCH).days * DAY_SECONDS + hour * 3600 + seconds


class Clock:
    """By the feed's LocalTimeParameters. The utility's zone stands in for what they lack."""

    def __init__(self, stated: Mapping[str, str], zone: tzinfo) -> None:
        self.zone, self.rules = zone, [stated.get(name) or "0" for name in _RULES]
        self.standard = whole_number(stated["tzOffset"], "tzOffset") if stated.get("tzOffset") else None
        self.shift = whole_number(stated.get("dstOffset") or "0", "dstOffset")
        self.midnight = lru_cache(64)(self._midnight)
        try:
            start, end = (_change_of_clocks(rule, 2020) for rule in self.rules)
            self.undecoded = bool(start and end and abs(end - start) < 60 * DAY_SECONDS)
        except ValueError:
            self.undecoded = True

    def offset(self, moment: int) -> int:
        if self.standard is None or self.undecoded:
            there = datetime.fromtimestamp(moment, self.zone)
            if self.standard is not None:
                return self.standard + self.shift if there.dst() else self.standard
            offset = there.utcoffset()
            return int(offset.total_seconds()) if offset else 0
        local = moment + self.standard
        start, end = (_change_of_clocks(rule, (EPOCH + DAY * (local // DAY_SECONDS)).year) for rule in self.rules)
        if not (start and end):
            return self.standard
        in_daylight_time = (start <= local) ^ (end - self.shift <= local) ^ (end < start)
        return self.standard + self.shift if in_daylight_time else self.standard

    def day(self, moment: int) -> int:
        """Days since the epoch."""
        return (moment + self.offset(moment)) // DAY_SECONDS

    def _midnight(self, day: int) -> int:
        local = day * DAY_SECONDS
        return local - self.offset(local - self.offset(local))
