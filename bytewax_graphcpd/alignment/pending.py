"""Readings that wait for their tick to close."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Array, run_starts
from bytewax_graphcpd.records.readings import joined

# From this many rows, handling a chunk on its own costs less than copying it.
_LARGE = 1000


class Chunk(NamedTuple):
    """Rows of `READING`, and the range of their ticks."""

    first: int
    last: int
    rows: Array


def _chunks(rows: Array) -> list[Chunk]:
    """Cut rows into a chunk for each tick, without copying, if the ticks come in long runs."""
    if not len(rows):
        return []
    ticks = np.ascontiguousarray(rows["tick"])
    first, last = int(ticks.min()), int(ticks.max())
    if first < last and len(rows) >= 2 * _LARGE and len(starts := run_starts(ticks)) * _LARGE <= len(rows):
        runs = zip(ticks[starts].tolist(), np.split(rows, starts[1:]), strict=True)
        return [Chunk(tick, tick, run) for tick, run in runs]
    return [Chunk(first, last, rows)]


class Pending:
    """A buffer of readings, in chunks.

    Closing some ticks leaves the chunks of the others untouched, however long a backlog is.
    """

    def __init__(self, arrays: Iterable[Array]) -> None:
        self.chunks = [chunk for rows in arrays for chunk in _chunks(rows)]

    def state(self) -> list[Array]:
        """Return what a new one can be made from."""
        return [joined([chunk.rows for chunk in self.chunks])]

    def count(self, tick: int) -> int:
        """Return how many readings a tick has."""
        spanning = (chunk for chunk in self.chunks if chunk.first <= tick <= chunk.last)
        return sum(len(rows) if a == b else int(np.count_nonzero(rows["tick"] == tick)) for a, b, rows in spanning)

    def take(self, through: int) -> list[Chunk]:
        """Remove and return the readings up to and including a tick."""
        taken, kept = [], []
        for chunk in self.chunks:
            if chunk.last <= through:
                taken.append(chunk)
            elif chunk.first > through:
                kept.append(chunk)
            else:
                due = chunk.rows["tick"] <= through
                taken += _chunks(chunk.rows.compress(due))
                kept += _chunks(chunk.rows.compress(~due))
        self.chunks = kept
        if len(small := [chunk.rows for chunk in taken if len(chunk.rows) < _LARGE]) > 2:
            return [chunk for chunk in taken if len(chunk.rows) >= _LARGE] + _chunks(joined(small))
        return taken
