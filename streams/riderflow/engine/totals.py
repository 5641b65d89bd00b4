"""What the charges of a run add up to."""

from collections import Counter
from dataclasses import dataclass, field, fields
from decimal import Decimal
from typing import Any

import orjson

from riderflow.amounts import from_cents
from riderflow.engine.writer import Written
from riderflow.rating.charge import Unpriced
from riderflow.store.outbox import CHARGE

_FLAGGING = {"fact_flagged", "flag_cleared"}


@dataclass
class Totals:
    """Quick enough for every run."""

    events: Counter[str] = field(default_factory=Counter)  # out, by type
    cents: int = 0
    forgone_cents: int = 0
    unpriced: Counter[Unpriced] = field(default_factory=Counter)  # charges, by rider and reason
    provisional: Counter[str] = field(default_factory=Counter)  # charges, by rider
    flagging: list[dict[str, Any]] = field(default_factory=list)  # the events that raise a flag or clear one

    @property
    def amount(self) -> Decimal:
        return from_cents(self.cents)

    @property
    def forgone(self) -> Decimal:
        return from_cents(self.forgone_cents)

    @property
    def flags(self) -> dict[str, dict[str, Any]]:
        """Those that stand, by id."""
        cleared = {event["reverses"] for event in self.flagging if "reverses" in event}
        return {each["id"]: each for each in self.flagging if "reverses" not in each and each["id"] not in cleared}

    def merge(self, later: "Totals") -> None:
        for part in fields(Totals):
            setattr(self, part.name, getattr(self, part.name) + getattr(later, part.name))

    def add(self, written: Written) -> None:
        self.events.update([event.type for event in written.others])
        for subtotal in written.subtotals:
            self.events[CHARGE] += len(subtotal.numbers)
            self.cents += sum(subtotal.cents)
            self.forgone_cents += subtotal.forgone
            if subtotal.plan.is_unsettled:
                provisional = (price.rider for price in subtotal.plan.prices if price.provisional)
                self.provisional.update(dict.fromkeys(provisional, len(subtotal.numbers)))
                self.unpriced.update(dict.fromkeys(subtotal.plan.unpriced, len(subtotal.numbers)))
        self.flagging += [orjson.loads(event.json()) for event in written.others if event.type in _FLAGGING]
