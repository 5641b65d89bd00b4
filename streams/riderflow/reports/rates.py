"""The book as people look at it: the factors of one date, a rider's history, and the dates to come."""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import Any

from riderflow.dates import DAY
from riderflow.events.billing import RatesConfirmed
from riderflow.store import journal
from riderflow.store.transaction import Transaction
from riderflow.tariff.policy import ALL_READS
from riderflow.tariff.schedule import Cell, Schedule

Row = dict[str, Any]


def in_force(schedule: Schedule, day: date) -> Iterator[Row]:
    for rider in schedule.book.riders_in_order():
        common = {"utility": schedule.book.utility, "rider": rider.name}
        if rider.not_applicable:
            yield {**common, "column": None, "state": "not_applicable", "factor": None, "sheet": rider.sheet}
        for column in rider.columns:
            found = schedule.find(rider, column, day)
            cell = found.cell
            yield {
                **common,
                "column": column,
                "state": "unpriced" if found.state in ("stale", "unknown") else found.state,
                "factor": f"{found.factor:f}" if found.state in ("priced", "provisional") else None,
                "unit": found.unit,
                "effective": cell and cell.dated,
                "known_through": cell.known_through if cell and cell.known_through < date.max else None,
                "assumed": bool(cell and cell.assumed),
                "known_through_assumed": bool(cell and cell.end_assumed),
                "reason": None if found.state == "priced" else found.why_not(),
                "sheet": rider.sheet,
                "reference": (cell and cell.reference) or None,
                "source": cell and cell.source,
                "base": rider.base,
                "change": cell and cell.change,
            }


def _marked(when: date | str, assumed: bool) -> str:
    return f"{when}, assumed" if assumed else str(when)


def coverage(schedule: Schedule) -> Iterator[Row]:
    for rider in schedule.book.riders_in_order():
        cells = [cell for column in rider.columns for cell in schedule.timelines[rider.name, column]]
        last = max(cells, key=lambda cell: cell.effective, default=None)
        if last is None:
            through = "not applicable" if rider.not_applicable else "no rows"
        elif rider.lapses:
            through = _marked(f"ends {last.known_through}", last.end_assumed)
        elif last.factor is None:
            through = f"ends {last.effective - DAY}"
        else:
            through = _marked(schedule.known_through(rider) or "any date", last.end_assumed or last.assumed)
        newest = last.effective if last else date.min
        first = min(cells, key=lambda cell: cell.effective, default=None)
        yield {
            "utility": schedule.book.utility,
            "rider": rider.name,
            "title": rider.title,
            "factors": sum(cell.factor is not None for cell in cells),
            "first": _marked(first.dated or "undated", first.assumed and bool(first.dated)) if first else "",
            "known_through": through,
            "unknown": " ".join(
                c for c in rider.columns if last and schedule.find(rider, c, newest).state in ("stale", "unknown")
            ),
        }


def calendar(schedule: Schedule, since: date, days: int) -> list[Row]:
    """The filing and effective dates that the sheets state, from `since`."""
    through, rows = since + timedelta(days), []
    for rider in schedule.book.riders_in_order():
        timeline = next((schedule.timelines[rider.name, column] for column in rider.columns), [])
        known = next((cell.known_through for cell in timeline[::-1] if cell.factor is not None), date.max)
        for filing in rider.filings:
            years = range(since.year, through.year + 2)
            dates = [date.fromisoformat(f"{year}-{day}") for year in years for day in filing.on]
            for effective in dates if filing.on else [known + DAY] if known < date.max else []:
                file_by = None if filing.days_before is None else effective - timedelta(filing.days_before)
                if effective >= since and (file_by or effective) <= through:
                    row = {"utility": schedule.book.utility, "rider": rider.name, "what": filing.what}
                    rows.append(row | {"file_by": file_by, "effective": effective})
    return sorted(rows, key=lambda row: row["file_by"] or row["effective"])


def states(schedule: Schedule, day: date) -> dict[str, str]:
    """For each rider: priced, if any column is; else provisional or unpriced, if any is; else not_in_force."""
    found = {}
    for rider in schedule.book.riders_in_order():
        own = {schedule.find(rider, column, day).state for column in rider.columns} - {"not_in_force"}
        if rider.months and day.month not in rider.months:
            own = set()
        found[rider.name] = next(
            (s for s in ("priced", "provisional") if s in own), "unpriced" if own else "not_in_force"
        )
    return found


def policies(schedule: Schedule, day: date | None = None) -> list[Row]:
    """What the policy says from each date on which it changes or, with a `day`, only what is in force then."""
    policy = schedule.policy
    rows = [
        {
            "utility": schedule.book.utility,
            "effective": since,
            "for_all_reads": since == ALL_READS,
            **choices._asdict(),
            "policy": choices.in_words(),
            "set_by": [event.id for event in policy.events if event.effective == since],
        }
        for since, choices in policy.timeline.items()
        if since <= (day or date.max)
    ]
    return rows[-1:] if day else rows


def signed(entered_by: str | None, sent_by: str) -> str | None:
    """Who an event says entered it, and who sent it."""
    return ", through ".join(dict.fromkeys(filter(None, [entered_by, sent_by]))) or None


def entered_by(db: Transaction, schedule: Schedule) -> dict[str, str]:
    """By id, who entered each of a utility's rate changes, confirmations and policies."""
    return {
        event.id: name
        for _, entry, event in journal.named(db, [event.id for event in schedule.log])
        if event in schedule.log and (name := signed(event.entered_by, entry.sent_with.by))
    }


def confirmed(schedule: Schedule, rider: str, cell: Cell, by: Mapping[str, str], day: date | None = None) -> str | None:
    """In words, the first check of the tariff that covers a factor on a day, or else the one that goes furthest."""
    if cell.confirmed_through < (day or cell.effective) or cell.confirmed_through == date.min:
        return None
    checks = (event for event in schedule.events_of(rider) if isinstance(event, RatesConfirmed))
    check = next(event for event in checks if event.through >= (day or cell.confirmed_through))
    who = f" by {by[check.id]}" if check.id in by else ""
    return f"confirmed through {check.through}{who}, on {check.issued_on}"
