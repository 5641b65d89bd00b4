"""Which of an account's stored facts bear on some days, or on one another. It never loads the account's whole past."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from riderflow.bank import advices
from riderflow.bank.advices import Joined
from riderflow.bank.matching import joined_spans
from riderflow.bank.sameness import CHECK_DAYS, line_of
from riderflow.dates import DAY
from riderflow.deciding.waiting import event_named_by
from riderflow.events.facts import Fact, Payment, date_of
from riderflow.ledger.fold import AMENDING
from riderflow.store import account_facts, cash_events
from riderflow.store.cash_events import Span
from riderflow.store.transaction import Transaction

_REACH = timedelta(CHECK_DAYS)  # the furthest that money can be from its advice


class Bearing(NamedTuple):
    """What a fold of some days needs besides their own facts."""

    facts: list[Fact]
    joined: list[Joined]


def on_days(
    db: Transaction, account: int, days: Span, dated: Sequence[Fact], invoices: Collection[str], joining: bool
) -> Bearing:
    """`dated` are the facts of those days, and `invoices` those that may be paid, penalized or reduced in them."""
    first, last = days
    known = [
        *dated,
        *account_facts.reaching_back_to(db, account, first),
        *account_facts.advised_after(db, account, first - DAY),
    ]
    invoices = {*invoices, *filter(None, map(account_facts.invoice_amended_by, known))}
    known = related(db, account, known + account_facts.amending_invoices(db, account, invoices))
    joined = []
    if joining:
        # An advice may say that it came before the day that it gives for its money, and the two then count from that.
        ahead = cash_events.payments(db, account, (last, _later(last, 2 * _REACH)))
        if chained := linked(db, account, [*payments_in(known), *ahead]):
            known += (cash := related(db, account, chained))
            joined = advices.joins(cash)
    named, own = set(map(event_named_by, known)), {fact.id for fact in dated}
    lasting = (f for f in known if isinstance(f, AMENDING) or f.id in named or f.id not in own or _waits(f))
    return Bearing(list({fact.id: fact for fact in lasting}.values()), joined)


def _waits(fact: Fact) -> bool:
    return isinstance(fact, Payment) and fact.advice_received_on is not None


def payments_in(facts: Iterable[Fact]) -> list[Payment]:
    return [fact for fact in facts if isinstance(fact, Payment)]


def related(db: Transaction, account: int, facts: Iterable[Fact]) -> list[Fact]:
    """These, the stored facts that name them or that they name, and so on from those."""
    found = {fact.id: fact for fact in facts}
    new = list(found.values())
    while new:
        more = account_facts.facts_naming(db, account, [fact.id for fact in new])
        if names := {name for fact in new if (name := event_named_by(fact)) and name not in found}:
            more += account_facts.facts_named(db, account, names)
        new = [fact for fact in more if fact.id not in found]
        found.update((fact.id, fact) for fact in new)
    return list(found.values())


def linked(db: Transaction, account: int, payments: Sequence[Payment]) -> list[Payment]:
    """Each chain of money and possible advices that has one of these in it. These need not be stored.

    No payment outside a chain can change how it is joined.
    """
    reach, given = _REACH, {payment.id: payment for payment in payments}
    spans = _around(payments, reach)
    if not any(map(line_of, payments)) and not any(cash_events.has_cash_from_the_bank(db, account, *s) for s in spans):
        return []
    found: list[Payment] = []
    while True:
        loaded = {payment.id: payment for payment in near(db, account, [*payments, *found], reach)}
        spans = _around([*payments, *found], reach)
        chains = advices.chains(list((loaded | given).values()))
        found = [payment for chain in chains if any(each.id in given for each in chain) for payment in chain]
        if all(_covers(spans, span) for span in _around(found, _REACH)):
            return found
        reach *= 2


def near(db: Transaction, account: int, payments: Sequence[Payment], reach: timedelta = _REACH) -> list[Payment]:
    """The stored payments within `reach` of any of these."""
    return [payment for span in _around(payments, reach) for payment in cash_events.payments(db, account, span)]


def _covers(spans: Sequence[Span], span: Span) -> bool:
    return any(first <= span[0] and span[1] <= last for first, last in spans)


def _around(payments: Iterable[Payment], reach: timedelta) -> list[Span]:
    days = set(map(date_of, payments))
    return joined_spans([(day - min(reach, day - date.min), _later(day, reach)) for day in days], DAY)


def _later(day: date, by: timedelta) -> date:
    return day + min(by, date.max - day)
