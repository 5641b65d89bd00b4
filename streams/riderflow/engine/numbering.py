"""Giving a decision its places in the journal and the feeds, and writing its reads, charges and premises."""

from dataclasses import dataclass, field
from itertools import repeat

from riderflow.deciding.decision import Accepted, Decision, Rejected, Replayed, Waiting
from riderflow.engine import editions, rejections
from riderflow.engine.fetching import Fetched
from riderflow.engine.staging import Staged, Tables
from riderflow.engine.writer import Writer
from riderflow.events.ids import key_of
from riderflow.rating.charge import ReadKey
from riderflow.rating.premise import rules_digest
from riderflow.store import bulk, journal, outbox, premises, reads, waiting
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import JournalEntry
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.premises import PremiseRow
from riderflow.store.reads import StoredRead
from riderflow.store.waiting import StoredWaiting


@dataclass
class Numbers:
    events: list[tuple[int, Accepted]] = field(default_factory=list)  # each with its position in the journal
    reads: dict[ReadKey, int] = field(default_factory=dict)
    # For each charge, in order:
    positions: list[int] = field(default_factory=list)
    accounts: list[AccountRef] = field(default_factory=list)
    seqs: list[int] = field(default_factory=list)


def number(writer: Writer, decision: Decision) -> Numbers:
    """Journals its steps in order. A utility's first event has its book recorded before it."""
    numbers, recorded, still_waiting = Numbers(), set[str](), []
    for account in decision.accounts:
        writer.open_account(*account)
    for step in decision.steps:
        if isinstance(step, Accepted):
            event = step.event
            if event.utility not in recorded:
                recorded.add(event.utility)
                editions.record_if_new(writer, event.utility)
            pos = writer.record(JournalEntry(event.type, step.sent_with, step.raw, event.id))
            numbers.events.append((pos, step))
            if step.read:
                numbers.reads[step.read] = pos
            _place_charges(writer, numbers, event.utility, step)
        elif isinstance(step, Replayed):
            _place_charges(writer, numbers, step.utility, step)
        elif isinstance(step, Rejected):
            rejections.keep(writer, step)
        else:
            noted = {"id": step.event.id, "utility": step.event.utility, "awaits": step.awaits.strip()}
            still_waiting.append((writer.note(journal.WAITING, noted), step))
    freed: set[Waiting] = set(decision.freed)
    waiting.remove(writer.db, [each.pos for each in freed if isinstance(each, StoredWaiting)])
    waiting.add(writer.db, {pos: each for pos, each in still_waiting if each not in freed})
    numbers.reads |= {c.before.usage.key: c.before.pos for c in decision.reads if isinstance(c.before, StoredRead)}
    return numbers


def _place_charges(writer: Writer, numbers: Numbers, utility: str, step: Accepted | Replayed) -> None:
    for link in step.charges:
        ref = writer.accounts[utility, link.rep]
        writer.outbox_pos += 1
        writer.seqs[ref] = seq = writer.seqs[ref] + 1
        numbers.positions.append(writer.outbox_pos)
        numbers.accounts.append(ref)
        numbers.seqs.append(seq)


def write_rows(writer: Writer, fetched: Fetched, decision: Decision, staged: Staged, numbers: Numbers) -> None:
    charges = [link.charge for link in staged.links]
    of_reads = [numbers.reads[charge.usage.key] for charge in charges]
    days = [charge.billed_on for charge in charges]
    places = numbers.positions, numbers.accounts, numbers.seqs
    writer.written.charges += map(Outgoing, *places, repeat(CHARGE), days, charges, of_reads)
    if staged.tables:
        outbox.add_charges(writer.db, staged.tables.charges, *places, of_reads)
        _write_reads(writer, fetched, decision, staged, staged.tables, numbers)


def _write_reads(
    writer: Writer, fetched: Fetched, decision: Decision, staged: Staged, tables: Tables, numbers: Numbers
) -> None:
    charge_at = dict(zip(staged.links, numbers.positions, strict=True))
    has_endings = any(change.after.ended_by for change in decision.reads)
    event_at = {key_of(step.event): pos for pos, step in numbers.events} if has_endings else {}
    new, changed = list[reads.Place](), list[reads.Place]()
    rows: dict[tuple[str, str], PremiseRow] = {}
    for change in decision.reads:
        read, ended_at = change.after, None
        if read.ended_by:
            ended_at = event_at.get(key_of(read.ended_by)) or (read.ended_at if isinstance(read, StoredRead) else None)
        pos, charges = numbers.reads[read.usage.key], [charge_at.get(link, link.order) for link in read.chain]
        if change.before:
            changed.append(reads.Place(pos, charges, ended_at))
            continue
        utility, name = place = read.event.utility, read.usage.premise
        row = rows.get(place) or fetched.premises[utility][name]
        account = writer.accounts[utility, read.event.rep].account
        new.append(reads.Place(pos, charges, ended_at, account, row.last_pos if row else None))
        rows[place] = PremiseRow(row.pos if row else pos, utility, name, pos, None, None)
    reads.add(writer.db, tables.new_reads, new)
    bulk.amend(writer.db, reads.changed_rows(tables.changed_reads, changed))
    _write_premises(writer, fetched, tables, rows)


def _write_premises(
    writer: Writer, fetched: Fetched, tables: Tables, with_new_reads: dict[tuple[str, str], PremiseRow]
) -> None:
    new, changed = list[PremiseRow](), list[PremiseRow]()
    for utility, states in tables.premises.items():
        rules, stored = rules_digest(fetched.known.utilities[utility].utility.book), fetched.premises[utility]
        for name, state in states.items():
            row = with_new_reads.get((utility, name)) or stored[name]
            assert row
            row.rules, row.state = rules, state
            (changed if stored[name] else new).append(row)
    bulk.append(writer.db, premises.new_rows(new))
    bulk.amend(writer.db, premises.changed_rows(sorted(changed, key=lambda row: row.pos)))
