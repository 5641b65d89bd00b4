"""Working the rejected and the waiting events."""

from collections.abc import Iterable
from copy import copy

from riderflow.deciding.arrivals import SentWith, decoded
from riderflow.deciding.decision import Rejected
from riderflow.deciding.outcome import Outcome
from riderflow.desk import previews, results
from riderflow.desk.results import Result
from riderflow.engine import rejections
from riderflow.engine.core import Engine, own
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.events.codec import Incoming
from riderflow.events.rejected_input import is_unreadable, stated_in
from riderflow.events.rejected_payments import StatedPayment
from riderflow.store import journal, rejected, waiting
from riderflow.store.rejected import Rejection


def _sent(engine: Engine, name: str) -> Rejection:
    with engine.reading() as db:
        kept = rejections.kept(db, name)
    if kept.origin.startswith(rejections.LOST):
        raise Refused(
            f"{name} records events that were lost, so there is nothing to retry. Send them again, then dismiss it"
        )
    return kept


def as_first_sent(engine: Engine, name: str) -> Engine:
    """An engine with the choices that a rejected event came with."""
    same = copy(engine)
    same.options = _sent(engine, name).choices or engine.options
    return same


def preview_retry(engine: Engine, name: str, seen: str = "") -> tuple[Rejection, previews.Preview]:
    kept = _sent(engine, name)
    _, event = decoded(kept.message)
    reps = [] if isinstance(event, str) else [(event.utility, rep) for rep in ids.reps_of(event)]
    return kept, previews.of_messages(as_first_sent(engine, name), [kept.message], reps, seen)


def retry(engine: Engine, name: str, by: str) -> Outcome:
    """Gives a rejected event another try, with the choices that it first came with.

    If it fails again, its reason is brought up to date.
    """
    kept = _sent(engine, name)
    choices = kept.choices or engine.options
    outcome = engine.take(engine.prepare([decoded(kept.message)], SentWith(choices, by)))
    if outcome.accepted["meter_read"]:
        outcome.remarks.keep_choices(choices, engine.options)
    if not outcome.rejected:
        _resolve(engine, [name], f"retried by {by}")
    return outcome


def to_mend(engine: Engine, name: str) -> Rejection:
    """Refuses what one form cannot stand for."""
    kept = _sent(engine, name)
    if kept.resolved:
        raise Refused("that is no longer on the list: it was mended or dismissed")
    if not (is_unreadable(kept.input) and (stated := stated_in(kept.input))):
        return kept
    if stated.transaction and not stated.id:
        raise Refused("an 867 is mended by its sender, or by uploading it with other choices. It then leaves the list")
    with engine.reading() as db:
        others = [each for each in rejected.open_payments(db) if each.origin == kept.origin and each.id != name]
    if kept.payment and any(_may_be_one(kept.payment, each.payment) for each in others if each.payment):
        raise Refused(
            "this is one of several rows of one payment, which is booked whole or not at all. "
            "Mend the file and upload it again. Its rows then leave the list"
        )
    return kept


def _may_be_one(row: StatedPayment, other: StatedPayment) -> bool:
    """Rows with no id are joined by their trace, which a row that could be read has turned into its id."""
    return row.id == other.id if row.id and other.id else row.rep == other.rep


def mend(engine: Engine, name: str, event: Incoming, by: str) -> Result:
    """Applies an event in place of a rejected one. Once that is off the list, no other event can take its place."""
    if _sent(engine, name).resolved:
        if not previews.of_messages(engine, own([event], "console")).outcome.duplicates:
            raise Refused("that is no longer on the list: it was mended or dismissed. Nothing was applied")
        return "repeat"
    result = results.apply(engine, event, by)
    _resolve(engine, [name], f"mended as {event.id} by {by}")
    return result


def dismiss(engine: Engine, names: Iterable[str], by: str) -> None:
    _resolve(engine, names, f"dismissed by {by}")


def _resolve(engine: Engine, names: Iterable[str], how: str) -> None:
    """All or none."""
    with engine.writing() as writer:
        for name in names:
            if not rejections.kept(writer.db, name).resolved:
                rejections.resolve(writer, name, how)


def stop_waiting(engine: Engine, name: str, by: str, utility: str | None = None, rep: str | None = None) -> None:
    """Gives up on a waiting event. It is kept among the dismissed rejections, where it can be retried."""
    with engine.writing() as writer:
        found = {each.key: each for each in waiting.concerning(writer.db, [printable(name)]) if each.event.id == name}
        if (key := ids.chosen(found, utility, rep)) is None:
            raise Refused(f"no event with the id {name!r} is waiting. `riderflow waiting list` shows the ids")
        each = found[key]
        writer.note(journal.DISMISSED, {"id": name, "utility": key.utility})
        waiting.remove(writer.db, [each.pos])
        given_up = Rejected(each.message, f"it was dismissed while it waited: {each.reason}", each.sent_with.options)
        rejections.keep(writer, given_up)
        rejections.resolve(writer, given_up.id, f"dismissed by {by}")
