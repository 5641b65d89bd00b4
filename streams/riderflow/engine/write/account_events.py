"""Journaling an account's events, and noticing a payment that looks like an earlier one sent again."""

from collections.abc import Sequence
from datetime import date

from riderflow.amounts import dollars
from riderflow.dates import DAY
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import closing
from riderflow.engine.write.batch import Batch
from riderflow.events.codec import amended, encode
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.store import account_facts
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import SentWith
from riderflow.store.repeats import Repeat


class AccountEvents:
    def __init__(self, batch: Batch, warnings: list[str]) -> None:
        self.batch, self.warnings = batch, warnings
        self._payments: dict[tuple[AccountRef, date], list[Payment]] = {}

    def add(self, utility: Utility, fact: Fact, raw: bytes, sent_with: SentWith, reps: Sequence[str]) -> None:
        pos = self.batch.accept(utility, fact, raw, sent_with)
        if isinstance(fact, Payment) and fact.trace:
            self._compare(self.batch.account(utility.name, fact.rep), fact, fact.trace)
        if isinstance(fact, Payment) and fact.remitted:  # the journal has those lines, and no fold reads them
            raw = encode(amended(fact, remitted=({},)))
        elif sent_with.by_source:
            raw = encode(fact)
        closing.add_fact(self.batch, utility, fact, raw, pos, reps)

    def _compare(self, ref: AccountRef, payment: Payment, trace: str) -> None:
        """It may be one payment sent twice, or two equal parts of one. Dropping it could default the REP."""
        if (key := (ref, day := date_of(payment))) not in self._payments:
            stored = account_facts.facts_of_days(self.batch.db, ref.account, day - DAY, day)
            self._payments[key] = [fact for fact in stored if isinstance(fact, Payment)]
        alike = (old for old in self._payments[key] if (old.trace, old.amount) == (trace, payment.amount))
        if first := next(alike, None):
            self.batch.pending.repeats.append(Repeat(ref.account, payment.id, first.id, day, payment.amount, trace))
            self.warnings.append(
                f"payment {payment.id} is booked, and is likely a repeat of {first.id}: both are "
                f"{dollars(payment.amount)} from {payment.rep} on {day}, with trace {trace}. Void or accept it: "
                "see `riderflow repeats list`"
            )
        self._payments[key].append(payment)
