"""Rows that are kept for the page: all of them on disk, or the latest in memory."""

import tempfile
import weakref
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints


class FileTrack:
    """Every row, in a temporary file, so that a long run costs no memory."""

    def __init__(self, row: np.dtype[Any]) -> None:
        self.row, self.first, self.count = row, 0, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, rows: Array) -> None:
        """Append rows."""
        self._file.write(rows.tobytes())
        self.count += len(rows)

    def read(self, name: str, start: int, stop: int, columns: Ints | None = None) -> Array:
        """Return a field of some rows."""
        self._file.flush()
        rows = np.memmap(self._file, self.row, "r") if self.count else np.empty(0, self.row)
        return np.asarray(rows[name][start:stop] if columns is None else rows[name][start:stop, columns])


class RingTrack:
    """The latest rows. They keep their numbers, which run from `first` up to `count`."""

    def __init__(self, row: np.dtype[Any], capacity: int) -> None:
        self.row, self.capacity, self.first, self.count = row, capacity, 0, 0
        self._rows = np.empty(capacity, row)

    def add(self, rows: Array) -> None:
        """Append rows, over the oldest."""
        self.count += len(rows)
        self.first, kept = max(self.count - self.capacity, 0), rows[-self.capacity :]
        self._rows[np.arange(self.count - len(kept), self.count) % self.capacity] = kept

    def read(self, name: str, start: int, stop: int, columns: Ints | None = None) -> Array:
        """Return a copy of a field of some rows."""
        slots = np.arange(start, stop) % self.capacity
        return self._rows[name][slots] if columns is None else self._rows[name][np.ix_(slots, columns)]
