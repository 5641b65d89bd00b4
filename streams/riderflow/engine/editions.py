"""Changing the book that bills a utility: its rows by rate changes, or its rules by a new edition."""

from collections import Counter
from datetime import date

import orjson

from riderflow.deciding.decision import Accepted
from riderflow.deciding.utility import Utility
from riderflow.engine import closing, rate_notices, sums
from riderflow.engine.staging import count_reductions
from riderflow.engine.tariffs import edition_body, parse_edition
from riderflow.engine.writer import Writer
from riderflow.errors import Refused
from riderflow.events.billing import RatesConfirmed
from riderflow.events.codec import encode
from riderflow.rating.chain import Lowered
from riderflow.rating.rater import Rater
from riderflow.store import accounts, histories, reads, replays, unsettled, utilities
from riderflow.store.journal import EDITION
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.tariff import changes
from riderflow.tariff.changes import Stretch
from riderflow.tariff.revision import Revision
from riderflow.tariff.schedule import Schedule

_OF_ACCOUNTS = ("rules", "terms", "credit", "calendar", "credits_follow_invoices", "interest_rates")
_READS_AT_ONCE = 2000


def _revise(writer: Writer, utility: Utility, rater: Rater, pos: int, kind: str, body: bytes) -> Utility:
    utilities.log(writer.db, utilities.Logged(pos, utility.name, kind, body))
    return writer.save(utility._replace(rater=rater, revision=pos))


def record_if_new(writer: Writer, name: str) -> None:
    if not (utility := writer.utility(name)).revision:
        body = edition_body(utility.book)
        _revise(writer, utility, utility.rater, writer.note(EDITION, body), EDITION, body)


def change_rates(writer: Writer, made: Revision, accepted: Accepted, pos: int) -> None:
    """For the event that has just been journaled at `pos`."""
    event, stretches = made.event, made.stretches
    body = accepted.raw if event is accepted.event and not accepted.sent_with.by_source else encode(event)
    rate_notices.post(writer, writer.utility(event.utility), made)
    _revise(writer, writer.utility(event.utility), Rater(made.schedule), pos, event.type, body)
    waiver = getattr(event, "past_limit", None), " ".join(made.owed_again) or None
    for first, last, classes in (
        _with_unpriced(writer.db, event, stretches) if isinstance(event, RatesConfirmed) else stretches
    ):
        _start(
            writer,
            Replay(event.utility, event.id, pos, made.issued_on, first, last, " ".join(sorted(classes)), *waiver),
        )


def _with_unpriced(db: Transaction, event: RatesConfirmed, stretches: list[Stretch]) -> list[Stretch]:
    """A confirmation rebills nothing. It only prices what had been left unpriced."""
    keys = [key for key, _, _ in unsettled.of_utility(db, event.utility)]
    days = {key.period_end for key in keys if key.state == "unpriced" and key.rider in event.riders}
    return [each for each in stretches if any(each.first <= day <= each.last for day in days)]


def _start(writer: Writer, replay: Replay) -> None:
    replay.at_day, replay.total = replay.first_day, reads.count_awaiting(writer.db, replay)
    if replay.total:
        replays.save(writer.db, replay)


def record(writer: Writer, body: bytes) -> None:
    """Makes an edition the one that says who pays what. Its rows count only if it is the utility's first."""
    book, day = parse_edition(body)
    if day is None:
        new = Utility(book.utility, Rater(Schedule(book)), feed_version=orjson.loads(body).get("feed_version", 1))
        _revise(writer, new, new.rater, writer.note(EDITION, body), EDITION, body)
        return
    before = writer.utility(book.utility)
    old = before.schedule
    if gone := {*old.book.classes} - {*book.classes} or {*old.book.recovery_classes} - {*book.recovery_classes}:
        raise Refused(f"the {book.utility} book has lost {', '.join(sorted(gone))}, which stored reads may name")
    pos = writer.note(EDITION, body)
    utility = _revise(writer, before, Rater(Schedule(book, old.log, old.first)), pos, EDITION, body)
    if changes.rule_differences(old.book, book):
        _start(writer, Replay(utility.name, f"{EDITION}:{pos}", pos, day))
    elif book.provisional_months:  # its rows say how far each factor holds
        for first, last, classes in changes.touched(old, utility.schedule):
            _start(writer, Replay(utility.name, f"{EDITION}:{pos}", pos, day, first, last, " ".join(sorted(classes))))
    counts_otherwise = not old.book.credits_follow_invoices or utility.nets_by_day != before.nets_by_day
    if book.credits_follow_invoices and counts_otherwise:
        _find_earlier_reductions(writer, utility)
    if any(getattr(old.book, name) != getattr(book, name) for name in _OF_ACCOUNTS):
        closing.refold_all(writer, utility, date.min)


def _find_earlier_reductions(writer: Writer, utility: Utility) -> None:
    for ref in accounts.refs(writer.db, utility=utility.name):
        accounts.clear_reductions(writer.db, ref.account)
    after, lowered = 0, Counter[Lowered]()
    while page := reads.next_corrected(writer.db, after, _READS_AT_ONCE):
        for read in histories.with_chains(writer.db, [read for read in page if read.account.utility == utility.name]):
            own = sum(link.charge.usage.read == read.usage.read for link in read.chain)
            count_reductions(lowered, read.chain, own, utility.nets_by_day)
        after = page[-1].pos
    sums.add_reductions(writer, utility.name, lowered)
