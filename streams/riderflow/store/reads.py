"""Accepted reads, and how each now stands. A service fee has a row here too, so that its charges are like any other."""

from collections.abc import Collection, Iterable, Sequence
from datetime import date
from decimal import Decimal
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple, cast

import orjson

from riderflow.dates import day_number, day_of
from riderflow.deciding import fees
from riderflow.deciding.records import UNBILLED, Read
from riderflow.events.billing import ServiceCharge
from riderflow.events.fields import FLAGS
from riderflow.events.reads import MeterRead
from riderflow.rating.charge import Usage
from riderflow.rating.demand import NO_PAST, Past
from riderflow.rating.selection import Options
from riderflow.store import accounts, bulk, journal, replays, shared
from riderflow.store import tables as t
from riderflow.store.accounts import AccountRef
from riderflow.store.bulk import Rows, each
from riderflow.store.replays import Replay
from riderflow.store.transaction import Condition, Transaction, among

Columns = dict[str, Sequence[Any]]
_c, _k = t.reads.c, t.read_kinds.c
_marks = attrgetter(*FLAGS, "declared", "no_4cp_history")


class StoredRead(Read, frozen=True, gc=False, kw_only=True):
    """Its `chain` is empty until `histories.with_chains` fetches that."""

    pos: int
    account: AccountRef
    charges: list[int]  # the positions of its chain in the outbox
    ended_at: int | None  # the position in the journal of what ended it


class Places(NamedTuple):
    """For each of some reads, where it is and where all that it refers to is."""

    positions: Sequence[int]
    charges: Sequence[list[int]]
    ended_at: Sequence[int | None]

    def columns(self) -> Columns:
        return {"pos": self.positions, "charges": [str(each)[1:-1] for each in self.charges], "ended_by": self.ended_at}


def _demands_json(demands: tuple[tuple[str, Decimal], ...]) -> str:
    return orjson.dumps({name: f"{value:f}" for name, value in demands}).decode()


@cache
def _as_bits(options: Options) -> int:
    return sum(chosen << at for at, chosen in enumerate(options))


def _plain_options(read: Read) -> int | None:
    """Two reads with the same value here, and of one class and period, differ in nothing but their kWh."""
    event = read.event
    plain = not (read.usage.demands or any(_marks(event))) and event.standby_days is None
    return _as_bits(read.options) if plain else None


@cache
def _from_bits(bits: int) -> Options:
    return Options(*(bool(bits >> at & 1) for at in range(len(Options._fields))))


def _kind(read: Read) -> shared.Value:
    usage, stated = read.usage, read.event.recovery_class
    return day_number(usage.period_start), usage.rate_class, usage.estimated, usage.sender, stated, _plain_options(read)


def usage_columns(reads: Sequence[Read]) -> Columns:
    """Those that never change."""
    usages = [read.usage for read in reads]
    return {
        "id": [usage.read for usage in usages],
        "premise": [usage.premise for usage in usages],
        "kind": list(map(_kind, reads)),
        "period_end": [day_number(usage.period_end) for usage in usages],
        "kwh": bulk.plain([usage.kwh for usage in usages]),
        "demands": [_demands_json(usage.demands) if usage.demands else None for usage in usages],
        "suspect": [usage.suspect for usage in usages],
        "replaces": [usage.replaces for usage in usages],
        "x12_transaction": [usage.transaction for usage in usages],
        "role": [read.role for read in reads],
    }


def state_columns(reads: Sequence[Read]) -> Columns:
    """Those that a correction can change, but for positions."""
    true_ups = [read.invoiced_on if read.usage.estimated and read.has_own_charge else None for read in reads]
    return {
        "review": [read.review for read in reads],
        "limit_from": each([read.limit_from for read in reads], day_number),
        "true_up_from": each(true_ups, day_number),
        "past_class": [read.past.recovery_class for read in reads],
        "past_peak_kw": each([read.past.peak_kw for read in reads], "{:f}".format),
        "past_load_factor": each([read.past.load_factor for read in reads], "{:f}".format),
        "past_4cp": [read.past.reached_4cp or None for read in reads],
    }


def add(
    db: Transaction, columns: Columns, places: Places, refs: Sequence[AccountRef], previous: Sequence[int | None]
) -> None:
    """`previous` are the positions of the reads that came before them at their premises."""
    kinds = shared.numbers_of(db, t.read_kinds, columns["kind"])
    own: Columns = {"account": [ref.account for ref in refs], "previous": previous, "kind": kinds}
    bulk.append(db, Rows(t.reads, places.columns() | columns | own))


def change(db: Transaction, columns: Columns, places: Places) -> None:
    bulk.amend(db, Rows(t.reads, places.columns() | columns))


def _positions(charges: str) -> list[int]:
    return cast(list[int], orjson.loads(f"[{charges}]"))


class _Kind(NamedTuple):
    period_start: date
    rate_class: str
    estimated: bool
    sender: str | None
    recovery_class: str | None
    plain_options: Options | None


def _kinds(db: Transaction, numbers: Collection[int]) -> dict[int, _Kind]:
    found = shared.values_of(db, t.read_kinds, numbers)
    return {
        number: _Kind(
            day_of(start), rate_class, bool(estimated), sender, stated, None if bits is None else _from_bits(bits)
        )
        for number, (start, rate_class, estimated, sender, stated, bits) in found.items()
    }


_USAGE = [_c.id, _c.premise, _c.period_end, _c.kwh, _c.demands, _c.suspect, _c.replaces, _c.x12_transaction]
_PAST = [_c.past_class, _c.past_peak_kw, _c.past_load_factor, _c.past_4cp]
_STATE = [_c.pos, _c.kind, _c.ended_by, _c.account, _c.charges, _c.role, _c.review, _c.limit_from]
_NO_PAST = (None,) * len(_PAST)


def _usage(kind: _Kind, values: Sequence[Any]) -> Usage:
    name, premise, end, kwh, demands, suspect, replaces, transaction = values
    start, rate_class, estimated, sender, _, _ = kind
    pairs = tuple([(unit, Decimal(text)) for unit, text in orjson.loads(demands).items()]) if demands else ()
    return Usage(
        name,
        premise,
        rate_class,
        start,
        day_of(end),
        Decimal(kwh),
        pairs,
        estimated,
        suspect,
        sender,
        replaces,
        transaction,
    )


def _past(stated: str | None, peak_kw: str | None, load_factor: str | None, reached_4cp: bool | None) -> Past:
    peak, factor = (None if text is None else Decimal(text) for text in (peak_kw, load_factor))
    return Past(stated, peak, factor, bool(reached_4cp))


def usages(db: Transaction, positions: Collection[int]) -> dict[int, Usage]:
    rows = db.rows(t.reads, among(_c.pos, positions), only=[_c.pos, _c.kind, *_USAGE], raw=True) if positions else ()
    kinds = _kinds(db, {row[1] for row in rows})
    return {row[0]: _usage(kinds[row[1]], row[2:]) for row in rows}


def _select(db: Transaction, *where: Condition, to_rerate: bool = False, **how: Any) -> list[StoredRead]:
    """Each with its event from the journal. `to_rerate` a plain read, its row says enough of that, and is quicker."""
    if not (rows := db.rows(t.reads, *where, only=[*_STATE, *_PAST, *_USAGE], raw=True, **how)):
        return []
    refs, kinds, found = accounts.by_number(db), _kinds(db, {row[1] for row in rows}), []
    wanted = {row[0] for row in rows if not (to_rerate and kinds[row[1]].plain_options)}
    entries = journal.at(db, wanted | {row[2] for row in rows if row[2]})
    for row in rows:
        pos, number, ended_at, account, charges, role, review, limit_from = row[:8]
        ref, kind = refs[account], kinds[number]
        usage, past = _usage(kind, row[12:]), NO_PAST if row[8:12] == _NO_PAST else _past(*row[8:12])
        if entry := entries.get(pos):
            event, options = entry.event(), entry.sent_with.options
            event = fees.as_read(event) if isinstance(event, ServiceCharge) else cast(MeterRead, event)
        else:
            event, options = _plain_read(ref, usage, kind.recovery_class), cast(Options, kind.plain_options)
        limit_from = None if limit_from is None else day_of(limit_from)
        state = role, review, limit_from, entries[ended_at].event() if ended_at else None
        found.append(
            StoredRead(
                event,
                options,
                usage,
                past,
                (),
                *state,
                pos=pos,
                account=ref,
                charges=_positions(charges),
                ended_at=ended_at,
            )
        )
    return found


def _plain_read(ref: AccountRef, usage: Usage, recovery_class: str | None) -> MeterRead:
    return MeterRead(
        type="meter_read",
        id=usage.read,
        utility=ref.utility,
        premise=usage.premise,
        rep=ref.rep,
        rate_class=usage.rate_class,
        period_start=usage.period_start,
        period_end=usage.period_end,
        kwh=usage.kwh,
        recovery_class=recovery_class,
    )


def at(db: Transaction, positions: Collection[int]) -> list[StoredRead]:
    return _select(db, among(_c.pos, positions), order=[_c.pos]) if positions else []


def back_from(db: Transaction, last_positions: Iterable[int]) -> list[StoredRead]:
    """These reads, and all that came before each at its premise, in the order that they came."""
    found, wanted = list[int](), list(last_positions)
    while wanted:
        found += wanted
        wanted = [pos for (pos,) in db.rows(t.reads, among(_c.pos, wanted), only=[_c.previous]) if pos]
    return at(db, found)


def premises_with_kwh(db: Transaction, account: int, period_end: date, kwh: Decimal) -> list[str]:
    alike = _c.period_end == period_end, _c.account + 0 == account, _c.kwh == kwh
    return [premise for (premise,) in db.rows(t.reads, *alike, only=[_c.premise])]


def added_after(db: Transaction, position: int) -> dict[int, tuple[str, str]]:
    """The id and the premise of each, by its position."""
    rows = db.rows(t.reads, _c.pos > position, only=[_c.pos, _c.id, _c.premise], raw=True)
    return {pos: (name, premise) for pos, name, premise in rows}


def is_awaiting(replay: Replay, read: StoredRead) -> bool:
    """Whether the replay has yet to reach it."""
    usage = read.usage
    return (
        read.account.utility == replay.utility
        and read.pos < replay.cause_pos
        and replay.first_day <= usage.period_end <= replay.last_day
        and (replay.at_day, replay.at_pos) < (usage.period_end, read.pos)
        and (replay.classes is None or usage.rate_class in replay.classes.split() or bool(read.past.recovery_class))
    )


def _awaiting(db: Transaction, replay: Replay) -> list[Condition]:
    own = [ref.account for ref in accounts.refs(db, utility=replay.utility)]
    # Adding to a column keeps the planner on the index by date.
    wanted = [among(_c.account + 0, own), _c.pos + 0 < replay.cause_pos]
    if replay.classes is not None:
        kinds = db.rows(t.read_kinds, among(_k.rate_class, replay.classes.split()), only=[_k.number], raw=True)
        wanted.append(among(_c.kind, [number for (number,) in kinds]) | _c.past_class.is_not(None))
    return wanted


_BY_DATE = [_c.period_end, _c.pos]
_BILLED = _c.ended_by.is_(None), _c.role.is_(None), _c.review.is_(None) | _c.review.not_in(UNBILLED)


def count_awaiting(db: Transaction, replay: Replay) -> int:
    """A preview counts those of the real store too, without copying them. It may count one twice."""
    own = db.count(
        t.reads, _c.period_end.between(replay.first_day, replay.last_day), *_awaiting(db, replay), *_BILLED, copied=True
    )
    return own + (count_awaiting(db.origin.db, replay) if db.origin else 0)


def _after_its_place(db: Transaction, replay: Replay) -> list[tuple[Condition, ...]]:
    """The rest of the day that it stopped in, then later days: each is one range of the index."""
    wanted = *_awaiting(db, replay), *_BILLED
    return [
        (*wanted, _c.period_end == replay.at_day, _c.pos > replay.at_pos),
        (*wanted, _c.period_end > replay.at_day, _c.period_end <= replay.last_day),
    ]


def next_awaiting(db: Transaction, replay: Replay, limit: int) -> list[StoredRead]:
    days, found = _c.period_end.between(replay.first_day, replay.last_day), list[StoredRead]()
    db.copy(
        t.reads, days, *_awaiting(db, replay), once=(replay.utility, replay.first_day, replay.last_day, replay.classes)
    )
    for where in _after_its_place(db, replay):
        found += _select(db, *where, order=_BY_DATE, limit=limit - len(found), copied=True, to_rerate=True)
    return found


def place_after(db: Transaction, replay: Replay, count: int) -> replays.Place | None:
    """Where the replay will stand after so many more reads. None if it has fewer left."""
    found = list[Any]()
    for where in _after_its_place(db, replay):
        found += db.rows(t.reads, *where, order=_BY_DATE, limit=count - len(found), only=_BY_DATE)
    return tuple(found[-1]) if len(found) == count else None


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
