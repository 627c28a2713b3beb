"""The bounded queue of one receiver."""

import time
from collections.abc import Iterable
from sqlite3 import Connection

from bytewax_graphcpd.connectors.notify.account import Account, Outcome
from bytewax_graphcpd.connectors.notify.notice import Notice, pack, unpack

_MAKE_ROOM = """
    DELETE FROM queue WHERE number IN (
        SELECT number FROM queue WHERE receiver = ? ORDER BY is_update DESC, number LIMIT ?
    )
"""


class Outbox:
    """Each method takes the database from a transaction of the `Store`. Notices go by their numbers."""

    def __init__(self, database: Connection, key: str, size: int, account: Account) -> None:
        self._key, self._size, self.account = key, size, account
        (account.waiting,) = database.execute("SELECT COUNT(*) FROM queue WHERE receiver = ?", [key]).fetchone()

    def add(self, database: Connection, notices: list[Notice]) -> None:
        """Queue notices. If there is no room, the oldest minor updates go first, and then the oldest of the rest."""
        rows = [(self._key, each.event["incident"], not each.is_major, pack(each)) for each in notices]
        database.executemany("INSERT INTO queue VALUES (NULL, ?, ?, ?, 0, ?)", rows)
        self.account.waiting += len(rows)
        if (excess := self.account.waiting - self._size) > 0:
            database.execute(_MAKE_ROOM, [self._key, excess])
            self.account.waiting = self._size
            self.account.count("overflowed", excess, f"its queue is full at {self._size:,} events, so some are dropped")

    def first(self, database: Connection, most: int) -> dict[int, Notice]:
        """Return the oldest notices that are due, and leave them in the queue."""
        query = "SELECT number, notice FROM queue WHERE receiver = ? AND due <= ? ORDER BY number LIMIT ?"
        return {number: unpack(each) for number, each in database.execute(query, [self._key, time.monotonic(), most])}

    def defer(self, database: Connection, number: int, due: float) -> None:
        """Let later notices pass this one, until a time on the monotonic clock."""
        database.execute("UPDATE queue SET due = ? WHERE number = ?", [due, number])

    def recall(self, database: Connection) -> None:
        """Make the deferred notices due."""
        database.execute("UPDATE queue SET due = 0 WHERE receiver = ? AND due > 0", [self._key])

    def settle(self, database: Connection, numbers: Iterable[int], outcome: Outcome, why: str = "") -> None:
        """Remove and count notices. One that overflowed while it was being sent has been counted already."""
        removed = database.executemany("DELETE FROM queue WHERE number = ?", [[each] for each in numbers]).rowcount
        self.account.count(outcome, removed, why)
        self.account.waiting -= removed

    def incidents(self, database: Connection) -> set[str]:
        """Return the incidents that have a notice waiting."""
        return {name for (name,) in database.execute("SELECT incident FROM queue WHERE receiver = ?", [self._key])}


def discard_others(database: Connection, keys: list[str]) -> int:
    """Remove what waits for any receiver but these, and return how many events that was."""
    return database.execute(f"DELETE FROM queue WHERE receiver NOT IN ({','.join('?' * len(keys))})", keys).rowcount
