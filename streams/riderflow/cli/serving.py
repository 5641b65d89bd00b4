"""serve, token and webhook. The web libraries are imported only when a server runs."""

from typing import Annotated

from typer import Argument, Option, Typer

from riderflow.cli import options as o
from riderflow.cli import output
from riderflow.engine.core import Engine
from riderflow.errors import Refused
from riderflow.files.ledger_names import load_ledger_names
from riderflow.rating.selection import Options
from riderflow.web import tokens

token = Typer(help="Make, list and revoke access tokens.", no_args_is_help=True)
webhook = Typer(help="Addresses that hear of penalties, status changes and deadlines.", no_args_is_help=True)


def serve(
    db: o.Db = o.DEFAULT_DB,
    port: Annotated[int, Option(min=1, max=65535)] = 8000,
    host: Annotated[str, Option(help="Anything but loopback needs TLS in front of it.")] = "127.0.0.1",
    max_streams: Annotated[int, Option(min=1, help="Open event streams, in all.")] = 200,
    public_url: Annotated[
        str | None,
        Option(envvar="RIDERFLOW_PUBLIC_URL", help="Where browsers reach it, such as https://billing.example.com."),
    ] = None,
    trusted_proxy: Annotated[
        list[str] | None,
        Option(envvar="RIDERFLOW_TRUSTED_PROXY", help="An address or network whose X-Forwarded headers count."),
    ] = None,
    templates: o.Templates = None,
    names: o.LedgerNames = None,
    with_base: o.WithBase = False,
    carry_forward: o.CarryForward = None,
    hold_suspect: o.HoldSuspect = False,
    rates: o.Rates = None,
) -> None:
    """The operations console and the HTTP feed."""
    from riderflow.web.server import Settings, serve

    settings = Settings(
        host, port, max_streams, public_url, tuple(trusted_proxy or ()), templates, load_ledger_names(names)
    )
    engine = o.billing(db, rates, Options.chosen(carry_forward, with_base, hold_suspect))
    engine.start_serving()
    serve(engine, settings, output.note)


def serve_demo(engine: Engine, port: int) -> None:
    from riderflow.web.server import Settings, serve

    output.note(f"Sign in with this operator token: {tokens.create(engine.store, None, 'demo')}")
    serve(engine, Settings(port=port), output.note)


@token.command("create")
def create_token(
    rep: Annotated[str | None, Option(help="It reaches this REP's data only.")] = None,
    operator: Annotated[bool, Option("--operator", help="It reaches everything, and may send events.")] = False,
    read_only: Annotated[
        bool, Option("--read-only", help="With --operator: it sees everything, and changes nothing.")
    ] = False,
    name: Annotated[str | None, Option(help="Whose it is. Their actions note it.")] = None,
    db: o.Db = o.DEFAULT_DB,
) -> None:
    """Print a new token. Only its hash is stored, so it is shown this once."""
    if (rep is not None) == operator:
        raise Refused("pass either --rep R or --operator")
    if read_only and not operator:
        raise Refused("--read-only goes with --operator. A REP's token can only read, and open a dispute")
    output.say(tokens.create(o.store(db), rep, name or rep or "operator", read_only))


@token.command("list")
def list_tokens(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """Every token's id, owner and reach."""
    columns = ["id", "name", "role", "read_only", "rep", "created", "revoked"]
    output.listing(tokens.listed(o.stored(db).store), json, columns, "No tokens yet.")


@token.command("revoke")
def revoke_token(
    id: Annotated[str, Argument(help="From `token list`, or the token itself.")], db: o.Db = o.DEFAULT_DB
) -> None:
    """End a token, with its sign-ins and open streams."""
    tokens.revoke(o.stored(db).store, id)
    output.note("Revoked.")


@webhook.command("add")
def add_webhook(
    url: str,
    rep: o.Rep = None,
    notice_days: Annotated[int, Option(min=0, max=90, help="Tell of a deadline this many days ahead.")] = 3,
    db: o.Db = o.DEFAULT_DB,
) -> None:
    """Add an address, and print the secret that signs what it is sent. `serve` does the sending."""
    from riderflow.web import webhooks

    output.say(webhooks.add(o.store(db), url, rep, notice_days))


@webhook.command("list")
def list_webhooks(db: o.Db = o.DEFAULT_DB, json: o.Json = False) -> None:
    """Each address, with what waits for it."""
    from riderflow.web import webhooks

    columns = ["id", "url", "rep", "waiting", "failures", "last_error", "stopped"]
    output.listing(webhooks.listed(o.stored(db).store), json, columns, "No webhooks yet.")


@webhook.command("resume")
def resume_webhook(id: str, db: o.Db = o.DEFAULT_DB) -> None:
    """Try an address again now, even one that answered 410. It is sent all that it missed."""
    from riderflow.web import webhooks

    webhooks.resume(o.stored(db).store, id)
    output.note("Resumed.")


@webhook.command("remove")
def remove_webhook(id: str, db: o.Db = o.DEFAULT_DB) -> None:
    """Stop sending to an address."""
    from riderflow.web import webhooks

    webhooks.remove(o.stored(db).store, id)
    output.note("Removed.")
