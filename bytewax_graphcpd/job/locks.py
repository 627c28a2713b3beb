"""A lock on a file, which the operating system frees however the process ends."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path


def lock(path: Path) -> object:
    """Return an object that holds the lock for as long as it lives. Raise `BlockingIOError` if another has it."""
    try:
        import fcntl
    except ImportError:
        return _lock_as_database(path)
    with ExitStack() as on_failure:
        # This kind also keeps out a job of the first release, during an upgrade.
        fcntl.flock(file := on_failure.enter_context(path.open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        on_failure.pop_all()
    return file


def _lock_as_database(path: Path) -> sqlite3.Connection:
    """Leave it to SQLite, which knows the locks of every platform. An empty file is a database."""
    try:
        with ExitStack() as on_failure:
            database = on_failure.enter_context(closing(sqlite3.connect(path, timeout=0, check_same_thread=False)))
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
            on_failure.pop_all()
    except sqlite3.Error as error:
        kind = BlockingIOError if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else OSError
        raise kind(None, str(error)) from None
    return database
