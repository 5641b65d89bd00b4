"""What a batch has to write, gathered so that each table gets one statement."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from riderflow.amounts import ZERO, from_cents
from riderflow.engine.accounts import with_takers
from riderflow.ledger.account import Reduction
from riderflow.rating.charge import Charge, Plan, Priced
from riderflow.store import (
    account_facts,
    accounts,
    bulk,
    event_keys,
    journal,
    outbox,
    plans,
    premises,
    reads,
    rejected,
    revenue,
    unsettled,
    utilities,
    waiting,
)
from riderflow.store.account_facts import NewFact
from riderflow.store.accounts import AccountRef, InvoiceTotal
from riderflow.store.journal import Entry
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.premises import PremiseRow
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.store.utilities import Logged, State
from riderflow.store.waiting import Waiting


class Subtotal(NamedTuple):
    """The charges that one account was billed on one day, for one kind of read."""

    account: AccountRef
    day: date
    period_end: date
    rate_class: str
    plan: Plan
    events: list[Outgoing]
    cents: list[int]  # for each of the plan's prices
    forgone: int


class Unsettled(NamedTuple):
    """Charges of one plan that began (1) or ceased (-1) to stand."""

    utility: str
    period_end: date
    invoiced_on: date
    plan: Plan
    sign: int


def _sums(charges: Sequence[Priced]) -> tuple[list[int], int]:
    by_line = zip(*[priced.cents for priced in charges], strict=True)
    return list(map(sum, by_line)), sum([sum(priced.forgone) for priced in charges if priced.forgone])


@dataclass
class Pending:
    journal_after: int
    outbox_after: int
    journal: list[Entry] = field(default_factory=list)
    outbox: list[Outgoing] = field(default_factory=list)
    reads: list[StoredRead] = field(default_factory=list)
    facts: list[NewFact] = field(default_factory=list)
    changed_reads: dict[int, StoredRead] = field(default_factory=dict)
    premises: dict[int, PremiseRow] = field(default_factory=dict)  # new or changed
    reductions: Counter[tuple[AccountRef, date, date, int]] = field(default_factory=Counter)  # cents, by receivable
    unsettled: dict[Unsettled, list[Priced]] = field(default_factory=lambda: defaultdict(list))
    utilities: dict[str, State] = field(default_factory=dict)
    tariff_log: list[Logged] = field(default_factory=list)
    rejections: dict[str, rejected.Rejection] = field(default_factory=dict)
    waiting: dict[int, Waiting | None] = field(default_factory=dict)
    credits_relied_on: int = 0  # bills raised after a reduction whose day is closed
    subtotals: list[Subtotal] = field(default_factory=list)
    _rows: tuple[list[bulk.Rows], list[bulk.Rows]] | None = None  # to append, and to amend

    @property
    def can_move(self) -> bool:
        """To later positions. A REP's events other than charges have their seq in their text."""
        only_charges = all(event.type == CHARGE or not event.account for event in self.outbox)
        return only_charges and not (self.utilities or self.waiting)

    def prepare(self) -> None:
        """All of the writing that needs no lock."""
        groups: dict[tuple[AccountRef, date, date, str, Plan], tuple[list[Outgoing], list[Priced]]]
        groups = defaultdict(lambda: ([], []))
        for event in self.outbox:
            if type(charge := event.content) is Charge and event.account:
                usage, priced = charge.usage, charge.priced
                events, lines = groups[event.account, charge.billed_on, usage.period_end, usage.rate_class, priced.plan]
                events.append(event)
                lines.append(priced)
        self.subtotals = [Subtotal(*key, events, *_sums(lines)) for key, (events, lines) in groups.items()]
        self._rows = self._as_rows()

    def _as_rows(self) -> tuple[list[bulk.Rows], list[bulk.Rows]]:
        new = [row for row in self.premises.values() if row.pos > self.journal_after]
        changed = [self.premises[pos] for pos in sorted(self.premises) if pos <= self.journal_after]
        appended = [journal.new_rows(self.journal_after, self.journal), reads.new_rows(self.reads)]
        appended += [*outbox.new_rows(self.outbox), account_facts.new_fact_rows(self.facts), premises.new_rows(new)]
        return appended, [premises.changed_rows(changed), reads.changed_rows(list(self.changed_reads.values()))]

    def move_on(self, journal_by: int, outbox_by: int, seqs_by: dict[AccountRef, int]) -> None:
        """Makes room for what another writer has appended. Only for a batch that `can_move`."""
        journal_after, outbox_after = self.journal_after, self.outbox_after

        def moved(pos: int) -> int:
            return pos + journal_by if pos > journal_after else pos

        for event in self.outbox:
            event.pos += outbox_by
            if event.account and event.seq and event.read_pos:
                event.read_pos = moved(event.read_pos)
                event.seq += seqs_by[event.account]
        for read in (*self.reads, *self.changed_reads.values()):
            read.pos = moved(read.pos)
            read.previous = read.previous and moved(read.previous)
            read.ended_by = read.ended_by and moved(read.ended_by)
            read.charges = [pos + outbox_by if pos > outbox_after else pos for pos in read.charges]
        for row in self.premises.values():
            row.pos, row.last_pos = moved(row.pos), moved(row.last_pos)
        self.facts = [new._replace(pos=new.pos + journal_by) for new in self.facts]
        self.rejections = {name: each._replace(pos=each.pos + outbox_by) for name, each in self.rejections.items()}
        self.journal_after += journal_by
        self.outbox_after += outbox_by
        self._rows = self._rows and self._as_rows()

    def write(self, db: Transaction) -> None:
        if self._rows is None:
            self.prepare()
        appended, amended = self._rows or ((), ())
        for rows in appended:
            bulk.append(db, rows)
        for rows in amended:
            bulk.amend(db, rows)
        self._rows = [], []
        event_keys.add(db, self.journal_after, [entry.id for entry in self.journal])
        plans.save(db, {subtotal.plan for subtotal in self.subtotals})
        self._add_up(db)
        self._add_up_unsettled(db)
        utilities.save(db, self.utilities.values())
        utilities.log(db, self.tariff_log)
        rejected.add(db, list(self.rejections.values()))
        waiting.save(db, self.waiting)
        if self.reductions:
            self._reduce(db)

    def _reduce(self, db: Transaction) -> None:
        by_account: dict[AccountRef, list[Reduction]] = defaultdict(list)
        for (ref, day, invoice_day, at), cents in self.reductions.items():
            parts = (ZERO, from_cents(cents)) if at else (from_cents(cents), ZERO)
            by_account[ref].append(Reduction(day, invoice_day, *parts))
        accounts.add_reductions(db, {ref.account: own for ref, own in by_account.items()})
        # The reduced invoices are folded again by whoever next looks, and told again at the next close.
        since = {ref: min(each.invoice_day for each in own) for ref, own in by_account.items()}
        accounts.drop_snapshots(db, with_takers(db, since))

    def _add_up_unsettled(self, db: Transaction) -> None:
        counts, cents = Counter[unsettled.Key](), Counter[unsettled.Key]()
        for (utility, period_end, invoiced_on, plan, sign), charges in self.unsettled.items():
            for rider, _ in plan.unpriced:
                counts[unsettled.Key(utility, rider, "unpriced", period_end, invoiced_on)] += sign * len(charges)
            for at, price in enumerate(plan.prices):
                if price.provisional:
                    key = unsettled.Key(utility, price.rider, "provisional", period_end, invoiced_on)
                    counts[key] += sign * len(charges)
                    cents[key] += sign * sum([priced.cents[at] for priced in charges])
        unsettled.add(db, counts, cents)

    def _add_up(self, db: Transaction) -> None:
        invoices: dict[tuple[int, date], InvoiceTotal] = {}
        billed: dict[revenue.Billed, Counter[str]] = defaultdict(Counter)
        for ref, day, period_end, rate_class, plan, events, cents, _ in self.subtotals:
            first, last = events[0].seq or 0, events[-1].seq or 0
            total = invoices.setdefault((ref.account, day), InvoiceTotal(ref.account, day, first, last))
            total.first_seq, total.last_seq = min(total.first_seq, first), max(total.last_seq, last)
            total.charges += len(events)
            by_rider = billed[revenue.Billed(day, ref.utility, period_end, rate_class)]
            for rider, amount in zip(plan.riders, cents, strict=True):
                by_rider[rider] += amount
            transition, delivery = plan.split(cents)
            total.transition += from_cents(transition)
            total.delivery += from_cents(delivery)
        accounts.add_to_invoices(db, invoices.values())
        revenue.add(db, billed)
