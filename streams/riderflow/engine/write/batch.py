"""One batch of work: the positions and seqs that it hands out, and the utilities as it sees them."""

from collections.abc import Iterable
from datetime import date

from riderflow.engine.tariffs import EDITION, Tariffs, Utility, edition_body
from riderflow.engine.write.conflicts import has_conflict
from riderflow.engine.write.pending import Pending
from riderflow.events.codec import Incoming
from riderflow.rating.charge import Charge
from riderflow.store import accounts, journal, outbox, utilities
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import Entry, SentWith
from riderflow.store.outbox import Outgoing
from riderflow.store.transaction import Transaction

BY_THE_ENGINE = SentWith()


class Batch:
    """Nothing reaches the database before `flush`, so a query that must see this batch flushes first.

    A batch may begin without the writers' lock. Then a flush raises NeedsTurn, until `take_turn` succeeds.
    """

    def __init__(self, db: Transaction, tariffs: Tariffs) -> None:
        self.db, self.tariffs = db, tariffs
        self.journal_pos, self.outbox_pos = journal.last_position(db), outbox.last_position(db)
        self.pending = Pending(self.journal_pos, self.outbox_pos)
        self.written: list[Pending] = []
        self.utilities: dict[str, Utility] = {}
        self.amending: dict[AccountRef, set[str]] = {}  # a cache of the events that amending facts name
        self._stored_seqs = accounts.last_seqs(db)
        self._seqs = dict(self._stored_seqs)
        self.accounts = {(ref.utility, ref.rep): ref for ref in self._seqs}

    def utility(self, name: str) -> Utility:
        if name not in self.utilities:
            self.utilities[name] = self.tariffs.utility(self.db, name)
        return self.utilities[name]

    def account(self, utility: str, rep: str) -> AccountRef:
        """Opens it, if need be."""
        if (ref := self.accounts.get((utility, rep))) is None:
            ref = self.accounts[utility, rep] = AccountRef(len(self.accounts) + 1, utility, rep)
            self._seqs[ref] = 0
        return ref

    def note(self, kind: str, body: bytes) -> int:
        """Journals a step of the engine's own."""
        return self.record(kind, BY_THE_ENGINE, body, None)

    def record(self, kind: str, sent_with: SentWith, body: bytes, name: str | None) -> int:
        self.journal_pos += 1
        self.pending.journal.append(Entry(kind, sent_with, body, name))
        return self.journal_pos

    def accept(self, utility: Utility, event: Incoming, raw: bytes, sent_with: SentWith) -> int:
        """Journals an event that has passed every check."""
        if not utility.revision:
            body = edition_body(utility.book)
            self.revise(utility, self.note(EDITION, body), EDITION, body)
        return self.record(event.type, sent_with, raw, event.id)

    def revise(self, utility: Utility, pos: int, kind: str, body: bytes) -> None:
        utility.revision = pos
        self.pending.tariff_log.append(utilities.Logged(pos, utility.name, kind, body))
        self.save(utility)

    def save(self, utility: Utility) -> None:
        self.pending.utilities[utility.name] = utility.state

    def entry(self, pos: int) -> Entry:
        after = self.pending.journal_after
        return self.pending.journal[pos - after - 1] if pos > after else journal.at(self.db, [pos])[pos]

    def next_seq(self, ref: AccountRef) -> int:
        return self._seqs[ref] + 1

    def tell(
        self, ref: AccountRef | None, kind: str, day: date | None, content: Charge | str, read_pos: int | None = None
    ) -> Outgoing:
        """Appends to a REP's feed or, with no account, to the rejections."""
        seq = None
        if ref:
            seq = self._seqs[ref] = self._seqs[ref] + 1
        self.outbox_pos += 1
        self.pending.outbox.append(event := Outgoing(self.outbox_pos, ref, seq, kind, day, content, read_pos))
        return event

    def take_turn(self, db: Transaction, taken: Iterable[Incoming]) -> bool:
        """Goes on under the lock, if nothing that this batch relied on has moved since it began."""
        began_at, self.db = self.pending.journal_after, db
        if (now_at := journal.last_position(db)) == began_at:
            return True
        if not self.pending.can_move or len(self._seqs) > len(self._stored_seqs):
            return False
        if has_conflict(db, began_at, list(taken), self.pending.rejections):
            return False
        seqs = accounts.last_seqs(db)
        seqs_by = {ref: seqs[ref] - seq for ref, seq in self._stored_seqs.items()}
        outbox_by = outbox.last_position(db) - self.pending.outbox_after
        self.pending.move_on(now_at - began_at, outbox_by, seqs_by)
        self._seqs = seqs | {ref: seq + seqs_by[ref] for ref, seq in self._seqs.items()}
        self._stored_seqs = seqs
        self.journal_pos += now_at - began_at
        self.outbox_pos += outbox_by
        return True

    def flush(self) -> None:
        self.db.check_writable()
        accounts.save_seqs(self.db, dict(self._seqs.items() - self._stored_seqs.items()))
        self._stored_seqs = dict(self._seqs)
        pending, self.pending = self.pending, Pending(self.journal_pos, self.outbox_pos)
        pending.write(self.db)
        self.written.append(pending)
