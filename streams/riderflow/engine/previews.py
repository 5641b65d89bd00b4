"""What events would do to bills and accounts, found by a rehearsal that holds no writer up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

from riderflow.engine import accounts
from riderflow.engine.core import Engine
from riderflow.engine.read import status
from riderflow.engine.write.impact import Impact
from riderflow.engine.write.outcome import Outcome
from riderflow.events.codec import Message
from riderflow.store import accounts as stored

Row = dict[str, Any]
_OF_ACCOUNT = ("name", "status", "balance", "overdue", "penalties", "unapplied", "withheld", "held_back", "remedy")
_OF_CREDIT = ("standing", "support", "required", "shortfall")


@dataclass
class Change:
    """One account, with and without the events."""

    utility: str
    rep: str
    as_of: date
    figures: dict[str, tuple[Any, Any]]
    deadlines_gone: list[Row]
    deadlines_new: list[Row]


@dataclass
class Preview:
    outcome: Outcome
    impact: Impact
    changes: list[Change]
    entries: list[Row]  # what the terms would newly record or flag


def preview(
    engine: Engine, messages: Iterable[Message], reps: Collection[tuple[str, str]] = (), since: date | None = None
) -> Preview:
    """Of `reps`, by utility and name, or of all. Each is shown on its latest day, or on `since` if that is later."""
    with engine.rehearsal() as (twin, impact):
        before, entries_before = _standing(twin, reps, since)
        outcome = twin.run(messages)
        twin.finish_replays()
        after, entries = _standing(twin, reps, since)
    outcome.remarks.warnings += impact.warnings()
    changes = [_change(before.get(key), summary) for key, summary in after.items()]
    moved = [change for change in changes if reps or any(was != now for was, now in change.figures.values())]
    return Preview(outcome, impact, moved, [entry for entry in entries if entry not in entries_before])


def _standing(
    engine: Engine, reps: Collection[tuple[str, str]], since: date | None
) -> tuple[dict[tuple[str, str], Row], list[Row]]:
    summaries, remarks = {}, list[Row]()
    with engine.reading() as db:
        for ref, book, day in status.subjects(db, engine.tariffs, live=True) if stored.refs(db) else ():
            if not reps or (ref.utility, ref.rep) in reps:
                subject = status.Subject(ref, book, max(day, since or day))
                account, entries = accounts.history(db, ref, book, since or subject.day, subject.day)
                summaries[ref.utility, ref.rep] = status.described(db, subject, account)
                remarks += [{"type": e.type, "date": e.date, **e.fields} for e in entries if e.type.startswith("fact_")]
    return summaries, remarks


def _change(before: Row | None, after: Row) -> Change:
    def figures(summary: Row) -> Row:
        return {name: summary[name] for name in _OF_ACCOUNT} | {name: summary["credit"][name] for name in _OF_CREDIT}

    was, due = (figures(before), before["deadlines"]) if before else ({}, [])
    shown = {
        name: (was.get(name), now)
        for name, now in figures(after).items()
        if name in ("status", "balance", "overdue") or (before and was[name] != now)
    }
    gone = [each for each in due if each not in after["deadlines"]]
    new = [each for each in after["deadlines"] if each not in due]
    return Change(after["utility"], after["rep"], after["as_of"], shown, gone, new)
