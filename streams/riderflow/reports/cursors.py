"""Working out where a feed stands, and whether it is still what a reader was given.

Billing hashes nothing. Whoever reads a feed hashes it, and leaves a mark in the store at every 250th event. A cursor is
then checked from the mark before it, however long the feed is.
"""

import time
from typing import NamedTuple

from riderflow.amounts import counted
from riderflow.errors import Refused
from riderflow.events.cursors import Place
from riderflow.store import accounts, feed_marks, outbox
from riderflow.store.accounts import AccountRef
from riderflow.store.database import Database, StoreError
from riderflow.store.transaction import Transaction

MARK_EVERY = 250
EVENTS_PER_STEP = 10_000


class Conflict(Refused):
    """The store does not hold what the reader has."""

    def __init__(self, what: str, last_seq: int) -> None:
        super().__init__(
            f"{what}. The utility's store has been restored or rebuilt, or this is another feed. Read the feed again "
            "from its start, and use that in place of what you have: `riderflow follow --resync` does, and shows "
            "what changed"
        )
        self.last_seq = last_seq


class Digests:
    """Follows feeds through their events, and gathers the marks that it passes."""

    def __init__(self) -> None:
        self.places: dict[int, Place] = {}  # by account
        self._marks: list[tuple[int, Place]] = []
        self._last_marked: dict[int, tuple[int, bytes]] = {}  # by account: that event's seq and bytes

    def move_to(self, db: Transaction, account: int, seq: int) -> Place:
        """The feed must have that event."""
        known = self.places.get(account)
        if known is None or not seq - MARK_EVERY < known.seq <= seq:
            marked = feed_marks.last_through(db, account, seq)
            known = known if known and marked.seq < known.seq <= seq else marked
        self.places[account] = known
        while (at := self.places[account].seq) < seq:
            if not (events := outbox.page(db, account, at, min(seq - at, outbox.PAGE))):
                raise Refused(f"the store has lost a feed's events after seq {at}. `riderflow verify` says more")
            for event in events:
                self.take(account, event.json().encode())
        return self.places[account]

    def take(self, account: int, body: bytes) -> Place:
        """The account's next event."""
        place = self.places[account] = self.places[account].after(body)
        if not place.seq % MARK_EVERY:
            self._marks.append((account, place))
            self._last_marked[account] = place.seq, body
        return place

    def save_marks(self, store: Database, wait_seconds: float) -> bool:
        """False if the store is busy or read-only. Nothing but time is lost then."""
        marks, last_marked, self._marks, self._last_marked = self._marks, self._last_marked, [], {}
        if not marks:
            return True
        try:
            with store.reading() as db:
                known = {n: feed_marks.last_through(db, n, seq).seq for n, (seq, _) in last_marked.items()}
            if new := [(account, place) for account, place in marks if place.seq > known[account]]:
                with store.noting(wait_seconds) as db:
                    if all(_holds(db, account, *last) for account, last in last_marked.items()):
                        feed_marks.save(db, new)
        except StoreError:
            return False
        return True


def _holds(db: Transaction, account: int, seq: int, body: bytes) -> bool:
    """It may have failed over since the events were read."""
    return [event.json().encode() for event in outbox.page(db, account, seq - 1, 1)] == [body]


class Page(NamedTuple):
    events: list[tuple[Place, bytes]]  # each with the place after it
    end: Place


def last_seq(db: Transaction, ref: AccountRef | None) -> int:
    return accounts.last_seqs(db)[ref] if ref else 0


def page(db: Transaction, digests: Digests, ref: AccountRef | None, start: Place | int, limit: int) -> Page:
    """What follows a cursor's place, or a bare seq. With no account, the feed is empty."""
    seq, last = start if isinstance(start, int) else start.seq, last_seq(db, ref)
    if seq > last:
        raise Conflict(f"you have read through seq {seq}, but the feed has {counted(last, 'event')}", last)
    place = digests.move_to(db, ref.account, seq) if ref else Place()
    if isinstance(start, Place) and start != place:
        raise Conflict(f"the feed's events through seq {seq} are no longer those that you were given", last)
    if ref is None or seq == last:
        return Page([], place)
    bodies = [event.json().encode() for event in outbox.page(db, ref.account, seq, limit)]
    return Page([(digests.take(ref.account, body), body) for body in bodies], digests.places[ref.account])


def mark_some(store: Database) -> bool:
    """Marks a stretch of a feed that nobody has read yet. False if there is none, or if marks cannot be saved."""
    digests, began = Digests(), time.monotonic()
    with store.reading() as db:
        for ref, last in accounts.last_seqs(db).items():
            if (
                last >= MARK_EVERY
                and last - (marked := feed_marks.last_through(db, ref.account, last).seq) >= MARK_EVERY
            ):
                digests.move_to(db, ref.account, min(last, marked + EVENTS_PER_STEP))
                break
        else:
            return False
    return digests.save_marks(store, 5 + time.monotonic() - began)


def mark_all(store: Database) -> None:
    while mark_some(store):
        pass
