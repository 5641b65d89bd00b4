"""Journaling an account's events, and saying when a payment or a fee may be an earlier one."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import date

from riderflow.amounts import dollars
from riderflow.bank import advices, repeats
from riderflow.bank.sameness import cash_of, key_of, line_of
from riderflow.dates import add_months, month_end
from riderflow.engine import accounts
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import closing
from riderflow.engine.write.batch import Batch
from riderflow.events.billing import ServiceCharge
from riderflow.events.codec import amended, encode
from riderflow.events.facts import Fact, Payment, PaymentAccepted, PaymentReturned, Voided, date_of, standing
from riderflow.store import cash_events
from riderflow.store.accounts import AccountRef
from riderflow.store.journal import SentWith

_COMPARED = 20  # of the payments that share one clue, for a warning


class AccountEvents:
    def __init__(self, batch: Batch, warnings: list[str]) -> None:
        self.batch, self.warnings = batch, warnings
        self._by_clue: dict[Hashable, dict[Hashable, Payment]] = defaultdict(dict)
        self._loaded: set[Hashable] = set()
        self._fees: dict[date, dict[Hashable, ServiceCharge]] = {}

    def add(self, utility: Utility, fact: Fact, raw: bytes, sent_with: SentWith, reps: Sequence[str]) -> None:
        pos, since = self.batch.accept(utility, fact, raw, sent_with), date.max
        if isinstance(fact, Payment):
            since = self._compare(utility, self.batch.account(utility.name, fact.rep), fact)
        elif isinstance(fact, PaymentAccepted):
            since, _ = self._joins_changed_by(utility, self.batch.account(utility.name, fact.rep), fact)
        elif isinstance(fact, Voided):
            self._fees.clear()
        if isinstance(fact, Payment) and fact.remitted:  # the journal has those lines, and no fold reads them
            raw = encode(amended(fact, remitted=({},)))
        elif sent_with.by_source:
            raw = encode(fact)
        closing.add_fact(self.batch, utility, fact, raw, pos, reps, since)

    def compare_fee(self, fee: ServiceCharge) -> None:
        if fee.date not in self._fees:
            stored = cash_events.fees_of_day(self.batch.db, fee.date)
            self._fees[fee.date] = {repeats.fee_key(each): each for each in reversed(stored)}
        if (first := self._fees[fee.date].setdefault(repeats.fee_key(fee), fee)) is not fee:
            self.warnings += [repeat.warning for repeat in repeats.of_fees([first, fee])]

    def _compare(self, utility: Utility, ref: AccountRef, payment: Payment) -> date:
        """Returns the first day that it changes by joining another."""
        self._load_around(ref, payment)
        alike = {
            key: other
            for clue in _clues(payment, of_the_bank=not line_of(payment))
            for (key, other), _ in zip(reversed(self._by_clue[clue].items()), range(_COMPARED), strict=False)
        }
        self._remember([payment])
        if not alike:
            return date.max
        since, joined = date.max, list[advices.Joined]()
        if any(bool(line_of(other)) != bool(line_of(payment)) for other in alike.values()):
            since, joined = self._joins_changed_by(utility, ref, payment)
        if own := next((each for each in joined if payment.id in each.ids), None):
            self.warnings.append(
                f"payment {own.advices[-1].id if line_of(payment) else payment.id} is the advice of {own.money.id}, "
                f"the {dollars(own.money.amount)} from {payment.rep} that was booked from the bank. They count as one"
            )
            return since
        counting = [*self._counting([*reversed(alike.values())], ref, joined), payment]
        found = repeats.of_payments(counting, {key_of(each.money) for each in joined})
        self.warnings += [each.warning for each in found if payment in (each.event, each.first)][:1]
        return since

    def _counting(
        self, payments: Sequence[Payment], ref: AccountRef, joined: Sequence[advices.Joined]
    ) -> list[Payment]:
        """Without those that are void or returned. Each of `joined`, which are of `ref`, is one."""
        found = []
        for account in dict.fromkeys(self.batch.account(each.utility, each.rep) for each in payments):
            own = [each for each in payments if (each.utility, each.rep) == (account.utility, account.rep)]
            known = standing([*own, *accounts.amending_facts(self.batch.db, account.account)])
            known = advices.as_one(known, joined if account == ref else ())
            returned = {fact.payment for fact in known if isinstance(fact, PaymentReturned)}
            found += [fact for fact in known if isinstance(fact, Payment) and fact.id not in returned]
        return found

    def _joins_changed_by(self, utility: Utility, ref: AccountRef, fact: Fact) -> tuple[date, list[advices.Joined]]:
        """The first day of the payments that it joins or parts, and all that are joined with it in the account."""
        if utility.book.rules < advices.FIRST_RULES:
            return date.max, []
        self.batch.flush()
        known = accounts.cash_facts(self.batch.db, ref.account)
        before, after = advices.joins(known), advices.joins([*known, fact])
        was, now = ({tuple(each.ids): each for each in own} for own in (before, after))
        changed = [(was | now)[ids] for ids in was.keys() ^ now.keys()]
        days = (date_of(payment) for each in changed for payment in (each.money, *each.advices))
        return min(days, default=date.max), after

    def _load_around(self, ref: AccountRef, payment: Payment) -> None:
        day, db = date_of(payment), self.batch.db
        if (month := (ref, day.replace(day=1))) not in self._loaded:
            span = add_months(month[1], -2), month_end(add_months(day, 2))
            self._remember(cash_events.of_days(db, [ref.account], ["payment"], span).values())
        if day not in self._loaded:
            everyone = [each.account for each in self.batch.accounts.values()]
            self._remember(cash_events.of_days(db, everyone, ["payment"], (day, day)).values())
        self._loaded |= {month, day}

    def _remember(self, facts: Iterable[Fact]) -> None:
        for payment in (fact for fact in facts if isinstance(fact, Payment)):
            for clue in _clues(payment, of_the_bank=bool(line_of(payment))):
                self._by_clue[clue].setdefault(key_of(payment), payment)


def _clues(payment: Payment, of_the_bank: bool) -> Iterator[Hashable]:
    """Payments that share none of these cannot be the same, which spares nearly all of them any comparing."""
    yield "id", line_of(payment) or payment.id, payment.amount, payment.received_on
    yield "amount", payment.utility, payment.rep, payment.amount, of_the_bank
    for trace in cash_of(payment).traces:
        yield "trace", payment.utility, payment.rep, trace, of_the_bank
        yield "both", payment.utility, payment.rep, trace, payment.amount
