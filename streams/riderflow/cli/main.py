"""The commands, and the exit codes: 0 done; 1 done, with a rejection or a difference; 2 could not run."""

import sys
import traceback
from decimal import setcontext
from importlib.metadata import version
from typing import Annotated

import sqlalchemy as sa
from typer import Exit, Option, Typer

from riderflow.amounts import EXACT
from riderflow.cli import billing, factor, looking, output, rates, reading, serving, streaming
from riderflow.errors import Refused

app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        output.say(f"riderflow {version('riderflow')}")
        raise Exit


@app.callback()
def _about(_: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    """Rider billing for wires utilities. Start with `riderflow demo`."""


for command in (
    billing.demo,
    billing.run,
    looking.events,
    looking.status,
    looking.report,
    looking.explain,
    looking.verify,
    reading.audit,
    reading.template,
    factor.factor,
    streaming.worker,
    streaming.publish,
    serving.serve,
):
    app.command()(command)
app.command("import")(reading.import_usage)
app.add_typer(rates.app, name="rates")
app.add_typer(billing.rejected, name="rejected")
app.add_typer(serving.token, name="token")
app.add_typer(serving.webhook, name="webhook")


def main() -> None:
    setcontext(EXACT.copy())
    try:
        app(prog_name="riderflow")
    except Refused as why:
        output.note(f"error: {why}")
    except sa.exc.DBAPIError as error:
        output.note(f"error: the store (--db) cannot be used: {str(error.orig).strip().splitlines()[0]}")
    except OSError as error:
        output.note(f"error: {error}")
    except Exception:  # Python's own exit code would be 1, which here means done
        traceback.print_exc()
    sys.exit(2)
