"""Giving every REP of a utility notice that a rate has changed, before the rebills that follow from it."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import orjson

from riderflow.deciding.utility import Utility
from riderflow.engine.postings import emit
from riderflow.engine.writer import Writer
from riderflow.events.billing import RateChange
from riderflow.events.facts import Voided
from riderflow.store import outbox
from riderflow.store.accounts import AccountRef
from riderflow.tariff.revision import Revision
from riderflow.tariff.schedule import Schedule


def post(writer: Writer, utility: Utility, made: Revision) -> None:
    """`utility` is as it was before the change."""
    event, change = made.event, utility.schedule.subject_of(made.event)
    if utility.feed_version < 2 or not isinstance(change, RateChange) or (made.no_effect and not made.stretches):
        return
    fields = {"cause": event.id, **_row(change, _columns(change, made.schedule), utility.schedule, made.schedule)}
    if isinstance(event, Voided):
        fields["undoes"] = event.event
    for ref in sorted(writer.accounts.values()):
        if ref.utility == utility.name:
            _emit(writer, ref, made.issued_on, fields)


def post_earlier(writer: Writer, utility: Utility, refs: Sequence[AccountRef]) -> None:
    """The standing changes of which these accounts had no notice: they opened later, or notices did not exist.

    Each row is given as it now stands, beside the book's own.
    """
    now = utility.schedule
    if not (refs and (changes := [each for rider in now.book.riders for each in now.changes_of(rider)[::-1]])):
        return
    unchanged = Schedule(now.book, (), now.first)
    for ref in refs:
        sent = (orjson.loads(event.json()) for event in outbox.feed(writer.db, ref.account, types=["rate_notice"]))
        known = {(each["rider"], str(each["effective"]), column) for each in sent for column in each["after"]}
        for change in changes:
            cells = {(change.rider, str(change.effective), column): column for column in _columns(change, now)}
            columns = [column for cell, column in cells.items() if cell not in known]
            known |= cells.keys()
            if (row := _row(change, columns, unchanged, now)) != _row(change, columns, unchanged, unchanged):
                _emit(writer, ref, change.issued_on, {"cause": change.id, **row, "earlier": True})


def _emit(writer: Writer, ref: AccountRef, day: date, fields: dict[str, Any]) -> None:
    emit(writer, ref, "rate_notice", day, f"rate_notice:{ref.utility}:{ref.rep}:{fields['cause']}", fields)


def _columns(change: RateChange, schedule: Schedule) -> list[str]:
    """Those that it names, or else all."""
    columns, named = schedule.book.rider(change.rider).columns, {*change.factors, *change.units}
    return [column for column in columns if column in named or not named]


def _row(change: RateChange, columns: list[str], before: Schedule, after: Schedule) -> dict[str, Any]:
    """Each column as it is billed on the row's first day."""
    rider, day = after.book.rider(change.rider), change.effective or date.min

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
