"""A replay's steps. Its row moves in one transaction with its charges, so a kill neither skips nor doubles a read."""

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
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction

READS_PER_STEP = 2000  # beside a worker, which bills new reads between the steps
READS_PER_LONG_STEP = 10_000


class Step(NamedTuple):
    decided: Decided
    replay: Replay  # as the step leaves it
    limit: int


def decide(db: Transaction, tariffs: Tariffs, utility: str | None, limit: int) -> Step | None:
    """The next step of a utility's oldest unfinished replay. Earlier releases' steps name no utility."""
    if not (unfinished := replays.unfinished(db, utility)):
        return None
    replay, *others = unfinished
    return decide_page(db, tariffs.utility(db, replay.utility), replay, others, limit)


def decide_page(
    db: Transaction, utility: Utility, replay: Replay, others: list[Replay], limit: int, with_rows: bool = True
) -> Step:
    page = with_orders(histories.with_chains(db, reads.next_awaiting(db, replay, limit)), others)
    pasts = histories.pasts_afresh(db, utility.book, page) if replay.classes is None else [read.past for read in page]
    at = AtUtility(utility, terms_facts(db, utility.name))
    waiver = Waiver(replay.past_limit, tuple((replay.past_limit_rider or "").split()))
    decision = decide_step(at, page, pasts, Order(replay.cause, replay.issued_on), waiver)
    premises = {utility.name: dict.fromkeys(read.usage.premise for read in page)}
    fetched = Fetched(journal.last_position(db), Known({utility.name: at}), premises, is_replay=True)
    rebilled = sum(bool(change.new_charges) for change in decision.reads)
    moved = replace(
        replay, scanned=replay.scanned + len(page), rebilled=replay.rebilled + rebilled, done=len(page) < limit
    )
    if page:
        moved.at_day, moved.at_pos = page[-1].usage.period_end, page[-1].pos
    return Step(Decided((), fetched, decision, staging.stage(decision, fetched.known, with_rows)), moved, limit)


def commit_step(writer: Writer, step: Step) -> Replay | None:
    """Returns the replay as it then is. None if another writer has ended the utility's replays meanwhile."""
    if still_stands(writer.db, step.decided.fetched, step.decided.decision):
        return write_step(writer, step)
    again = decide(writer.db, writer.tariffs, step.replay.utility, step.limit)
    return again and write_step(writer, again)


def write_step(writer: Writer, step: Step) -> Replay:
    writer.note(journal.STEP, {"limit": step.limit, "utility": step.replay.utility})
    commit.write(writer, step.decided)
    replays.save(writer.db, step.replay)
    return step.replay
