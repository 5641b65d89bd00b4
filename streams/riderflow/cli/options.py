"""The options that commands share, and what they open."""

import getpass
from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from riderflow.cli.output import note, warn
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.events.fields import iso_day
from riderflow.files.books import load_books
from riderflow.files.sources import ReadOptions
from riderflow.rating.selection import USUAL, Options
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
Utility = Annotated[str | None, Option("--utility", help="The utility, such as oncor or centerpoint.")]
IdsUtility = Annotated[str | None, Option("--utility", help="Whose event it is, where several have the id.")]
IdsRep = Annotated[str | None, Option("--rep", help="Whose account event it is, where several have the id.")]
AsOf = Annotated[date | None, day("--as-of", "Any date, past or future. By default the last closed day.")]
Now = Annotated[
    bool,
    Option(
        "--now", help="Count every accepted event, whatever its date. No deadline falls on a day that is not closed."
    ),
]
CarryForward = Annotated[
    bool | None,
    Option(
        "--carry-forward/--no-carry-forward",
        help="Bill every stale factor, marked provisional, or none. By default a rider's newest one holds for a year.",
    ),
]
PastLimit = Annotated[
    str | None,
    Option("--past-limit", metavar="REASON", help="Bill increases even after the time limit, for this reason."),
]
Restated = Annotated[bool, Option("--restated", help="Show locked periods with hindsight, not as they were locked.")]
WithBase = Annotated[bool, Option("--with-base", help="Also bill the customer, metering and distribution charges.")]
HoldSuspect = Annotated[bool, Option("--hold-suspect", help="Leave a suspect read unbilled until it is released.")]
LedgerNames = Annotated[
    Path | None,
    Option("--accounts", envvar="RIDERFLOW_ACCOUNTS", help="A TOML file of names for the journal's accounts."),
]
Templates = Annotated[
    Path | None,
    Option("--templates", envvar="RIDERFLOW_TEMPLATES", help="A folder with your own wording of documents."),
]
Encoding = Annotated[str | None, Option("--encoding", help="For a file that is not Unicode or Windows-1252.")]
Dates = Annotated[DateOrder | None, Option("--dates", help="Month or day first, where a table does not show it.")]
Mark = Annotated[DecimalMark | None, Option("--decimal", help="The decimal mark, where a table does not show it.")]


def check_one_day(as_of: date | None, now: bool) -> None:
    if as_of and now:
        raise Refused("pass --as-of or --now, not both")


def read_options(
    encoding: str | None = None, dates: DateOrder | None = None, mark: DecimalMark | None = None
) -> ReadOptions:
    return ReadOptions(encoding, dates.value if dates else None, mark.value if mark else None, warn)


def _upgrading() -> database.Progress:
    """Says how far the upgrade of an older store has got, at each tenth."""
    said: dict[str, int] = {}

    def show(what: str, done: int, total: int | None) -> None:
        if not said:
            note("This store is of an earlier release, and is being upgraded for good. That release will not open it.")
        if (tenth := done * 10 // (total or 1)) > said.get(what, -1):
            said[what] = tenth
            note(f"{what[0].upper()}{what[1:]}: {done:,} of {total:,}")

    return show


def store(db: str, create: bool = True, in_bulk: bool = False, writer: bool = False) -> Database:
    return Database(db, create, in_bulk, _upgrading(), writer=writer)


def _user() -> str:
    try:
        return f"{getpass.getuser()} at the command line"
    except (KeyError, OSError):
        return "the command line"


def stored(db: str) -> Engine:
    """For commands that work on what is already there, under the books recorded with it."""
    return Engine(store(db, create=False), {}, by=_user())


def billing(
    db: str,
    rates: Path | None,
    options: Options = USUAL,
    create: bool = True,
    drift: bool = True,
    in_bulk: bool = False,
    writer: bool = False,
) -> Engine:
    """With `create` off, a store that does not exist is an empty one in memory."""
    books = load_books(rates, read_options())
    engine = Engine(
        store(db if create or database.exists(db) else database.MEMORY, in_bulk=in_bulk, writer=writer),
        books,
        options,
        by=_user(),
    )
    if drift:
        with engine.reading() as connection:
            for difference in engine.tariffs.drift(connection):
                warn(difference)
    return engine


def pairs(texts: list[str] | None, example: str) -> dict[str, str]:
    found = [text.partition("=") for text in texts or ()]
    if not all(sign for _, sign, _ in found) or len({name for name, _, _ in found}) < len(found):
        raise Refused(f"give each name once, like {example}")
    return {name.strip(): value.strip() for name, _, value in found}
