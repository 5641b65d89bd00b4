"""What a set of charges adds up to, by REP and by rider: the summary of a run, or of a preview."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from operator import itemgetter
from typing import Any

import orjson

from riderflow.amounts import ZERO, money
from riderflow.engine.batch import Pending

_FLAGGING = {"fact_flagged", "flag_cleared"}


@dataclass
class Totals:
    """Quick enough for every run: no charge is parsed."""

    told: Counter[str] = field(default_factory=Counter)
    amount: Decimal = ZERO
    unpriced: Counter[str] = field(default_factory=Counter)  # by the JSON of a charge's list
    flags: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, written: Pending) -> None:
        kinds = Counter(map(itemgetter(3), written.outbox))
        self.told += kinds
        self.amount += sum(invoice.transition + invoice.delivery for invoice in written.invoices.values())
        self.unpriced += written.unpriced
        if not kinds.keys() & _FLAGGING:
            return
        for event in (orjson.loads(row[5]) for row in written.outbox if row[3] in _FLAGGING):
            if "reverses" in event:
                self.flags.pop(event["reverses"], None)
            else:
                self.flags[event["id"]] = event

    def unpriced_riders(self) -> Counter[tuple[str, str]]:
        """Charges by rider and reason."""
        found: Counter[tuple[str, str]] = Counter()
        for listed, count in self.unpriced.items():
            for entry in orjson.loads(listed):
                found[entry["rider"], entry["reason"]] += count
        return found


@dataclass
class Impact(Totals):
    """Dollars by REP and rider. A read counts each time that it is billed, re-billed or cancelled for good."""

    reads: Counter[tuple[str, str]] = field(default_factory=Counter)
    riders: dict[tuple[str, str], dict[str, Decimal]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, written: Pending) -> None:
        super().add(written)
        cancelled = None
        for charge in (orjson.loads(row[5]) for row in written.outbox if row[3] == "charge"):
            account = charge["utility"], charge["rep"]
            this = account, charge["premise"], charge.get("cause")
            self.reads[account] += not (charge["kind"] == "rebill" and this == cancelled)
            cancelled = this if charge["kind"] == "cancel" else None
            sums = self.riders[account]
            for line in charge["lines"]:
                sums[line["rider"]] = sums.get(line["rider"], ZERO) + Decimal(line["amount"])

    def report(self) -> dict[str, Any]:
        reps = [
            {
                "utility": account[0],
                "rep": account[1],
                "reads": self.reads[account],
                "amount": money(sum(self.riders[account].values(), ZERO)),
                "riders": {rider: money(amount) for rider, amount in self.riders[account].items() if amount},
            }
            for account in sorted(self.reads)
        ]
        return {"reads": self.reads.total(), "amount": money(self.amount), "reps": reps}
