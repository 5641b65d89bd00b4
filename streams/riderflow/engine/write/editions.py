"""Changing the book that bills a utility: one row by a rate change, or its rules by a new edition."""

from datetime import date

from riderflow.engine.tariffs import EDITION, Utility, parse_edition
from riderflow.engine.write import closing, replay
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import load, reductions_of
from riderflow.errors import Refused
from riderflow.events.billing import RateChange
from riderflow.rating.rater import Rater
from riderflow.store import accounts, reads
from riderflow.store.journal import SentWith
from riderflow.store.replays import Replay
from riderflow.tariff import changes
from riderflow.tariff.schedule import Schedule

_OF_ACCOUNTS = ("terms", "credit", "calendar", "credits_follow_invoices", "interest_rates")


def change_rate(
    batch: Batch, utility: Utility, change: RateChange, raw: bytes, sent_with: SentWith, today: date
) -> list[str]:
    """Returns its warnings."""
    before = utility.schedule
    after = before.changed(change)
    pos = batch.accept(utility, change, raw, sent_with)
    utility.rater = Rater(after)
    batch.revise(utility, pos, change.type, raw)
    stretches = changes.touched(before, after)
    for first, last, classes in stretches:
        listed = " ".join(sorted(classes))
        replay.start(
            batch, Replay(utility.name, change.id, pos, change.issued_on, first, last, listed, change.past_limit)
        )
    return changes.warnings(before, change, today, bool(stretches))


def record(batch: Batch, body: bytes) -> None:
    """Makes an edition the one that says who pays what. Its rows count only if it is the utility's first."""
    book, issued_on = parse_edition(body)
    if issued_on is None:
        utility = batch.utilities[book.utility] = Utility(book.utility, Rater(Schedule(book)))
        batch.revise(utility, batch.note(EDITION, body), EDITION, body)
        return
    utility = batch.utility(book.utility)
    old = utility.schedule
    if gone := {*old.book.classes} - {*book.classes} or {*old.book.recovery_classes} - {*book.recovery_classes}:
        raise Refused(f"the {book.utility} book has lost {', '.join(sorted(gone))}, which stored reads may name")
    pos = batch.note(EDITION, body)
    utility.rater = Rater(Schedule(book, old.changes, old.first))
    batch.revise(utility, pos, EDITION, body)
    if changes.rule_differences(old.book, book):
        replay.start(batch, Replay(utility.name, f"{EDITION}:{pos}", pos, issued_on))
    if book.credits_follow_invoices and not old.book.credits_follow_invoices:
        _find_earlier_reductions(batch, utility)
    if any(getattr(old.book, name) != getattr(book, name) for name in _OF_ACCOUNTS):
        closing.refold_all(batch, utility, date.min)


def _find_earlier_reductions(batch: Batch, utility: Utility) -> None:
    batch.flush()
    for ref in accounts.refs(batch.db, utility=utility.name):
        accounts.clear_reductions(batch.db, ref.account)
    after = 0
    while page := reads.next_corrected(batch.db, after, replay.READS_PER_STEP):
        own = [read for read in page if read.account.utility == utility.name]
        followers = {read.pos for read in reads.at(batch.db, [read.ended_by for read in own if read.ended_by])}
        last = [read for read in own if read.ended_by not in followers]  # each has the charges of those before it
        load(batch.db, last)
        for read in last:
            for ref, reduction in reductions_of(read.chain or ()):
                batch.pending.reductions.setdefault(ref, []).append(reduction)
        batch.flush()
        after = page[-1].pos
