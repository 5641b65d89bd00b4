"""Working the rejected and the waiting events."""

from riderflow.deciding.arrivals import SentWith, decoded
from riderflow.deciding.decision import Rejected
from riderflow.deciding.outcome import Outcome
from riderflow.engine import rejections
from riderflow.engine.core import Engine
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.store import journal, waiting


def retry(engine: Engine, name: str, by: str) -> Outcome:
    """Gives a rejected event another try, with the choices that it first came with.

    If it fails again, its reason is brought up to date.
    """
    with engine.reading() as db:
        kept = rejections.kept(db, name)
    if kept.origin.startswith(rejections.LOST):
        raise Refused(
            f"{name} records events that were lost, so there is nothing to retry. Send them again, then dismiss it"
        )
    choices = kept.choices or engine.options
    outcome = engine.take(engine.prepare([decoded(kept.message)], SentWith(choices, by)))
    if outcome.accepted["meter_read"]:
        outcome.remarks.keep_choices(choices, engine.options)
    if not outcome.rejected:
        with engine.writing() as writer:
            rejections.resolve(writer, name, f"retried by {by}")
    return outcome


def dismiss(engine: Engine, name: str, by: str) -> None:
    with engine.writing() as writer:
        rejections.kept(writer.db, name)
        rejections.resolve(writer, name, f"dismissed by {by}")


def stop_waiting(engine: Engine, name: str, by: str, utility: str | None = None, rep: str | None = None) -> None:
    """Gives up on a waiting event. It is kept among the dismissed rejections, where it can be retried."""
    with engine.writing() as writer:
        found = {each.key: each for each in waiting.concerning(writer.db, [printable(name)]) if each.event.id == name}
        if (key := ids.chosen(found, utility, rep)) is None:
            raise Refused(f"no event with the id {name!r} is waiting. `riderflow waiting list` shows the ids")
        each = found[key]
        writer.note(journal.DISMISSED, {"id": name, "utility": key.utility})
        waiting.remove(writer.db, [each.pos])
        rejected = Rejected(each.message, f"it was dismissed while it waited: {each.reason}", each.sent_with.options)
        rejections.keep(writer, rejected)
        rejections.resolve(writer, rejected.id, f"dismissed by {by}")
