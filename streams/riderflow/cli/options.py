"""The options that commands share, and what they open."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from riderflow.cli.output import warn
from riderflow.engine.core import Engine
from riderflow.events.fields import iso_day
from riderflow.files.books import load_books
from riderflow.files.sources import Habits
from riderflow.store import database
from riderflow.store.database import Database

DEFAULT_DB = "riderflow.db"


def _day(text: str) -> date:
    try:
        return iso_day(text)
    except ValueError as why:
        raise BadParameter(str(why)) from None


def day(flag: str, meaning: str) -> object:
    return Option(flag, parser=_day, metavar="DATE", help=meaning)


class DateOrder(StrEnum):
    mdy = "mdy"
    dmy = "dmy"


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


Db = Annotated[str, Option("--db", envvar="RIDERFLOW_DB", help="A SQLite path or a PostgreSQL URL.")]
Broker = Annotated[str, Option("--broker", envvar="RIDERFLOW_BROKER", help="Kafka, as host:port.")]
Rates = Annotated[
    Path | None,
    Option("--rates", envvar="RIDERFLOW_RATES", help="A book, or a folder of books, over the shipped ones."),
]
Json = Annotated[bool, Option("--json", help="Print only JSON.")]
Rep = Annotated[str | None, Option("--rep", help="Only this REP.")]
Utility = Annotated[str | None, Option("--utility", help="The utility, such as oncor or peco.")]
AsOf = Annotated[date | None, day("--as-of", "Any date, past or future. By default the last closed day.")]
CarryForward = Annotated[
    bool, Option("--carry-forward", help="Bill a stale factor, marked provisional, instead of leaving it unpriced.")
]
Encoding = Annotated[str | None, Option("--encoding", help="For a file that is not Unicode or Windows-1252.")]
Dates = Annotated[DateOrder | None, Option("--dates", help="Month or day first, where a table does not show it.")]
Mark = Annotated[DecimalMark | None, Option("--decimal", help="The decimal mark, where a table does not show it.")]


def habits(encoding: str | None = None, dates: DateOrder | None = None, mark: DecimalMark | None = None) -> Habits:
    return Habits(encoding, dates.value if dates else None, mark.value if mark else None, warn)


def stored(db: str) -> Engine:
    """For commands that work on what is already there, under the books recorded with it."""
    return Engine(Database(db, create=False), {})


def billing(
    db: str,
    rates: Path | None,
    carry_forward: bool = False,
    create: bool = True,
    drift: bool = True,
    in_bulk: bool = False,
) -> Engine:
    """With `create` off, a store that does not exist is an empty one in memory."""
    books = load_books(rates, habits())
    store = Database(db if create or database.exists(db) else database.MEMORY, in_bulk=in_bulk)
    engine = Engine(store, books, carry_forward)
    if drift:
        with engine.reading() as connection:
            for note in engine.shelf.drift(connection):
                warn(note)
    return engine
