"""An account at the end of each day of a period, at a cost that does not grow with its backlog of unpaid invoices."""

from datetime import date
from decimal import Decimal

from riderflow.accounting.movements import AGES, DayEnd, aged_on, day_end_with
from riderflow.amounts import ZERO
from riderflow.ledger.account import Account, Debt

_OLD_AFTER_DAYS = sorted(AGES.values())[-2]  # from then on a debt stays in the last age


class DayEnds:
    """The oldest debts stay as they are from one quiet day to the next, so their sums are kept."""

    def __init__(self, account: Account) -> None:
        self.changes: list[tuple[date, DayEnd]] = []  # each holds from its day on
        self._forget()
        self.note(account, is_quiet=False)

    def _forget(self) -> None:
        self._old: list[Debt] = []
        self._old_ages: dict[str, Decimal] = dict.fromkeys(AGES, ZERO)

    def note(self, account: Account, is_quiet: bool) -> None:
        count = len(self._old)
        if not is_quiet or (count and (count > len(account.debts) or account.debts[count - 1] is not self._old[-1])):
            self._forget()
        found = self._of(account)
        if self._old and found.balance != account.billed + account.penalties + account.adjusted - account.paid:
            self._forget()  # credit has paid an old debt
            found = self._of(account)
        if not self.changes or self.changes[-1][1] != found:
            self.changes.append((account.day, found))

    def _of(self, account: Account) -> DayEnd:
        debts, first = account.debts, len(self._old)
        while len(self._old) < len(debts) and (account.day - debts[len(self._old)].due_on).days > _OLD_AFTER_DAYS:
            self._old.append(debts[len(self._old)])
        if newly_old := self._old[first:]:
            self._old_ages = _plus(self._old_ages, aged_on(newly_old, account.day))
        return day_end_with(account, _plus(self._old_ages, aged_on(debts[len(self._old) :], account.day)))


def _plus(one: dict[str, Decimal], other: dict[str, Decimal]) -> dict[str, Decimal]:
    return {name: one[name] + other[name] for name in AGES}
