"""Saying when a payment or a fee may be an earlier one. It books nothing."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from datetime import date

from riderflow.accounting import accounts
from riderflow.amounts import dollars
from riderflow.bank import advices, repeats
from riderflow.bank.sameness import cash_of, key_of, line_of
from riderflow.dates import add_months, month_end
from riderflow.deciding.decision import Accepted, AtUtility, Decision
from riderflow.events.billing import ServiceCharge
from riderflow.events.facts import (
    Fact,
    Payment,
    PaymentReturned,
    date_of,
    standing,
    voided_ids,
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
    earlier = _Earlier(db)
    for event in events:
        if isinstance(event, Payment):
            earlier.compare(event, utilities[event.utility].utility.book.rules >= advices.FIRST_RULES)
        if isinstance(event, ServiceCharge):
            earlier.compare_fee(event)
        elif isinstance(event, Fact):
            earlier.in_batch[event.utility, event.rep].append(event)
    return earlier.warnings


class _Earlier:
    """The payments and fees that came before the one in hand."""

    def __init__(self, db: Transaction) -> None:
        self.db, self.warnings = db, list[str]()
        self.in_batch: dict[tuple[str, str | None], list[Fact]] = defaultdict(list)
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
            joined = advices.joins([*self._facts(account, accounts.cash_facts), payment])
        if own := next((each for each in joined if payment.id in each.ids), None):
            self.warnings.append(
                f"payment {own.advices[-1].id if line_of(payment) else payment.id} is the advice of {own.money.id}, "
                f"the {dollars(own.money.amount)} from {payment.rep} that was booked from the bank. They count as one"
            )
            return
        counting = [*self._counting([*reversed(alike.values())], account, joined), payment]
        found = repeats.of_payments(counting, {key_of(each.money) for each in joined})
        self.warnings += [each.warning for each in found if payment in (each.event, each.first)][:1]

    def _facts(self, account: tuple[str, str], query: Callable[[Transaction, int], list[Fact]]) -> list[Fact]:
        """The stored ones that `query` finds, and those of the batch so far."""
        return (query(self.db, self._accounts[account]) if account in self._accounts else []) + self.in_batch[account]

    def _counting(
        self, payments: Sequence[Payment], own: tuple[str, str], joined: Sequence[advices.Joined]
    ) -> list[Payment]:
        """Without those that are void or returned. Each of `joined`, which are of the account `own`, is one."""
        found = []
        for account in dict.fromkeys((each.utility, each.rep) for each in payments):
            amending = [fact for fact in self._facts(account, accounts.amending_facts) if not isinstance(fact, Payment)]
            known = standing([*(each for each in payments if (each.utility, each.rep) == account), *amending])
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
