"""Telling every REP of a utility that a rate has changed, before the rebills that follow from it."""

from datetime import date
from typing import Any

from riderflow.deciding.utility import Utility
from riderflow.engine.postings import emit
from riderflow.engine.writer import Writer
from riderflow.events.billing import RateChange
from riderflow.events.facts import Voided
from riderflow.tariff.revision import Revision
from riderflow.tariff.schedule import Schedule


def post(writer: Writer, utility: Utility, made: Revision) -> None:
    """`utility` is as it was before the change."""
    event, change = made.event, utility.schedule.subject_of(made.event)
    if utility.feed_version < 2 or not isinstance(change, RateChange) or (made.no_effect and not made.stretches):
        return
    fields = {"cause": event.id, **_row(change, utility.schedule, made.schedule)}
    if isinstance(event, Voided):
        fields["undoes"] = event.event
    for ref in sorted(writer.accounts.values()):
        if ref.utility == utility.name:
            emit(writer, ref, "rate_notice", made.issued_on, f"rate_notice:{ref.utility}:{ref.rep}:{event.id}", fields)


def _row(change: RateChange, before: Schedule, after: Schedule) -> dict[str, Any]:
    """The columns that it names, or else all, each as it is billed on the row's first day."""
    rider, day = after.book.rider(change.rider), change.effective or date.min
    named = {*change.factors, *change.units} or set(rider.columns)
    columns = [column for column in rider.columns if column in named]

    def factors(schedule: Schedule) -> dict[str, str | None]:
        found = {column: schedule.find(rider, column, day) for column in columns}
        return {
            column: f"{each.factor:f}" if each.state in ("priced", "provisional") else None
            for column, each in found.items()
        }

    return {
        "rider": rider.name,
        "effective": change.effective,
        "before": factors(before),
        "after": factors(after),
        "units": {column: after.find(rider, column, day).unit for column in columns},
        "withdrawn": [c for c in columns if all(cell.effective != day for cell in after.timelines[rider.name, c])],
        "reference": change.reference,
    }
