"""Fetching all that deciding a batch needs, from one view of the store."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date
from itertools import chain
from typing import NamedTuple

from msgspec.structs import replace

from riderflow.deciding.arrivals import Arrival
from riderflow.deciding.charges import TERMS_FACTS
from riderflow.deciding.decision import Accepted, AtUtility, Known
from riderflow.deciding.folding import folded
from riderflow.deciding.intake import stands_alone
from riderflow.deciding.premises import with_history
from riderflow.deciding.records import History, Order
from riderflow.deciding.taken_ids import TakenIds
from riderflow.deciding.utility import Utility
from riderflow.deciding.waiting import event_named_by, keys_of, replays_key
from riderflow.engine.tariffs import Tariffs
from riderflow.events.billing import BillingPolicy, ServiceCharge
from riderflow.events.codec import Incoming, premises_named_by
from riderflow.events.facts import Fact, Voided
from riderflow.events.ids import Key, key_of, reps_of
from riderflow.events.reads import MeterRead
from riderflow.rating.premise import Premise, rules_digest
from riderflow.store import (
    account_facts,
    accounts,
    histories,
    journal,
    period_events,
    premises,
    reads,
    replays,
    utilities,
    waiting,
)
from riderflow.store.histories import PREMISES_AT_ONCE
from riderflow.store.premises import PremiseRow
from riderflow.store.reads import StoredRead
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.store.waiting import StoredWaiting

Today = Callable[[str], date]  # by time zone


class Fetched(NamedTuple):
    at: int  # the journal's last position
    known: Known
    premises: Mapping[str, dict[str, PremiseRow | None]]  # by utility: all that were asked for


def next_batch(arrivals: Sequence[Arrival]) -> Sequence[Arrival]:
    """As many as can be decided together."""
    alone = next((at for at, arrival in enumerate(arrivals) if stands_alone(arrival.event)), len(arrivals))
    return arrivals[: alone or 1]


def fetch(
    db: Transaction, tariffs: Tariffs, batch: Sequence[Arrival], today: Today, more_ids: Collection[str] = ()
) -> tuple[Sequence[Arrival], Fetched]:
    """The start of the batch, or all of it, and what that needs. So many histories are in memory at most."""
    events = [arrival.event for arrival in batch if not isinstance(arrival.event, str)]
    seated = _waiting_for(db, events)
    waited = [each.event for each in seated]
    ids = {*(event.id for event in chain(events, waited)), *filter(None, map(event_named_by, chain(events, waited)))}
    ids.update(more_ids)
    recorded, own = utilities.states(db), {(ref.utility, ref.rep) for ref in accounts.refs(db)}
    known = Known({}, own, ids, _accepted(db, ids), seated, tariffs.books, list(recorded))
    new = _not_repeated(events, known)
    names = {event.utility for event in chain(events, waited)}
    names = {name for name in names if name in recorded or name in tariffs.books}
    at, rows = {}, {}
    for name in sorted(names):
        utility = tariffs.utility(db, name)
        ours, ours_waited = ([event for event in some if event.utility == name] for some in (new, waited))
        rows[name] = _premise_rows(db, utility, set(chain.from_iterable(map(premises_named_by, ours + ours_waited))))
        values = {premise: row.value() for premise, row in rows[name].items() if row}
        needed, first_left_out = _histories_needed(db, utility, ours, values)
        if first_left_out is not None:
            cut = next(number for number, arrival in enumerate(batch) if arrival.event is first_left_out)
            return fetch(db, tariffs, batch[:cut], today, more_ids)
        needed.update(chain.from_iterable(map(premises_named_by, ours_waited)), _with_suspects(db, utility, ours))
        rows[name] |= _premise_rows(db, utility, needed - rows[name].keys())
        found = _histories(db, name, {premise: rows[name][premise] for premise in needed})
        fees = _fees(db, name, known.accepted)
        is_held = bool(waiting.concerning(db, [replays_key(name)], limit=1))
        at[name] = AtUtility(utility, terms_facts(db, name), today(utility.book.zone), values, found, fees, is_held)
    return batch, Fetched(journal.last_position(db), known._replace(utilities=at), rows)


def terms_facts(db: Transaction, utility: str) -> dict[str, list[Fact]]:
    refs, found = accounts.by_number(db), account_facts.facts_of_type(db, TERMS_FACTS)
    return {refs[account].rep: facts for account, facts in found.items() if refs[account].utility == utility}


def with_orders(found: Sequence[StoredRead], unfinished: Sequence[Replay]) -> list[StoredRead]:
    """Each with those of these replays that have yet to reach it."""
    if not unfinished:
        return list(found)
    orders = [(replay, Order(replay.cause, replay.issued_on, replay.past_limit)) for replay in unfinished]
    return [
        replace(read, awaits=tuple([order for replay, order in orders if reads.is_awaiting(replay, read)]))
        for read in found
    ]


def _waiting_for(db: Transaction, events: Sequence[Incoming]) -> list[StoredWaiting]:
    """Those that these could free or repeat, then those that those could, and so on."""
    found: dict[int, StoredWaiting] = {}
    more = events if waiting.count(db) else ()
    while more:
        new = waiting.concerning(db, {key for event in more for key in keys_of(event)})
        more = [each.event for each in new if each.pos not in found]
        found |= {each.pos: each for each in new}
    return [found[pos] for pos in sorted(found)]


def _accepted(db: Transaction, ids: Collection[str]) -> list[Accepted]:
    found = journal.named(db, ids)
    # A void is in the accounts of the event that it takes back, which only its rows show.
    voided = account_facts.reps_at(db, [pos for pos, _, event in found if isinstance(event, Voided)])
    return [
        Accepted(
            event, entry.body, entry.sent_with, voided.get(pos, ()) if isinstance(event, Voided) else reps_of(event)
        )
        for pos, entry, event in found
    ]


def _not_repeated(events: list[Incoming], known: Known) -> list[Incoming]:
    """A CloudEvent from a second source is new, although its id has been seen."""
    if not known.accepted:
        return events
    taken = TakenIds(known)
    return [event for event in events if not (first := taken.first_of(event)) or b"specversion" in first.raw]


def _premise_rows(db: Transaction, utility: Utility, names: Collection[str]) -> dict[str, PremiseRow | None]:
    """After an upgrade, or a change of the book's rules, a premise's value is folded again from its reads."""
    rows, rules = premises.named(db, names, utility.name), rules_digest(utility.book)
    stale = [row for row in rows if row.rules != rules]
    for start in range(0, len(stale), PREMISES_AT_ONCE):
        some = stale[start : start + PREMISES_AT_ONCE]
        found = histories.by_premise(reads.back_from(db, [row.last_pos for row in some]))
        states = premises.encoded({row.name: folded(found[row.name], utility.book)[0] for row in some})
        for row in some:
            row.state = states[row.name]
    return dict[str, PremiseRow | None].fromkeys(names) | {row.name: row for row in rows}


def _histories_needed(
    db: Transaction, utility: Utility, events: Sequence[Incoming], values: Mapping[str, Premise]
) -> tuple[set[str], Incoming | None]:
    """Their premises, and the first event for which there is no room."""
    needed, imported = set[str](), [e for e in events if isinstance(e, MeterRead) and e.formerly is not None]
    # An import may restate a read that came under another name: one of this batch, or a stored one with its kWh.
    for event, names in zip(
        events, map(premises_named_by, events) if imported else with_history(events, values), strict=True
    ):
        if names and len(needed) >= PREMISES_AT_ONCE and not needed.issuperset(names):
            return needed, event
        needed.update(names)
    refs = {ref.rep: ref.account for ref in accounts.refs(db, utility=utility.name)} if imported else {}
    for read in (read for read in imported if read.kwh and read.rep in refs):
        needed.update(reads.premises_with_kwh(db, refs[read.rep], read.period_end, read.kwh))
    return needed, None


def _with_suspects(db: Transaction, utility: Utility, events: Sequence[Incoming]) -> list[str]:
    """The premises that a change of the policy on suspect reads could bear on."""
    policies = [each for each in (*utility.schedule.log, *events[:1]) if isinstance(each, BillingPolicy)]
    if not any(each.hold_suspect is not None for each in policies):
        return []
    if not any(
        isinstance(event, BillingPolicy) or (isinstance(event, Voided) and utility.schedule.has(event.event))
        for event in events
    ):
        return []
    return [read.usage.premise for read in reads.in_review(db) if read.account.utility == utility.name]


def _histories(db: Transaction, utility: str, rows: Mapping[str, PremiseRow | None]) -> dict[str, History]:
    if not rows:
        return {}
    found = histories.with_chains(db, reads.back_from(db, [row.last_pos for row in rows.values() if row]))
    by_premise = histories.by_premise(with_orders(found, replays.unfinished(db, utility)))
    came = period_events.of_premises(db, utility, rows) | {read.pos: read.event for read in found if not read.role}
    by_period = defaultdict(list)
    for pos in sorted(came):
        by_period[came[pos].premise].append(came[pos])
    oldest_first = [*by_premise, *sorted(rows.keys() - by_premise.keys())]
    return {name: History(by_premise.get(name, ()), by_period[name]) for name in oldest_first}


def _fees(db: Transaction, utility: str, accepted: Sequence[Accepted]) -> dict[Key, StoredRead]:
    ids = [
        each.event.id for each in accepted if isinstance(each.event, ServiceCharge) and each.event.utility == utility
    ]
    keys = {pos: key_of(event) for pos, _, event in journal.named(db, ids) if isinstance(event, ServiceCharge)}
    found = histories.with_chains(db, reads.at(db, keys))
    return {keys[fee.pos]: fee for fee in found if fee.account.utility == utility}
