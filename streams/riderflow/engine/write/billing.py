"""Billing a read: its original charge, and each cancel and rebill."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import cast

from riderflow.engine.tariffs import Utility
from riderflow.engine.write.batch import Batch
from riderflow.events.billing import MeterRead
from riderflow.events.codec import decode
from riderflow.events.facts import Fact
from riderflow.ledger.account import Reduction
from riderflow.ledger.corrections import Step, reductions_in
from riderflow.ledger.fold import standing_facts
from riderflow.ledger.invoices import due_on, terms_on
from riderflow.rating.charge import Charge, Kind, Plan, Priced
from riderflow.rating.time_limit import as_rated, within_limit
from riderflow.store import accounts, journal, outbox
from riderflow.store.accounts import AccountRef
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction

TERMS_FACTS = ("payer_classified", "voided")


def load(db: Transaction, reads: Iterable[StoredRead]) -> None:
    """Fetches the event and the charges of those reads that lack them."""
    if not (lacking := [read for read in reads if read.event is None]):
        return
    entries = journal.at(db, [read.pos for read in lacking])
    known = {read.pos: read.usage for read in lacking}
    told = {event.pos: event for event in outbox.at(db, [pos for read in lacking for pos in read.charges], known)}
    for read in lacking:
        entry = entries[read.pos]
        read.event, read.options = cast(MeterRead, decode(entry.body)), entry.sent_with.options
        read.chain = [told[pos] for pos in read.charges]


def reductions_of(chain: Sequence[Outgoing], after: int = 0) -> Iterator[tuple[AccountRef, Reduction]]:
    """What the charges from `chain[after]` on took off earlier invoices."""
    steps, refs, first, before = list[Step](), list[AccountRef](), 0, None
    for at, event in enumerate(chain):
        charge, ref = event.charge, cast(AccountRef, event.account)
        cents = charge.priced.split()
        if before == (ref, "cancel", charge.cause):
            cancel = steps.pop().cents
            cents = cents[0] + cancel[0], cents[1] + cancel[1]
        else:
            refs.append(ref)
        steps.append(Step(ref.account, charge.billed_on, cents))
        first, before = len(steps) if at < after else first, (ref, charge.kind, charge.cause)
    return ((refs[number], reduction) for number, reduction in reductions_in(steps) if number >= first)


def _lowers_nothing(correction: Sequence[Outgoing]) -> bool:
    """Whether it is a cancel and its rebill, in one account, that leave neither receivable lower."""
    if len(correction) != 2 or correction[0].account != correction[1].account:
        return False
    cancel, rebill = correction[0].charge.priced.split(), correction[1].charge.priced.split()
    return cancel[0] + rebill[0] >= 0 and cancel[1] + rebill[1] >= 0


class Biller:
    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._due: dict[tuple[AccountRef, date, Plan], date] = {}
        self._rebill_days: dict[tuple[str, date], int | None] = {}
        self._payers: dict[int, list[Fact]] | None = None

    def forget_terms(self) -> None:
        self._due, self._rebill_days, self._payers = {}, {}, None

    def bill(
        self, read: StoredRead, priced: Priced, day: date, kind: Kind = "original", cause: str | None = None
    ) -> None:
        ref, chain = read.account, cast(list[Outgoing], read.chain)
        due = self._due.get((ref, day, priced.plan)) or self._due_on(ref, day, priced.plan)
        number = chain[-1].charge.number + 1 if chain and chain[-1].read_pos == read.pos else 1
        event = self.batch.tell(ref, CHARGE, day, Charge(read.usage, priced, day, due, kind, number, cause), read.pos)
        chain.append(event)
        read.charges.append(event.pos)
        if read.usage.estimated:
            read.true_up_from = chain[0].day

    def correct(
        self,
        utility: Utility,
        old: StoredRead | None,
        new: StoredRead | None,
        fresh: Priced | None,
        day: date,
        cause: str,
        past_limit: str | None,
    ) -> None:
        """Cancels what stands of `old`, and bills `new`, which may be the same read, in its place. Both are loaded."""
        chain = cast(list[Outgoing], cast(StoredRead, old or new).chain)
        already = len(chain)
        if old and chain and chain[-1].charge.kind != "cancel":
            self.bill(old, chain[-1].charge.priced.negated(), day, "cancel", cause)
        if new and old and new is not old:
            new.charges, new.chain = list(old.charges), (chain := list(chain))
        if new and fresh and not chain:
            self.bill(new, fresh, day)
        elif new and fresh:
            self.bill(new, self._billable(utility, new, fresh, day, past_limit), day, "rebill", cause)
        if utility.book.credits_follow_invoices and already and not _lowers_nothing(chain[already:]):
            for ref, reduction in reductions_of(chain, already):
                self.batch.pending.reductions.setdefault(ref, []).append(reduction)

    def _billable(self, utility: Utility, read: StoredRead, fresh: Priced, day: date, past_limit: str | None) -> Priced:
        chain = cast(list[Outgoing], read.chain)
        first = chain[0].charge.billed_on
        if (key := (utility.name, first)) not in self._rebill_days:
            self._rebill_days[key] = utility.book.rep_terms("delivery", first).rebill_days
        limit = self._rebill_days[key]
        if limit is None or (day - first).days <= limit:
            return fresh
        stood = next(event for event in reversed(chain) if event.charge.kind != "cancel")
        if past_limit and stood.read_pos != read.pos:
            return fresh  # a replacement speaks for every rider
        return within_limit(fresh, stood.charge.priced if stood.account == read.account else None, bool(past_limit))

    def rerate(self, utility: Utility, read: StoredRead, issued_on: date, cause: str, past_limit: str | None) -> bool:
        """Cancels and rebills a loaded read if its lines would now differ."""
        assert read.event and read.chain
        fresh, stands = utility.rater.rate(read.event, read.past, read.options, strict=False), read.chain[-1].charge
        if fresh.same_lines(as_rated(stands.priced)):
            return False
        self.correct(
            utility, read, read, fresh, max(issued_on, utility.first_open_day, stands.billed_on), cause, past_limit
        )
        return True

    def save(self, read: StoredRead) -> None:
        if read.pos <= self.batch.pending.journal_after:
            self.batch.pending.changed_reads[read.pos] = read

    def _due_on(self, ref: AccountRef, day: date, plan: Plan) -> date:
        if self._payers is None:
            self._payers = accounts.facts_of_type(self.batch.db, TERMS_FACTS)
        book = self.batch.utility(ref.utility).book
        terms = terms_on(book, standing_facts(self._payers.get(ref.account, ())), day)
        due = self._due[ref, day, plan] = due_on(book, terms, day, {price.receivable for price in plan.prices})
        return due
