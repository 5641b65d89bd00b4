"""Which charge stands for each read of a copy.

Reads come in no order of their ids, so an index that took each as it came would double the cost of a page. The newest
are kept in memory instead, and are added to the index together, in order.
"""

import sqlite3

from riderflow.following.events import Event, parse_event

RECENT_READS = 100_000


class Standing:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db
        self._recent: dict[tuple[str, str], int | None] = {}  # by utility and read: a position, or None if canceled
        self._through = -1  # the position of the last event that it has seen

    def catch_up(self, last_pos: int) -> None:
        """As a transaction begins. The last may have been rolled back, or another process may have added events."""
        if last_pos != self._through:
            rows = self.db.execute(
                "SELECT utility, read, CASE WHEN reverses IS NULL THEN pos END FROM events "
                "WHERE pos > (SELECT indexed_through FROM about) AND read IS NOT NULL ORDER BY pos"
            )
            self._recent, self._through = {(utility, read): pos for utility, read, pos in rows}, last_pos
        if len(self._recent) >= RECENT_READS:
            rows_in_order = ((*key, self._recent[key]) for key in sorted(self._recent))
            self.db.executemany("REPLACE INTO standing VALUES (?, ?, ?)", rows_in_order)
            self.db.execute("UPDATE about SET indexed_through = ?", (last_pos,))
            self._recent = {}

    def forget(self) -> None:
        self._through = -1

    def note(self, pos: int, event: Event) -> None:
        self._through = pos
        if event.type == "charge" and not event.fault:
            self._recent[event.utility, event.read_key] = None if event.undoes else pos

    def position(self, utility: str, read_key: str) -> int | None:
        if (key := (utility, read_key)) in self._recent:
            return self._recent[key]
        row = self.db.execute("SELECT pos FROM standing WHERE utility = ? AND read = ?", key).fetchone()
        return row[0] if row else None

    def at(self, pos: int) -> Event:
        (body,) = self.db.execute("SELECT body FROM events WHERE pos = ?", (pos,)).fetchone()
        return parse_event(body.encode())
