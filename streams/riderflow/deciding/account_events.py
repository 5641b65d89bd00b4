"""Whose an account event is, and what a void takes back."""

from collections.abc import Set

from riderflow.deciding.decision import Accepted
from riderflow.deciding.taken_ids import TakenIds
from riderflow.deciding.waiting import Waits
from riderflow.errors import Refused
from riderflow.events.billing import ServiceCharge
from riderflow.events.codec import Incoming, amended
from riderflow.events.facts import Fact, Voided
from riderflow.events.ids import key_of, reps_of
from riderflow.events.rejected_input import bare


def check_rep(accounts: Set[tuple[str, str]], rep: str) -> None:
    """A new id that differs from a known one only in case, - or _ would split a REP's money between two accounts."""
    if rep in (known := {name for _, name in accounts}):
        return
    if alike := sorted(name for name in known if bare(name) == bare(rep)):
        raise Refused(
            f"REP {rep} is new, and looks like {alike[0]}. Use {alike[0]}, or send rep_registered for {rep} first"
        )


def not_yet(fact: Fact, name: str) -> Waits:
    return Waits(name, f"no event {name!r} of {key_of(fact).whose} has come yet. It waits for that one")


def subject_of(void: Voided, taken: TakenIds) -> Accepted:
    """What it takes back or brings back. A void of a void bears on whatever that one does."""
    named = taken.find(void.utility, void.rep, void.event) or taken.find(void.utility, None, void.event)
    if named is None and void.rep is None:
        named = next((each for each in taken.by_id.get(void.event, ()) if each.event.utility == void.utility), None)
    if named is None:
        raise not_yet(void, void.event)
    if not isinstance(named.event, Voided):
        return named
    return subject_of(named.event if named.reps else amended(named.event, rep=None), taken)


def voided_reps(void: Voided, event: Incoming) -> list[str]:
    """In whose accounts the void of anything but a rate change is."""
    if not isinstance(event, Fact | ServiceCharge):
        raise Refused(
            f"{void.event} is a {event.type}, and only an account event or a rate change can be voided. "
            "Cancel or replace a read. `riderflow rebuild` makes a store without any event"
        )
    if void.rep is None:
        raise Refused(f"rep is missing: {void.event} is an event of an account")
    if event.rep != void.rep:
        raise Refused(f"{void.event} is not an event of {void.rep} at {void.utility}")
    return reps_of(event)
