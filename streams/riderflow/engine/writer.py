"""One turn at the store: the positions and seqs that it hands out, and all that it has written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import count
from typing import NamedTuple

import orjson

from riderflow.deciding.arrivals import SentWith
from riderflow.deciding.decision import Decision
from riderflow.deciding.utility import Utility
from riderflow.engine.staging import Subtotal
from riderflow.engine.tariffs import Tariffs
from riderflow.rating.chain import Link
from riderflow.store import accounts, bulk, event_keys, journal, outbox, utilities
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import JournalEntry
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.transaction import Transaction

BY_THE_ENGINE = SentWith()


class Placed(NamedTuple):
    """One decision's charges, and where each is."""

    links: list[Link]
    positions: list[int]
    accounts: list[AccountRef]
    seqs: list[int]
    read_positions: list[int]


@dataclass
class Written:
    """For those who count or publish it, once it is committed."""

    decisions: list[Decision] = field(default_factory=list)
    subtotals: list[Subtotal] = field(default_factory=list)
    others: list[Outgoing] = field(default_factory=list)  # the ledger's events, and rejections
    utilities: dict[str, Utility] = field(default_factory=dict)  # as it leaves them
    refolded: set[str] = field(default_factory=set)  # the utilities at which accounts were folded through closed days
    placed: list[Placed] = field(default_factory=list)

    @property
    def outbox(self) -> list[Outgoing]:
        """Only a worker wants it, so the charges are made into events only now."""
        charges = [
            Outgoing(pos, ref, seq, CHARGE, link.charge.billed_on, link.charge, read_pos)
            for columns in self.placed
            for link, pos, ref, seq, read_pos in zip(*columns, strict=True)
        ]
        return sorted(charges + self.others, key=lambda event: event.pos) if self.others else charges


class Writer:
    """It holds the writers' lock. Journal entries, accounts and events out reach their tables at `flush`."""

    def __init__(self, db: Transaction, tariffs: Tariffs) -> None:
        self.db, self.tariffs, self.written = db, tariffs.for_one_turn(), Written()
        self.journal_pos, self.outbox_pos = journal.last_position(db), outbox.last_position(db)
        self._saved_seqs = accounts.last_seqs(db)
        self.seqs = dict(self._saved_seqs)
        self.accounts = {(ref.utility, ref.rep): ref for ref in self.seqs}
        self._entries: list[JournalEntry] = []
        self._events: list[Outgoing] = []

    def utility(self, name: str) -> Utility:
        if name not in self.written.utilities:
            self.written.utilities[name] = self.tariffs.utility(self.db, name)
        return self.written.utilities[name]

    def save(self, utility: Utility) -> Utility:
        self.written.utilities[utility.name] = utility
        self.tariffs.keep(utility)
        state = utility.closed_through, utility.revision, utility.locked_through, utility.feed_version
        utilities.save(self.db, utilities.State(utility.name, *state))
        return utility

    def open_account(self, utility: str, rep: str) -> None:
        ref = self.accounts[utility, rep] = AccountRef(len(self.accounts) + 1, utility, rep)
        self.seqs[ref] = 0

    def record(self, entries: Sequence[JournalEntry]) -> range:
        """Returns their positions."""
        self._entries += entries
        self.journal_pos += len(entries)
        return range(self.journal_pos - len(entries) + 1, self.journal_pos + 1)

    def next_positions(self, charges: int) -> range:
        self.outbox_pos += charges
        return range(self.outbox_pos - charges + 1, self.outbox_pos + 1)

    def next_seqs(self, refs: Sequence[AccountRef]) -> list[int]:
        counters = {ref: count(seq + 1) for ref, seq in self.seqs.items()}
        seqs = [next(counters[ref]) for ref in refs]
        self.seqs = {ref: next(counter) - 1 for ref, counter in counters.items()}
        return seqs

    def note(self, kind: str, body: bytes | Mapping[str, object]) -> int:
        """Journals a step of the engine's own."""
        return self.record(
            [JournalEntry(kind, BY_THE_ENGINE, body if isinstance(body, bytes) else orjson.dumps(body))]
        )[0]

    def emit(self, ref: AccountRef | None, kind: str, day: date | None, body: str) -> int:
        """Appends to a REP's feed or, with no account, to the rejections."""
        if ref:
            self.seqs[ref] += 1
        self.outbox_pos += 1
        self._events.append(Outgoing(self.outbox_pos, ref, self.seqs[ref] if ref else None, kind, day, body))
        return self.outbox_pos

    def flush(self) -> None:
        accounts.save_seqs(self.db, dict(self.seqs.items() - self._saved_seqs.items()))
        if self._entries:
            after = self.journal_pos - len(self._entries)
            bulk.append(self.db, journal.new_rows(after, self._entries))
            event_keys.add(self.db, after, [entry.id for entry in self._entries])
        bulk.append(self.db, outbox.other_rows(self._events))
        self.written.others += self._events
        self._saved_seqs, self._entries, self._events = dict(self.seqs), [], []
