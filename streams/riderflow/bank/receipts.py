"""The money that the books say has come, and has been paid back."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from typing import Literal, NamedTuple

from riderflow.bank import advices
from riderflow.bank.pairing import Cash, Key
from riderflow.bank.sameness import CHECK_DAYS, cash_of, line_of
from riderflow.events import facts as f
from riderflow.events.facts import Fact, Payment

DATED_TYPES = ("payment", "lock_box_receipt", "credit_support", "recourse", "refund", "support_released")
BEARING_TYPES = ("voided", "payment_cleared", "payment_returned", "payment_accepted", "rep_registered")


class Receipt(NamedTuple):
    cash: Cash
    # Other money is a deposit or a lock box's, which may go to another bank. A draw may move no money at all.
    # A refund is money out.
    state: Literal["counts", "uncleared", "returned", "other", "draw", "refund"]
    payment: Payment | None = None  # as one with its advices
    has_its_advice: bool = False
    returned_on: date | None = None

    @property
    def key(self) -> Key:
        return self.cash.key

    @property
    def line(self) -> str | None:
        """The one that it was booked from."""
        return line_of(self.payment) if self.payment else None

    @property
    def is_check(self) -> bool:
        return bool(self.payment and self.payment.method == "check")

    @property
    def is_wire(self) -> bool:
        return bool(self.payment and self.payment.method == "wire")


class Books(NamedTuple):
    receipts: list[Receipt]  # in the order that they came
    refunds: list[Receipt]
    draws: list[Receipt]
    accepted: set[Key]  # as no repeats
    ids: set[Key]  # of every event, void or not


def books_of(facts: Mapping[int, Fact], joining: Collection[str]) -> Books:
    """`facts` are by their place in the journal. At the utilities in `joining`, money and its advice count as one."""
    by_account: dict[Key, list[Fact]] = defaultdict(list)
    at: dict[Key, int] = {}
    for position, fact in sorted(facts.items()):
        by_account[fact.utility, fact.rep or ""].append(fact)
        at[fact.utility, fact.rep or "", fact.id] = position
    found, accepted = list[Receipt](), set[Key]()
    for account, own in by_account.items():
        known, joined = f.without_voided(own), advices.joins(own) if account[0] in joining else []
        accepted.update((*account, fact.payment) for fact in known if isinstance(fact, f.PaymentAccepted))
        found += _receipts(advices.as_one(known, joined), {each.money.id for each in joined})
    found.sort(key=lambda receipt: at[receipt.key])
    refunds, draws = ([each for each in found if each.state == state] for state in ("refund", "draw"))
    return Books([each for each in found if each.state not in ("refund", "draw")], refunds, draws, accepted, set(at))


def _receipts(known: Sequence[Fact], joined: Collection[str]) -> Iterator[Receipt]:
    latest_first = sorted(known, key=f.date_of, reverse=True)
    cleared = {fact.payment: fact.date for fact in latest_first if isinstance(fact, f.PaymentCleared)}
    returned = {fact.payment: fact.date for fact in latest_first if isinstance(fact, f.PaymentReturned)}
    for fact in known:
        if isinstance(fact, Payment) and fact.amount:
            cash = cash_of(fact)
            if not fact.counts_on and fact.id in cleared:
                cash = cash._replace(day=cleared[fact.id], lag=0)
            if fact.id in returned:
                yield Receipt(cash, "returned", fact, fact.id in joined, returned[fact.id])
            else:
                yield Receipt(cash, "uncleared" if cash.lag else "counts", fact, fact.id in joined)
        elif isinstance(fact, f.LockBoxReceipt) or (isinstance(fact, f.CreditSupport) and fact.kind == "cash"):
            yield Receipt(_cash(fact), "other")
        elif isinstance(fact, f.Recourse):
            yield Receipt(_cash(fact), "draw")
        elif isinstance(fact, f.Refund) or (isinstance(fact, f.SupportReleased) and fact.kind == "cash"):
            yield Receipt(_cash(fact)._replace(lag=CHECK_DAYS), "refund")


def _cash(fact: f.LockBoxReceipt | f.Support | f.Recourse | f.Refund) -> Cash:
    return Cash((fact.utility, fact.rep, fact.id), fact.amount, fact.date, frozenset([fact.rep]), ())


class Link(NamedTuple):
    """What a line is taken for."""

    how: Literal["trace", "amount", "sum", "refund", "returned", "ambiguous", "amount_differs", "doubted"]
    receipts: tuple[Receipt, ...] = ()

    @property
    def holds(self) -> bool:
        return self.how not in ("ambiguous", "amount_differs", "doubted")
