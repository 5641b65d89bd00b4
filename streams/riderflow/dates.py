"""Calendar arithmetic. Nothing here reads a clock."""

from calendar import monthrange
from datetime import date, timedelta
from functools import lru_cache

DAY = timedelta(days=1)

iso = lru_cache(maxsize=8192)(date.isoformat)
EPOCH = date(1970, 1, 1)


@lru_cache(maxsize=8192)
def day_number(day: date) -> int:
    return (day - EPOCH).days


@lru_cache(maxsize=8192)
def day_of(number: int) -> date:
    return EPOCH + timedelta(number)


@lru_cache(maxsize=8192)
def days_after(day: date, days: int) -> date:
    return day + timedelta(days)


def month_number(day: date) -> int:
    return day.year * 12 + day.month - 1


@lru_cache(maxsize=8192)
def add_months(day: date, months: int) -> date:
    """The same day of another month, or that month's last."""
    year, month = divmod(month_number(day) + months, 12)
    return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))


@lru_cache(maxsize=8192)
def month_end(day: date) -> date:
    return day.replace(day=monthrange(day.year, day.month)[1])
