"""Pricing one read with no store."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

from riderflow.events.codec import meter_read
from riderflow.events.reads import MeterRead
from riderflow.rating import demand
from riderflow.rating.charge import Priced
from riderflow.rating.rater import Rater
from riderflow.rating.selection import Options
from riderflow.reports.explain import arithmetic
from riderflow.tariff.schedule import Schedule

USUAL_DAYS = 30


def period(last_day: date, days: int = USUAL_DAYS) -> dict[str, date]:
    return {"period_start": last_day - timedelta(days), "period_end": last_day}


def _read(schedule: Schedule, fields: Mapping[str, Any]) -> MeterRead:
    named = {"type": "meter_read", "id": "quote", "premise": "quote", "rep": "quote", "utility": schedule.book.utility}
    return meter_read({**fields, **named})


def quote(schedule: Schedule, fields: Mapping[str, Any], options: Options) -> Priced:
    """`fields` are the read's class, period, determinants and flags."""
    return Rater(schedule).rate(_read(schedule, fields), options=options)


def power_factor_note(schedule: Schedule, fields: Mapping[str, Any]) -> str | None:
    """Why the kW that is priced is not the kW that was given."""
    read, rule = _read(schedule, fields), schedule.book.power_factor
    adjusted = demand.adjusted_ncp_kw(read, schedule.book)
    if not (rule and adjusted) or adjusted == read.ncp_kw:
        return None
    return (
        f"The power factor, {read.power_factor:f}, is below the tariff's {rule.standard:f}, so the demand is raised: "
        f"{read.ncp_kw:f} kW × {rule.standard:f} ÷ {read.power_factor:f} counts as {adjusted:f} kW."
    )


def sourced_lines(priced: Priced) -> list[dict[str, Any]]:
    rows = []
    for line in priced.lines:
        price = line.price
        notes = {
            "date assumed": price.assumed,
            "assumed to hold": price.projected,
            "provisional": price.provisional,
            f"× {price.prorated_days} ÷ {price.month_days}": price.month_days,
        }
        rows.append(
            {
                **{name: getattr(price, name) for name in ("rider", "code", "unit", "reference", "source")},
                "quantity": f"{line.quantity:f}",
                "factor": f"{price.factor:f}",
                "effective": price.effective or "undated",
                "amount": str(line.amount),
                "arithmetic": arithmetic(line),
                "note": ", ".join(note for note, applies in notes.items() if applies),
            }
        )
    return rows


def remarks(priced: Priced) -> list[str]:
    """Where the factors come from and how sure they are, a line for each thing to say."""
    riders: dict[str, list[str]] = {}
    for price in priced.plan.prices:
        said = [price.reference, price.source == "secondary" and "from a secondary source, not the tariff itself"]
        said += [price.assumed and "date assumed", price.projected and not price.provisional and "assumed to hold"]
        said += [price.provisional and "provisional. The last known factor is used, and a newer one would replace it"]
        said += [bool(price.month_days) and f"× {price.prorated_days} ÷ {price.month_days}"]
        for words in filter(None, said):
            riders.setdefault(str(words), []).append(price.rider)
    return [f"{', '.join(names)}: {words}" for words, names in riders.items()]
