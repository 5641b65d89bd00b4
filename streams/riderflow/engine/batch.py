"""What one transaction has to write, gathered so that each table gets one statement."""

from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from riderflow.amounts import ZERO
from riderflow.engine.tariffs import EDITION, Shelf, Utility, edition_body
from riderflow.events.codec import Incoming
from riderflow.store import bulk
from riderflow.store import tables as t

# pos, account, seq, type, day, body
Told = tuple[int, int | None, int | None, str, str | None, str]
READ_STATE = ("ended_by", "past_class", "past_peak_kw", "billed_on", "transition", "delivery", "charges")


@dataclass(slots=True)
class Feed:
    """One REP's account at one utility, and the last seq it was told."""

    account: int
    utility: str
    rep: str
    seq: int
    stored_seq: int | None = None


@dataclass(slots=True)
class InvoiceSum:
    first_seq: int
    last_seq: int = 0
    transition: Decimal = ZERO
    delivery: Decimal = ZERO
    charges: int = 0


@dataclass
class Pending:
    journal: list[tuple[Any, ...]] = field(default_factory=list)
    outbox: list[Told] = field(default_factory=list)
    reads: list[tuple[Any, ...]] = field(default_factory=list)
    read_states: list[tuple[Any, ...]] = field(default_factory=list)  # READ_STATE, then pos
    facts: list[tuple[Any, ...]] = field(default_factory=list)
    invoices: dict[tuple[int, date], InvoiceSum] = field(default_factory=dict)
    unpriced: Counter[str] = field(default_factory=Counter)  # charges, by the JSON of their list


class Batch:
    """Nothing reaches the database before `flush`, so a query that must see this batch flushes first."""

    def __init__(self, db: sa.Connection, shelf: Shelf) -> None:
        self.db, self.shelf = db, shelf
        self.journal_pos = bulk.last(db, t.journal.c.pos)
        self.outbox_pos = bulk.last(db, t.outbox.c.pos)
        self.pending = Pending()
        self.written: list[Pending] = []
        self.utilities: dict[str, Utility] = {}
        self.by_account = {
            account: Feed(account, utility, rep, seq, seq)
            for account, utility, rep, seq in db.execute(sa.select(t.accounts))
        }
        self.feeds = {(feed.utility, feed.rep): feed for feed in self.by_account.values()}

    def utility(self, name: str) -> Utility:
        if name not in self.utilities:
            self.utilities[name] = self.shelf.utility(self.db, name)
        return self.utilities[name]

    def feed(self, utility: str, rep: str) -> Feed:
        if (feed := self.feeds.get((utility, rep))) is None:
            feed = Feed(len(self.feeds) + 1, utility, rep, 0)
            self.feeds[utility, rep] = self.by_account[feed.account] = feed
        return feed

    def note(self, kind: str, body: bytes, id: str | None = None, carry_forward: bool = False) -> int:
        self.journal_pos += 1
        self.pending.journal.append((self.journal_pos, id, kind, int(carry_forward), body))
        return self.journal_pos

    def accept(self, utility: Utility, event: Incoming, raw: bytes, carry_forward: bool = False) -> int:
        """Journals an event that has passed every check."""
        if not utility.revision:
            self.revise(utility, self.note(EDITION, edition_body(utility.book)))
        return self.note(event.type, raw, event.id, carry_forward)

    def revise(self, utility: Utility, pos: int) -> None:
        utility.revision = pos
        self.db.execute(t.tariff_log.insert().values(pos=pos, utility=utility.name))
        self.save(utility)

    def save(self, utility: Utility) -> None:
        row = {"utility": utility.name, "closed_through": utility.closed_through, "revision": utility.revision}
        bulk.upsert(self.db, t.utilities, [row])

    def tell(self, feed: Feed, kind: str, day: str, quoted_id: str, fields: str) -> int:
        """Appends to a REP's feed. `fields` is the rest of the JSON object, without its braces."""
        feed.seq += 1
        self.outbox_pos += 1
        body = (
            f'{{"type":"{kind}","id":{quoted_id},"utility":"{feed.utility}","rep":"{feed.rep}",'
            f'"seq":{feed.seq},{fields}}}'
        )
        self.pending.outbox.append((self.outbox_pos, feed.account, feed.seq, kind, day, body))
        return self.outbox_pos

    def post(self, feed: Feed, day: date, transition: Decimal, delivery: Decimal) -> None:
        """Adds the charge just told to its invoice."""
        if (invoice := self.pending.invoices.get((feed.account, day))) is None:
            invoice = self.pending.invoices[feed.account, day] = InvoiceSum(feed.seq)
        invoice.transition += transition
        invoice.delivery += delivery
        invoice.charges += 1
        invoice.last_seq = feed.seq

    def flush(self) -> None:
        db, pending, self.pending = self.db, self.pending, Pending()
        bulk.append(db, t.journal, pending.journal)
        bulk.append(db, t.outbox, pending.outbox)
        bulk.append(db, t.reads, pending.reads)
        bulk.amend(db, t.reads, READ_STATE, pending.read_states)
        bulk.append(db, t.facts, pending.facts)
        self.written.append(pending)
        self._flush_invoices(pending.invoices)
        moved = [feed for feed in self.feeds.values() if feed.seq != feed.stored_seq]
        bulk.upsert(db, t.accounts, [{c.name: getattr(feed, c.name) for c in t.accounts.c} for feed in moved])
        for feed in moved:
            feed.stored_seq = feed.seq

    def _flush_invoices(self, sums: dict[tuple[int, date], InvoiceSum]) -> None:
        if not sums:
            return
        accounts, days = (set(part) for part in zip(*sums, strict=True))
        query = sa.select(t.invoices).where(t.invoices.c.account.in_(accounts), t.invoices.c.day.in_(days))
        rows = {
            (account, day): {"account": account, "day": day, **{name: getattr(new, name) for name in new.__slots__}}
            for (account, day), new in sums.items()
        }
        for old in self.db.execute(query).mappings():
            if row := rows.get((old["account"], old["day"])):
                row.update({name: row[name] + old[name] for name in ("transition", "delivery", "charges")})
                row["first_seq"] = old["first_seq"]
        bulk.upsert(self.db, t.invoices, list(rows.values()))
