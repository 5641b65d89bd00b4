"""What a batch has to write, gathered so that each table gets one statement."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date
from operator import attrgetter
from typing import NamedTuple

from riderflow.amounts import from_cents
from riderflow.engine.accounts import with_takers
from riderflow.ledger.account import Reduction
from riderflow.rating.charge import Charge, Plan
from riderflow.store import accounts, bulk, journal, outbox, plans, reads, rejected, revenue, utilities, waiting
from riderflow.store.accounts import AccountRef, InvoiceTotal, NewFact
from riderflow.store.journal import Entry
from riderflow.store.outbox import Outgoing
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.store.utilities import Logged, State
from riderflow.store.waiting import Waiting

_cents = attrgetter("content.priced.cents")


class Subtotal(NamedTuple):
    """The charges that one account was billed on one day, for one kind of read."""

    account: AccountRef
    day: date
    period_end: date
    rate_class: str
    plan: Plan
    events: list[Outgoing]
    cents: list[int]  # for each of the plan's prices


@dataclass
class Pending:
    journal_after: int
    journal: list[Entry] = field(default_factory=list)
    outbox: list[Outgoing] = field(default_factory=list)
    reads: list[StoredRead] = field(default_factory=list)
    facts: list[NewFact] = field(default_factory=list)
    changed_reads: dict[int, StoredRead] = field(default_factory=dict)
    reductions: dict[AccountRef, list[Reduction]] = field(default_factory=dict)
    utilities: dict[str, State] = field(default_factory=dict)
    tariff_log: list[Logged] = field(default_factory=list)
    rejections: dict[str, rejected.Rejection] = field(default_factory=dict)
    waiting: dict[str, Waiting | None] = field(default_factory=dict)
    subtotals: list[Subtotal] = field(default_factory=list)
    _rows: list[bulk.Rows] | None = None

    @property
    def only_appends(self) -> bool:
        """New reads with one charge each, and facts of open days."""
        others = self.changed_reads, self.reductions, self.utilities, self.rejections, self.waiting
        return (
            not any(others)
            and len(self.outbox) == len(self.reads)
            and all(len(read.charges) == 1 for read in self.reads)
        )

    def prepare(self) -> None:
        """All of the writing that needs no lock."""
        groups: dict[tuple[AccountRef, date, date, str, Plan], list[Outgoing]] = defaultdict(list)
        for event in self.outbox:
            if type(charge := event.content) is Charge and event.account:
                usage = charge.usage
                groups[event.account, charge.billed_on, usage.period_end, usage.rate_class, charge.priced.plan].append(
                    event
                )
        self.subtotals = [
            Subtotal(*key, events, list(map(sum, zip(*map(_cents, events), strict=True))))
            for key, events in groups.items()
        ]
        self._rows = self._new_rows()

    def _new_rows(self) -> list[bulk.Rows]:
        rows = journal.new_rows(self.journal_after, self.journal) + reads.new_rows(self.reads)
        return [*rows, *outbox.new_rows(self.outbox), accounts.new_fact_rows(self.facts)]

    def move_on(self, journal_by: int, outbox_by: int, seqs_by: dict[AccountRef, int]) -> None:
        """Makes room for what another writer has appended. Only for a batch that `only_appends`."""
        self.journal_after += journal_by
        for event in self.outbox:
            assert event.account and event.seq and event.read_pos
            event.pos += outbox_by
            event.read_pos += journal_by
            event.seq += seqs_by[event.account]
        for read in self.reads:
            read.pos += journal_by
            read.charges = [pos + outbox_by for pos in read.charges]
        self.facts = [new._replace(pos=new.pos + journal_by) for new in self.facts]
        self._rows = self._new_rows()

    def write(self, db: Transaction) -> None:
        if self._rows is None:
            self.prepare()
        for rows in self._rows or ():
            bulk.append(db, rows)
        self._rows = []
        bulk.amend(db, reads.changed_rows(list(self.changed_reads.values())))
        plans.save(db, {subtotal.plan for subtotal in self.subtotals})
        self._add_up(db)
        utilities.save(db, self.utilities.values())
        utilities.log(db, self.tariff_log)
        rejected.add(db, list(self.rejections.values()))
        waiting.save(db, self.waiting)
        if self.reductions:
            for ref, own in self.reductions.items():
                accounts.add_reductions(db, ref.account, own)
            # The reduced invoices are folded again by whoever next looks, and told again at the next close.
            since = {ref: min(each.invoice_day for each in own) for ref, own in self.reductions.items()}
            accounts.drop_snapshots(db, with_takers(db, since))

    def _add_up(self, db: Transaction) -> None:
        invoices: dict[tuple[int, date], InvoiceTotal] = {}
        billed: dict[revenue.Billed, Counter[str]] = defaultdict(Counter)
        for ref, day, period_end, rate_class, plan, events, cents in self.subtotals:
            first, last = events[0].seq or 0, events[-1].seq or 0
            total = invoices.setdefault((ref.account, day), InvoiceTotal(ref.account, day, first, last))
            total.first_seq, total.last_seq = min(total.first_seq, first), max(total.last_seq, last)
            total.charges += len(events)
            by_rider = billed[revenue.Billed(day, ref.utility, period_end, rate_class)]
            for price, amount in zip(plan.prices, cents, strict=True):
                by_rider[price.rider] += amount
            transition, delivery = plan.split(cents)
            total.transition += from_cents(transition)
            total.delivery += from_cents(delivery)
        accounts.add_to_invoices(db, invoices.values())
        revenue.add(db, billed)
