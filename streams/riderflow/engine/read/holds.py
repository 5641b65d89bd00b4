"""Why a worker is not closing days."""

from riderflow.amounts import counted
from riderflow.engine.write.rejections import LOST
from riderflow.store import notes, progress, rejected, replays
from riderflow.store.transaction import Transaction

REASONS = ("loss", "replay", "lag", "failure")


def unbilled(db: Transaction, ends: list[tuple[str, int, int]]) -> dict[tuple[str, int], int]:
    """By partition, how far it is from these ends."""
    billed = {place: offset.position for place, offset in progress.offsets(db).items()}
    return {(topic, number): end - at for topic, number, end in ends if (at := billed.get((topic, number), 0)) < end}


def on_close(db: Transaction, ends: list[tuple[str, int, int]]) -> dict[str, str]:
    """By reason. A correction's rebills belong to the day of its order, so its replay ends first."""
    found = {}
    if losses := rejected.open_count(db, LOST):
        found["loss"] = (
            f"events were lost from Kafka in {counted(losses, 'place')}. "
            "`riderflow rejected list` shows where: send them again, and dismiss each"
        )
    if unfinished := replays.unfinished(db):
        found["replay"] = f"the replay of {unfinished[0].cause} is unfinished"
    if behind := unbilled(db, ends):
        topic, number = max(behind, key=behind.__getitem__)
        found["lag"] = (
            f"{counted(sum(behind.values()), 'earlier offset')} not yet billed, most in {topic}, partition {number}"
        )
    return found


def now(db: Transaction) -> dict[str, str]:
    waiting = progress.waiting_closes(db)
    found = on_close(db, max((close.ends for close in waiting), key=lambda ends: sum(e[2] for e in ends), default=[]))
    if not waiting:
        found.pop("replay", None)
    if failure := notes.get(db, notes.CLOSE_FAILS):
        found["failure"] = failure
    return found
