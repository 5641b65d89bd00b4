"""A REP's copy of its feeds, in SQLite. Events are proved as they are added, a page in each transaction."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from riderflow.amounts import EXACT, from_cents
from riderflow.errors import Refused
from riderflow.following.arithmetic import fault_of_reversal, worked
from riderflow.following.events import Event, FeedChanged, parse_event
from riderflow.following.factors import Billed
from riderflow.following.folding import Account, Difference, fold
from riderflow.following.standing import Standing

APPLICATION_ID, FORMAT = 0x52464350, 1
BUSY_SECONDS = 60
_FactorsOfCharge = tuple[
    str, str | None, date | None, tuple[tuple[str, str, str], ...]
]  # utility, class, read date, lines


class Feed(msgspec.Struct):
    """How far the copy has one utility's feed. The cursor may be of an earlier event than the account's last."""

    account: Account = msgspec.field(default_factory=Account)
    cursor: str | None = None
    cursor_seq: int = 0


class Penalty(NamedTuple):
    seq: int
    id: str
    invoice: str
    amount: Decimal
    asked: Decimal  # on its invoice


class Copy:
    def __init__(self, path: Path, rep: str) -> None:
        self.path, self.rep = path, rep
        self.db = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level=None)
        self._standing = Standing(self.db)
        try:
            self._open()
        except BaseException:
            self.db.close()
            raise

    def _open(self) -> None:
        if not self._one("SELECT count(*) FROM sqlite_master"):
            self.db.execute("PRAGMA page_size=16384")
            schema = Path(__file__).with_name("copy.sql").read_text()
            self.db.executescript(f"BEGIN IMMEDIATE; PRAGMA application_id={APPLICATION_ID}; {schema}")
            self.db.execute(f"PRAGMA user_version={FORMAT}")
            self.db.execute("INSERT INTO about (rep) VALUES (?)", (self.rep,))
            self.db.execute("COMMIT")
        if self._one("PRAGMA application_id") != APPLICATION_ID:
            raise Refused(f"{self.path} is a database that `follow` did not make. Give --into a file of its own")
        if self._one("PRAGMA user_version") > FORMAT:
            raise Refused(f"{self.path} was made by a newer release")
        if (whose := self._one("SELECT rep FROM about")) != self.rep:
            raise Refused(f"{self.path} is the copy of {whose}'s feed, not of {self.rep}'s")
        # A power cut may lose the last pages, which are then read again.
        for pragma in ("journal_mode=wal", "synchronous=normal", "cache_size=-32768", "wal_autocheckpoint=2048"):
            self.db.execute(f"PRAGMA {pragma}")

    def close(self) -> None:
        self.db.close()

    def _one(self, query: str, *values: object) -> Any:
        row = self.db.execute(query, values).fetchone()
        return row[0] if row else None

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self.db.execute("BEGIN IMMEDIATE")
        try:
            with self.db:
                yield
        except BaseException:
            self._standing.forget()
            raise

    def feeds(self) -> dict[str, Feed]:
        rows = self.db.execute("SELECT utility, account, cursor, cursor_seq FROM feeds ORDER BY utility")
        return {name: Feed(msgspec.json.decode(account, type=Account), *place) for name, account, *place in rows}

    def kafka_place(self) -> str | None:
        place: str | None = self._one("SELECT kafka_place FROM about")
        return place

    def add(
        self,
        events: Sequence[Event],
        keep_going: bool = False,
        follows: Mapping[tuple[str, int], str] = {},
        kafka_place: str | None = None,
    ) -> None:
        """Raises at the first that cannot be proved, and keeps those before it.

        With `keep_going` such an event is noted and kept too. `follows` has, by utility and seq, the cursor that the
        utility had before an event, where it says so.
        """
        stopped: Difference | None = None
        with self._transaction():
            feeds, new = self.feeds(), _NewEvents(self.db, self._standing)
            for event in events:
                if (feed := feeds.get(event.utility)) is None:
                    feed = feeds[event.utility] = Feed()
                if event.seq <= feed.account.seq:
                    self._check_repeat(new, feed, event)
                    continue
                previous = follows.get((event.utility, event.seq)) if follows else None
                if previous and feed.cursor and feed.cursor_seq == event.seq - 1 and previous != feed.cursor:
                    raise FeedChanged(f"seq {event.seq} at {event.utility} follows other events than the copy has")
                try:
                    feed.account = self._proved(new, feed.account, event)
                except Difference as difference:
                    if not keep_going:
                        stopped = difference
                        break
                    feed.account, noted = difference.account, (event.utility, event.seq, event.id, difference.reason)
                    self.db.execute("INSERT INTO passed_over VALUES (?, ?, ?, ?)", noted)
                new.add(event)
                if event.cursor:
                    feed.cursor, feed.cursor_seq = event.cursor, event.seq
            new.save()
            self._save(feeds, None if stopped else kafka_place)
        if stopped:
            raise stopped

    def _proved(self, new: "_NewEvents", account: Account, event: Event) -> Account:
        """`fold`, with the checks that need the whole feed."""
        after = fold(account, event, partial(new.standing_for, event.utility))
        if event.rep != self.rep:
            raise Difference(event, f"it is {event.rep}'s event, and not {self.rep}'s", after)
        if event.type != "charge":
            new.save_rows()
            if seq := self._one("SELECT seq FROM events WHERE id = ? AND type <> 'charge'", event.id):
                raise Difference(event, f"it has come before, as seq {seq}", after)
            if event.reverses and (fault := fault_of_reversal(event, self._unreversed(event.reverses))):
                raise Difference(event, fault, after)
        return after

    def _unreversed(self, name: str) -> Event | None:
        body = self._one(
            "SELECT body FROM events WHERE id = ?1 AND type <> 'charge' "
            "AND NOT EXISTS (SELECT 1 FROM events WHERE reverses = ?1)",
            name,
        )
        return parse_event(body.encode()) if body else None

    def _save(self, feeds: Mapping[str, Feed], kafka_place: str | None) -> None:
        rows = [(name, msgspec.json.encode(f.account).decode(), f.cursor, f.cursor_seq) for name, f in feeds.items()]
        self.db.executemany("REPLACE INTO feeds VALUES (?, ?, ?, ?)", rows)
        if kafka_place:
            self.db.execute("UPDATE about SET kafka_place = ?", (kafka_place,))

    def _check_repeat(self, new: "_NewEvents", feed: Feed, event: Event) -> None:
        new.save_rows()
        held = self._one("SELECT body FROM events WHERE utility = ? AND seq = ?", event.utility, event.seq)
        if held is not None and held.encode() != event.raw:  # a gap that was passed over holds nothing
            raise FeedChanged(f"seq {event.seq} at {event.utility} is now another event than the copy has")
        if event.cursor and event.seq == feed.cursor_seq and event.cursor != feed.cursor:
            raise FeedChanged(f"seq {event.seq} at {event.utility} now follows other events than the copy has")
        if event.cursor and event.seq > feed.cursor_seq:
            feed.cursor, feed.cursor_seq = event.cursor, event.seq

    def billed_factors(self, utility: str) -> list[Billed]:
        rows = self.db.execute(
            "SELECT rider, factor, unit, rate_class, period_end, lines, first_seq FROM factors "
            "WHERE utility = ? AND lines > 0",
            (utility,),
        )
        return [
            Billed(rider, Decimal(factor), unit, of, date.fromisoformat(day), *counts)
            for rider, factor, unit, of, day, *counts in rows
        ]

    def notices(self, utility: str) -> tuple[list[Event], list[Event]]:
        """Those that a close has followed, so that all their rebills have come; and the more recent."""
        settled, recent, closed_through = list[Event](), list[Event](), date.min
        for (body,) in self.db.execute(
            "SELECT body FROM events INDEXED BY account_events WHERE invoice IS NULL AND type <> 'charge' "
            "AND type IN ('rate_notice', 'balance_stated') AND utility = ? ORDER BY seq",
            (utility,),
        ):
            event = parse_event(body.encode())
            if event.type == "rate_notice":
                recent.append(event)
            elif event.date and event.date > closed_through:
                settled, recent, closed_through = settled + recent, [], event.date
        return settled, recent

    def penalties(self, utility: str) -> list[Penalty]:
        """Those that stand. What was asked on an invoice includes a debt that was assumed, and interest."""
        rows = self.db.execute(
            "SELECT p.seq, p.id, p.invoice, p.cents, (SELECT coalesce(sum(max(CASE e.type WHEN 'invoice_issued' THEN "
            "  e.cents + CAST(replace(coalesce(json_extract(e.body, '$.credited'), '0'), '.', '') AS INTEGER) "
            "  ELSE e.cents END, 0)), 0) FROM events e WHERE e.invoice = p.invoice AND e.type <> 'charge' "
            "  AND e.type IN ('invoice_issued', 'account_adjusted') AND e.reverses IS NULL "
            "  AND NOT EXISTS (SELECT 1 FROM events r WHERE r.reverses = e.id)) "
            "FROM events p INDEXED BY account_events WHERE p.type <> 'charge' AND p.type = 'penalty_assessed' "
            "AND p.utility = ? AND p.cents AND NOT EXISTS (SELECT 1 FROM events r WHERE r.reverses = p.id) "
            "ORDER BY p.seq",
            (utility,),
        )
        return [Penalty(seq, name, invoice, *map(from_cents, cents)) for seq, name, invoice, *cents in rows]

    def id_at(self, utility: str, seq: int) -> str:
        return str(self._one("SELECT id FROM events WHERE utility = ? AND seq = ?", utility, seq))

    def passed_over(self) -> list[dict[str, Any]]:
        rows = self.db.execute("SELECT utility, seq, id, reason FROM passed_over ORDER BY utility, seq")
        return [dict(zip(("utility", "seq", "id", "reason"), row, strict=True)) for row in rows]


@contextmanager
def opened(path: Path, rep: str) -> Iterator[Copy]:
    try:
        with closing(Copy(path, rep)) as copy:
            yield copy
    except sqlite3.Error as error:
        raise Refused(f"{path} cannot be used: {error}") from None


class _NewEvents:
    """The rows that one transaction adds."""

    def __init__(self, db: sqlite3.Connection, standing: Standing) -> None:
        self.db, self.standing = db, standing
        (self._pos,) = db.execute("SELECT coalesce(max(pos), 0) FROM events").fetchone()
        standing.catch_up(self._pos)
        self._rows: list[tuple[object, ...]] = []
        self._factors: dict[_FactorsOfCharge, list[int]] = {}  # how many charges stand, and the first one's seq

    def add(self, event: Event) -> None:
        amount = event.total if event.type == "charge" else event.amount
        cents = None if amount is None else int(amount.scaleb(2, EXACT))
        read = event.read_key if event.type == "charge" and not event.fault else None
        about = read, event.undoes, event.premise, event.invoice, cents
        self._pos += 1
        self._rows.append((self._pos, event.utility, event.seq, event.type, event.id, *about, event.raw.decode()))
        self.standing.note(self._pos, event)
        if read and not event.service:
            key = event.utility, event.rate_class, event.period_end, worked(event).factors
            alike = self._factors.setdefault(key, [0, event.seq])
            alike[0] += -1 if event.kind == "cancel" else 1

    def standing_for(self, utility: str, read_key: str) -> Event | None:
        if (pos := self.standing.position(utility, read_key)) is None:
            return None
        self.save_rows()
        return self.standing.at(pos)

    def save_rows(self) -> None:
        self.db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", self._rows)
        self._rows.clear()

    def save(self) -> None:
        self.save_rows()
        self.db.executemany(
            "INSERT INTO factors VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE "
            "SET lines = lines + excluded.lines, "
            "first_seq = CASE lines WHEN 0 THEN excluded.first_seq ELSE first_seq END",
            [
                (utility, *line, rate_class, str(period_end), *counts)
                for (utility, rate_class, period_end, lines), counts in self._factors.items()
                for line in lines
            ],
        )
