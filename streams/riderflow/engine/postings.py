"""Posting to a REP's feed the difference between what the facts now imply and what it has. Nothing is edited."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

import orjson

from riderflow.amounts import money
from riderflow.engine.writer import Writer
from riderflow.events.fields import Status
from riderflow.ledger.ledger import Entry
from riderflow.ledger.versions import Version
from riderflow.store import accounts
from riderflow.store.accounts import AccountRef, Posted

STATUS = "status_changed"
_UNDONE_BY = {"penalty_assessed": "penalty_reversed", "fact_flagged": "flag_cleared"}
_AMOUNTS = ("amount", "transition", "delivery", "held_back", "credited")


def _id(ref: AccountRef, row: Posted) -> str:
    return f"{row.type}:{ref.utility}:{ref.rep}:{row.day}:{row.telling}:{row.key}".rstrip(":")


def post_differences(
    writer: Writer, ref: AccountRef, version: Version, after: date, status: Status, entries: Sequence[Entry]
) -> None:
    """`entries` are all that the days since `after` imply. `status` is the one that held on `after`."""
    known = {row.name: row for row in accounts.posted_after(writer.db, ref.account, after)}
    ranks: Counter[date] = Counter()
    implied = {}
    for kind, day, key, fields in entries:
        ranks[day] += 1
        implied[day, kind, key] = Posted(
            ref.account, day, kind, key, ranks[day], 1, True, orjson.dumps(fields).decode()
        )
    assert len(implied) == len(entries), "two entries share a name, so one would never be posted"
    live = [row for row in known.values() if row.live]
    kept = {r.name for r in live if r.type != STATUS and r.name in implied and implied[r.name].fields == r.fields}
    # A status holds until the next, so from the first that differs the whole timeline is posted again.
    timelines = ([row for row in rows if row.type == STATUS] for rows in (live, implied.values()))
    for old, new in zip(*timelines, strict=False):
        if old.name != new.name or (version.reasons_are_corrected and old.fields != new.fields):
            break
        kept.add(old.name)
        status = orjson.loads(new.fields)["status"]

    withdrawn = [row for row in live if row.name not in kept]
    fresh = [row for row in implied.values() if row.name not in kept]
    has_counts = (withdrawn or fresh) and writer.utility(ref.utility).feed_version > 1
    counts = accounts.counts_of_charges(writer.db, ref.account, after) if has_counts else None
    for row in withdrawn:
        row.live = False
        _reverse(writer, ref, row, _published(row, counts))
    wrong = next((row for row in withdrawn if row.type == STATUS), None)
    for row in fresh:
        if wrong and row.type == STATUS:
            if row.day > wrong.day:
                _restate(writer, ref, wrong, status)
            wrong = None
        row.telling += known[row.name].telling if row.name in known else 0
        emit(writer, ref, row.type, row.day, _id(ref, row), _published(row, counts))
    if wrong:
        _restate(writer, ref, wrong, status)

    reranked = [known[name] for name in kept if known[name].rank != implied[name].rank]
    for row in reranked:
        row.rank = implied[row.name].rank
    changed = {row.name: row for row in (*withdrawn, *reranked, *fresh)}
    accounts.save_posted(writer.db, changed.values())


def _published(row: Posted, counts: Mapping[date, int] | None) -> dict[str, Any]:
    """An invoice's count is not among its entry's fields, or each of an earlier release would be posted again."""
    fields: dict[str, Any] = orjson.loads(row.fields)
    if row.type == "invoice_issued" and counts is not None:
        fields["charges"] = counts.get(row.day, 0)
    return fields


def _reverse(writer: Writer, ref: AccountRef, row: Posted, published: dict[str, Any]) -> None:
    if row.type in (STATUS, "fact_recorded"):
        return
    fields = {**published, "reverses": _id(ref, row)}
    if row.type not in _UNDONE_BY:
        fields |= {name: money(-Decimal(fields[name])) for name in _AMOUNTS if name in fields}
    emit(writer, ref, _UNDONE_BY.get(row.type, row.type), row.day, f"reversed:{_id(ref, row)}", fields)


def _restate(writer: Writer, ref: AccountRef, wrong: Posted, status: Status) -> None:
    was = orjson.loads(wrong.fields)["status"]
    reason = f"a fact that arrived late takes back the change to {was} on this day, and those told after it"
    fields = {"status": status, "reason": reason, "reverses": _id(ref, wrong)}
    emit(writer, ref, STATUS, wrong.day, f"reversed:{_id(ref, wrong)}", fields)


def emit(writer: Writer, ref: AccountRef, kind: str, day: date, name: str, fields: dict[str, Any]) -> None:
    head = {"type": kind, "id": name, "utility": ref.utility, "rep": ref.rep, "seq": writer.seqs[ref] + 1, "date": day}
    writer.emit(ref, kind, day, orjson.dumps(head | fields).decode())
