"""Applying one event, and saying what came of it."""

from typing import Literal

from riderflow.amounts import counted
from riderflow.deciding.outcome import Outcome
from riderflow.engine.core import Engine, own
from riderflow.errors import Refused
from riderflow.events.billing import DayClosed, PeriodClosed
from riderflow.events.codec import Incoming
from riderflow.events.facts import Fact, date_of
from riderflow.reports import history, status

Result = Literal["applied", "rebilling", "flagged", "uncleared", "held", "waiting", "repeat", "no_effect", "dismissed"]
WORDS: dict[Result, str] = {
    "applied": "It is applied.",
    "rebilling": "It is applied, and the reads that it touches are being rebilled. Balances move as that goes on.",
    "flagged": "It is applied, and flagged, since the terms forbid it.",
    "uncleared": "It is recorded, and waiting: a check counts only once it clears.",
    "held": "It is recorded, and waiting: the read is held, and is not billed until it is released.",
    "waiting": "It is waiting, and not applied yet. It applies by itself when what it waits for has come.",
    "repeat": "It had no effect: this was recorded already, and counts once.",
    "no_effect": "It is recorded, and had no effect.",
    "dismissed": "Dismissed. What is dismissed stays in the store.",
}


def apply(engine: Engine, event: Incoming, by: str) -> Result:
    """Raises if the event is rejected."""
    is_idle = closes_nothing(engine, event)
    outcome = engine.post(own([event], "console"), by)
    if outcome.rejections:
        raise Refused(outcome.rejections[0]["reason"])
    result = of_event(engine, event, outcome)
    return "no_effect" if is_idle and result == "applied" else result


def closes_nothing(engine: Engine, event: Incoming) -> bool:
    """Whether it is a close or a lock of days that are so already."""
    if not isinstance(event, DayClosed | PeriodClosed):
        return False
    with engine.reading() as db:
        utility = engine.tariffs.utility(db, event.utility)
    through = utility.locked_through if isinstance(event, PeriodClosed) else utility.closed_through
    return through is not None and event.date <= through


def of_event(engine: Engine, event: Incoming, outcome: Outcome) -> Result:
    """`outcome` is that of sending it, unrejected."""
    if outcome.waiting:
        return "waiting"
    if not outcome.accepted:
        return "repeat"
    if outcome.counts()["held"]:
        return "held"
    if isinstance(event, Fact) and event.rep:
        return _of_fact(engine, event)
    return "rebilling" if any(replay.cause == event.id for replay in engine.replays()) else "applied"


def _of_fact(engine: Engine, fact: Fact) -> Result:
    with engine.reading() as db:
        subject = next(status.subjects(db, engine.tariffs, None, fact.rep, fact.utility, now=True))
        if history.states(db, subject.ref.account, [fact]).get(fact.id) == "uncleared":
            return "uncleared"
        _, entries = status.history_of(db, subject, date_of(fact))
    for entry in entries:
        if entry.type == "fact_flagged" and entry.fields["fact"] == fact.id:
            return "flagged" if entry.fields.get("booked") else "no_effect"
    return "applied"


def of_file(outcome: Outcome) -> str:
    counts = outcome.counts()
    parts = {
        "accepted": f"{counted(counts['accepted'], 'event')} accepted",
        "held": f"{counted(counts['held'], 'read')} held until released",
        "waiting": f"{counts['waiting']:,} waiting",
        "duplicates": f"{counts['duplicates']:,} recorded already",
        "rejected": f"{counts['rejected']:,} rejected and on the work list",
    }
    verdict = "It is applied" if counts["accepted"] else "It is waiting" if counts["waiting"] else "It had no effect"
    return f"{verdict}: {', '.join(words for name, words in parts.items() if counts[name]) or 'it has no events'}."
