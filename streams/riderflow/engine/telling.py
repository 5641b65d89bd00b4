"""Telling a REP the difference between what the facts now imply and what it was told. Nothing told is edited."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Any

import orjson
import sqlalchemy as sa

from riderflow.amounts import money
from riderflow.engine.batch import Batch, Feed
from riderflow.events.fields import Status
from riderflow.ledger.posting import Entry
from riderflow.store import bulk
from riderflow.store import tables as t

STATUS = "status_changed"
_UNDONE_BY = {"penalty_assessed": "penalty_reversed", "fact_flagged": "flag_cleared"}
_AMOUNTS = ("amount", "transition", "delivery", "held_back")
_SINCE = (
    sa.select(t.entries)
    .where(t.entries.c.account == sa.bindparam("account"), t.entries.c.day > sa.bindparam("after"))
    .order_by(t.entries.c.day, t.entries.c.rank)
)


@dataclass(slots=True)
class _Row:
    account: int
    day: date
    type: str
    key: str
    rank: int
    telling: int  # how many times it has been told; the id carries it
    live: bool
    fields: str

    @property
    def name(self) -> tuple[date, str, str]:
        return self.day, self.type, self.key

    def id(self, feed: Feed) -> str:
        return f"{self.type}:{feed.utility}:{feed.rep}:{self.day}:{self.telling}:{self.key}".rstrip(":")


def tell_differences(batch: Batch, feed: Feed, after: date, status: Status, entries: Sequence[Entry]) -> None:
    """`entries` are all that the days since `after` imply. `status` is the one that held on `after`."""
    stored = (_Row(*row) for row in batch.db.execute(_SINCE, {"account": feed.account, "after": after}))
    known = {row.name: row for row in stored}
    ranks: Counter[date] = Counter()
    implied = {}
    for kind, day, key, fields in entries:
        ranks[day] += 1
        implied[day, kind, key] = _Row(feed.account, day, kind, key, ranks[day], 1, True, orjson.dumps(fields).decode())
    assert len(implied) == len(entries), "two entries share a name, so one would never be told"
    standing = [row for row in known.values() if row.live]
    kept = {r.name for r in standing if r.type != STATUS and r.name in implied and implied[r.name].fields == r.fields}
    # A status holds until the next, so from the first that differs the whole timeline is told again.
    timelines = ([row for row in rows if row.type == STATUS] for rows in (standing, implied.values()))
    for old, new in zip(*timelines, strict=False):
        if old.name != new.name:
            break
        kept.add(old.name)
        status = orjson.loads(new.fields)["status"]

    withdrawn = [row for row in standing if row.name not in kept]
    fresh = [row for row in implied.values() if row.name not in kept]
    for row in withdrawn:
        row.live = False
        _reverse(batch, feed, row)
    wrong = next((row for row in withdrawn if row.type == STATUS), None)
    for row in fresh:
        if wrong and row.type == STATUS:
            if row.day > wrong.day:
                _restate(batch, feed, wrong, status)
            wrong = None
        row.telling += known[row.name].telling if row.name in known else 0
        _tell(batch, feed, row.type, row.day, row.id(feed), orjson.loads(row.fields))
    if wrong:
        _restate(batch, feed, wrong, status)

    reranked = [known[name] for name in kept if known[name].rank != implied[name].rank]
    for row in reranked:
        row.rank = implied[row.name].rank
    changed = {row.name: row for row in (*withdrawn, *reranked, *fresh)}
    bulk.upsert(batch.db, t.entries, [{c: getattr(row, c) for c in _Row.__slots__} for row in changed.values()])


def _reverse(batch: Batch, feed: Feed, row: _Row) -> None:
    if row.type in (STATUS, "fact_recorded"):
        return
    fields = {**orjson.loads(row.fields), "reverses": row.id(feed)}
    if row.type not in _UNDONE_BY:
        fields |= {name: money(-Decimal(fields[name])) for name in _AMOUNTS if name in fields}
    _tell(batch, feed, _UNDONE_BY.get(row.type, row.type), row.day, f"reversed:{row.id(feed)}", fields)


def _restate(batch: Batch, feed: Feed, wrong: _Row, status: Status) -> None:
    was = orjson.loads(wrong.fields)["status"]
    reason = f"a fact that arrived late takes back the change to {was} on this day, and those told after it"
    fields = {"status": status, "reason": reason, "reverses": wrong.id(feed)}
    _tell(batch, feed, STATUS, wrong.day, f"reversed:{wrong.id(feed)}", fields)


def _tell(batch: Batch, feed: Feed, kind: str, day: date, name: str, fields: dict[str, Any]) -> None:
    rest = orjson.dumps({"date": day, **fields}).decode()[1:-1]
    batch.tell(feed, kind, day.isoformat(), orjson.dumps(name).decode(), rest)
