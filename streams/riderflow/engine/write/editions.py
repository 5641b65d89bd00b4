"""Changing the book that bills a utility: its rows by rate changes, or its rules by a new edition."""

from datetime import date

from riderflow.engine.tariffs import EDITION, Utility, parse_edition
from riderflow.engine.write import closing, replay
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.billing import Biller
from riderflow.errors import Refused
from riderflow.events.billing import RatesConfirmed
from riderflow.events.codec import encode
from riderflow.rating.rater import Rater
from riderflow.store import accounts, reads, unsettled
from riderflow.store.journal import SentWith
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.tariff import changes
from riderflow.tariff.changes import Stretch
from riderflow.tariff.revision import Revision, revise
from riderflow.tariff.schedule import Schedule, TariffEvent

_OF_ACCOUNTS = ("rules", "terms", "credit", "calendar", "credits_follow_invoices", "interest_rates")


def replays_of(db: Transaction, utility: str, made: Revision, pos: int) -> list[Replay]:
    event, stretches = made.event, made.stretches
    if isinstance(event, RatesConfirmed):
        stretches = _with_unpriced(db, utility, event, stretches)
    waiver = getattr(event, "past_limit", None), " ".join(made.owed_again) or None
    return [
        Replay(utility, event.id, pos, made.issued_on, first, last, " ".join(sorted(classes)), *waiver)
        for first, last, classes in stretches
    ]


def _with_unpriced(db: Transaction, utility: str, event: RatesConfirmed, stretches: list[Stretch]) -> list[Stretch]:
    """A confirmation rebills nothing. It only prices what had been left unpriced."""
    keys = [key for key, _, _ in unsettled.of_utility(db, utility)]
    days = {key.period_end for key in keys if key.state == "unpriced" and key.rider in event.riders}
    return [each for each in stretches if any(each.first <= day <= each.last for day in days)]


def change_rates(batch: Batch, utility: Utility, event: TariffEvent, raw: bytes, sent_with: SentWith) -> Revision:
    batch.flush()
    made = revise(utility.schedule, event, sent_with.arrived_on)
    pos = batch.accept(utility, event, raw, sent_with)
    utility.rater = Rater(made.schedule)
    batch.revise(
        utility, pos, event.type, raw if made.event is event and not sent_with.by_source else encode(made.event)
    )
    for each in replays_of(batch.db, utility.name, made, pos):
        replay.start(batch, each)
    return made


def record(batch: Batch, body: bytes) -> None:
    """Makes an edition the one that says who pays what. Its rows count only if it is the utility's first."""
    book, day = parse_edition(body)
    if day is None:
        utility = batch.utilities[book.utility] = Utility(book.utility, Rater(Schedule(book)))
        batch.revise(utility, batch.note(EDITION, body), EDITION, body)
        return
    utility = batch.utility(book.utility)
    old, netted = utility.schedule, utility.nets_by_day
    if gone := {*old.book.classes} - {*book.classes} or {*old.book.recovery_classes} - {*book.recovery_classes}:
        raise Refused(f"the {book.utility} book has lost {', '.join(sorted(gone))}, which stored reads may name")
    pos = batch.note(EDITION, body)
    utility.rater = Rater(Schedule(book, old.log, old.first))
    batch.revise(utility, pos, EDITION, body)
    if changes.rule_differences(old.book, book):
        replay.start(batch, Replay(utility.name, f"{EDITION}:{pos}", pos, day))
    elif book.provisional_months:  # its rows say how far each factor holds
        for first, last, classes in changes.touched(old, utility.schedule):
            replay.start(
                batch, Replay(utility.name, f"{EDITION}:{pos}", pos, day, first, last, " ".join(sorted(classes)))
            )
    if book.credits_follow_invoices and (not old.book.credits_follow_invoices or utility.nets_by_day != netted):
        _find_earlier_reductions(batch, utility)
    if any(getattr(old.book, name) != getattr(book, name) for name in _OF_ACCOUNTS):
        closing.refold_all(batch, utility, date.min)


def _find_earlier_reductions(batch: Batch, utility: Utility) -> None:
    batch.flush()
    for ref in accounts.refs(batch.db, utility=utility.name):
        accounts.clear_reductions(batch.db, ref.account)
    after, biller = 0, Biller(batch)
    while page := reads.next_corrected(batch.db, after, replay.READS_PER_STEP):
        own = [read for read in page if read.account.utility == utility.name]
        biller.fetch(own)
        for read in own:
            chain = biller.charges(read)
            biller.note_reductions(utility, chain, sum(event.read_pos != read.pos for event in chain))
        batch.flush()
        after = page[-1].pos
