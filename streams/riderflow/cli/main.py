"""The commands, and the exit codes: 0 done; 1 done, with a rejection or a difference; 2 could not run."""

import sys
import traceback
from collections.abc import Iterable
from decimal import setcontext
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

from typer import Exit, Option, Typer

from riderflow.amounts import EXACT
from riderflow.cli import output
from riderflow.errors import Refused
from riderflow.store.database import StoreError

# Each command, with its module and its function or group there. Only the module that is needed is imported.
COMMANDS = {
    "demo": "demo.demo",
    "quote": "quote.quote",
    "run": "billing.run",
    "events": "queries.events",
    "status": "queries.status",
    "report": "queries.report",
    "explain": "queries.explain",
    "verify": "queries.verify",
    "rebuild": "rebuilding.rebuild",
    "reconcile": "banking.reconcile",
    "document": "documents.document",
    "audit": "reading.audit",
    "template": "reading.template",
    "import": "reading.import_usage",
    "factor": "factor.factor",
    "doctor": "doctor.doctor",
    "worker": "streaming.worker",
    "monitor": "streaming.monitor",
    "publish": "streaming.publish",
    "tail": "streaming.tail",
    "follow": "following.follow",
    "serve": "serving.serve",
    "rates": "rate_changes.app",
    "policy": "policy.app",
    "rejected": "work_lists.rejected",
    "suspect": "work_lists.suspect",
    "waiting": "work_lists.waiting",
    "repeats": "work_lists.repeats",
    "token": "serving.token",
    "webhook": "serving.webhook",
}


def _version(wanted: bool) -> None:
    if wanted:
        output.say(f"riderflow {version('riderflow')}")
        raise Exit


def _about(_: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    """Rider billing for wires utilities. Start with `riderflow demo`."""


def app_of(names: Iterable[str]) -> Typer:
    app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_about)
    for name in names:
        module, _, attribute = COMMANDS[name].partition(".")
        command = getattr(import_module(f"riderflow.cli.{module}"), attribute)
        app.add_typer(command, name=name) if isinstance(command, Typer) else app.command(name)(command)
    return app


def wanted_app() -> Typer:
    return app_of(COMMANDS.keys() & sys.argv[1:2] or COMMANDS)


def main(app: Typer | None = None) -> None:
    setcontext(EXACT.copy())
    output.survive_any_encoding()
    try:
        (app or wanted_app())(prog_name="riderflow")
    except Refused as why:
        output.note(f"error: {why}")
    except StoreError as error:
        output.note(f"error: the store (--db) cannot be used: {str(error.orig).strip().splitlines()[0]}")
    except OSError as error:
        output.note(f"error: {error}")
    except Exception:  # Python's own exit code would be 1, which here means done
        traceback.print_exc()
    sys.exit(2)
