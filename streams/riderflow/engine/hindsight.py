"""Booking a batch's account events. An account whose closed days they change is folded again, once."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

from riderflow.accounting import accounts, bearing
from riderflow.bank import advices
from riderflow.deciding.decision import Accepted
from riderflow.deciding.utility import Utility
from riderflow.engine import closing
from riderflow.engine.writer import Writer
from riderflow.events.codec import amended, encode
from riderflow.events.facts import (
    ComplaintFiled,
    DisputeOpened,
    DisputeResolved,
    Fact,
    Payment,
    PaymentCleared,
    date_of,
)
from riderflow.ledger.fold import AMENDING
from riderflow.store import account_facts, bulk, journal
from riderflow.store import accounts as stored
from riderflow.store.account_facts import NewFact
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction


def book_facts(writer: Writer, events: Sequence[tuple[int, Accepted]], admitted: bool) -> None:
    """`events` are a batch's, with their positions. A journal that is `admitted` has its own note of each refold."""
    rows, by_utility, is_batched = [], defaultdict[str, dict[AccountRef, list[Accepted]]](dict), True
    for pos, step in events:
        for rep in step.reps:
            if isinstance(step.event, Fact):
                ref, is_batched = writer.accounts[step.event.utility, rep], step.sent_with.batched
                rows.append(NewFact(ref.account, pos, step.event, _as_folded(step, step.event)))
                by_utility[ref.utility].setdefault(ref, []).append(step)
    bulk.append(writer.db, account_facts.new_fact_rows(rows))
    for name, new in sorted(by_utility.items()):
        if (utility := writer.utility(name)).closed_through is None:
            continue
        days = {ref: earliest_day(writer.db, utility, ref, steps) for ref, steps in new.items()}
        if not (since := {ref: day for ref, day in days.items() if day < utility.first_open_day}):
            continue
        since = accounts.with_takers(writer.db, since, utility.first_open_day)
        stored.drop_snapshots(writer.db, since)
        if is_batched and admitted:
            continue
        if is_batched:
            writer.note(journal.REFOLDED, {"utility": name, "reps": sorted(ref.rep for ref in since)})
        closing.fold_closed_days(writer, utility, since)


def _as_folded(step: Accepted, fact: Fact) -> bytes:
    if isinstance(fact, Payment) and fact.remitted:  # the journal has those lines, and no fold reads them
        return encode(amended(fact, remitted=({},)))
    return encode(fact) if step.sent_with.by_source else step.raw


def earliest_day(db: Transaction, utility: Utility, ref: AccountRef, steps: Sequence[Accepted]) -> date:
    """The first day of an account that these facts, which are stored already, may change.

    It is the same however the facts are cut into batches, as `verify` cuts them otherwise.
    """
    new = [step.event for step in steps if isinstance(step.event, Fact) and step.sent_with.batched]
    old = [step.event for step in steps if isinstance(step.event, Fact) and not step.sent_with.batched]
    if old and _went_back_to_the_start(db, ref, old):
        return date.min
    moved = bearing.related(db, ref.account, [fact for fact in new if _reaches_back(db, ref, fact)])
    if utility.book.rules >= advices.FIRST_RULES:
        moved += bearing.related(db, ref.account, bearing.linked(db, ref.account, bearing.payments_in(moved)))
    return min([*map(date_of, old + new), *map(_first_day_named, moved)])


def _went_back_to_the_start(db: Transaction, ref: AccountRef, old: Sequence[Fact]) -> bool:
    """As earlier releases did. Their journals must give the same snapshots, with the same ones marked as locked."""
    naming = account_facts.facts_naming(db, ref.account, [fact.id for fact in bearing.payments_in(old)])
    return any(isinstance(fact, AMENDING) for fact in (*old, *naming))


def _reaches_back(db: Transaction, ref: AccountRef, fact: Fact) -> bool:
    """A check counts from the day that it clears. A dispute ends on its day, unless it was about a day of receipt."""
    if isinstance(fact, DisputeResolved) and not fact.received_on:
        opened = account_facts.facts_named(db, ref.account, [fact.dispute])
        return any(isinstance(each, DisputeOpened) and each.about == "receipt_date" for each in opened)
    return not isinstance(fact, PaymentCleared | ComplaintFiled)


def _first_day_named(fact: Fact) -> date:
    """A dispute or a waiver needs the dates of all that was paid on its invoice."""
    days = [date_of(fact)]
    if invoice := account_facts.invoice_amended_by(fact):
        days.append(date.fromisoformat(invoice[-10:]))
    if isinstance(fact, DisputeResolved) and fact.received_on:
        days.append(fact.received_on)
    return min(days)
