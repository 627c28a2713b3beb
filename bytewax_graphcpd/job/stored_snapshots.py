"""Reads the snapshots in a job's state folder, without changing them. The job may be running."""

import io
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bytewax_graphcpd.core.errors import check_format, damaged
from bytewax_graphcpd.model.sharded.chunks import ChunkStore
from bytewax_graphcpd.model.sharded.freezing import FORMAT

CHUNKS = "arrays"
"""The folder that holds each key's large arrays."""
# The epoch from which Bytewax would resume: the least that the last execution's workers have all reached.
_RESUME_EPOCH = """
    SELECT CASE WHEN COUNT(worker_frontier) = worker_count THEN MIN(worker_frontier) ELSE resume_epoch END
    FROM exs LEFT JOIN fronts USING (ex_num) WHERE ex_num = (SELECT MAX(ex_num) FROM exs)
"""
# SQLite takes the other columns from the row that has the maximum.
_LAST_SNAPSHOTS = """
    SELECT step_id, state_key, ser_change, MAX(snap_epoch) FROM snaps
    WHERE snap_epoch < ? AND step_id LIKE ?
    GROUP BY step_id, state_key
"""


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Refuse every class, so that reading a folder runs nothing from it. Snapshots have only built-in types."""
        raise pickle.UnpicklingError(f"it names {module}.{name}")


def last_snapshots(folder: Path, *steps: str) -> list[dict[tuple[str, str], Any]]:
    """Return for each of some steps of `detect` the states within it, by their own step and key, all of one epoch."""
    with _opened(folder, 0) as database:
        # One transaction, since a running job deletes old snapshots as it goes.
        database.execute("BEGIN")
        (epoch,) = database.execute(_RESUME_EPOCH).fetchone()
        rows = [database.execute(_LAST_SNAPSHOTS, (epoch, f"graphcpd.detect.{each}.%")).fetchall() for each in steps]
        database.execute("END")
        return [{(step, key): _thawed(data, folder) for step, key, data, _ in each if data} for each in rows]


def check_snapshots(folder: Path, part: int) -> None:
    """Refuse a file of snapshots that is gone, empty or damaged, at which Bytewax would panic."""
    with _opened(folder, part) as database:
        database.execute("SELECT * FROM parts")
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])


@contextmanager
def _opened(folder: Path, part: int) -> Iterator[sqlite3.Connection]:
    path = folder / "snapshots" / f"part-{part}.sqlite3"
    # A job that has stopped leaves no write-ahead log, and even a reader would create one unless told not to look.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
            yield database
    except (sqlite3.Error, pickle.UnpicklingError, EOFError) as error:
        raise damaged(path, error) from None


def _thawed(data: bytes, folder: Path) -> Any:
    snapshot = _PlainData(io.BytesIO(data)).load()
    check_format("the recovery state", snapshot["format"], FORMAT)
    return ChunkStore(folder / CHUNKS / snapshot.get("folder", "")).thaw(snapshot["state"])
