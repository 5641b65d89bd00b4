"""Current, late or in default (2.D.2 to 2.D.4; 4.4.6 and 4.6).

Two kinds of money count for more than the debt that they were booked to. What was paid on charges that a later
correction takes back covers whatever else is unpaid. And unallocated money that paid a penalty stands against unpaid
charges for as long as that penalty could itself have waited.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal

from riderflow.amounts import ZERO, to_cents
from riderflow.dates import DAY
from riderflow.ledger import collecting, credit, invoices
from riderflow.ledger.account import Account, Debt
from riderflow.ledger.claims import due_date
from riderflow.ledger.ledger import Ledger
from riderflow.ledger.status_changes import become, become_current, become_late, why_in_default, why_support_defaults


def cover(account: Account) -> None:
    """Sets what was paid on charges that were never owed against overdue charges, penalties, and then the rest."""
    spare = ZERO
    for debt in account.debts:
        debt.covered = ZERO
        if debt.excused:
            relief = account.relief.get(debt.invoice)
            written_off = relief.written_off.get(f"charges:{debt.receivable}", ZERO) if relief else ZERO
            spare += max(debt.excused - debt.unpaid - written_off, ZERO)
    ordered = sorted(account.debts, key=due_date) if spare else []
    overdue = [debt for debt in ordered if debt.due_on < account.day]
    for debts, with_penalties in ((overdue, False), (ordered, True)):
        for debt in debts:
            if not spare:
                return
            more = min(spare, debt.due if with_penalties else debt.charges_due)
            debt.covered, spare = debt.covered + more, spare - more


def _in_default(account: Account, debts: Iterable[Debt]) -> Iterator[tuple[Debt, str, Decimal]]:
    day = account.day
    pool = account.unallocated_on_penalties
    shelter = sum((amount for ends, amount in pool.items() if ends > day), ZERO) if pool else ZERO
    for debt in sorted(debts, key=due_date) if shelter else debts:
        if not debt.default_on or debt.default_on > day:
            continue  # its penalty's default comes no sooner
        charges = debt.charges_due
        for part, amount, since in (
            ("charges", charges, debt.default_on),
            ("penalty", debt.due - charges, debt.penalty_default_on),
        ):
            if amount and since and since <= day:
                if amount > shelter:
                    yield debt, part, amount - shelter
                shelter = max(shelter - amount, ZERO)


def _fall_behind(ledger: Ledger, debts: Sequence[Debt], moment: str) -> None:
    account = ledger.account
    if account.day > ledger.judged_through:
        return
    become_late(ledger, moment)
    for debt, part, amount in _in_default(account, debts) if debts else ():
        if account.status != "default":
            become(ledger, "default", why_in_default(debt, part), moment)
        if part not in debt.defaulted and debt.receivable == "delivery":
            debt.defaulted += (part,)
            credit.note_default(ledger, debt.invoice, part, amount, ledger.book.rep_terms("delivery", debt.billed_on))
    if account.status != "default" and (reason := why_support_defaults(account)):
        become(ledger, "default", reason, moment)
        if ledger.version.lapse_renews_deposit and (deposit := account.security.default_deposit):
            terms = ledger.book.rep_terms("delivery", account.day)
            credit.note_default(ledger, str(account.day), "support", deposit, terms)


def reckon(ledger: Ledger) -> None:
    if ledger.has_excused:
        cover(ledger.account)


def _note_spared_penalties(ledger: Ledger, turning: Sequence[Debt]) -> None:
    """The penalty was larger until the corrections came. With hindsight, what paid the difference paid charges."""
    account, spared = ledger.account, ledger.account.spared_penalties
    for debt in turning:
        if debt.due_on == account.day - DAY and debt.unpaid and (debt.excused or debt.covered or spared):
            unpaid_then = min(debt.amount, debt.unpaid + sum(spared.values())) - debt.withheld
            unpaid_now = invoices.delinquent(account, debt, ledger.book)
            more = to_cents(unpaid_then * debt.penalty_rate) - to_cents(unpaid_now * debt.penalty_rate)
            days = [each.day for same in ledger.reductions.values() for each in same if each.invoice_day < account.day]
            if more > 0 and (last := max(days, default=date.min)) >= account.day:
                spared[last] = spared.get(last, ZERO) + more


def open_day(ledger: Ledger) -> None:
    """Deadlines fall before the day's money counts, so no state is skipped."""
    account, turning = ledger.account, ledger.agenda.debts_on(ledger.account.day)
    pool = account.unallocated_on_penalties
    if ended := pool.pop(account.day, None):
        pool[date.min] = pool.get(date.min, ZERO) + ended
    credit.open_day(ledger)
    reckon(ledger)
    if turning:
        if ledger.version.draws_judged_as_made:
            _note_spared_penalties(ledger, turning)
        invoices.assess_penalties(ledger, turning)
        reckon(ledger)
    _fall_behind(ledger, account.debts if pool or ledger.has_excused else turning, "start")
    for debt in turning:
        ledger.has_paid_off |= not debt.owed
    if ledger.version.draws_judged_as_made and account.day in ledger.draw_days:
        collecting.note_what_may_be_drawn(ledger)


def close_day(ledger: Ledger) -> None:
    account = ledger.account
    if ledger.has_excused:
        cover(account)
        _fall_behind(ledger, account.debts, "end")  # money that covered a debt may have gone back to the REP
        ledger.has_excused = any(debt.excused or debt.covered for debt in account.debts)
    if ledger.has_paid_off:  # a debt that unallocated money has paid stays until it is due: the money may yet move
        account.debts = [d for d in account.debts if d.owed or d.excused or (d.unallocated and d.due_on >= account.day)]
        ledger.has_paid_off = False
    account.spared_penalties.pop(account.day, None)
    become_current(ledger)


def next_turn(ledger: Ledger) -> date:
    """The next day on which time alone can change the account."""
    account, security, terms = ledger.account, ledger.account.security, ledger.book.credit
    turn = ledger.agenda.next_after(account.day)
    for last_day in (security.cure_by, security.default_deposit_until):
        if last_day and account.day <= last_day < turn:
            turn = last_day + DAY
    if terms and (ends := terms.transition_security_ends) and not security.retired and date.min < account.day < ends:
        turn = min(turn, ends)
    return turn
