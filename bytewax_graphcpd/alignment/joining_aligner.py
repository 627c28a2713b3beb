"""Alignment on one key, of sensors that come and go."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.aligner import Aligner
from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.pending import Pending
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.arrays import Array, Ints, Mask
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.core.errors import warn_once
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.shards import Sharding, placeholder_number
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.readings import Rejected, joined, unknown_ids_among
from bytewax_graphcpd.steps.chain import Block

ROLL_CALL = 64
"""Sensors that have gone silent are retired at each multiple of this many ticks."""


def ids_of(graph: Graph, revision: Revision) -> tuple[tuple[str, ...], Ints]:
    """Return the id of each column of a block under a revision, and the columns that are not retired."""
    ids = graph.vertices + revision.added
    return ids, np.setdiff1d(np.arange(len(ids)), revision.retired)


class JoiningAligner(Aligner):
    """Gives an unknown id a column at its first tick, in order of id, and takes that away after a long silence.

    A block's revision names its columns. Unlike on a live graph, those that were added move up when one is retired.
    """

    def __init__(
        self,
        sharding: Sharding,
        key: str,
        timing: Timing,
        declared: Iterable[str],
        saved: dict[str, Any] | None,
        limits: tuple[int, int],
    ) -> None:
        """`limits` are the most sensors, and the silent ticks after which one is retired."""
        super().__init__(sharding, key, timing, declared, saved)
        saved, (self._most, self._patience) = saved or {}, limits
        self._heard: Ints = saved.get("heard", np.full(self._width, NEVER))
        """For each column, the last tick with a reading."""
        self._called: int = saved.get("called", NEVER)
        self._refused: list[Rejected] = []
        self._follow(saved.get("roster") or Revision.of())

    def state(self) -> dict[str, Any]:
        own = {"roster": self._roster, "heard": self._heard, "called": self._called}
        return super().state() | own | {"strangers": unknown_ids_among(self._pending.state()[0], self._unknown_ids)}

    def _follow(self, roster: Revision) -> None:
        self._roster, self._retired_columns, first = roster, roster.retired, len(self._sharding.graph)
        self._width = first + len(roster.added)
        numbers = np.array([placeholder_number(name) for name in roster.added], np.int64)
        self._numbers, self._places = np.append(np.sort(numbers), 0), np.append(first + np.argsort(numbers), -1)

    def _columns(self, readings: Array) -> Ints:
        """Return each reading's column, or -1 if it has none."""
        vertices = readings["vertex"]
        found = self._numbers.searchsorted(np.minimum(vertices, 0))
        return np.where(vertices >= 0, vertices, np.where(self._numbers[found] == vertices, self._places[found], -1))

    def push(self, progress: Progress, readings: Array) -> list[Rejected]:
        self._unknown_ids |= progress.unknown_ids
        return super().push(progress, readings)

    def refusals(self) -> list[Rejected]:
        """Return, once, the readings for which there was no room."""
        refused, self._refused = self._refused, []
        return refused

    def _close_ticks(self, closing: list[int]) -> list[Block]:
        blocks = []
        while closing:
            self._heard[self._heard == NEVER] = first = closing[0]
            if first // ROLL_CALL > self._called:
                self._called = first // ROLL_CALL
                self._retire(first)
            count = bisect_right(closing, self._join(first, min(closing[-1], (self._called + 1) * ROLL_CALL - 1)))
            blocks += [replace(block, revision=self._roster) for block in super()._close_ticks(closing[:count])]
            if not (closing := closing[count:]):
                self._unknown_ids = unknown_ids_among(self._pending.state()[0], self._unknown_ids)
        return blocks

    def _retire(self, tick: int) -> None:
        first, is_gone = len(self._sharding.graph), tick - self._heard > self._patience
        if is_gone.sum() > len(self._retired_columns):
            added = [name for name, gone in zip(self._roster.added, is_gone[first:], strict=True) if not gone]
            self._heard = np.append(self._heard[:first], self._heard[first:][~is_gone[first:]])
            self._follow(Revision.of(added, np.union1d(np.flatnonzero(is_gone[:first]), self._retired_columns)))

    def _join(self, first: int, last: int) -> int:
        """Give columns to the ids that have a value at the `first` tick, as far as there is room.

        Return the tick, at most `last`, up to which no other can join. Till then, set aside what has no column.
        """
        readings = joined([chunk.rows for chunk in self._pending.take(last)])
        has_value, graph = ~np.isnan(readings["value"]), self._sharding.graph
        if (is_new := self._lack_columns(readings) & has_value).any():
            numbers = np.unique(readings["vertex"][is_new & (readings["tick"] == first)]).tolist()
            names = sorted(self._unknown_ids[each] if each < 0 else graph.vertices[each] for each in numbers)
            names = names[: max(self._room, 0)]
            added = [name for name in names if name not in graph.index]
            retired = np.setdiff1d(self._retired_columns, [graph.index.get(name, -1) for name in names])
            self._heard = np.append(self._heard, np.full(len(added), first))
            self._follow(Revision.of([*self._roster.added, *added], retired))
            is_new &= self._lack_columns(readings)
            last = int(readings["tick"][is_new].min(initial=last + 1)) - 1 if self._room > 0 else last
        is_due = readings["tick"] <= last
        is_out, is_heard = is_due & self._lack_columns(readings), is_due & has_value & ~is_new
        if (is_out & has_value).any():
            detail = f"the job has its limit of {self._most:,} sensors"
            warn_once(f"Readings of new ids are rejected, since {detail}: check the ids, or raise most_sensors")
            self._refused += self._reject(readings[is_out & has_value], "unknown_vertex", detail, "the input")
        self.tally["missing"] += int((is_out & ~has_value).sum())
        np.maximum.at(self._heard, self._columns(readings)[is_heard], readings["tick"][is_heard])
        self._pending.chunks += Pending([readings.compress(~is_out)]).chunks
        return last

    @property
    def _room(self) -> int:
        return self._most - self._width + len(self._retired_columns)

    def _lack_columns(self, readings: Array) -> Mask:
        is_out = np.zeros(self._width + 1, dtype=bool)
        is_out[[*self._retired_columns, -1]] = True
        return is_out[self._columns(readings)]
