"""What `rates` and `policy` share: previewing a change, asking, and applying it."""

import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Exit, Option

from riderflow.cli import options as o
from riderflow.cli import output, summaries
from riderflow.desk import corrections
from riderflow.engine import pipeline
from riderflow.engine.core import Engine, collect_seldom, own
from riderflow.engine.totals import Totals
from riderflow.errors import Refused
from riderflow.tariff.schedule import TariffEvent

Yes = Annotated[bool, Option("--yes", "-y", help="Apply it without asking.")]
DryRun = Annotated[bool, Option("--dry-run", help="Only preview it.")]
IssuedOn = Annotated[
    date | None, o.day("--issued-on", "The order's date, on which rebills are billed. By default today.")
]
INTERRUPTED = 130
CHANGED = (
    "nothing is applied: the store has changed since the preview, and this would now do something else. Run it again"
)


class Asked(NamedTuple):
    """The flags that every such command has."""

    db: str
    rates: Path | None
    yes: bool
    dry_run: bool
    json: bool

    def agrees(self) -> bool:
        if self.yes or self.dry_run:
            return not self.dry_run
        if self.json or not sys.stdin.isatty():
            output.note("This was a preview. Add --yes to apply it.")
            return False
        print("Apply it? [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")


def offer(engine: Engine, change: TariffEvent, title: str, origin: str, asked: Asked) -> None:
    """Previews it, and applies it if it has an effect and the user agrees."""
    collect_seldom()
    found, no_effect = corrections.offer(engine, [change])
    if not asked.json:
        output.say(title)
    for warning in () if no_effect else found.outcome.warnings:
        output.warn(warning)
    if not asked.json:
        summaries.preview(found)
    if no_effect:
        output.note(f"Nothing is recorded: {no_effect}.")
        if asked.yes and not asked.dry_run and any(each.utility == change.utility for each in engine.replays()):
            finish_replays(engine, change.utility)
            output.note("The replay that was left unfinished is now done.")
    if applied := not no_effect and asked.agrees():
        apply([change], found.seen, origin, f"Applied as {change.id}.", asked)
    if asked.json:
        made = change.model_dump(mode="json", exclude_defaults=True)
        said = {"change": made, "no_effect": no_effect, "warnings": found.outcome.warnings}
        output.as_json({"applied": applied, **said, **summaries.preview_fields(found)})


def apply(changes: Sequence[TariffEvent], seen: str, origin: str, words: str, asked: Asked) -> None:
    """`words` are said as soon as the changes are recorded."""
    engine = o.billing(asked.db, asked.rates, drift=False, in_bulk=True)
    if not asked.yes and corrections.offer_if_changed(engine, changes, seen):
        raise Refused(CHANGED)
    if rejections := engine.process(own(changes, origin)).rejections:
        raise Refused(rejections[0]["reason"])
    output.note(words)
    finish_replays(engine, changes[0].utility)


def finish_replays(engine: Engine, utility: str | None = None) -> None:
    try:
        with _stopping_as_by_ctrl_c(), output.progress() as bars:
            summaries.watch_replays(engine, bars)
            pipeline.finish_replays(engine, Totals(), utility)
    except KeyboardInterrupt:
        output.note(
            "Interrupted. The change is applied all the same, and its replay goes on in a worker, in the console, "
            "or with the next `riderflow run` of any file. `riderflow status` shows how far it is."
        )
        raise Exit(INTERRUPTED) from None


@contextmanager
def _stopping_as_by_ctrl_c() -> Iterator[None]:
    usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, usual)
