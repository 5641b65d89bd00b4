"""Deciding a batch, and committing the decision. Every rule about the order of events is here."""

from collections.abc import Sequence
from typing import NamedTuple

from riderflow.amounts import counted
from riderflow.deciding import intake
from riderflow.deciding.arrivals import Arrival
from riderflow.deciding.decision import Accepted, Decision
from riderflow.deciding.intake import Close
from riderflow.deciding.outcome import Outcome
from riderflow.deciding.waiting import Waits, replays_key
from riderflow.engine import closing, editions, hindsight, mended, numbering, repeat_warnings, staging, sums
from riderflow.engine.conflicts import still_stands
from riderflow.engine.fetching import Fetched, Today, fetch, next_batch
from riderflow.engine.rejections import LOST
from riderflow.engine.staging import Staged
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.writer import Writer
from riderflow.errors import Refused
from riderflow.events.billing import PeriodClosed, ReadCancelled
from riderflow.events.reads import MeterRead
from riderflow.store import journal, period_events, rejected, replays, waiting
from riderflow.store.transaction import Transaction


class Decided(NamedTuple):
    """A decision that is ready to commit, with what it rests on."""

    batch: Sequence[Arrival]
    fetched: Fetched
    decision: Decision
    staged: Staged
    repeats: Sequence[str] = ()  # warnings of the payments and fees that may be earlier ones


def decide(
    db: Transaction, tariffs: Tariffs, arrivals: Sequence[Arrival], today: Today, admitted: bool = False
) -> Decided:
    """For as many of the events as can be decided together. It only reads."""
    batch, more_ids = next_batch(arrivals), set[str]()
    while True:
        batch, fetched = fetch(db, tariffs, batch, today, more_ids)
        decision = intake.decide(batch, fetched.known, admitted)
        if not journal.named(db, decision.assumed_free):
            repeats = [] if admitted else repeat_warnings.of_decision(db, fetched.known.utilities, decision)
            return Decided(batch, fetched, decision, staging.stage(decision, fetched.known), repeats)
        more_ids |= decision.assumed_free


def commit(writer: Writer, decided: Decided, today: Today, admitted: bool = False) -> Decision:
    """Returns what it committed. If another writer has changed what the decision rests on, that is a new one."""
    if not still_stands(writer.db, decided.fetched, decided.decision):
        decided = decide(writer.db, writer.tariffs, decided.batch, today, admitted)
    if not admitted:
        decided = _unless_held(writer.db, decided)
        decided.decision.outcome.remarks.warnings += _repeats_now(writer.db, decided)
    decision, events = decided.decision, write(writer, decided)
    hindsight.book_facts(writer, events, admitted)
    if not admitted:  # a journal has its own note of each
        mended.clear(writer, decision)
    for pos, last in events[-1:]:
        if decision.revision:
            editions.change_rates(writer, decision.revision, last, pos)
        elif isinstance(last.event, Close):
            decision.outcome.remarks.warnings += _close(writer, last.event)
        else:
            break
        decision.outcome.add(take_waiting(writer, last.event.utility, last.event.id, today))
    writer.flush()
    return decision


def _repeats_now(db: Transaction, decided: Decided) -> Sequence[str]:
    """Another writer's payment outdates no decision, but one of these may repeat it."""
    if journal.types_after(db, decided.fetched.at) <= {"meter_read"}:
        return decided.repeats
    return repeat_warnings.of_decision(db, decided.fetched.known.utilities, decided.decision)


def write(writer: Writer, decided: Decided) -> list[tuple[int, Accepted]]:
    """Numbers a decision and writes it. Returns its accepted events, each with its position in the journal."""
    fetched, decision, staged = decided.fetched, decided.decision, decided.staged
    numbers = numbering.number(writer, decision, staged)
    writer.flush()
    if staged.tables:
        numbering.write_rows(writer, fetched, decision, staged.tables, numbers)
    sums.add(writer, staged, numbers.seqs)
    kept = {pos: step.event for pos, step in numbers.events if step.is_kept_by_period}
    period_events.add(writer.db, {pos: e for pos, e in kept.items() if isinstance(e, MeterRead | ReadCancelled)})
    writer.written.decisions.append(decision)
    for name, at in fetched.known.utilities.items():
        writer.written.utilities.setdefault(name, at.utility)
    return numbers.events


def take(writer: Writer, arrivals: Sequence[Arrival], today: Today, admitted: bool = False) -> Outcome:
    """Decides and commits them all in the writer's own turn."""
    outcome = Outcome()
    while arrivals:
        writer.flush()
        decision = commit(writer, decide(writer.db, writer.tariffs, arrivals, today, admitted), today, admitted)
        outcome.add(decision.outcome)
        arrivals = arrivals[decision.taken :]
    return outcome


def take_waiting(writer: Writer, utility: str, awaited: str, today: Today) -> Outcome:
    """The events that waited for a rate change, a close, or the end of a utility's replays."""
    freed = [
        each
        for each in waiting.concerning(writer.db, [awaited])
        if (each.awaits, each.event.utility) == (awaited, utility)
    ]
    waiting.remove(writer.db, [each.pos for each in freed])
    outcome = Outcome(freed={each.key for each in freed})
    outcome.add(take(writer, [each.arrival for each in freed], today))
    return outcome


def holds(db: Transaction, utility: str | None) -> dict[str, str]:
    """Why no day may be closed at a utility, or at some utility, by reason."""
    found = {}
    if losses := rejected.open_count(db, LOST):
        found["loss"] = (
            f"events were lost from Kafka in {counted(losses, 'place')}, and a payment may be among them. "
            "`riderflow rejected list` shows where: send them again, and dismiss each"
        )
    if unfinished := replays.unfinished(db, utility):  # a correction's rebills belong to the day of its order
        found["replay"] = f"the replay of {unfinished[0].cause} is unfinished"
    return found


def _unless_held(db: Transaction, decided: Decided) -> Decided:
    """A close waits for its utility's replays, and is refused while events are lost. It is a batch of its own."""
    step = decided.decision.steps[0] if decided.decision.steps else None
    if not (isinstance(step, Accepted) and isinstance(step.event, Close) and (held := holds(db, step.event.utility))):
        return decided
    if "loss" in held:
        why = Refused(f"no day is closed while {held['loss']}")
    else:
        why = Waits(
            replays_key(step.event.utility), f"{held['replay']}. The close waits for it, and then applies by itself"
        )
    instead = Decision(taken=1)
    intake.set_aside(instead, decided.batch[0], why)
    return decided._replace(decision=instead)


def _close(writer: Writer, event: Close) -> list[str]:
    """Returns its warnings."""
    utility = closing.close_through(writer, writer.utility(event.utility), event.date)
    return closing.lock_through(writer, utility, event.date) if isinstance(event, PeriodClosed) else []
