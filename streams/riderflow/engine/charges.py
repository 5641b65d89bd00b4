"""A stored read and its charges: the original, and each cancel and rebill."""

from collections.abc import Iterable, Set
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from itertools import starmap
from json.encoder import encode_basestring as quoted
from operator import itemgetter
from typing import Any, cast

import sqlalchemy as sa

from riderflow.amounts import ZERO
from riderflow.dates import iso
from riderflow.engine.accounts import facts_of_type
from riderflow.engine.batch import Batch, Feed
from riderflow.engine.tariffs import Utility
from riderflow.events.billing import MeterRead
from riderflow.events.codec import decode
from riderflow.events.facts import Fact, invoice_id
from riderflow.events.fields import DETERMINANTS
from riderflow.ledger.invoices import due_on, terms_on
from riderflow.rating.charge import Rated, negated, same_lines
from riderflow.rating.demand import Past
from riderflow.store import bulk
from riderflow.store import tables as t

_DEMANDS = DETERMINANTS[1:]
_NO_DEMANDS = (None,) * len(_DEMANDS)
_demands = itemgetter(*_DEMANDS)


@dataclass(slots=True)
class Stored:
    """A row of `reads`, then what `load` adds."""

    pos: int
    utility: str
    premise: str
    premise_hash: int
    account: int
    rate_class: str
    period_start: date
    period_end: date
    ncp_kw: Decimal | None
    recovery_class: str | None
    ended_by: int | None = None
    past_class: str | None = None
    past_peak_kw: Decimal | None = None
    billed_on: date = date.min
    transition: Decimal = ZERO
    delivery: Decimal = ZERO
    charges: str = ""
    event: MeterRead | None = None
    carry_forward: bool = False
    lines: str = ""  # of the charge that stands

    @property
    def read(self) -> MeterRead:
        assert self.event
        return self.event

    @property
    def past(self) -> Past:
        return Past(self.past_class, self.past_peak_kw)

    @property
    def charge_positions(self) -> list[int]:
        return [int(pos) for pos in self.charges.split()]

    def state(self) -> tuple[Any, ...]:
        """The columns that can change, in the order of READ_STATE."""
        peak = None if self.past_peak_kw is None else f"{self.past_peak_kw:f}"
        amounts = str(self.transition), str(self.delivery)
        return self.ended_by, self.past_class, peak, iso(self.billed_on), *amounts, self.charges


def select_reads(db: sa.Connection, query: sa.Select[Any]) -> list[Stored]:
    return list(starmap(Stored, db.execute(query).all()))


def reads_of(db: sa.Connection, premises: Set[str], *wanted: sa.ColumnElement[bool]) -> list[Stored]:
    """At any utility: naming one in the query would tempt the planner to the index by date."""
    hashed = bulk.among(db, t.reads.c.premise_hash, list(map(t.premise_hash, premises)))
    return [read for read in select_reads(db, sa.select(t.reads).where(hashed, *wanted)) if read.premise in premises]


def load(db: sa.Connection, reads: Iterable[Stored]) -> None:
    """Fetches the event and the standing lines of those reads that lack them."""
    lacking = {read.pos: read for read in reads if read.event is None}
    if not lacking:
        return
    query = sa.select(t.journal.c.pos, t.journal.c.carry_forward, t.journal.c.body)
    for pos, carry_forward, raw in db.execute(query.where(bulk.among(db, t.journal.c.pos, lacking))).all():
        lacking[pos].event, lacking[pos].carry_forward = cast(MeterRead, decode(raw)), carry_forward
    standing = {int(read.charges.rpartition(" ")[2]): read for read in lacking.values()}
    told = sa.select(t.outbox.c.pos, t.outbox.c.body).where(bulk.among(db, t.outbox.c.pos, standing))
    for pos, body in db.execute(told).all():
        # Senders' text is escaped in the body, so these marks can only be the charge's own.
        standing[pos].lines = body[body.index(',"lines":') + 9 : body.rindex(',"unpriced":')]


class Biller:
    """Tells charges and posts them to invoices."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._invoices: dict[tuple[int, date], str] = {}
        self._payers: dict[int, list[Fact]] | None = None

    def forget_terms(self) -> None:
        self._invoices, self._payers = {}, None

    def charge(self, stored: Stored, kind: str, day: date, rated: Rated, cause: str | None = None) -> None:
        batch, read, feed = self.batch, stored.read, self.batch.by_account[stored.account]
        name, extra = quoted(read.id), ""
        if (demands := _demands(read.__dict__)) != _NO_DEMANDS:
            extra = "".join(f',"{u}":"{kw:f}"' for u, kw in zip(_DEMANDS, demands, strict=True) if kw is not None)
        if read.estimated:
            extra += ',"estimated":true'
        if cause:
            extra += f',"cause":{quoted(cause)}'
        invoice = self._invoices.get((feed.account, day)) or self._invoice(feed, day)
        lines, unpriced, transition, delivery = rated
        pos = batch.tell(
            feed,
            "charge",
            iso(day),
            f'"charge:{stored.charges.count(" ") + 1}:{name[1:]}',
            f'"kind":"{kind}","read":{name},"premise":{quoted(stored.premise)},"rate_class":"{stored.rate_class}",'
            f'"period_start":"{iso(stored.period_start)}","period_end":"{iso(stored.period_end)}",'
            f'"kwh":"{read.kwh:f}"{extra},{invoice},"lines":{lines},"unpriced":{unpriced},'
            f'"total":"{transition + delivery or ZERO!s}"',
        )
        batch.post(feed, day, transition, delivery)
        if unpriced != "[]":
            batch.pending.unpriced[unpriced] += 1
        stored.charges += f" {pos}"
        stored.billed_on, stored.transition, stored.delivery, stored.lines = day, transition, delivery, lines

    def cancel(self, stored: Stored, day: date, cause: str) -> None:
        undone = Rated(negated(stored.lines), "[]", ZERO - stored.transition, ZERO - stored.delivery)
        self.charge(stored, "cancel", day, undone, cause)

    def rerate(self, utility: Utility, stored: Stored, issued_on: date, cause: str) -> bool:
        """Cancels and rebills a loaded read if its lines would now differ."""
        rated = utility.rater.rate(stored.read, stored.past, stored.carry_forward, strict=False)
        same_sums = (rated.transition, rated.delivery) == (stored.transition, stored.delivery)
        if same_sums and same_lines(rated.lines, stored.lines):
            return False
        day = max(issued_on, utility.first_open_day, stored.billed_on)
        self.cancel(stored, day, cause)
        self.charge(stored, "rebill", day, rated, cause)
        return True

    def save(self, stored: Stored) -> None:
        self.batch.pending.read_states.append((*stored.state(), stored.pos))

    def _invoice(self, feed: Feed, day: date) -> str:
        if self._payers is None:
            self._payers = facts_of_type(self.batch.db, ["payer_classified"])
        terms = terms_on(self.batch.utility(feed.utility).book, self._payers.get(feed.account, ()), day)
        name = invoice_id(feed.utility, feed.rep, day)
        fields = f'"billed_on":"{day}","due_on":"{due_on(terms, day)}","invoice":"{name}"'
        self._invoices[feed.account, day] = fields
        return fields
