"""How far the outbox has been published, and finding that out again when a relay starts."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any

import orjson
from aiokafka import TopicPartition

from riderflow.errors import Refused
from riderflow.events.cursors import CURSOR_HEADER
from riderflow.kafka import topics
from riderflow.kafka.clients import bounds, last_record, reader
from riderflow.kafka.service import WorkerState, log
from riderflow.kafka.settings import REJECTED, RELAY, STATUS, Settings
from riderflow.reports.cursors import Digests
from riderflow.store import accounts, outbox, progress, rejected
from riderflow.store.outbox import CHARGE, Outgoing
from riderflow.store.transaction import Transaction

NOTE = "relay"  # the store's copy of the cursor is noted under this, then the prefix, then any topic that is behind
MARK_SECONDS = 1  # how long the feeds' marks may wait for SQLite's writers
STOPPED = "stopped"  # noted, with the prefix, once a store is found to lack what was published from it


class NotThisStore(Refused):
    """The topics hold events that the store does not."""


def fingerprint(body: bytes) -> str:
    return sha256(body).hexdigest()[:16]


@dataclass(frozen=True)
class Cursor:
    """Every topic has its events through `pos`. One in `behind` has them only through its own position."""

    pos: int = 0
    fingerprint: str = ""  # of the event at `pos`
    behind: dict[str, int] = field(default_factory=dict)
    feeds: str = ""  # of every feed's whole past, through `pos`. An earlier release's cursor has none

    def record(self) -> bytes:
        return orjson.dumps(self)


def digests_at(db: Transaction, worker: WorkerState, pos: int) -> Digests:
    digests = Digests()
    for ref in accounts.refs(db):
        if seq := outbox.seq_at(db, ref.account, pos):
            digests.move_to(db, ref.account, seq)
    if not db.writable:
        digests.save_marks(worker.engine.store, MARK_SECONDS)
    return digests


def of_all_feeds(digests: Digests) -> str:
    return fingerprint(b"".join(sorted(place.digest for place in digests.places.values())))


def destinations(settings: Settings, event: Outgoing) -> list[str]:
    if event.account is None:
        return [settings.topic(REJECTED)]
    feed = settings.feed(event.account.rep)
    return [feed] if event.type == CHARGE else [feed, settings.topic(STATUS)]


def is_stopped(db: Transaction, prefix: str) -> bool:
    return f"{STOPPED} {prefix}" in progress.cursors(db)


def _has_published(db: Transaction, worker: WorkerState, cursor: Cursor) -> bool:
    """Once stopped, the last event is no proof: billing again may have matched it by chance."""
    if not cursor.pos:
        return True
    found = [fingerprint(event.json().encode()) for event in outbox.at(db, [cursor.pos])]
    if found != [cursor.fingerprint] or is_stopped(db, worker.settings.prefix):
        return False
    return not cursor.feeds or cursor.feeds == of_all_feeds(digests_at(db, worker, cursor.pos))


def check(db: Transaction, worker: WorkerState, cursor: Cursor) -> None:
    """The store must still have all that was published, or its next events would be given seqs already used.

    A loss is confirmed under the writers' lock, which only the primary gives and where no commit can be unseen.
    """
    if not _has_published(db, worker, cursor):
        with worker.engine.store.writing() as locked:
            if not _has_published(locked, worker, cursor):
                raise _not_this_store(worker, f"{cursor.pos:,} events")


def check_last_event(db: Transaction, worker: WorkerState, cursor: Cursor) -> None:
    """Quick enough for each of a relay's transactions."""
    check(db, worker, replace(cursor, feeds=""))


def _not_this_store(worker: WorkerState, what: str) -> Refused:
    return NotThisStore(
        f"the {worker.settings.prefix} topics hold {what} that are not those of {worker.engine.store.name}. "
        "It is another store, a restored one, or a replica that lacked the last commits. Publishing has stopped, so "
        "that no seq is given twice. Use the right --db and --broker; or delete the topics that riderflow writes, "
        "and start once with --republish"
    )


def noted(db: Transaction, prefix: str) -> Cursor:
    """The store's copy, which may lag by a second."""
    notes, own = progress.cursors(db), f"{NOTE} {prefix}"
    behind = {name.removeprefix(f"{own} "): pos for name, pos in notes.items() if name.startswith(f"{own} ")}
    return Cursor(notes.get(own, notes.get(NOTE, 0)), "", behind)


def note(worker: WorkerState, cursor: Cursor) -> None:
    own = f"{NOTE} {worker.settings.prefix}"
    moved = {own: cursor.pos} | {f"{own} {topic}": pos for topic, pos in cursor.behind.items()}
    with worker.engine.store.noting() as db:
        gone = [
            name for name in progress.cursors(db) if (name == NOTE or name.startswith(f"{own} ")) and name not in moved
        ]
        if not cursor.pos:
            gone.append(f"{STOPPED} {worker.settings.prefix}")
        progress.save_cursors(db, moved, gone)


def note_stopped(worker: WorkerState, stopped: bool = True) -> None:
    name = f"{STOPPED} {worker.settings.prefix}"
    with worker.engine.store.noting() as db:
        progress.save_cursors(db, {name: 1} if stopped else {}, [] if stopped else [name])


async def recorded(settings: Settings) -> Cursor | None:
    partition = TopicPartition(settings.topic(RELAY), 0)
    async with reader(settings) as probe:
        last = await last_record(probe, partition, *(await bounds(probe, [partition]))[partition])
    return Cursor(**orjson.loads(last.value)) if last else None


async def note_any_loss(worker: WorkerState) -> None:
    """Before anything is billed again, which could match the last event published by chance and so hide the loss."""
    settings = worker.settings
    if await topics.describe(settings, [settings.topic(RELAY)], configs=False) and (cursor := await recorded(settings)):
        try:
            await worker.read(check, worker, cursor)
        except NotThisStore:
            await asyncio.to_thread(note_stopped, worker)


async def resume(worker: WorkerState, republish: bool) -> Cursor:
    """It changes nothing. Only the one relay may go on from it, whose start has ended any transaction left open."""
    settings = worker.settings
    if cursor := await recorded(settings):
        await worker.read(check, worker, cursor)
        return cursor
    reps = {ref.rep for ref in await worker.read(accounts.refs)}
    names = [*map(settings.feed, reps), settings.topic(STATUS), settings.topic(REJECTED)]
    lasts: dict[str, Any] = {}
    for name in await topics.describe(settings, names, configs=False):
        async with reader(settings) as probe:
            first, end = (await bounds(probe, [TopicPartition(name, 0)]))[TopicPartition(name, 0)]
            record = await last_record(probe, TopicPartition(name, 0), first, end)
        if record or first:
            lasts[name] = record

    def under_the_lock() -> Cursor:
        with worker.engine.store.writing() as db:
            return _from_the_topics(db, worker, lasts, republish)

    return await asyncio.to_thread(under_the_lock)


def _from_the_topics(db: Transaction, worker: WorkerState, lasts: dict[str, Any], republish: bool) -> Cursor:
    """There is no cursor. `lasts` has the last record of each topic ever written, or None if it has expired."""
    copy = noted(db, worker.settings.prefix)
    if not lasts and copy.pos and not republish:
        raise Refused(
            f"{worker.engine.store.name} has published {copy.pos:,} events, but the {worker.settings.prefix} "
            "topics have "
            "none of them and no cursor. If they were made again, start once with --republish to send every "
            "feed from seq 1. Otherwise check --broker"
        )
    if not lasts:
        return Cursor()
    reached = {name: _position_of(db, worker, name, last) for name, last in lasts.items() if last and last.value}
    pos = max([copy.pos, *reached.values()])
    behind = {name: max(at, reached.get(name, 0)) for name, at in copy.behind.items()}
    # Since the copy was noted, a topic may have fallen behind. One whose last event is known resumes from that.
    behind |= {name: max(at, behind.get(name, copy.pos)) for name, at in reached.items() if at < pos and copy.pos < pos}
    log.warning("the relay's cursor is gone; going on from the topics' last events", extra={"after": pos})
    return Cursor(pos, "".join(fingerprint(event.json().encode()) for event in outbox.at(db, [pos])), behind)


def _position_of(db: Transaction, worker: WorkerState, topic: str, record: Any) -> int:
    found: Collection[Outgoing] = ()
    body, stated = record.value, dict(record.headers).get(CURSOR_HEADER)
    try:
        published = orjson.loads(body)
        if rejection := published["type"] == "rejected" and rejected.find(db, published["id"]):
            found = outbox.at(db, [rejection.pos])
        for ref in accounts.refs(db, published["rep"], published["utility"]) if "seq" in published else ():
            found = outbox.page(db, ref.account, published["seq"] - 1, 1)
    except (ValueError, LookupError, TypeError):
        pass  # somebody else wrote it
    for event in found:
        place = Digests().move_to(db, event.account.account, event.seq) if event.account and event.seq else None
        if event.json().encode() == body and stated in (None, place and place.cursor.encode()):
            return event.pos
    raise _not_this_store(worker, f"events, in {topic},")
