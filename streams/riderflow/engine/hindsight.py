"""Booking a batch's account events. An account whose closed days they change is folded again, once."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date

from riderflow.accounting import accounts
from riderflow.bank import advices
from riderflow.deciding.decision import Accepted
from riderflow.deciding.utility import Utility
from riderflow.engine import closing
from riderflow.engine.writer import Writer
from riderflow.events.codec import amended, encode
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.ledger.fold import AMENDING
from riderflow.store import account_facts, bulk, journal
from riderflow.store import accounts as stored
from riderflow.store.account_facts import NewFact
from riderflow.store.accounts import AccountRef
from riderflow.store.transaction import Transaction


def book_facts(writer: Writer, events: Sequence[tuple[int, Accepted]], admitted: bool) -> None:
    """`events` are a batch's, with their positions. A journal that is `admitted` has its own note of each refold."""
    rows, by_utility, is_batched = [], defaultdict[str, dict[AccountRef, list[Fact]]](dict), True
    for pos, step in events:
        for rep in step.reps:
            if isinstance(step.event, Fact):
                ref, is_batched = writer.accounts[step.event.utility, rep], step.sent_with.batched
                rows.append(NewFact(ref.account, pos, step.event, _as_folded(step, step.event)))
                by_utility[ref.utility].setdefault(ref, []).append(step.event)
    bulk.append(writer.db, account_facts.new_fact_rows(rows))
    for name, new in sorted(by_utility.items()):
        if (utility := writer.utility(name)).closed_through is None:
            continue
        days = {ref: earliest_day(writer.db, utility, ref, facts) for ref, facts in new.items()}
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


def earliest_day(db: Transaction, utility: Utility, ref: AccountRef, new: Sequence[Fact]) -> date:
    """The first day of an account that these facts, which are stored already, may change."""
    named = accounts.named_events(accounts.amending_facts(db, ref.account))
    if any(isinstance(fact, AMENDING) or (isinstance(fact, Payment) and fact.id in named) for fact in new):
        return date.min
    return min(*map(date_of, new), _first_day_joined(db, utility, ref, new))


def _first_day_joined(db: Transaction, utility: Utility, ref: AccountRef, new: Sequence[Fact]) -> date:
    """Of the payments that the new facts join to their advices, or part from them."""
    if utility.book.rules < advices.FIRST_RULES or not accounts.may_join(db, ref, new):
        return date.max
    known, ids = accounts.cash_facts(db, ref.account), {fact.id for fact in new}
    before, after = advices.joins([fact for fact in known if fact.id not in ids]), advices.joins(known)
    was, now = ({tuple(each.ids): each for each in own} for own in (before, after))
    changed = [(was | now)[ids] for ids in was.keys() ^ now.keys()]
    return min((date_of(payment) for each in changed for payment in (each.money, *each.advices)), default=date.max)
