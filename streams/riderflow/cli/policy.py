"""policy show, set and undo: how a utility's reads are billed."""

from datetime import date
from typing import Annotated

from typer import Option, Typer

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.cli.offering import Asked, DryRun, IssuedOn, Yes, offer
from riderflow.cli.rate_changes import undo
from riderflow.desk import corrections
from riderflow.errors import Refused
from riderflow.reports import rates as reading
from riderflow.tariff.changes import described

app = Typer(help="How reads are billed, by every way in.", no_args_is_help=True)


@app.command()
def show(
    utility: o.Utility = None,
    on: Annotated[date | None, o.day("--on", "Only what is in force for reads of this date.")] = None,
    db: o.Db = o.DEFAULT_DB,
    json: o.Json = False,
) -> None:
    """Each utility's policy, by read date."""
    engine = o.billing(db, None, create=False, drift=False)
    with engine.reading() as connection:
        chosen = (
            [engine.tariffs.utility(connection, utility)] if utility else engine.tariffs.recorded(connection).values()
        )
    rows = [row for each in chosen for row in reading.policies(each.schedule, on)]
    shown = rows if json else [{**row, "set_by": " ".join(row["set_by"])} for row in rows]
    none = "No policy is set, so each command's flags say how its reads are billed."
    output.listing(shown, json, ["utility", "effective", "policy", "set_by"], none)


@app.command("set")
def set_policy(
    utility: o.Utility = None,
    effective: Annotated[
        date | None, o.day("--effective", "The first read date. By default all, while the utility has no read.")
    ] = None,
    with_base: Annotated[
        bool | None,
        Option(
            "--with-base/--no-with-base",
            " /--without-base",
            help="Bill the customer, metering and distribution charges.",
        ),
    ] = None,
    carry_forward: o.CarryForward = None,
    carry_by_book: Annotated[
        bool, Option("--carry-by-book", help="A stale factor holds as long as its book says.")
    ] = False,
    hold_suspect: Annotated[
        bool | None,
        Option("--hold-suspect/--no-hold-suspect", help="Leave a suspect read unbilled until it is released."),
    ] = None,
    issued_on: IssuedOn = None,
    past_limit: o.PastLimit = None,
    note: Annotated[str | None, Option(help="Why.")] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    db: o.Db = o.DEFAULT_DB,
    rates: o.Rates = None,
    json: o.Json = False,
) -> None:
    """Change the choices that you name, from a read date on. Reads already billed are previewed and rebilled."""
    if carry_by_book and carry_forward is not None:
        raise Refused("pass only one of --carry-forward, --no-carry-forward and --carry-by-book")
    engine = o.billing(db, rates, create=False)
    choices = {
        "with_base": with_base,
        "carry_forward": "book" if carry_by_book else carry_forward,
        "hold_suspect": hold_suspect,
    }
    dates = {"effective": effective, "issued_on": issued_on}
    made = corrections.build_policy(engine, utility, {**choices, **dates, "past_limit": past_limit, "note": note})
    offer(engine, made, f"At {made.utility}, {described(made)}", "policy set", Asked(db, rates, yes, dry_run, json))


app.command()(undo)
