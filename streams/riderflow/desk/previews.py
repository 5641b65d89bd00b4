"""What events would do to bills and accounts. They are decided as ever, and never committed to the store.

A scratch store takes what later decisions and the ledger need of each, so a preview holds no writer up.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal, localcontext
from hashlib import sha256
from typing import Any

import orjson

from riderflow.accounting import accounts
from riderflow.amounts import EXACT
from riderflow.deciding.outcome import Outcome
from riderflow.desk import cautions
from riderflow.desk.impact import Impact
from riderflow.engine import replaying
from riderflow.engine.core import Engine
from riderflow.events.codec import Message
from riderflow.reports import status
from riderflow.store import accounts as stored
from riderflow.store import journal, replays
from riderflow.store.transaction import Transaction

Row = dict[str, Any]
Account = tuple[str, str]  # its utility and its REP
_OF_ACCOUNT = ("name", "status", "balance", "overdue", "penalties", "unapplied", "withheld", "held_back", "remedy")
_OF_CREDIT = ("standing", "support", "required", "shortfall")
_SETTLED = ("paid", "adjusted", "penalties")
_OF_THE_BALANCE = ("unapplied", "held_back", "required", "shortfall")  # these follow from it, and move with every read
_ALWAYS_SHOWN = ("status", "balance", "overdue", "penalties")


@dataclass
class Change:
    """One account, with and without the events."""

    utility: str
    rep: str
    as_of: date
    figures: dict[str, tuple[Any, Any]]
    deadlines_gone: list[Row]
    deadlines_new: list[Row]

    def report(self) -> Row:
        figures = {name: {"before": was, "after": now} for name, (was, now) in self.figures.items()}
        return {"utility": self.utility, "rep": self.rep, "as_of": self.as_of, **figures}


@dataclass
class Preview:
    outcome: Outcome
    impact: Impact
    changes: Sequence[Change] = ()
    entries: Sequence[Row] = ()  # what the terms would newly record or flag
    seen: str = ""  # names what it showed, for the confirmation


def of_messages(
    engine: Engine,
    messages: Iterable[Message],
    reps: Collection[Account] = (),
    seen: str = "",
) -> Preview:
    return preview(engine, lambda trial: trial.run(messages, last_replays=False), reps, seen)


def is_unchanged(engine: Engine, seen: str) -> bool:
    """Whether the store is just as it was for that preview. If not, only a new preview can tell."""
    with engine.reading() as db:
        return journal.last_position(db) == _position_in(seen)


def _position_in(seen: str) -> int | None:
    position = seen.partition("-")[0]
    return int(position) if position.isdecimal() and len(position) < 19 else None


def preview(
    engine: Engine,
    work: Callable[[Engine], Outcome],
    reps: Collection[Account] = (),
    seen: str = "",
) -> Preview:
    """`work` sends the events to the engine that it is given. It may leave their last replays unfinished.

    It shows `reps`, or else the accounts that move, each as its page would show it now. With what an earlier preview
    had `seen`, a replay leaves out the reads that have come since that one. The new preview has the same `seen` if it
    shows the same decision.
    """
    with _trial(engine) as trial, localcontext(EXACT):
        with trial.reading() as db:
            assert db.origin
            store = db.origin.db
            at, was_replaying = _position_in(seen) or journal.last_position(store), bool(replays.unfinished(store))
        trial.on_written = (impact := Impact()).add
        outcome = work(trial)
        if was_replaying or impact.has_reads:
            trial.finish_replays()
        else:
            _finish_replays_from(store, trial, at)
        outcome.remarks.warnings[:0] = impact.warnings()
        with trial.reading() as db:
            for utility in trial.tariffs.recorded(db).values():
                impact.give_notice_as(utility.book, engine.today(utility.book.zone))
            outcome.remarks.warnings += cautions.of(impact, store, engine.tariffs)
            shown = _Shown(set(reps or impact.accounts_moved(db)), impact.first_fact_day)
            after, entries = shown.accounts(db, trial)
        if was_replaying:
            with _trial(engine) as unchanged, unchanged.reading() as db:
                before, entries_before = shown.accounts(db, unchanged)
        else:
            before, entries_before = shown.accounts(store, engine)
    changes = [_change(before.get(key), summary) for key, summary in after.items()]
    moved = [change for change in changes if reps or any(was != now for was, now in change.figures.values())]
    for key in sorted(impact.with_facts & after.keys()):
        outcome.remarks.warnings += [
            w for w in after[key]["missed"] if key not in before or w not in before[key]["missed"]
        ]
    # Reads move a balance all day long. Other money on the same account is what makes a person look again.
    settled = [[before[key][name] for name in _SETTLED] for key in sorted(impact.with_facts & before.keys())]
    found = Preview(outcome, impact, moved, [entry for entry in entries if entry not in entries_before])
    seen = f"{at}-{_digest(found, settled)}"
    if was_replaying:  # not in the digest, since the replay's end changes nothing that was shown
        outcome.remarks.warnings.append(
            "an earlier correction is still being replayed. This starts from its end, and leaves its rebills out"
        )
    return replace(found, seen=seen)


@contextmanager
def _trial(engine: Engine) -> Iterator[Engine]:
    """On a scratch store, with the replays that are under way finished: they are no part of the preview."""
    with engine.store.rehearsal() as scratch:
        trial = Engine(scratch, engine.tariffs.books, engine.options, engine.today, engine.by)
        trial.refuses_contrary_flags = engine.refuses_contrary_flags
        trial.finish_replays()
        trial.on_replay = engine.on_replay
        yield trial


def _finish_replays_from(store: Transaction, trial: Engine, through: int) -> None:
    """While the preview has changed no read, one correction's pages come straight from the store.

    No later decision needs their rows, so only their sums are kept, for the ledger.
    """
    unfinished = trial.replays()
    if len({replay.cause for replay in unfinished}) > 1 or any(replay.classes is None for replay in unfinished):
        trial.finish_replays()
        return
    for replay in unfinished:
        replay.cause_pos = min(replay.cause_pos, through + 1)
        while not replay.done:
            with trial.writing() as writer:
                utility = writer.utility(replay.utility)
                step = replaying.decide_page(store, utility, replay, [], replaying.READS_PER_LONG_STEP, with_rows=False)
                replay = replaying.write_step(writer, step)
            trial.on_replay(replay)


@dataclass
class _Shown:
    """Which accounts a preview shows."""

    reps: set[Account]
    entries_from: date | None

    def accounts(self, db: Transaction, engine: Engine) -> tuple[dict[Account, Row], list[Row]]:
        summaries, entries = {}, list[Row]()
        for subject in status.subjects(db, engine.tariffs, now=True) if self.reps and stored.refs(db) else ():
            if (key := (subject.ref.utility, subject.ref.rep)) not in self.reps:
                continue
            if self.entries_from:
                account, own = status.history_of(db, subject, self.entries_from)
                entries += [{"type": e.type, "date": e.date, **e.fields} for e in own if e.type.startswith("fact_")]
            else:
                account = accounts.account_on(db, *subject)
            summaries[key] = status.described(db, subject, account) | {"missed": status.missed(db, subject, account)}
        return summaries, entries


def _change(before: Row | None, after: Row) -> Change:
    def figures(summary: Row) -> Row:
        return {name: summary[name] for name in _OF_ACCOUNT} | {name: summary["credit"][name] for name in _OF_CREDIT}

    was, due = (figures(before), before["deadlines"]) if before else ({}, [])
    shown = {
        name: (was.get(name), now)
        for name, now in figures(after).items()
        if name in _ALWAYS_SHOWN or (before and was[name] != now)
    }
    gone = [each for each in due if each not in after["deadlines"]]
    new = [each for each in after["deadlines"] if each not in due]
    return Change(after["utility"], after["rep"], after["as_of"], shown, gone, new)


def _digest(found: Preview, settled: object) -> str:
    """Of what is decided, and not of the balances that it starts from: on a busy store those never stand still."""

    def effect(name: str, was: Any, now: Any) -> object:
        return Decimal(now) - Decimal(was or 0) if name in ("balance", "overdue", "penalties") else now

    moved = [(change.rep, name, *pair) for change in found.changes for name, pair in change.figures.items()]
    effects = [
        (rep, name, effect(name, was, now))
        for rep, name, was, now in moved
        if was != now and name not in _OF_THE_BALANCE
    ]
    decided: list[object] = [found.outcome.counts(), found.impact.report(), effects, found.entries]
    decided += [found.outcome.remarks.warnings, settled]
    return sha256(orjson.dumps(decided, default=str)).hexdigest()[:20]
