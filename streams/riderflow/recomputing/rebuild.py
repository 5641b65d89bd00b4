"""Running a store's journal into a new store, without some events or with other choices."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

from riderflow.deciding.arrivals import Arrival
from riderflow.deciding.outcome import Outcome
from riderflow.engine import commit, policies
from riderflow.engine.core import Engine
from riderflow.engine.tariffs import Tariffs
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.rating.selection import Options
from riderflow.recomputing.redoing import Runs, as_arrival, never_today, redo_events, redo_steps
from riderflow.reports import status
from riderflow.store import carried, journal, waiting
from riderflow.store.database import Database
from riderflow.store.transaction import Transaction

Row = dict[str, Any]
COMPARED = ("as_of", "status", "balance", "overdue", "penalties")


def position_of(old: Transaction, name: str, utility: str | None, rep: str | None) -> int:
    found = {ids.key_of(event): pos for pos, _, event in journal.named(old, [printable(name)])}
    if (key := ids.chosen(found, utility, rep)) is None:
        raise Refused(
            f"no event has the id {name!r}. A close made by --as-of or by a worker is like close:oncor:2026-06-30"
        )
    return found[key]


def rebuild(
    old: Transaction, store: Database, left_out: Collection[int], with_base: bool, progress: Callable[[int], None]
) -> Outcome:
    """Its rejections are the events that no longer stand, such as the replacement of a read that is left out."""
    engine, outcome = Engine(store, {}, today=never_today), Outcome()
    with engine.reading() as new:
        if journal.last_position(new):
            raise Refused(f"{store.name} already holds events. A rebuild needs an empty store")

    for utility in Tariffs({}).recorded(old).values():
        policies.check_flags(utility, Options(with_base=with_base), utility.schedule.policy.timeline)

    def chosen(arrival: Arrival) -> Arrival:
        sent_with = arrival.sent_with
        options = sent_with.options._replace(with_base=with_base or sent_with.options.with_base)
        return Arrival(arrival.message, arrival.event, sent_with._replace(options=options))

    # Up to here the new store is the old one, so its replays go in the same steps and its feeds in the same order.
    same_through = 0 if with_base else min(left_out, default=journal.last_position(old))
    for kind, entries in Runs().of(each for each in journal.everything(old) if each[0] not in left_out):
        with engine.writing() as writer:
            if kind is None:
                outcome.add(redo_events(writer, [chosen(as_arrival(*each)) for each in entries]))
            elif problems := redo_steps(writer, old, entries):
                raise Refused(problems[0])
        if entries[-1][0] > same_through:
            engine.finish_replays()
        progress(entries[-1][0])
    engine.finish_replays()
    with engine.writing() as writer:
        outcome.add(commit.take(writer, [chosen(each.arrival) for each in waiting.listed(old)], never_today))
    with store.writing() as new:
        carried.carry_over(old, new)
    return outcome


def _accounts(db: Transaction) -> dict[tuple[str, str], Row]:
    return {(row["utility"], row["rep"]): row for row in status.statuses(db, status.subjects(db, Tariffs({})))}


def differences(old: Transaction, new: Transaction) -> Iterator[Row]:
    """The accounts that `status` shows otherwise, each store on its own last closed day."""
    before, after = _accounts(old), _accounts(new)
    for key in sorted({*before, *after}):
        was, now = ({name: side[key][name] for name in COMPARED} if key in side else None for side in (before, after))
        if was != now:
            yield {"utility": key[0], "rep": key[1], "was": was, "now": now}
