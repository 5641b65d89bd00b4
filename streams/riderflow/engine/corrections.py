"""Previewing a rate change, and bringing the recorded book in line with the one on disk."""

from datetime import date
from decimal import localcontext
from typing import Any

from riderflow.amounts import EXACT
from riderflow.engine import replay
from riderflow.engine.batch import Batch, Pending
from riderflow.engine.charges import Biller
from riderflow.engine.core import Engine, own
from riderflow.engine.impact import Impact
from riderflow.engine.intake import decoded, record_edition, take_in
from riderflow.engine.tariffs import recorded_names
from riderflow.errors import Refused
from riderflow.events.billing import RateChange
from riderflow.rating.charge import Rater
from riderflow.tariff import changes


def build_change(engine: Engine, fields: dict[str, Any]) -> RateChange:
    """Its id follows from its content and the book's revision: confirming a preview twice applies it once."""
    with engine.reading() as db:
        utility = engine.shelf.utility(db, fields["utility"])
    utility.book.rider(fields["rider"])
    fields = {**fields, "issued_on": fields.get("issued_on") or engine.today(utility.book.zone)}
    return changes.made_change("set", utility.revision, fields)


def preview(engine: Engine, change: RateChange) -> tuple[Impact, list[str]]:
    """Re-rates in memory, on a reading transaction, so live billing does not wait for it."""
    impact = Impact()
    with engine.reading() as db, localcontext(EXACT):
        batch = Batch(db, engine.shelf)
        utility, biller = batch.utility(change.utility), Biller(batch)
        before = utility.schedule
        utility.rater = Rater(before.changed(change))
        for stretch in changes.touched(before, utility.schedule):
            trial = replay.over(utility.name, change.id, batch.journal_pos + 1, change.issued_on, stretch)
            while not trial.done:
                replay.rerate_next(biller, trial, replay.READS_PER_STEP)
                impact.add(batch.pending)
                batch.pending = Pending()
    return impact, changes.warnings(before, change, engine.today(utility.book.zone))


def sync(engine: Engine, issued_on: date | None = None) -> dict[str, Any]:
    """Records each book on disk that differs, and applies its rows as rate changes, in one transaction."""
    rules: list[str] = []
    rows: list[RateChange] = []
    with engine.batch() as batch:
        for name in recorded_names(batch.db):
            if (book := engine.shelf.books.get(name)) is None:
                continue
            utility, day = batch.utility(name), issued_on or engine.today(book.zone)
            new_rules = changes.rule_differences(utility.book, book)
            new_rows = changes.row_differences(utility.book, book, day, utility.revision)
            if new_rules or new_rows:
                record_edition(batch, book, day)
            rules += [f"{name} {rule}" for rule in new_rules]
            rows += new_rows
        outcome = take_in(batch, [decoded(message) for message in own(rows, "rates sync")], engine.today)
        if outcome.rejections:
            raise Refused(f"nothing was synced: {outcome.rejections[0]['reason']}")
    engine.finish_replays()
    made = [row.model_dump(mode="json", exclude_defaults=True) for row in rows]
    return {"rules": rules, "changes": made, "warnings": outcome.warnings}
