"""Reads that are unlikely to be right: a register that rolled over, a slipped decimal, or zero after usage (4.7.2)."""

from collections.abc import Sequence
from datetime import timedelta
from decimal import Decimal

from riderflow.amounts import EXACT
from riderflow.events.billing import MeterRead
from riderflow.rating.charge import Usage
from riderflow.tariff.book import Limits


def days_looked_back(limits: Limits) -> int:
    return max(limits.recent_days, 35 * (limits.estimates_in_a_row or 0))


def most_kwh(read: MeterRead, limits: Limits) -> Decimal | None:
    daily = limits.kwh_a_day.get(read.rate_class)
    return None if daily is None else EXACT.multiply(daily, (read.period_end - read.period_start).days)


def why_suspect(read: MeterRead, others: Sequence[Usage], limits: Limits) -> str | None:
    """`others` are the premise's reads that stand and are not themselves in doubt."""
    days = (read.period_end - read.period_start).days
    if (most := most_kwh(read, limits)) is not None and read.kwh > most:
        daily = limits.kwh_a_day[read.rate_class]
        return f"{read.kwh:,f} kWh in {days} days is over the limit for {read.rate_class}, {daily:,f} kWh a day"
    if not others:
        return None
    earlier = [other for other in others if other.period_end <= read.period_start]
    since = read.period_start - timedelta(limits.recent_days)
    recent = [other for other in earlier if other.period_end > since]
    return _far_from(read, days, recent, limits) or _estimated_too_often(read, earlier, limits)


def _far_from(read: MeterRead, days: int, recent: Sequence[Usage], limits: Limits) -> str | None:
    usual = [EXACT.divide(other.kwh, (other.period_end - other.period_start).days) for other in recent]
    if not usual or max(usual) < limits.least_kwh_a_day:
        return None
    own, times = EXACT.divide(read.kwh, days), limits.times_recent
    if own > EXACT.multiply(max(usual), times):
        return f"{own:,.1f} kWh a day is over {times} times the premise's recent highest, {max(usual):,.1f}"
    if min(usual) >= limits.least_kwh_a_day and EXACT.multiply(own, times) < min(usual):
        fall = f"{own:,.1f} kWh a day is under 1/{times} of" if own else "it shows no usage, against"
        return f"{fall} the premise's recent lowest, {min(usual):,.1f} kWh a day"
    peak = max((kw for other in recent for name, kw in other.demands if name == "ncp_kw"), default=None)
    if peak and peak >= 1 and read.ncp_kw is not None and read.ncp_kw > EXACT.multiply(peak, times):
        return f"{read.ncp_kw:,f} kW is over {times} times the premise's recent highest, {peak:,f}"
    return None


def _estimated_too_often(read: MeterRead, earlier: Sequence[Usage], limits: Limits) -> str | None:
    most = limits.estimates_in_a_row
    if not (read.estimated and most) or (limits.estimates_since and read.period_end < limits.estimates_since):
        return None
    since = read.period_start - timedelta(days_looked_back(limits))
    last = sorted((other for other in earlier if other.period_end > since), key=lambda other: other.period_end)[-most:]
    if len(last) == most and all(other.estimated for other in last):
        return f"the {most} reads before it were estimated too, which is the most allowed in a row"
    return None
