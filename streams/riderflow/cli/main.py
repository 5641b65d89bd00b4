"""The commands, and the exit codes: 0 done; 1 done, with a rejection or a difference; 2 could not run."""

import sys
import traceback
from decimal import setcontext
from importlib.metadata import version
from typing import Annotated

from typer import Exit, Option, Typer

from riderflow.amounts import EXACT
from riderflow.cli import (
    banking,
    billing,
    demo,
    doctor,
    documents,
    factor,
    output,
    queries,
    quote,
    rate_changes,
    reading,
    rebuilding,
    serving,
    streaming,
    work_lists,
)
from riderflow.errors import Refused
from riderflow.store.database import StoreError

app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        output.say(f"riderflow {version('riderflow')}")
        raise Exit


@app.callback()
def _about(_: Annotated[bool, Option("--version", callback=_version, help="Print the version.")] = False) -> None:
    """Rider billing for wires utilities. Start with `riderflow demo`."""


for command in (
    demo.demo,
    quote.quote,
    billing.run,
    queries.events,
    queries.status,
    queries.report,
    queries.explain,
    queries.verify,
    rebuilding.rebuild,
    banking.reconcile,
    documents.document,
    reading.audit,
    reading.template,
    factor.factor,
    doctor.doctor,
    streaming.worker,
    streaming.publish,
    streaming.tail,
    serving.serve,
):
    app.command()(command)
app.command("import")(reading.import_usage)
app.add_typer(rate_changes.app, name="rates")
app.add_typer(work_lists.rejected, name="rejected")
app.add_typer(work_lists.suspect, name="suspect")
app.add_typer(work_lists.waiting, name="waiting")
app.add_typer(work_lists.repeats, name="repeats")
app.add_typer(serving.token, name="token")
app.add_typer(serving.webhook, name="webhook")


def main() -> None:
    setcontext(EXACT.copy())
    output.survive_any_encoding()
    try:
        app(prog_name="riderflow")
    except Refused as why:
        output.note(f"error: {why}")
    except StoreError as error:
        output.note(f"error: the store (--db) cannot be used: {str(error.orig).strip().splitlines()[0]}")
    except OSError as error:
        output.note(f"error: {error}")
    except Exception:  # Python's own exit code would be 1, which here means done
        traceback.print_exc()
    sys.exit(2)
