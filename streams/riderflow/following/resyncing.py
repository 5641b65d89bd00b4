"""Reading a feed again after the utility's has changed, and saying what changed."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from riderflow.amounts import from_cents, money
from riderflow.following.copy import Copy
from riderflow.following.folding import Account

Row = dict[str, Any]

# A charge is the same if only its seq is new.
_PREMISES = """
WITH sides AS (
  SELECT utility, premise, id, invoice, cents, 1 AS was, 0 AS now FROM old.events WHERE type = 'charge'
  UNION ALL SELECT utility, premise, id, invoice, cents, 0, 1 FROM main.events WHERE type = 'charge'
), each_charge AS (
  SELECT utility, premise, id, cents, sum(was) AS was, sum(now) AS now FROM sides
  GROUP BY utility, premise, id, invoice, cents
)
SELECT utility, premise, sum(was * cents), sum(now * cents),
  group_concat(CASE WHEN was > now THEN id END, char(10)), group_concat(CASE WHEN now > was THEN id END, char(10))
FROM each_charge GROUP BY utility, premise HAVING max(was <> now) ORDER BY utility, premise
"""
# Payments by their ids, penalties by their invoices, and adjustments by the events that caused them.
_OTHERS = """
WITH sides AS (
  SELECT utility, type, invoice, body, cents AS was, 0 AS now FROM old.events WHERE type <> 'charge'
  UNION ALL SELECT utility, type, invoice, body, 0, cents FROM main.events WHERE type <> 'charge'
), named AS (
  SELECT utility, was, now, CASE type WHEN 'penalty_reversed' THEN -1 ELSE 1 END AS sign,
    CASE type WHEN 'payment_applied' THEN 'payment'
      WHEN 'account_adjusted' THEN 'adjustment' ELSE 'penalty' END AS what,
    CASE type WHEN 'payment_applied' THEN json_extract(body, '$.payment')
      WHEN 'account_adjusted' THEN json_extract(body, '$.fact') ELSE invoice END AS id
  FROM sides WHERE type IN ('payment_applied', 'account_adjusted', 'penalty_assessed', 'penalty_reversed')
)
SELECT utility, what, id, sum(sign * was), sum(sign * now) FROM named
GROUP BY utility, what, id HAVING sum(sign * was) <> sum(sign * now) ORDER BY utility, what, id
"""


def resync(copy: Copy, read_into: Callable[[Copy], object]) -> Row:
    """The copy is replaced only once the whole feed has been read and proved. What it held is kept beside it."""
    scratch = copy.path.with_name(f"{copy.path.name}.resync")
    _remove(scratch)
    try:
        with closing(Copy(scratch, copy.rep)) as fresh:
            read_into(fresh)
            changes = _changes(copy, fresh)
            changes["old_copy"] = str(_kept(copy)) if any(changes.values()) else None
            fresh.db.backup(copy.db)
    finally:
        _remove(scratch)
    return changes


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm", "-journal"):
        path.with_name(path.name + suffix).unlink(missing_ok=True)


def _kept(copy: Copy) -> Path:
    """It is the REP's evidence of what it was told, so no earlier one is written over."""
    number = 1
    while (path := copy.path.with_name(f"{copy.path.name}.before-{number}")).exists():
        number += 1
    with closing(sqlite3.connect(path)) as kept:
        copy.db.backup(kept)
    return path


def _figures(was: int, now: int) -> Row:
    return {"was": money(from_cents(was)), "now": money(from_cents(now)), "change": money(from_cents(now - was))}


def _changes(old: Copy, fresh: Copy) -> Row:
    fresh.db.execute("ATTACH ? AS old", (str(old.path),))
    premises = [
        {"utility": utility, "premise": premise, **_figures(was, now), **_ids(gone, new)}
        for utility, premise, was, now, gone, new in fresh.db.execute(_PREMISES)
    ]
    others = [
        {"utility": utility, "what": what, "id": name, **_figures(was, now)}
        for utility, what, name, was, now in fresh.db.execute(_OTHERS)
    ]
    fresh.db.execute("DETACH old")
    before, after = ({name: feed.account for name, feed in side.feeds().items()} for side in (old, fresh))
    balances = [
        {"utility": name, "was": money(was), "now": money(now), "change": money(now - was)}
        for name in sorted({*before, *after})
        if (was := before.get(name, Account()).balance) != (now := after.get(name, Account()).balance)
    ]
    return {"balances": balances, "premises": premises, "others": others}


def _ids(only_before: str | None, only_now: str | None) -> dict[str, list[str]]:
    """A charge that has another amount or invoice is among both."""
    was, now = (set(listed.split("\n")) if listed else set[str]() for listed in (only_before, only_now))
    return {"gone": sorted(was - now), "new": sorted(now - was), "changed": sorted(was & now)}
