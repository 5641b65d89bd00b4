"""Accepted reads, and how each now stands. A service fee has a row here too, so that its charges are like any other."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from functools import cache
from operator import attrgetter
from typing import Any, Literal, NamedTuple, cast

import orjson
from msgspec import Struct

from riderflow.dates import iso
from riderflow.events.fields import FLAGS
from riderflow.events.reads import MeterRead
from riderflow.rating.charge import Usage
from riderflow.rating.demand import NO_PAST, Past
from riderflow.rating.premise import Trust
from riderflow.rating.selection import Options
from riderflow.store import accounts, bulk, journal
from riderflow.store import tables as t
from riderflow.store.accounts import AccountRef
from riderflow.store.bulk import Rows, each
from riderflow.store.replays import Replay
from riderflow.store.transaction import Condition, Transaction, among

# Of a read that nobody has yet looked at: suspect and billed, suspect and held, or held as past the time limit.
Review = Literal["billed", "held", "late"]
Role = Literal["history", "service"]
UNBILLED = ("held", "late")
_c = t.reads.c
_marks = attrgetter(*FLAGS, "declared", "no_4cp_history")


class StoredRead(Struct, gc=False):
    pos: int
    account: AccountRef
    event: MeterRead
    options: Options
    usage: Usage
    past: Past
    previous: int | None  # the position of the premise's read that came before it
    charges: list[int]  # outbox positions: those of the reads that it replaced, then its own
    role: Role | None = None
    review: Review | None = None
    limit_from: date | None = None
    true_up_from: date | None = None
    ended_by: int | None = None

    @property
    def is_billed(self) -> bool:
        return self.ended_by is None and self.role is None and self.review not in UNBILLED

    @property
    def why_in_review(self) -> str:
        late = "it would first be billed past the time limit. Release it with a past_limit reason, or forgo it"
        return "; and ".join(filter(None, [self.usage.suspect, late * (self.review == "late")]))

    @property
    def trust(self) -> Trust:
        return "held" if self.review == "held" else "doubted" if self.review and self.usage.suspect else "trusted"


def service_read(name: str, ref: AccountRef, premise: str, day: date) -> MeterRead:
    """What stands in a service fee's row for a read."""
    return MeterRead(
        type="meter_read",
        id=name,
        utility=ref.utility,
        premise=premise,
        rep=ref.rep,
        rate_class="service",
        period_start=day - date.resolution,
        period_end=day,
        kwh=Decimal(0),
    )


def _demands_json(demands: tuple[tuple[str, Decimal], ...]) -> str:
    return orjson.dumps({name: f"{value:f}" for name, value in demands}).decode()


@cache
def _as_bits(options: Options) -> int:
    return sum(chosen << at for at, chosen in enumerate(options))


def _plain_options(read: StoredRead) -> int | None:
    """Two reads with the same value here, and of one class and period, differ in nothing but their kWh."""
    event = read.event
    plain = not (read.usage.demands or any(_marks(event))) and event.standby_days is None
    return _as_bits(read.options) if plain else None


def new_rows(reads: Sequence[StoredRead]) -> Rows:
    usages = [read.usage for read in reads]
    columns = {
        **changed_rows(reads).columns,
        "id": [usage.read for usage in usages],
        "premise": [usage.premise for usage in usages],
        "account": [read.account.account for read in reads],
        "rate_class": [usage.rate_class for usage in usages],
        "period_start": [iso(usage.period_start) for usage in usages],
        "period_end": [iso(usage.period_end) for usage in usages],
        "kwh": bulk.plain([usage.kwh for usage in usages]),
        "demands": [_demands_json(usage.demands) if usage.demands else None for usage in usages],
        "estimated": [usage.estimated or None for usage in usages],
        "suspect": [usage.suspect for usage in usages],
        "sender": [usage.sender for usage in usages],
        "recovery_class": [read.event.recovery_class for read in reads],
        "previous": [read.previous for read in reads],
        "role": [read.role for read in reads],
        "plain_options": list(map(_plain_options, reads)),
    }
    return Rows(t.reads, columns)


def changed_rows(reads: Sequence[StoredRead]) -> Rows:
    """The columns that can change."""
    columns: dict[str, Sequence[Any]] = {
        "pos": [read.pos for read in reads],
        "ended_by": [read.ended_by for read in reads],
        "review": [read.review for read in reads],
        "limit_from": each([read.limit_from for read in reads], iso),
        "true_up_from": each([read.true_up_from for read in reads], iso),
        "past_class": [read.past.recovery_class for read in reads],
        "past_peak_kw": each([read.past.peak_kw for read in reads], "{:f}".format),
        "past_load_factor": each([read.past.load_factor for read in reads], "{:f}".format),
        "past_4cp": [read.past.reached_4cp or None for read in reads],
        "charges": [str(read.charges)[1:-1] for read in reads],
    }
    return Rows(t.reads, columns)


def _positions(charges: str) -> list[int]:
    return cast(list[int], orjson.loads(f"[{charges}]"))


_USAGE = [
    _c.id,
    _c.premise,
    _c.rate_class,
    _c.period_start,
    _c.period_end,
    _c.kwh,
    _c.demands,
    _c.estimated,
    _c.suspect,
    _c.sender,
]
_PAST = [_c.past_class, _c.past_peak_kw, _c.past_load_factor, _c.past_4cp]
_STATE = [_c.role, _c.review, _c.limit_from, _c.true_up_from, _c.ended_by]


def _usage(values: Sequence[Any]) -> Usage:
    name, premise, rate_class, start, end, kwh, demands, estimated, suspect, sender = values
    pairs = tuple([(unit, Decimal(text)) for unit, text in orjson.loads(demands).items()]) if demands else ()
    return Usage(name, premise, rate_class, start, end, kwh, pairs, bool(estimated), suspect, sender)


def usages(db: Transaction, positions: Collection[int]) -> dict[int, Usage]:
    rows = db.rows(t.reads, among(_c.pos, positions), only=[_c.pos, *_USAGE]) if positions else ()
    return {row[0]: _usage(row[1:]) for row in rows}


def _select(db: Transaction, *where: Condition, **how: Any) -> list[StoredRead]:
    """Each whole, with its event from the journal."""
    columns = [_c.pos, _c.account, _c.previous, _c.charges, *_PAST, *_STATE, *_USAGE]
    if not (rows := db.rows(t.reads, *where, only=columns, **how)):
        return []
    refs, entries, found = accounts.by_number(db), journal.at(db, [row[0] for row in rows]), []
    for row in map(tuple, rows):  # which are quicker to slice
        pos, account, previous, charges, stated, peak_kw, load_factor, reached_4cp = row[:8]
        ref, entry, usage = refs[account], entries[pos], _usage(row[13:])
        past = NO_PAST if row[4:8] == (None,) * 4 else Past(stated, peak_kw, load_factor, bool(reached_4cp))
        is_read = entry.type == "meter_read"
        event = (
            cast(MeterRead, entry.event())
            if is_read
            else service_read(usage.read, ref, usage.premise, usage.period_end)
        )
        options = entry.sent_with.options
        found.append(StoredRead(pos, ref, event, options, usage, past, previous, _positions(charges), *row[8:13]))
    return found


def at(db: Transaction, positions: Collection[int]) -> list[StoredRead]:
    return _select(db, among(_c.pos, positions), order=[_c.pos]) if positions else []


def back_from(db: Transaction, last_positions: Iterable[int]) -> list[StoredRead]:
    """These reads, and all that came before each at its premise, in the order that they came."""
    found, wanted = list[int](), list(last_positions)
    while wanted:
        found += wanted
        wanted = [pos for (pos,) in db.rows(t.reads, among(_c.pos, wanted), only=[_c.previous]) if pos]
    return at(db, found)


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
    return [*wanted, _c.ended_by.is_(None), _c.role.is_(None), _c.review.is_(None) | _c.review.not_in(UNBILLED)]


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


# pos, account, premise, kwh and charges as they are stored, and then all that decides how a plain read is priced.
Outline = tuple[Any, ...]


def outlines_awaiting(db: Transaction, replay: Replay, limit: int) -> Iterator[list[Outline]]:
    """The reads that a replay would go through, a page at a time, in a fraction of the time that whole ones take."""
    own = [_c.pos, _c.account, _c.premise, _c.kwh, _c.charges]
    kind = [
        _c.plain_options,
        _c.rate_class,
        _c.period_start,
        _c.period_end,
        _c.recovery_class,
        _c.past_class,
        _c.past_4cp,
        _c.limit_from,
    ]
    days = _c.period_end.between(replay.first_day, replay.last_day)
    return db.pages([*own, *kind], days, *_awaiting(db, replay), size=limit)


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
    return {review: db.count(t.reads, _c.review.is_not(None), _c.review == review) for review in ("billed", *UNBILLED)}


class Estimate(NamedTuple):
    invoiced_on: date  # when its period first was
    read_on: date
    read: str
    charge: int  # the position of its last


def estimates(db: Transaction, account: int, invoiced_from: date, read_through: date) -> list[Estimate]:
    """The estimated reads that stand."""
    own = _c.account == account, _c.true_up_from.is_not(None), _c.true_up_from >= invoiced_from
    columns = [_c.true_up_from, _c.period_end, _c.id, _c.charges]
    rows = db.rows(t.reads, *own, _c.period_end <= read_through, _c.ended_by.is_(None), only=columns)
    return sorted(
        Estimate(row.true_up_from, row.period_end, row.id, _positions(row.charges)[-1]) for row in rows if row.charges
    )


def last_read_date(db: Transaction, of_accounts: Collection[int]) -> date | None:
    rows = db.rows(t.reads, among(_c.account, of_accounts), order=[_c.period_end.desc()], limit=1, only=[_c.period_end])
    return rows[0].period_end if rows else None
