"""doctor: trying a set-up before it carries money."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.desk.corrections import confirmable
from riderflow.engine.core import Engine
from riderflow.errors import Check, Refused
from riderflow.files.books import load_books
from riderflow.reports import provisional
from riderflow.store import accounts, checks, database, notes
from riderflow.store.database import Database, StoreError


def doctor(
    db: o.Db = o.DEFAULT_DB,
    broker: Annotated[
        str | None, Option(envvar="RIDERFLOW_BROKER", help="Kafka, as host:port. Without it, none is tried.")
    ] = None,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Try the database, the broker, the clock and the books. It changes nothing, and exits 1 if any fails."""
    found, store = _of_database(db)
    with closing(store):
        found += _of_broker(broker, store) if broker else ()
        try:
            found += _of_books(store, rates)
        except Refused as why:
            found.append(Check("books", False, str(why)))
    if json:
        output.as_json({"ok": all(check.ok for check in found), "checks": [check._asdict() for check in found]})
    else:
        for check in found:
            output.say(f"{'pass' if check.ok else 'FAIL'}  {check.name}: {check.said}")
    raise Exit(0 if all(check.ok for check in found) else 1)


def _of_database(location: str) -> tuple[list[Check], Database]:
    """With the store or, where it cannot be read as it is, an empty one."""
    found: list[Check] = []
    try:
        found += () if "://" in location else checks.of_file(location)
        store = Database(location if "://" in location or database.exists(location) else database.MEMORY, as_found=True)
        found += checks.of_server(store) if store.postgres else ()
        found.append(checks.of_format(store.format))
        if store.is_current and all(check.ok for check in found if check.name == "database rights"):
            return found, store
        store.close()
    except (Refused, StoreError) as error:
        cause = str(getattr(error, "orig", error)).strip().splitlines()[0]
        found.append(Check("database reach", False, f"{cause}. Check --db"))
    return found, Database(database.MEMORY)


def _of_broker(broker: str, store: Database) -> list[Check]:
    from aiokafka.errors import KafkaError

    from riderflow.kafka.checks import of_broker
    from riderflow.kafka.settings import Settings

    found: list[Check] = []
    with store.reading() as db:
        cluster, reps = notes.get(db, notes.CLUSTER), sorted({ref.rep for ref in accounts.refs(db)})

    async def ask() -> None:
        async for check in of_broker(Settings.of(broker, os.environ), cluster, reps):
            found.append(check)

    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    try:
        asyncio.run(ask())
    except (Refused, KafkaError, OSError, NotImplementedError) as error:
        found.append(
            Check(
                "broker", False, f"{error or type(error).__name__}. See what a broker must offer, in docs/operations.md"
            )
        )
    return found


def _of_books(store: Database, rates: Path | None) -> Iterator[Check]:
    """Those that the store bills by or, until it has any, all."""
    engine = Engine(store, load_books(rates, o.read_options()))
    with engine.reading() as db:
        recorded = engine.tariffs.recorded(db)
        for difference in engine.tariffs.drift(db):
            yield Check("books", False, difference)
        for name in recorded or engine.tariffs.books:
            utility = engine.tariffs.utility(db, name)
            today, closed, schedule = engine.today(utility.book.zone), utility.closed_through, utility.schedule
            if recorded or utility.book.default:
                said = f"it is {today} at {name}"
                if closed:
                    said += f", whose days are closed through {closed}"
                yield Check.of(
                    "clock",
                    today >= (closed or utility.book.checked_on or today),
                    said,
                    "This machine's clock is behind",
                )
            known = provisional.known_through(db, utility) if recorded else {}
            usual = confirmable(schedule)
            every = (schedule.known_through(rider) for rider in utility.book.riders.values() if rider.name in usual)
            through = min(known.values() or filter(None, every), default=None)
            lacking = provisional.lacking(db, utility, today) if recorded else {}
            said = f"known through {through or 'any date'}" + "".join(
                f"; {r} is {state} today" for r, state in lacking.items()
            )
            yield Check.of(
                f"book {name}", not lacking, said, "Check the tariff, then run `riderflow rates confirm` or `rates set`"
            )
