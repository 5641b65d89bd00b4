"""A replay's steps. Its row moves in one transaction with its charges, so a kill neither skips nor doubles a read."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

from riderflow.deciding.decision import AtUtility, Known
from riderflow.deciding.records import Order
from riderflow.deciding.replay import decide_step
from riderflow.deciding.utility import Utility
from riderflow.engine import commit, staging
from riderflow.engine.commit import Decided
from riderflow.engine.conflicts import still_stands
from riderflow.engine.fetching import Fetched, terms_facts, with_orders
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.writer import Writer
from riderflow.rating.time_limit import Waiver
from riderflow.store import histories, journal, reads, replays
from riderflow.store.replays import Place, Replay
from riderflow.store.transaction import Transaction

READS_PER_STEP = 2000  # beside a worker, which bills new reads between the steps
READS_PER_LONG_STEP = 10_000


class Step(NamedTuple):
    decided: Decided
    replay: Replay  # as the step finds it
    limit: int
    scanned: int
    ends_at: Place


def long_steps(reading: Callable[[], AbstractContextManager[Transaction]], utility: str | None) -> Iterator[Replay]:
    """The unfinished replays, each as it will stand before each of its steps."""
    with reading() as db:
        unfinished = replays.unfinished(db, utility)
    for replay in unfinished:
        place: Place | None = replay.place
        while place:
            yield (replay := replace(replay, at_day=place[0], at_pos=place[1]))
            with reading() as db:
                place = reads.place_after(db, replay, READS_PER_LONG_STEP)


def decide(db: Transaction, tariffs: Tariffs, utility: str | None, limit: int, at: Replay | None = None) -> Step | None:
    """The next step of a utility's oldest unfinished replay, or its step that will begin `at` a later place.

    Earlier releases' steps name no utility.
    """
    if not (unfinished := replays.unfinished(db, utility)):
        return None
    oldest, *later = unfinished
    replay = at if at and at.replay == oldest.replay else oldest
    return decide_page(db, tariffs.utility(db, replay.utility), replay, later, limit)


def decide_page(
    db: Transaction, utility: Utility, replay: Replay, others: list[Replay], limit: int, with_rows: bool = True
) -> Step:
    page = with_orders(histories.with_chains(db, reads.next_awaiting(db, replay, limit)), others)
    pasts = histories.pasts_afresh(db, utility.book, page) if replay.classes is None else [read.past for read in page]
    at = AtUtility(utility, terms_facts(db, utility.name))
    waiver = Waiver(replay.past_limit, tuple((replay.past_limit_rider or "").split()))
    decision = decide_step(at, page, pasts, Order(replay.cause, replay.issued_on), waiver)
    premises = {utility.name: dict.fromkeys(read.usage.premise for read in page)}
    fetched = Fetched(journal.last_position(db), Known({utility.name: at}), premises)
    decided = Decided((), fetched, decision, staging.stage(decision, fetched.known, with_rows))
    return Step(decided, replay, limit, len(page), (page[-1].usage.period_end, page[-1].pos) if page else replay.place)


def commit_step(writer: Writer, step: Step) -> Replay | None:
    """Returns the replay as it then is. None if another writer has ended the utility's replays meanwhile."""
    if not (unfinished := replays.unfinished(writer.db, step.replay.utility)):
        return None
    is_next = (unfinished[0].replay, unfinished[0].place) == (step.replay.replay, step.replay.place)
    if is_next and still_stands(writer.db, step.decided.fetched, step.decided.decision):
        return write_step(writer, step._replace(replay=unfinished[0]))
    again = decide(writer.db, writer.tariffs, step.replay.utility, step.limit)
    return again and write_step(writer, again)


def write_step(writer: Writer, step: Step) -> Replay:
    writer.note(journal.STEP, {"limit": step.limit, "utility": step.replay.utility})
    commit.write(writer, step.decided)
    moved = replace(step.replay, done=step.scanned < step.limit)
    moved.at_day, moved.at_pos = step.ends_at
    moved.scanned += step.scanned
    moved.rebilled += sum(bool(change.new_charges) for change in step.decided.decision.reads)
    replays.save(writer.db, moved)
    return moved
