"""Running a store's journal into a new store, without some events or with other choices."""

from collections.abc import Callable, Collection, Iterator
from datetime import date
from typing import Any

import orjson

from riderflow.engine import verify
from riderflow.engine.core import Engine
from riderflow.engine.read import status
from riderflow.engine.tariffs import Tariffs
from riderflow.engine.write import policies, rejections
from riderflow.engine.write.intake import decoded, take_in
from riderflow.engine.write.outcome import Outcome
from riderflow.errors import Refused, printable
from riderflow.events import ids
from riderflow.rating.selection import Options
from riderflow.store import carried, journal, waiting
from riderflow.store.database import Database
from riderflow.store.journal import SentWith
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
    engine, outcome = Engine(store, {}, today=lambda zone: date.max), Outcome()
    with engine.reading() as new:
        if journal.last_position(new):
            raise Refused(f"{store.name} already holds events. A rebuild needs an empty store")

    for utility in Tariffs({}).recorded(old).values():
        policies.check_flags(utility, Options(with_base=with_base), utility.schedule.policy.timeline)

    def chosen(sent_with: SentWith) -> SentWith:
        return sent_with._replace(options=sent_with.options._replace(with_base=True)) if with_base else sent_with

    # Up to here the new store is the old one, so its replays go in the same steps and its feeds in the same order.
    same_through = 0 if with_base else min(left_out, default=journal.last_position(old))
    for step, sent_with, entries in verify.runs(each for each in journal.everything(old) if each[0] not in left_out):
        with engine.batch() as batch:
            if step is None:
                items = [verify.as_item(pos, entry) for pos, entry in entries]
                outcome.add(take_in(batch, items, engine.today, chosen(sent_with), admitted=True))
            elif step == rejections.RESOLVED:
                for noted in (orjson.loads(entry.body) for _, entry in entries):
                    rejections.resolve(batch, noted["id"], noted["how"])
            elif problems := verify.redo_steps(batch, old, entries):
                raise Refused(problems[0])
        if entries[-1][0] > same_through:
            engine.finish_replays()
        progress(entries[-1][0])
    engine.finish_replays()
    for each in waiting.listed(old):
        with engine.batch() as batch:
            outcome.add(take_in(batch, [decoded(each.message)], engine.today, chosen(each.sent_with)))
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
