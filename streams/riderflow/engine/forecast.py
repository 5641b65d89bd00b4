"""What one rate change would rebill, worked out without billing it.

It asks the questions that a replay asks, of `rebill_day` and `rebill`. It is quicker because it writes nothing, and
because reads that are alike get the answer that the first of them got.
"""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import Decimal, localcontext
from typing import Any

from msgspec.structs import replace

from riderflow.amounts import EXACT
from riderflow.engine.core import Engine
from riderflow.engine.tariffs import Utility
from riderflow.engine.write import editions
from riderflow.engine.write.billing import rebill_day
from riderflow.engine.write.impact import Difference, Impact
from riderflow.engine.write.replay import waiver_of
from riderflow.rating.rater import Rater
from riderflow.rating.rebill import rebill
from riderflow.store import accounts, journal, outbox, plans, reads, replays
from riderflow.store.reads import Outline, StoredRead
from riderflow.store.replays import Replay
from riderflow.store.transaction import Transaction
from riderflow.tariff.schedule import TariffEvent

READS_PER_PAGE = 10_000
ANSWERS_KEPT = 200_000


def forecast(engine: Engine, event: TariffEvent) -> tuple[Impact, list[str]] | None:
    """With its warnings. None where only a rehearsal can tell: a replay is under way, or the id has been used."""
    with engine.reading() as db, localcontext(EXACT):
        if replays.unfinished(db) or journal.named(db, [event.id]):
            return None
        utility, impact = engine.tariffs.utility(db, event.utility), Impact()
        today, refs = engine.today(utility.book.zone), accounts.by_number(db)
        made = editions.revision(db, utility, event, journal.last_position(db) + 1, today)
        impact.give_notice_as(utility.book, today)
        for replay in made.replays:
            rerating = _Rerating(db, utility, Rater(made.schedule), replay)
            for page in reads.outlines_awaiting(db, replay, READS_PER_PAGE):
                for account, premise, difference in rerating.differences(page):
                    impact.add_rebill(refs[account], premise, difference)
    return impact, made.warnings


class _Rerating:
    def __init__(self, db: Transaction, utility: Utility, rater: Rater, replay: Replay) -> None:
        self.db, self.utility, self.rater, self.replay = db, utility, rater, replay
        self.samples: dict[tuple[Any, ...], StoredRead] = {}  # a whole read of each kind
        self.answers: dict[tuple[Any, ...], Difference | None] = {}
        self.plans: dict[int, Any] = {}

    def differences(self, page: Sequence[Outline]) -> Iterator[tuple[int, str, Difference]]:
        """Of the reads that would be rebilled, with their accounts and premises."""
        if len(self.answers) > ANSWERS_KEPT:
            self.answers, self.samples = {}, {}
        # A read with a demand or a flag is a kind of its own.
        kinds = [outline[5:] if outline[5] is not None else outline[:1] for outline in page]
        new = {kind: outline[0] for kind, outline in zip(kinds, page, strict=True) if kind not in self.samples}
        whole = {read.pos: read for read in reads.at(self.db, list(new.values()))}
        self.samples |= {kind: whole[pos] for kind, pos in new.items()}
        chains = [outline[4].split(",") for outline in page]
        ends = [(int(chain[0]), int(chain[-1])) for chain in chains]
        told = outbox.outlines(self.db, {pos for pair in ends for pos in pair})
        self.plans |= plans.load(self.db, {charge[2] for charge in told.values()} - self.plans.keys())
        for outline, kind, (first, last) in zip(page, kinds, ends, strict=True):
            question: tuple[Any, ...] = kind, outline[3], told[first][1], *told[last][1:]
            if question not in self.answers:
                self.answers[question] = self._answer(kind, outline[3], told[first][1], told[last][1:])
            if difference := self.answers[question]:
                yield outline[1], outline[2], difference

    def _answer(self, kind: tuple[Any, ...], kwh: str, first_day: str, last_charge: Sequence[Any]) -> Difference | None:
        last_day, plan, *stored = last_charge
        sample, stands = self.samples[kind], outbox.priced_of(self.plans[plan], *stored)
        read = replace(sample.event, kwh=Decimal(kwh))
        fresh = self.rater.rate(read, sample.past, sample.options, strict=False)
        invoiced_on = sample.limit_from or date.fromisoformat(first_day)
        _, is_late = rebill_day(self.utility, self.replay.issued_on, invoiced_on, date.fromisoformat(last_day))
        confirmed = self.rater.schedule.confirmed_on(read.period_end)
        priced = rebill(fresh, stands, is_late, waiver_of(self.replay), confirmed)
        return Difference.between(stands, priced) if priced else None
