"""Accepted reads, and how each now stands."""

from collections.abc import Collection, Sequence, Set
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Literal

import orjson

from riderflow.dates import iso
from riderflow.events.billing import MeterRead
from riderflow.rating.charge import Usage
from riderflow.rating.demand import NO_PAST, Past
from riderflow.rating.selection import USUAL, Options
from riderflow.store import accounts, bulk
from riderflow.store import tables as t
from riderflow.store.accounts import AccountRef
from riderflow.store.bulk import Rows, each
from riderflow.store.replays import Replay
from riderflow.store.transaction import Condition, Transaction, among

if TYPE_CHECKING:
    from riderflow.store.outbox import Outgoing

Review = Literal["billed", "held"]  # of a suspect read that nobody has yet looked at
_c = t.reads.c


@dataclass(slots=True)
class StoredRead:
    pos: int
    account: AccountRef
    usage: Usage
    recovery_class: str | None
    past: Past
    charges: list[int]  # outbox positions: those of the reads that it replaced, then its own
    # These three are filled by `load`.
    event: MeterRead | None = None
    options: Options = USUAL
    chain: "list[Outgoing] | None" = None
    review: Review | None = None
    true_up_from: date | None = None
    ended_by: int | None = None

    @property
    def rate_class(self) -> str:
        return self.usage.rate_class

    @property
    def period_start(self) -> date:
        return self.usage.period_start

    @property
    def period_end(self) -> date:
        return self.usage.period_end

    @property
    def kwh(self) -> Decimal:
        return self.usage.kwh

    @property
    def ncp_kw(self) -> Decimal | None:
        demands = self.usage.demands
        return demands[0][1] if demands and demands[0][0] == "ncp_kw" else None

    @property
    def is_billed(self) -> bool:
        return self.ended_by is None and self.review != "held"


def _demands_json(demands: tuple[tuple[str, Decimal], ...]) -> str:
    return orjson.dumps({name: f"{value:f}" for name, value in demands}).decode()


def new_rows(reads: Sequence[StoredRead]) -> list[Rows]:
    if not reads:
        return []
    usage = dict(zip(Usage._fields, zip(*[read.usage for read in reads], strict=True), strict=True))
    columns = {
        **changed_rows(reads).columns,
        "id": usage["read"],
        "premise": usage["premise"],
        "account": [read.account.account for read in reads],
        "rate_class": usage["rate_class"],
        "period_start": list(map(iso, usage["period_start"])),
        "period_end": list(map(iso, usage["period_end"])),
        "kwh": bulk.plain(usage["kwh"]),
        "demands": [_demands_json(demands) if demands else None for demands in usage["demands"]],
        "estimated": [estimated or None for estimated in usage["estimated"]],
        "suspect": usage["suspect"],
        "recovery_class": [read.recovery_class for read in reads],
    }
    return [Rows(t.reads, columns), bulk.keys(t.premise_keys, usage["premise"], columns["pos"])]


def changed_rows(reads: Sequence[StoredRead]) -> Rows:
    """The columns that can change."""
    pasts = [read.past for read in reads]
    classes, peaks, load_factors = zip(*pasts, strict=True) if pasts else ((), (), ())
    columns: dict[str, Sequence[Any]] = {
        "pos": [read.pos for read in reads],
        "ended_by": [read.ended_by for read in reads],
        "review": [read.review for read in reads],
        "true_up_from": each([read.true_up_from for read in reads], iso),
        "past_class": classes,
        "past_peak_kw": each(peaks, "{:f}".format),
        "past_load_factor": each(load_factors, "{:f}".format),
        "charges": [str(own[0]) if len(own := read.charges) == 1 else str(own)[1:-1] for read in reads],
    }
    return Rows(t.reads, columns)


_USAGE = [_c.id, *(_c[name] for name in Usage._fields[1:])]
_STATE = [_c.pos, _c.account, _c.recovery_class, _c.charges, _c.review, _c.true_up_from, _c.ended_by]
_PAST = [_c.past_class, _c.past_peak_kw, _c.past_load_factor]


def _usage(values: Sequence[Any]) -> Usage:
    *plain, demands, estimated, suspect = values
    pairs = tuple([(name, Decimal(text)) for name, text in orjson.loads(demands).items()]) if demands else ()
    return Usage._make((*plain, pairs, bool(estimated), suspect))


def usages(db: Transaction, positions: Collection[int]) -> dict[int, Usage]:
    rows = db.rows(t.reads, among(_c.pos, positions), only=[_c.pos, *_USAGE]) if positions else ()
    return {row[0]: _usage(row[1:]) for row in rows}


def _select(db: Transaction, *where: Condition, **how: Any) -> list[StoredRead]:
    rows = db.rows(t.reads, *where, only=[*_STATE, *_PAST, *_USAGE], **how)
    refs, found = accounts.by_number(db) if rows else {}, []
    for pos, account, stated, charges, review, true_up_from, ended_by, past_class, peak, load_factor, *usage in rows:
        past = (
            Past(past_class, peak, load_factor)
            if past_class or peak is not None or load_factor is not None
            else NO_PAST
        )
        read = StoredRead(pos, refs[account], _usage(usage), stated, past, orjson.loads(f"[{charges}]"))
        read.review, read.true_up_from, read.ended_by = review, true_up_from, ended_by
        found.append(read)
    return found


def at(db: Transaction, positions: Collection[int]) -> list[StoredRead]:
    return _select(db, among(_c.pos, positions), order=[_c.pos]) if positions else []


def of_premises(
    db: Transaction, premises: Set[str], ending_after: date | None = None, demand_since: date = date.max
) -> list[StoredRead]:
    """At any utility, oldest first. Of those not `ending_after`, only ones with a stated class or recent demand."""
    keys = db.rows(
        t.premise_keys, among(t.premise_keys.c.hash, sorted(bulk.hashes(premises))), only=[t.premise_keys.c.pos]
    )
    if not keys:
        return []
    wanted = [among(_c.pos, [pos for (pos,) in keys])]
    if ending_after:
        recent_demand = _c.demands.is_not(None) & (_c.period_end >= demand_since)
        wanted.append((_c.period_end > ending_after) | _c.recovery_class.is_not(None) | recent_demand)
    return [read for read in _select(db, *wanted, order=[_c.pos]) if read.usage.premise in premises]


def with_kwh(db: Transaction, account: int, period_end: date, kwh: Decimal) -> list[StoredRead]:
    return _select(db, _c.period_end == period_end, _c.account + 0 == account, _c.kwh == kwh, order=[_c.pos])


def added_after(db: Transaction, position: int) -> tuple[set[str], set[str]]:
    """Their ids, and their premises."""
    rows = db.rows(t.reads, _c.pos > position, only=[_c.id, _c.premise])
    return {name for name, _ in rows}, {premise for _, premise in rows}


def _awaiting(db: Transaction, replay: Replay) -> list[Condition]:
    own = [ref.account for ref in accounts.refs(db, utility=replay.utility)]
    # Adding to a column keeps the planner on the index by date.
    wanted = [among(_c.account + 0, own), _c.pos + 0 < replay.cause_pos]
    if replay.classes is not None:
        wanted.append(_c.rate_class.in_(replay.classes.split()) | _c.past_class.is_not(None))
    days = _c.period_end.between(replay.first_day, replay.last_day)
    db.copy(t.reads, days, *wanted, once=(replay.utility, replay.first_day, replay.last_day, replay.classes))
    return [*wanted, _c.ended_by.is_(None), _c.review.is_distinct_from("held")]


def count_awaiting(db: Transaction, replay: Replay) -> int:
    days = _c.period_end.between(replay.first_day, replay.last_day)
    return db.count(t.reads, days, *_awaiting(db, replay), copied=True)


def next_awaiting(db: Transaction, replay: Replay, limit: int) -> list[StoredRead]:
    """The rest of the day that it stopped in, then later days: each is one range of the index."""
    wanted, how = _awaiting(db, replay), {"order": [_c.period_end, _c.pos], "copied": True}
    found = _select(db, *wanted, _c.period_end == replay.at_day, _c.pos > replay.at_pos, limit=limit, **how)
    if len(found) < limit:
        later = _c.period_end > replay.at_day, _c.period_end <= replay.last_day
        found += _select(db, *wanted, *later, limit=limit - len(found), **how)
    return found


def next_corrected(db: Transaction, after: int, limit: int) -> list[StoredRead]:
    """Those with more than one charge behind them."""
    corrected = _c.charges.contains(",")
    db.copy(t.reads, corrected, once="corrected")
    return _select(db, _c.pos > after, corrected, order=[_c.pos], limit=limit, copied=True)


def next_rated_before_a_change(db: Transaction, revision: int, after: int, limit: int) -> list[StoredRead]:
    """Those billed before the journal position `revision`, and those that another read could move."""
    movable = (_c.pos < revision) | _c.demands.is_not(None) | _c.past_class.is_not(None)
    return _select(db, _c.pos > after, movable, order=[_c.pos], limit=limit)


def in_review(db: Transaction, after: int = 0, limit: int | None = None) -> list[StoredRead]:
    return _select(db, _c.review.is_not(None), _c.pos > after, order=[_c.pos], limit=limit)


def review_counts(db: Transaction) -> dict[str, int]:
    return {review: db.count(t.reads, _c.review.is_not(None), _c.review == review) for review in ("billed", "held")}


def estimates(db: Transaction, account: int, first: date, last: date) -> list[StoredRead]:
    """The estimated reads that stand, of periods first invoiced on these days."""
    days = _c.true_up_from.is_not(None), _c.true_up_from.between(first, last)
    return _select(db, _c.account == account, *days, _c.ended_by.is_(None), order=[_c.true_up_from, _c.pos])


def last_read_date(db: Transaction, of_accounts: Collection[int]) -> date | None:
    rows = db.rows(t.reads, among(_c.account, of_accounts), order=[_c.period_end.desc()], limit=1, only=[_c.period_end])
    return rows[0].period_end if rows else None
