"""An account as the sum of its feed, with each event checked against those before it. Pure."""

from collections.abc import Callable
from datetime import date
from decimal import Decimal, localcontext

from msgspec import Struct
from msgspec.structs import replace

from riderflow.amounts import EXACT, ZERO, counted
from riderflow.following.arithmetic import faults_of_cancel, faults_of_charge
from riderflow.following.events import Due, Event

# How an account event's amount moves the balance.
SIGNS = {
    "invoice_issued": 1,
    "penalty_assessed": 1,
    "account_adjusted": 1,
    "penalty_reversed": -1,
    "payment_applied": -1,
}
_IN_TWO_PARTS = ("invoice_issued", "penalty_assessed", "penalty_reversed")
Standing = Callable[[str], Event | None]  # by a read's key: its last charge, unless that is a cancel


class Unissued(Struct, frozen=True, gc=False):
    """The charges so far of an invoice whose day is not closed."""

    billed_on: date
    charges: int
    total: Decimal


class Account(Struct, frozen=True):
    """One REP at one utility, after the event `seq`. Its size does not grow with the feed."""

    seq: int = 0
    balance: Decimal = ZERO  # of the closed days
    status: str = "current"
    overdue: Decimal | None = None  # None until a balance is stated, as is the next
    stated_on: date | None = None
    due: tuple[Due, ...] = ()
    unissued: dict[str, Unissued] = {}  # by invoice
    unexplained: Decimal = ZERO  # by how much the last stated balance was higher. That is one difference, not many

    @property
    def not_yet_invoiced(self) -> Decimal:
        with localcontext(EXACT):
            return sum((each.total for each in self.unissued.values()), ZERO)

    @property
    def next_due(self) -> tuple[date, Decimal] | None:
        """The first day on which something falls due, and all that does."""
        if not (unpaid := [each for each in self.due if each.amount > 0]):
            return None
        day = min(each.due_on for each in unpaid)
        with localcontext(EXACT):
            return day, sum((each.amount for each in unpaid if each.due_on == day), ZERO)


class Difference(Exception):
    """An event that the feed before it does not bear out. To go on all the same, fold the next into `account`."""

    def __init__(self, event: Event, reason: str, account: Account) -> None:
        super().__init__(f"seq {event.seq} at {event.utility}, {event.id}: {reason}")
        self.event, self.reason, self.account = event, reason, account


def fold(account: Account, event: Event, standing: Standing | None = None) -> Account:
    """The account after its next event. A repeat changes nothing. Raises `Difference` if a check fails.

    A charge is checked against its read's earlier ones only if `standing` is there to find them.
    """
    if event.seq <= account.seq:
        return account
    with localcontext(EXACT):
        if event.fault:
            after, faults = replace(account, seq=event.seq), [f"it cannot be read: {event.fault}"]
        elif event.type == "charge":
            after, faults = _with_charge(account, event), faults_of_charge(event)
            if account.stated_on and event.billed_on and event.billed_on <= account.stated_on:
                faults.append(f"it is billed on {event.billed_on}, a day that was closed before it came")
            faults += _against_earlier_charges(event, standing) if standing else ()
        else:
            after, faults = _with_account_event(account, event)
            after, unproven = _against_the_charges(after, event)
            faults += unproven + _against_its_parts(event)
    if event.seq > account.seq + 1:
        missing = (
            f"{account.seq + 1} is" if event.seq == account.seq + 2 else f"{account.seq + 1} to {event.seq - 1} are"
        )
        faults.insert(0, f"there is a gap before it: seq {missing} missing")
    return _unless(faults, event, after)


def fold_without_charges(account: Account, event: Event) -> Account:
    """As `fold`, for one who sees only the account events. Only a stated balance can then differ."""
    if event.seq <= account.seq:
        return account
    with localcontext(EXACT):
        after, faults = _with_account_event(account, event)
    return _unless(faults, event, after)


def _unless(faults: list[str], event: Event, after: Account) -> Account:
    if faults:
        raise Difference(event, "; ".join(faults), after)
    return after


def _with_charge(account: Account, charge: Event) -> Account:
    assert charge.invoice and charge.billed_on and charge.total is not None
    if so_far := account.unissued.get(charge.invoice):
        more = Unissued(so_far.billed_on, so_far.charges + 1, so_far.total + charge.total)
    else:
        more = Unissued(charge.billed_on, 1, charge.total)
    return replace(account, seq=charge.seq, unissued=account.unissued | {charge.invoice: more})


def _against_earlier_charges(charge: Event, standing: Standing) -> list[str]:
    stands = standing(charge.read_key)
    if charge.kind == "cancel":
        return list(faults_of_cancel(charge, stands))
    if stands:
        return [f"read {charge.read} is billed twice: {stands.id} still stands, at seq {stands.seq}"]
    if charge.replaces and (replaced := standing(charge.replaces)):
        return [f"it replaces read {charge.replaces}, but {replaced.id} still stands"]
    return []


def _against_its_parts(event: Event) -> list[str]:
    if event.type not in _IN_TWO_PARTS or event.transition is None or event.delivery is None:
        return []
    parts = event.transition + event.delivery
    return [] if parts == event.amount else [f"it is for {event.amount}, but its two receivables add up to {parts}"]


def _with_account_event(account: Account, event: Event) -> tuple[Account, list[str]]:
    balance = account.balance + SIGNS.get(event.type, 0) * (event.amount or ZERO)
    after = replace(account, seq=event.seq, balance=balance, due=_due_after(account.due, event))
    if event.type == "status_changed" and event.status:
        return replace(after, status=event.status), []
    if event.type != "balance_stated":
        return after, []
    assert event.balance is not None and event.status
    faults = []
    if (unexplained := event.balance - balance) not in (ZERO, account.unexplained):
        faults.append(f"the stated balance is {event.balance}, but the feed adds up to {balance}")
    if event.status != account.status:
        faults.append(f"the stated status is {event.status}, but the feed's last is {account.status}")
    return replace(as_stated(after, event), balance=balance, unexplained=unexplained), faults


def as_stated(account: Account, stated: Event) -> Account:
    figures = {"balance": stated.balance, "status": stated.status, "overdue": stated.overdue, "due": stated.due}
    return replace(account, stated_on=stated.date, unexplained=ZERO, **figures)


def _due_after(due: tuple[Due, ...], event: Event) -> tuple[Due, ...]:
    """Until the next stated balance, which also knows of disputes. A feed of an earlier release has none."""
    amount = event.amount or ZERO
    if event.type == "invoice_issued" and event.invoice and event.date and event.due_on:
        others = tuple(each for each in due if each.invoice != event.invoice and each.due_on >= event.date)
        payable = amount + (event.credited or ZERO) - (event.held_back or ZERO)
        return others if event.reverses else (*others, Due(event.invoice, event.due_on, payable))
    if event.type in ("payment_applied", "credit_applied") and event.to == "charges":
        return tuple(
            replace(each, amount=each.amount - amount) if each.invoice == event.invoice else each for each in due
        )
    if event.type == "penalty_assessed":
        return tuple(each for each in due if each.invoice != event.invoice)
    return due


def _against_the_charges(account: Account, event: Event) -> tuple[Account, list[str]]:
    if event.type == "balance_stated" and (day := event.date):
        left = {name: each for name, each in account.unissued.items() if each.billed_on > day}
        faults = [f"{name} has charges, and was never issued" for name in account.unissued if name not in left]
        return replace(account, unissued=left), faults
    if event.type != "invoice_issued":
        return account, []
    assert event.invoice and event.date and event.amount is not None
    if event.reverses:  # it is about to be issued again, with the same charges
        again = Unissued(event.date, event.charges or 0, -event.amount)
        return replace(account, unissued=account.unissued | {event.invoice: again}), []
    others = dict(account.unissued)
    came, faults = others.pop(event.invoice, Unissued(event.date, 0, ZERO)), []
    if event.charges not in (None, came.charges):
        faults.append(f"it has {counted(event.charges or 0, 'charge')}, but {came.charges:,} came")
    if event.amount != came.total:
        faults.append(f"it is for {event.amount}, but its charges add up to {came.total}")
    return replace(account, unissued=others), faults
