"""Taking in a batch of events: each is a duplicate, or is rejected, or takes effect."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import sqlalchemy as sa

from riderflow.engine import closing, rejections, replay
from riderflow.engine.batch import Batch
from riderflow.engine.charges import Biller
from riderflow.engine.premises import Premises
from riderflow.engine.tariffs import EDITION, Utility, edition_body
from riderflow.errors import Refused
from riderflow.events.billing import DayClosed, MeterRead, RateChange, ReadCancelled
from riderflow.events.codec import Incoming, Message, decode
from riderflow.events.facts import date_of
from riderflow.rating.charge import Rater
from riderflow.store import bulk
from riderflow.store import tables as t
from riderflow.tariff import changes
from riderflow.tariff.book import Book
from riderflow.tariff.schedule import Schedule

Today = Callable[[str], date]  # by time zone
REJECTIONS_LISTED = 1000


class Item(NamedTuple):
    message: Message
    event: Incoming | str  # or why it is none


def decoded(message: Message) -> Item:
    try:
        return Item(message, message.problem or decode(message.raw))
    except Refused as why:
        return Item(message, str(why))


@dataclass
class Outcome:
    accepted: Counter[str] = field(default_factory=Counter)  # by type
    duplicates: int = 0
    rejected: int = 0
    rejections: list[dict[str, str]] = field(default_factory=list)  # the first REJECTIONS_LISTED
    warnings: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        self.accepted += other.accepted
        self.duplicates += other.duplicates
        self.rejected += other.rejected
        self.rejections += other.rejections[: REJECTIONS_LISTED - len(self.rejections)]
        self.warnings += other.warnings


def take_in(batch: Batch, items: Sequence[Item], today: Today, carry_forward: bool = False) -> Outcome:
    db, outcome, biller = batch.db, Outcome(), Biller(batch)
    events = [event for _, event in items if not isinstance(event, str)]
    query = sa.select(t.journal.c.id, t.journal.c.body).where(bulk.among(db, t.journal.c.id, [e.id for e in events]))
    seen: dict[str, bytes] = {name: raw for name, raw in db.execute(query).all()}  # noqa: C416
    premises = Premises(biller, [event for event in events if event.id not in seen] if seen else events)
    utilities: dict[str, tuple[Utility, date]] = {}
    accepted: list[str] = []
    for message, event in items:
        try:
            if isinstance(event, str):
                raise Refused(event)
            name, raw = event.id, message.raw
            if name in seen:
                if seen[name] != raw and decode(seen[name]) != event:
                    raise Refused(f"the id {name!r} is taken by an event with other content. Give this one its own")
                outcome.duplicates += 1
                continue
            if (found := utilities.get(event.utility)) is None:
                utility = batch.utility(event.utility)
                found = utilities[event.utility] = utility, today(utility.book.zone)
            utility, now = found
            if type(event) is MeterRead:
                _not_after(now, event.billed_on or event.period_end, event.type)
                is_new = premises.add(utility, event, raw, carry_forward)
            else:
                outcome.warnings += _take_other(premises, utility, event, raw, now)
                is_new = True
            seen[name] = raw
            if is_new:
                accepted.append(event.type)
            else:
                outcome.duplicates += 1
        except Refused as why:
            rejections.reject(batch, message, str(why))
            outcome.rejected += 1
            told = {"id": rejections.rejection_id(message), "source": message.place, "reason": str(why)}
            outcome.rejections.append({name: rejections.printable(text) for name, text in told.items()})
    outcome.accepted.update(accepted)
    return outcome


def _not_after(today: date, day: date, kind: str) -> None:
    if day > today:
        raise Refused(f"this {kind} is dated {day}, in the future: it is {today} at the utility")


def _take_other(premises: Premises, utility: Utility, event: Incoming, raw: bytes, today: date) -> list[str]:
    batch = premises.batch
    if isinstance(event, RateChange):
        return _change_rate(batch, utility, event, raw, today)
    if isinstance(event, ReadCancelled):
        _not_after(today, event.issued_on, event.type)
        premises.cancel(utility, event, raw)
    elif isinstance(event, DayClosed):
        _not_after(today, event.date, event.type)
        batch.accept(utility, event, raw)
        closing.close_through(batch, utility, event.date)
    elif not isinstance(event, MeterRead):
        _not_after(today, date_of(event), event.type)
        closing.add_fact(batch, utility, event, batch.accept(utility, event, raw))
        if event.type == "payer_classified":
            premises.biller.forget_terms()
    return []


def _change_rate(batch: Batch, utility: Utility, change: RateChange, raw: bytes, today: date) -> list[str]:
    before = utility.schedule
    after = before.changed(change)
    pos = batch.accept(utility, change, raw)
    utility.rater = Rater(after)
    batch.revise(utility, pos)
    for stretch in changes.touched(before, after):
        replay.start(batch, replay.over(utility.name, change.id, pos, change.issued_on, stretch))
    return changes.warnings(before, change, today)


def record_edition(batch: Batch, book: Book, issued_on: date | None) -> None:
    """Makes `book` the one that says who pays what. Its rows count only if it is the utility's first."""
    if issued_on is None:
        utility = batch.utilities[book.utility] = Utility(book.utility, Rater(Schedule(book)))
        batch.revise(utility, batch.note(EDITION, edition_body(book)))
        return
    utility = batch.utility(book.utility)
    old = utility.schedule
    if gone := {*old.book.classes} - {*book.classes} or {*old.book.recovery_classes} - {*book.recovery_classes}:
        raise Refused(f"the {book.utility} book has lost {', '.join(sorted(gone))}, which stored reads may name")
    pos = batch.note(EDITION, edition_body(book, issued_on))
    utility.rater = Rater(Schedule(book, old.changes, old.first))
    batch.revise(utility, pos)
    if changes.rule_differences(old.book, book):
        replay.start(batch, replay.over(utility.name, f"{EDITION}:{pos}", pos, issued_on, None))
    if (old.book.terms, old.book.credit) != (book.terms, book.credit):
        closing.refold_all(batch, utility, date.min)
