"""rebuild: a new store from an old one's journal."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from riderflow.amounts import counted
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.engine.core import collect_seldom
from riderflow.errors import Refused
from riderflow.files.saving import draft_of
from riderflow.recomputing import rebuild as rebuilding
from riderflow.store import database, journal
from riderflow.store.database import Database, StoreError

FEEDS = (
    "The new store has feeds of its own: after the first difference, a seq or an id may stand for another event. "
    "To switch to it, follow the steps for a restored store in docs/operations.md, and have each REP read its feed "
    "from the start. Tokens are carried over, and webhooks are not."
)


@contextmanager
def _new_store(location: str) -> Iterator[Database]:
    """A SQLite file gets its name only once it is whole."""
    if "://" in location:
        with closing(Database(location)) as store:
            yield store
        return
    _check_is_free(location)
    with draft_of(Path(location)) as draft:
        try:
            with closing(Database(str(draft), in_bulk=True)) as store:
                yield store
                store.checkpoint()
        except StoreError as error:
            raise Refused(
                f"the rebuild stopped, and {location} was not made: {str(error.orig).strip().splitlines()[0]}. "
                "It needs room for the new store and, until it ends, for that store's log"
            ) from None
        _check_is_free(location)


def _check_is_free(location: str) -> None:
    """SQLite would apply a log that an earlier store of this name left behind."""
    for name in (location, f"{location}-wal", f"{location}-journal"):
        if Path(name).exists():
            raise Refused(f"{name} exists. A rebuild makes a new store, so name another")


def rebuild(
    new_db: Annotated[str, Argument(help="A SQLite path that does not exist yet, or an empty PostgreSQL database.")],
    without: Annotated[list[str] | None, Option(metavar="ID", help="An event to leave out. May be repeated.")] = None,
    with_base: Annotated[bool, Option("--with-base", help="Bill every read with its base charges.")] = False,
    utility: o.IdsUtility = None,
    rep: o.IdsRep = None,
    db: o.Db = o.DEFAULT_DB,
    json: o.Json = False,
) -> None:
    """Run the store's journal into a new store. The old one is not touched."""
    collect_seldom()
    with output.progress() as show, database.untouched(db, show) as store, store.reading() as old:
        left_out = {rebuilding.position_of(old, name, utility, rep) for name in without or ()}
        total = journal.last_position(old)
        with _new_store(new_db) as rebuilt:
            outcome = rebuilding.rebuild(
                old, rebuilt, left_out, with_base, lambda done: show("rebuilding", done, total)
            )
            with rebuilt.reading() as new:
                differences = list(rebuilding.differences(old, new))
    summaries.complaints(outcome)
    if json:
        found = {"left_out": without or [], "rejections": outcome.rejections, "differences": differences}
        output.as_json({**outcome.counts(), **found})
    else:
        output.say(
            f"Rebuilt {counted(outcome.accepted.total(), 'event')}, without {len(left_out):,}. "
            f"{outcome.rejected:,} no longer stand."
        )
        output.say()
        rows = [
            {**account, "store": name, **(account[side] or {"status": "no account"})}
            for account in differences
            for side, name in (("was", "old"), ("now", "new"))
        ]
        output.table(rows, ["utility", "rep", "store", *rebuilding.COMPARED], empty="Every account is as it was.")
    output.note(FEEDS)
    raise Exit(1 if outcome.rejected else 0)
