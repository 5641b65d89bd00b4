"""Saying when a payment or a fee may be an earlier one. It books nothing."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from datetime import date

from riderflow.accounting import bearing
from riderflow.amounts import dollars
from riderflow.bank import advices, repeats
from riderflow.bank.pairing import Key
from riderflow.bank.sameness import cash_of, key_of, line_of
from riderflow.dates import add_months, month_end
from riderflow.deciding.decision import Accepted, AtUtility, Decision
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import (
    Fact,
    Payment,
    PaymentReturned,
    date_of,
    voided_ids,
    without_voided,
)
from riderflow.store import accounts as stored
from riderflow.store import cash_events
from riderflow.store.transaction import Transaction

_COMPARED = 20  # of the payments that share one clue, for a warning


def of_decision(db: Transaction, utilities: Mapping[str, AtUtility], decision: Decision) -> list[str]:
    """Before the decision is written."""
    events = [step.event for step in decision.steps if isinstance(step, Accepted) and step.reps]
    if not events:
        return []
    earlier = _Earlier(db, [event for event in events if isinstance(event, Fact)])
    for event in events:
        if isinstance(event, Payment):
            earlier.compare(event, utilities[event.utility].utility.book.rules >= advices.FIRST_RULES)
        if isinstance(event, ServiceCharge):
            earlier.compare_fee(event)
        elif isinstance(event, Fact) and not isinstance(event, Payment):
            earlier.in_batch[event.utility, event.rep].append(event)
    return earlier.warnings


class _Earlier:
    """The payments and fees that came before the one in hand."""

    def __init__(self, db: Transaction, batch: Sequence[Fact]) -> None:
        self.db, self.warnings = db, list[str]()
        self.in_batch: dict[tuple[str, str | None], list[Fact]] = defaultdict(list)  # so far, but for payments
        self._batch: dict[tuple[str, str | None], list[Fact]] = defaultdict(list)
        for fact in batch:
            self._batch[fact.utility, fact.rep].append(fact)
        self._to_come = {key_of(payment) for payment in bearing.payments_in(batch)}
        self._naming: dict[Key, list[Fact]] = {key: [] for key in self._to_come}
        self._joined: dict[tuple[str, str], dict[str, advices.Joined]] = {}
        self._accounts = {(ref.utility, ref.rep): ref.account for ref in stored.refs(db)}
        self._by_clue: dict[Hashable, dict[Hashable, Payment]] = defaultdict(dict)
        self._loaded: set[Hashable] = set()
        self._fees: dict[date, dict[Hashable, ServiceCharge]] = {}

    def compare_fee(self, fee: ServiceCharge) -> None:
        if fee.date not in self._fees:
            stored = cash_events.fees_of_day(self.db, fee.date)
            self._fees[fee.date] = {repeats.fee_key(each): each for each in reversed(stored)}
        first = self._fees[fee.date].setdefault(repeats.fee_key(fee), fee)
        if first is not fee and first.id not in voided_ids(self.in_batch[fee.utility, fee.rep]):
            self.warnings += [repeat.warning for repeat in repeats.of_fees([first, fee])]

    def compare(self, payment: Payment, joins_advices: bool) -> None:
        self._load_around(payment)
        self._to_come.discard(key_of(payment))
        alike = {
            key: other
            for clue in _clues(payment, of_the_bank=not line_of(payment))
            for (key, other), _ in zip(reversed(self._by_clue[clue].items()), range(_COMPARED), strict=False)
        }
        self._remember([payment])
        if not alike:
            return
        account, joined = (payment.utility, payment.rep), list[advices.Joined]()
        if joins_advices and any(bool(line_of(other)) != bool(line_of(payment)) for other in alike.values()):
            joined = self._joined_so_far(account, [payment, *alike.values()])
        if own := next((each for each in joined if payment.id in each.ids), None):
            self.warnings.append(
                f"payment {own.advices[-1].id if line_of(payment) else payment.id} is the advice of {own.money.id}, "
                f"the {dollars(own.money.amount)} from {payment.rep} that was booked from the bank. They count as one"
            )
            return
        counting = [*self._counting([*reversed(alike.values())], account, joined), payment]
        found = repeats.of_payments(counting, {key_of(each.money) for each in joined})
        self.warnings += [each.warning for each in found if payment in (each.event, each.first)][:1]

    def _joined_so_far(self, account: tuple[str, str], payments: Sequence[Payment]) -> list[advices.Joined]:
        """Those of these payments. An account is paired once for the whole batch."""
        if account not in self._joined:
            known = self._batch[account]
            if number := self._accounts.get(account):
                own = bearing.payments_in(known)
                chained = bearing.linked(self.db, number, bearing.near(self.db, number, own) + own)
                known = known + bearing.related(self.db, number, chained)
            self._joined[account] = {name: each for each in advices.joins(known) for name in each.ids}
        joined, found = self._joined[account], {}
        for each in (joined[p.id] for p in payments if (p.utility, p.rep) == account and p.id in joined):
            came = tuple(advice for advice in each.advices if key_of(advice) not in self._to_come)
            if came and key_of(each.money) not in self._to_come:
                found[each.money.id] = advices.Joined(each.money, came)
        return list(found.values())

    def _amending(self, account: tuple[str, str], payments: Sequence[Payment]) -> list[Fact]:
        """The stored facts that bear on these payments, and those of the batch so far."""
        for payment in payments:
            if key_of(payment) not in self._naming:
                self._naming[key_of(payment)] = bearing.related(self.db, self._accounts[account], [payment])[1:]
        return [fact for payment in payments for fact in self._naming[key_of(payment)]] + self.in_batch[account]

    def _counting(
        self, payments: Sequence[Payment], own: tuple[str, str], joined: Sequence[advices.Joined]
    ) -> list[Payment]:
        """Without those that are void or returned. Each of `joined`, which are of the account `own`, is one."""
        found = []
        for account in dict.fromkeys((each.utility, each.rep) for each in payments):
            theirs = [each for each in payments if (each.utility, each.rep) == account]
            known = without_voided([*theirs, *self._amending(account, theirs)])
            known = advices.as_one(known, joined if account == own else ())
            returned = {fact.payment for fact in known if isinstance(fact, PaymentReturned)}
            found += [fact for fact in known if isinstance(fact, Payment) and fact.id not in returned]
        return found

    def _load_around(self, payment: Payment) -> None:
        day, account = date_of(payment), self._accounts.get((payment.utility, payment.rep))
        if account and (account, month := day.replace(day=1)) not in self._loaded:
            span = add_months(month, -2), month_end(add_months(day, 2))
            self._remember(cash_events.of_days(self.db, [account], ["payment"], span).values())
            self._loaded.add((account, month))
        if day not in self._loaded:
            self._remember(
                cash_events.of_days(self.db, list(self._accounts.values()), ["payment"], (day, day)).values()
            )
            self._loaded.add(day)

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
