"""demo: a made-up market, end to end."""

from decimal import Decimal
from shlex import quote
from typing import Annotated

from typer import Option

from riderflow import demo_market as market
from riderflow.amounts import dollars
from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.reports import status

SUGGESTED = (
    "report deadlines",
    "explain oncor:DEMO-B:2026-10-17",
    "explain demo-oncor-1-10",
    "events --rep DEMO-C --type status_changed",
    "verify",
    "demo --serve",
)


def demo(
    db: o.Db = "riderflow-demo.db",
    serve: Annotated[bool, Option("--serve", help="Then open the console on it.")] = False,
    port: Annotated[int, Option(min=1, max=65535, help="The console's port.")] = 8000,
    json: o.Json = False,
) -> None:
    """Bill a made-up market in the autumn of 2026, end to end."""
    engine = o.billing(db, None)
    market.generate(engine)
    with engine.reading() as connection:
        accounts = status.statuses(connection, status.subjects(connection, engine.tariffs))
        rebilled, change = market.correction(connection)
    if json:
        output.as_json(accounts)
    else:
        billed = sum(map(Decimal, (row["billed"] for row in accounts)), Decimal(0))
        premises = sum(count for reps in market.PREMISES.values() for count in reps.values())
        output.say(f"A made-up market at real factors: {premises} premises, September to November 2026.")
        output.say(
            f"{len(market.PREMISES)} utilities billed {len(market.STORIES)} REPs {dollars(billed)}, base "
            "charges included."
        )
        output.say()
        summaries.accounts(accounts)
        for rep, story in market.STORIES.items():
            output.say(f"  {rep} {story}.")
        output.say()
        output.say(
            f"On November 9 a made-up order lowered Oncor's residential TCRF from October 4: {rebilled:,} reads were "
            f"canceled and rebilled, for {dollars(-change)} less."
        )
        output.say()
        output.say("Next, try:")
        for command in SUGGESTED:
            output.say(f"  riderflow {command} --db {'$RIDERFLOW_DB' if engine.store.postgres else quote(db)}")
    if serve:
        from riderflow.cli.serving import serve_demo

        serve_demo(engine, port)
