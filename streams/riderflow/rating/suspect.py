"""Reads that are unlikely to be right: a register that rolled over, a slipped decimal, or zero after usage (4.7.2)."""

from collections.abc import Sequence
from decimal import Decimal

from riderflow.amounts import EXACT
from riderflow.events.reads import MeterRead
from riderflow.rating.premise import Premise, Recent
from riderflow.tariff.book import Limits

LONGEST_CYCLE_DAYS = 35


def why_suspect(read: MeterRead, premise: Premise, limits: Limits) -> str | None:
    days, most = read.days, limits.kwh_a_day.get(read.rate_class)
    if most is not None and read.kwh > EXACT.multiply(most, days):
        return f"{read.kwh:,f} kWh in {days} days is over the limit for {read.rate_class}, {most:,f} kWh a day"
    if limits.most_days and days > limits.most_days:
        return (
            f"its period is {days} days, and it pays one month's demand and monthly charges. Send a read for each month"
        )
    if premise.recent and (read.ncp_kw or not _is_near(read.kwh, days, premise.recent[-1], limits.times_recent)):
        since = read.period_start.toordinal() - limits.recent_days
        recent = [old for old in premise.recent if old.read_on > since]
        if why := recent and _far_from(read, recent, limits):
            return why
    return _estimated_too_often(read, premise, limits) if read.estimated else None


def _is_near(kwh: Decimal, days: int, last: Recent, times: int) -> bool:
    """Nearly every read is near the last one, and then it is neither far above the highest nor far below the lowest."""
    own, theirs = int(kwh) * last.days, int(last.kwh) * days  # whole kWh, which err by under a half
    return 0 < 2 * own < theirs * times and 2 * theirs < own * times


def _far_from(read: MeterRead, recent: Sequence[Recent], limits: Limits) -> str | None:
    usual = sorted([EXACT.divide(old.kwh, old.days) for old in recent])
    lowest, highest = usual[0], usual[-1]
    if highest < limits.least_kwh_a_day:
        return None
    own, times = EXACT.divide(read.kwh, read.days), limits.times_recent
    if own > EXACT.multiply(highest, times):
        return f"{own:,.1f} kWh a day is over {times} times the premise's recent highest, {highest:,.1f}"
    if lowest >= limits.least_kwh_a_day and EXACT.multiply(own, times) < lowest:
        fall = f"{own:,.1f} kWh a day is under 1/{times} of" if own else "it shows no usage, against"
        return f"{fall} the premise's recent lowest, {lowest:,.1f} kWh a day"
    if read.ncp_kw is None:
        return None
    peak = max((old.ncp_kw for old in recent if old.ncp_kw is not None), default=None)
    if peak and peak >= 1 and read.ncp_kw > EXACT.multiply(peak, times):
        return f"{read.ncp_kw:,f} kW is over {times} times the premise's recent highest, {peak:,f}"
    return None


def _estimated_too_often(read: MeterRead, premise: Premise, limits: Limits) -> str | None:
    most = limits.estimates_in_a_row
    if not most or read.mass_transition or (limits.estimates_since and read.period_end < limits.estimates_since):
        return None
    since = read.period_start.toordinal() - max(limits.recent_days, LONGEST_CYCLE_DAYS * most)
    if len(premise.estimates) == most and premise.estimates[0] > since:
        return f"the {most} reads before it were estimated too, which is the most allowed in a row"
    return None
