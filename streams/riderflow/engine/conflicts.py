"""Whether a decision that was made without the writers' lock would be the same after what others have written."""

import orjson

from riderflow.deciding.charges import TERMS_FACTS
from riderflow.deciding.decision import Decision
from riderflow.deciding.intake import stands_alone
from riderflow.engine.fetching import Fetched
from riderflow.events.codec import MODELS, premises_named_by
from riderflow.store import account_facts, accounts, journal, reads
from riderflow.store.journal import JournalEntry
from riderflow.store.transaction import Transaction

_BEAR_ON_NO_DECISION = {journal.REJECTED, journal.RESOLVED, journal.REFOLDED}


def still_stands(db: Transaction, fetched: Fetched, decision: Decision) -> bool:
    if journal.last_position(db) == fetched.at:
        return True
    known, rows = fetched.known, reads.added_after(db, fetched.at)
    if decision.accounts and known.accounts != {(ref.utility, ref.rep) for ref in accounts.refs(db)}:
        return False
    ids = {name for name, _ in rows.values()} | account_facts.fact_ids_after(db, fetched.at)
    premises = {premise for _, premise in rows.values()}
    for pos, entry in journal.everything(db, fetched.at):
        if entry.type == "payment" or (pos in rows and b"formerly" not in entry.body):
            continue  # their rows have said all that matters
        if entry.type not in MODELS:
            if _note_bears_on(entry, fetched):
                return False
            continue
        event = entry.event()
        if event.utility in known.utilities and (stands_alone(event) or event.type in TERMS_FACTS):
            return False
        ids.add(event.id)
        premises.update(premises_named_by(event))
    if not (ids.isdisjoint(known.ids) and ids.isdisjoint(decision.assumed_free)):
        return False
    return all(premises.isdisjoint(ours) for ours in fetched.premises.values())


def _note_bears_on(note: JournalEntry, fetched: Fetched) -> bool:
    if note.type in _BEAR_ON_NO_DECISION:
        return False
    noted = orjson.loads(note.body)
    at = fetched.known.utilities.get((noted["book"] if note.type == journal.EDITION else noted)["utility"])
    return at is not None and (note.type != journal.STEP or bool(at.histories))
