"""The SQLite database that holds the queue and the open incidents.

It is apart from Bytewax's snapshots, because what has been sent must not be rolled back with the dataflow.
"""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bytewax_graphcpd.core.errors import DeliveryError, InputError, check_format

# Format 2 has more fields in a notice, whose defaults stand for format 1.
_FORMAT = 2
# Marks the file as ours, so that a mistyped path cannot add tables to another database.
_APPLICATION_ID = int.from_bytes(b"gcpd")
_SETUP = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    BEGIN EXCLUSIVE;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {_FORMAT};
    CREATE TABLE IF NOT EXISTS seen (number INTEGER PRIMARY KEY, id TEXT UNIQUE);
    CREATE TABLE IF NOT EXISTS incidents (
        incident TEXT PRIMARY KEY, type TEXT, notice BLOB, withheld BLOB, release_at REAL, expires_at REAL
    );
    CREATE INDEX IF NOT EXISTS by_release ON incidents (release_at);
    CREATE INDEX IF NOT EXISTS by_expiry ON incidents (expires_at);
    CREATE TABLE IF NOT EXISTS queue (
        number INTEGER PRIMARY KEY AUTOINCREMENT, receiver TEXT, incident TEXT, is_update INTEGER, due REAL, notice BLOB
    );
    CREATE INDEX IF NOT EXISTS by_receiver ON queue (receiver);
    CREATE INDEX IF NOT EXISTS by_worth ON queue (receiver, is_update DESC);
    -- These two are on the monotonic clock of the process that wrote them.
    UPDATE queue SET due = 0 WHERE due > 0;
    UPDATE incidents SET release_at = 0 WHERE release_at > 0;
    COMMIT;
"""


class Store:
    """A file that one process holds at a time, or else memory. Any thread may use it."""

    def __init__(self, path: str | Path | None) -> None:
        self._where, self._lock = path or "memory", threading.Lock()
        try:
            self._database = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
            try:
                self._set_up()
            except BaseException:
                self._database.close()
                raise
        except sqlite3.Error as error:
            reason = "another sink is using it" if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else error
            raise InputError(f"cannot keep notifications in {path}: {reason}") from None

    def _set_up(self) -> None:
        self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
        owner, version, changes = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if changes and owner != _APPLICATION_ID:
            raise InputError(f"cannot keep notifications in {self._where}: it is another program's database")
        check_format(f"the queue in {self._where}", version, _FORMAT)
        self._database.executescript(_SETUP)

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Yield the database to one thread. All its changes are on disk when the block ends, or none is."""
        try:
            with self._lock, self._database:
                yield self._database
        except sqlite3.Error as error:
            raise DeliveryError(f"cannot keep notifications in {self._where}: {error}") from None

    def close(self) -> None:
        """Let another process have the file."""
        with self._lock:
            self._database.close()
