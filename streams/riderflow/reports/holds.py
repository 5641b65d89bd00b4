"""Why a worker is not closing days."""

from riderflow.amounts import counted
from riderflow.deciding.waiting import replays_key
from riderflow.engine import commit
from riderflow.store import notes, progress, replays, waiting
from riderflow.store.transaction import Transaction

REASONS = ("loss", "replay", "lag", "failure")


def unbilled(db: Transaction, ends: list[tuple[str, int, int]]) -> dict[tuple[str, int], int]:
    """By partition, how far it is from these ends."""
    billed = {place: offset.position for place, offset in progress.offsets(db).items()}
    return {(topic, number): end - at for topic, number, end in ends if (at := billed.get((topic, number), 0)) < end}


def on_close(db: Transaction, utility: str | None, ends: list[tuple[str, int, int]]) -> dict[str, str]:
    """By reason: the engine's own, and what was published before the close."""
    found = commit.holds(db, utility)
    if behind := unbilled(db, ends):
        topic, number = max(behind, key=behind.__getitem__)
        found["lag"] = (
            f"{counted(sum(behind.values()), 'earlier offset')} not yet billed, most in {topic}, partition {number}"
        )
    return found


def now(db: Transaction) -> dict[str, str]:
    in_line = progress.waiting_closes(db)
    ends = max((close.ends for close in in_line), key=lambda ends: sum(e[2] for e in ends), default=[])
    found = on_close(db, None, ends)
    if not (in_line or waiting.concerning(db, [replays_key(name) for name in replays.reads_left(db)])):
        found.pop("replay", None)
    if failure := notes.get(db, notes.CLOSE_FAILS):
        found["failure"] = failure
    return found
