"""What one rate change would rebill, worked out without billing it.

It asks the questions that a replay asks, of `rebill_day` and `rebill`. It is quicker because it writes nothing, and
because reads that are alike get the answer that the first of them got.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from datetime import date
from decimal import Decimal, localcontext
from functools import cache
from typing import Any, NamedTuple

from msgspec.structs import replace

from riderflow.amounts import EXACT
from riderflow.engine.core import Engine
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import editions
from riderflow.engine.write.billing import rebill_day
from riderflow.engine.write.impact import Difference, Impact
from riderflow.engine.write.replay import waiver_of
from riderflow.rating.charge import Plan, Priced
from riderflow.rating.rater import Rater
from riderflow.rating.rebill import rebill
from riderflow.store import accounts, journal, outbox, plans, reads, replays
from riderflow.store.reads import Outline, StoredRead
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.tariff.revision import revise
from riderflow.tariff.schedule import TariffEvent

READS_PER_PAGE = 10_000
ANSWERS_KEPT = 50_000


def forecast(engine: Engine, event: TariffEvent) -> tuple[Impact, list[str]] | None:
    """With its warnings. None where only a rehearsal can tell: a replay is under way, the id has been used, the policy
    changes, or a read has been corrected before."""
    with engine.reading() as db, localcontext(EXACT):
        if replays.unfinished(db) or journal.named(db, [event.id]):
            return None
        utility, impact = engine.tariffs.utility(db, event.utility), Impact()
        today, refs = engine.today(utility.book.zone), accounts.by_number(db)
        made = revise(utility.schedule, event, today)
        if made.schedule.policy is not utility.schedule.policy:
            return None
        impact.give_notice_as(utility.book, today)
        for replay in editions.replays_of(db, utility.name, made, journal.last_position(db) + 1):
            rerating = _Rerating(db, utility, Rater(made.schedule), replay)
            for page in reads.outlines_awaiting(db, replay, READS_PER_PAGE):
                if any("," in outline[4] for outline in page):
                    return None
                for account, (premises, differences) in rerating.differences(page).items():
                    impact.add_rebills(refs[account], premises, differences)
    return impact, made.warnings


class _Kind(NamedTuple):
    """Reads that differ in nothing but their kWh."""

    sample: StoredRead
    confirmed: frozenset[str]
    pricing: Hashable  # kinds with the same have the same lines for the same kWh, as most days of a month do


class _Rerating:
    def __init__(self, db: Transaction, utility: Utility, rater: Rater, replay: Replay) -> None:
        self.db, self.utility, self.rater, self.replay = db, utility, rater, replay
        self.kinds: dict[Hashable, _Kind] = {}
        self.answers: dict[Hashable, Difference | None] = {}
        self.plans: dict[int, Plan] = {}
        self.is_late = cache(self._is_late)

    def differences(self, page: Sequence[Outline]) -> dict[int, tuple[list[str], list[Difference]]]:
        """By account: the premise of each read that would be rebilled, and what that would add."""
        if len(self.answers) > ANSWERS_KEPT:
            self.answers, self.kinds = {}, {}
        firsts = [int(outline[4].partition(",")[0]) for outline in page]
        lasts = [int(outline[4].rpartition(",")[2]) for outline in page]
        told = outbox.outlines(self.db, {*firsts, *lasts})
        self.plans |= plans.load(self.db, {charge[2] for charge in told.values()} - self.plans.keys())
        found: dict[int, tuple[list[str], list[Difference]]] = defaultdict(lambda: ([], []))
        for outline, kind, first, last in zip(page, self._kinds_of(page), firsts, lasts, strict=True):
            kwh, stands = outline[3], told[last]
            is_late = self.is_late(kind.sample.limit_from, told[first][1], stands[1])
            try:
                difference = self.answers[question := (kind.pricing, kwh, is_late, stands[2:])]
            except KeyError:
                difference = self.answers[question] = self._answer(kind, kwh, is_late, stands[2:])
            if difference:
                premises, differences = found[outline[1]]
                premises.append(outline[2])
                differences.append(difference)
        return found

    def _kinds_of(self, page: Sequence[Outline]) -> list[_Kind]:
        """A read with a demand or a flag is a kind of its own."""
        keys = [outline[5:] if outline[5] is not None else outline[0] for outline in page]
        samples = dict(zip(keys, [outline[0] for outline in page], strict=True))
        new = {key: pos for key, pos in samples.items() if key not in self.kinds}
        whole = {read.pos: read for read in reads.at(self.db, list(new.values()))}
        for key, pos in new.items():
            read = whole[pos]
            confirmed = self.rater.schedule.confirmed_on(read.usage.period_end)
            pricing = pos if key == pos else (self._rated(read, read.event.kwh).plan.id, confirmed)
            self.kinds[key] = _Kind(read, confirmed, pricing)
        return [self.kinds[key] for key in keys]

    def _is_late(self, limit_from: date | None, first_day: str, last_day: str) -> bool:
        invoiced_on = limit_from or date.fromisoformat(first_day)
        return rebill_day(self.utility, self.replay.issued_on, invoiced_on, date.fromisoformat(last_day))[1]

    def _rated(self, sample: StoredRead, kwh: Decimal) -> Priced:
        return self.rater.rate_again(replace(sample.event, kwh=kwh), sample.past, sample.options)

    def _answer(self, kind: _Kind, kwh: str, is_late: bool, stored: Sequence[Any]) -> Difference | None:
        stands = outbox.priced_of(self.plans[stored[0]], *stored[1:])
        priced = rebill(
            self._rated(kind.sample, Decimal(kwh)), [stands], is_late, waiver_of(self.replay), kind.confirmed
        )
        return Difference.between(stands, priced) if priced else None
