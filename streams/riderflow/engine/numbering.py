"""Giving a decision its places in the journal and the feeds, and writing its reads, charges and premises."""

from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from riderflow.deciding.decision import Accepted, Decision, Rejected, Replayed, Waiting
from riderflow.deciding.records import Read
from riderflow.engine import editions, rejections
from riderflow.engine.fetching import Fetched
from riderflow.engine.staging import Staged, Tables
from riderflow.engine.writer import Placed, Writer
from riderflow.events.codec import Incoming
from riderflow.events.ids import key_of
from riderflow.rating.premise import rules_digest
from riderflow.store import journal, outbox, premises, reads, waiting
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import JournalEntry
from riderflow.store.premises import PremiseRow
from riderflow.store.reads import StoredRead
from riderflow.store.waiting import StoredWaiting


class Numbers(NamedTuple):
    events: list[tuple[int, Accepted]]  # each with its position in the journal
    # For each charge, in order:
    positions: list[int]
    accounts: list[AccountRef]
    seqs: list[int]


def number(writer: Writer, decision: Decision, staged: Staged) -> Numbers:
    """Journals its steps in order."""
    events, positions, still_waiting = list[tuple[int, Accepted]](), list[int](), dict[int, Waiting]()
    for account in decision.accounts:
        writer.open_account(*account)
    for kind, alike in groupby(decision.steps, type):
        steps: list[Any] = list(alike)
        if kind is Accepted:
            events += _journaled(writer, steps)
        if kind in (Accepted, Replayed):
            positions += writer.next_positions(sum([len(step.charges) for step in steps]))
        for step in steps if kind is Rejected else ():
            rejections.keep(writer, step)
        for step in steps if kind is Waiting else ():
            noted = {"id": step.event.id, "utility": step.event.utility, "awaits": step.awaits.strip()}
            still_waiting[writer.note(journal.WAITING, noted)] = step
    freed: set[Waiting] = set(decision.freed)
    waiting.remove(writer.db, [each.pos for each in freed if isinstance(each, StoredWaiting)])
    waiting.add(writer.db, {pos: each for pos, each in still_waiting.items() if each not in freed})
    refs = list(map(writer.accounts.__getitem__, staged.payers))
    return Numbers(events, positions, refs, writer.next_seqs(refs))


def _journaled(writer: Writer, steps: Sequence[Accepted]) -> list[tuple[int, Accepted]]:
    """A utility's first event has its book recorded before it."""
    events = list[tuple[int, Accepted]]()
    for utility, alike in groupby(steps, attrgetter("event.utility")):
        editions.record_if_new(writer, utility)
        own = list(alike)
        entries = [JournalEntry(step.event.type, step.sent_with, step.raw, step.event.id) for step in own]
        events += zip(writer.record(entries), own, strict=True)
    return events


def write_rows(writer: Writer, fetched: Fetched, decision: Decision, tables: Tables, numbers: Numbers) -> None:
    read_at = {step.read: pos for pos, step in numbers.events if step.read}
    read_at |= {read.usage.key: read.pos for read in tables.changed if isinstance(read, StoredRead)}
    charge_at = dict(zip(tables.links, numbers.positions, strict=True))
    has_endings = any(change.after.ended_by for change in decision.reads)
    event_at = {key_of(step.event): pos for pos, step in numbers.events} if has_endings else {}

    def ended_at(read: Read, ended_by: Incoming) -> int | None:
        return event_at.get(key_of(ended_by)) or (read.ended_at if isinstance(read, StoredRead) else None)

    def places(some: Sequence[Read]) -> reads.Places:
        return reads.Places(
            [read_at[read.usage.key] for read in some],
            [[charge_at.get(link, link.order) for link in read.chain] for read in some],
            [ended_at(read, read.ended_by) if read.ended_by else None for read in some],
        )

    placed = numbers.positions, numbers.accounts, numbers.seqs, [read_at[key] for key in tables.reads_charged]
    outbox.add_charges(writer.db, tables.charges, *placed)
    writer.written.placed.append(Placed(tables.links, *placed))
    new = places(tables.new)
    refs = [writer.accounts[read.event.utility, read.event.rep] for read in tables.new]
    reads.add(writer.db, tables.new_columns, new, refs, _link_to_premises(fetched, tables.new, new.positions))
    reads.change(writer.db, tables.changed_columns, places(tables.changed))
    for utility, states in tables.premises.items():
        rules = rules_digest(fetched.known.utilities[utility].utility.book)
        premises.save(writer.db, fetched.premises[utility], states, rules, new_after=fetched.at)


def _link_to_premises(fetched: Fetched, new: Sequence[Read], positions: Sequence[int]) -> list[int | None]:
    """Makes each the last read of its premise's row. Returns the positions of those that were."""
    previous = list[int | None]()
    for read, pos in zip(new, positions, strict=True):
        rows, name = fetched.premises[read.event.utility], read.usage.premise
        if row := rows[name]:
            previous.append(row.last_pos)
            row.last_pos = pos
        else:
            previous.append(None)
            rows[name] = PremiseRow(pos, read.event.utility, name, pos, None, None)
    return previous
