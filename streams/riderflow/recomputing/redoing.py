"""Running a journal again, into another store."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from itertools import groupby
from typing import cast

import orjson
from msgspec.structs import replace

from riderflow.accounting.accounts import named_events
from riderflow.deciding.arrivals import Arrival, decoded
from riderflow.deciding.decision import Accepted, Change, Decision, Rejected, Replayed
from riderflow.deciding.intake import Close
from riderflow.deciding.outcome import Outcome
from riderflow.engine import closing, commit, editions, rejections, replaying, snapshots_ahead, staging
from riderflow.engine.commit import Decided
from riderflow.engine.writer import Writer
from riderflow.errors import Refused
from riderflow.events.codec import MODELS, Message
from riderflow.events.facts import Fact, Payment, Voided, date_of
from riderflow.store import journal, utilities
from riderflow.store.journal import JournalEntry
from riderflow.store.transaction import Transaction

BATCH_ENTRIES = 10_000
Numbered = tuple[int, JournalEntry]


def never_today(zone: str) -> date:
    """Nothing in a journal is in the future."""
    return date.max


class Runs:
    """Cuts a journal into runs: of events, or of one kind of the engine's own steps.

    Earlier releases folded an account again straight after each late fact, so a run ends at any such that may be.
    """

    def __init__(self) -> None:
        self._closed_through: dict[str, date] = {}
        self._amended: set[str] = set()

    def of(self, entries: Iterable[Numbered]) -> Iterator[tuple[str | None, list[Numbered]]]:
        for kind, alike in groupby(entries, lambda each: None if each[1].type in MODELS else each[1].type):
            run = []
            for numbered in alike:
                run.append(numbered)
                if (
                    kind == journal.STEP
                    or (not kind and self._was_folded_at_once(numbered[1]))
                    or len(run) == BATCH_ENTRIES
                ):
                    yield kind, run
                    run = []
            if run:
                yield kind, run

    def _was_folded_at_once(self, entry: JournalEntry) -> bool:
        if entry.type == "meter_read" or entry.sent_with.batched:
            return False
        try:
            event = entry.event()
        except Refused:
            return False  # redoing it says so
        closed_through = self._closed_through.get(event.utility)
        if isinstance(event, Close):
            self._closed_through[event.utility] = max(event.date, closed_through or date.min)
        if not isinstance(event, Fact):
            return False
        self._amended |= named_events([event])
        if closed_through is None:
            return False
        return not isinstance(event, Payment) or event.id in self._amended or date_of(event) <= closed_through


def as_arrival(pos: int, entry: JournalEntry) -> Arrival:
    message = Message(entry.body, "journal, entry", pos)
    return Arrival(message, entry.event() if entry.sent_with.by_source else decoded(message).event, entry.sent_with)


def redo_events(writer: Writer, arrivals: Sequence[Arrival]) -> Outcome:
    """`arrivals` are one run."""
    last = arrivals[-1]
    if not isinstance(last.event, Voided) or last.sent_with.batched:
        return commit.take(writer, arrivals, never_today, admitted=True)
    outcome = commit.take(writer, arrivals[:-1], never_today, admitted=True)
    writer.flush()
    outcome.add(_redo_old_void(writer, commit.decide(writer.db, writer.tariffs, [last], never_today, admitted=True)))
    return outcome


def _redo_old_void(writer: Writer, decided: Decided) -> Outcome:
    """For the void of a fee, earlier releases folded the account again first, and only then canceled or rebilled it."""

    def with_only(decision: Decision) -> Decided:
        return decided._replace(decision=decision, staged=staging.stage(decision, decided.fetched.known))

    decision = decided.decision
    if decision.revision or not decision.reads:
        return commit.commit(writer, decided, never_today, admitted=True).outcome
    (void,), (fee,) = cast(list[Accepted], decision.steps), decision.reads
    commit.commit(writer, with_only(Decision([replace(void, charges=())])), never_today, admitted=True)
    ended = Change(fee.before, replace(fee.after, ended_at=writer.journal_pos))
    commit.write(writer, with_only(Decision([Replayed(void.utility, void.charges)], [ended])))
    return decision.outcome


def redo_steps(writer: Writer, stored: Transaction, entries: Sequence[Numbered]) -> list[str]:
    """Returns why one cannot be redone. `stored` has the input of the rejections."""
    for pos, entry in entries:
        try:
            _redo_step(writer, stored, entry)
        except (ValueError, KeyError) as why:
            return [f"journal, entry {pos} cannot be redone: {why}"]
    return []


def _redo_step(writer: Writer, stored: Transaction, entry: JournalEntry) -> None:
    if entry.type == journal.EDITION:
        editions.record(writer, entry.body)
        return
    noted = orjson.loads(entry.body)
    if entry.type == journal.STEP:
        if step := replaying.decide(writer.db, writer.tariffs, noted.get("utility"), noted["limit"]):
            replaying.write_step(writer, step)
    elif entry.type == journal.REJECTED:
        kept = rejections.kept(stored, noted["id"])
        rejections.keep(writer, Rejected(kept.message, noted["reason"], kept.choices))
    elif entry.type == journal.RESOLVED:
        rejections.resolve(writer, noted["id"], noted["how"])
    else:
        writer.note(entry.type, entry.body)
    if entry.type == journal.FEEDS_UPGRADED:
        for name in utilities.states(writer.db):
            writer.save(writer.utility(name)._replace(feed_version=noted["version"]))
    elif entry.type == journal.REFOLDED and noted.get("ahead"):
        snapshots_ahead.take(writer, noted["utility"], noted["reps"])
    elif entry.type == journal.REFOLDED:
        refs = [ref for ref in writer.accounts.values() if ref.utility == noted["utility"] and ref.rep in noted["reps"]]
        closing.fold_closed_days(writer, writer.utility(noted["utility"]), refs)
