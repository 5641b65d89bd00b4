"""Telling a read's charges: its original, and each cancel and rebill."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import cast

from riderflow.engine.tariffs import Utility
from riderflow.engine.write.batch import Batch
from riderflow.engine.write.pending import Unsettled
from riderflow.events.facts import Fact, standing
from riderflow.ledger.invoices import due_on, terms_on
from riderflow.rating import time_limit
from riderflow.rating.chain import Link, canceled_since, day_of_undoing, reductions, takes_back_closed_credit
from riderflow.rating.charge import Charge, Kind, Plan, Priced
from riderflow.rating.rebill import rebill
from riderflow.rating.time_limit import Waiver
from riderflow.store import account_facts, outbox
from riderflow.store.accounts import AccountRef
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.reads import StoredRead

TERMS_FACTS = ("payer_classified", "voided")


class Biller:
    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._stored: dict[int, Outgoing] = {}
        self._due: dict[tuple[int | str, date, Plan], date] = {}
        self._payers: dict[int, list[Fact]] | None = None

    def forget_terms(self) -> None:
        self._due, self._payers = {}, None

    def fetch(self, reads: Iterable[StoredRead]) -> None:
        """The charges of many reads in one query, in place of those fetched before."""
        self._stored = {}
        self._fetch(list(reads))

    def _fetch(self, reads: Sequence[StoredRead]) -> None:
        last = self.batch.pending.outbox_after
        if wanted := [pos for read in reads for pos in read.charges if pos <= last and pos not in self._stored]:
            usages = {read.pos: read.usage for read in reads}
            self._stored |= {event.pos: event for event in outbox.at(self.batch.db, wanted, usages)}

    def charges(self, read: StoredRead) -> list[Outgoing]:
        """Those of the reads that it replaced, then its own."""
        last, new, chain = self.batch.pending.outbox_after, self.batch.pending.outbox, []
        for pos in read.charges:
            if pos <= last and pos not in self._stored:
                self._fetch([read])
            chain.append(self._stored[pos] if pos <= last else new[pos - last - 1])
        return chain

    def invoiced_on(self, read: StoredRead) -> date | None:
        """The day from which its time limit counts. None if its period has never been billed."""
        return read.limit_from or (self.charges(read)[0].charge.billed_on if read.charges else None)

    def not_before_its_charges(self, read: StoredRead, day: date) -> date:
        return max(day, self.charges(read)[-1].charge.billed_on) if read.charges else day

    def bill(self, read: StoredRead, priced: Priced, day: date) -> None:
        """The first charge for its period."""
        self._tell(read, priced, day, "original", 1, None)
        self._note_standing(read, priced, read.limit_from or day, 1)

    def correct(
        self, old: StoredRead | None, new: StoredRead | None, priced: Priced | None, day: date, cause: str
    ) -> None:
        """Cancels what stands of `old`, and bills `new`, which may be the same read, in its place."""
        chain = self.charges(either := cast(StoredRead, old or new))
        utility = self.batch.utility(either.account.utility)
        if new and priced and len(chain) > 1:
            day = day_of_undoing(links(chain), new.account.account, priced, utility.nets_from(day, cause)) or day
            if takes_back_closed_credit(links(chain), new.account.account, priced, utility.nets_from(day, cause)):
                self.batch.pending.credits_relied_on += 1
        already, invoiced_on = len(chain), either.limit_from or (chain[0].charge.billed_on if chain else day)
        if old and chain and (stood := chain[-1].charge).kind != "cancel":
            chain.append(self._tell(old, stood.priced.negated(), day, "cancel", stood.number + 1, cause))
            self._note_standing(old, stood.priced, invoiced_on, -1)
        if new and old and new is not old:
            new.charges = list(old.charges)
        if new and priced and not chain:
            self.bill(new, priced, day)
        elif new and priced:
            number = chain[-1].charge.number + 1 if chain[-1].read_pos == new.pos else 1
            chain.append(self._tell(new, priced, day, "rebill", number, cause))
            self._note_standing(new, priced, new.limit_from or invoiced_on, 1)
        if already:
            self.note_reductions(utility, chain, already)

    def rerate(self, utility: Utility, read: StoredRead, issued_on: date, cause: str, waiver: Waiver) -> bool:
        """Cancels and rebills a read if its lines would now differ."""
        chain = self.charges(read)
        stands, fresh = chain[-1].charge, utility.rater.rate_again(read.event, read.past, read.options)
        day, is_late = rebill_day(utility, issued_on, read.limit_from or chain[0].charge.billed_on, stands.billed_on)
        stood = [*canceled_since(links(chain), read.account.account, utility.nets_from(day, cause)), stands.priced]
        priced = rebill(fresh, stood, is_late, waiver, utility.schedule.confirmed_on(read.usage.period_end))
        if priced:
            self.correct(read, read, priced, day, cause)
        return priced is not None

    def save(self, read: StoredRead) -> None:
        if read.pos <= self.batch.pending.journal_after:
            self.batch.pending.changed_reads[read.pos] = read

    def note_reductions(self, utility: Utility, chain: Sequence[Outgoing], after: int) -> None:
        """What the charges from `chain[after]` on change in the reductions of earlier invoices."""
        if utility.book.credits_follow_invoices:
            refs, whole = {event.account.account: event.account for event in chain if event.account}, links(chain)
            change = reductions(whole, utility.nets_by_day)
            change.subtract(reductions(whole[:after], utility.nets_by_day))
            for (account, day, invoice_day, receivable), cents in change.items():
                if cents:
                    self.batch.pending.reductions[refs[account], day, invoice_day, receivable] += cents

    def _tell(
        self, read: StoredRead, priced: Priced, day: date, kind: Kind, number: int, cause: str | None
    ) -> Outgoing:
        ref = read.account
        due = self._due.get((ref.account, day, priced.plan)) or self._due_on(ref, day, priced.plan)
        event = self.batch.tell(ref, CHARGE, day, Charge(read.usage, priced, day, due, kind, number, cause), read.pos)
        read.charges.append(event.pos)
        return event

    def _note_standing(self, read: StoredRead, priced: Priced, invoiced_on: date, sign: int) -> None:
        if read.usage.estimated:
            read.true_up_from = invoiced_on
        if priced.plan.is_unsettled:
            key = Unsettled(read.account.utility, read.usage.period_end, invoiced_on, priced.plan, sign)
            self.batch.pending.unsettled[key].append(priced)

    def _due_on(self, ref: AccountRef, day: date, plan: Plan) -> date:
        if self._payers is None:
            self._payers = account_facts.facts_of_type(self.batch.db, TERMS_FACTS)
        own = self._payers.get(ref.account, ())
        alike = (ref.account if own else ref.utility), day, plan  # nearly every payer is a REP like any other
        if alike not in self._due:
            book = self.batch.utility(ref.utility).book
            terms = terms_on(book, standing(own), day)
            self._due[alike] = due_on(book, terms, day, {price.receivable for price in plan.prices})
        due = self._due[ref.account, day, plan] = self._due[alike]
        return due


def links(chain: Sequence[Outgoing]) -> list[Link]:
    return [Link(event.account.account, event.charge) for event in chain if event.account]


def rebill_day(utility: Utility, issued_on: date, invoiced_on: date, last_billed_on: date) -> tuple[date, bool]:
    """When a read's rebill is billed, and whether that is past the time limit."""
    day = max(issued_on, utility.first_open_day, last_billed_on)
    return day, day > time_limit.last_day(utility.book, invoiced_on)
