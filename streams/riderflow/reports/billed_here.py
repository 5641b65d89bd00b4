"""What a store can tell the audit of an invoice: its factors, and what became of the charges that it billed."""

from collections.abc import Collection, Sequence
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from riderflow.engine.tariffs import Tariffs
from riderflow.store import histories, outbox
from riderflow.store.accounts import AccountRef
from riderflow.store.reads import StoredRead
from riderflow.store.transaction import Transaction
from riderflow.tariff.schedule import Schedule


class OwnCharge(NamedTuple):
    read: StoredRead
    is_canceled: bool


class BilledHere(NamedTuple):
    db: Transaction
    tariffs: Tariffs
    visible: Collection[AccountRef]

    def schedules(self) -> list[Schedule]:
        return [utility.schedule for utility in self.tariffs.recorded(self.db).values()]

    def charge_with(
        self, utility: str, premise: str, period: tuple[date, date], lines: Sequence[tuple[str, Decimal]]
    ) -> OwnCharge | None:
        """The last that has exactly these riders and amounts."""
        found = None
        for read in histories.of_premises(self.db, {premise}, utility):
            if read.account in self.visible and (read.usage.period_start, read.usage.period_end) == period:
                own = [event.charge for event in outbox.at(self.db, read.charges) if event.read_pos == read.pos]
                for charge in (charge for charge in own if charge.kind != "cancel"):
                    if sorted((line.price.rider, line.amount) for line in charge.priced.lines) == sorted(lines):
                        found = OwnCharge(read, charge is not own[-1])
        return found
