"""Holds one key's readings until their tick closes, then lays them out as blocks."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.gate import Progress
from bytewax_graphcpd.alignment.pending import Chunk, Pending
from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.alignment.watermark import FOREVER, Watermark
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.shards import Sharding
from bytewax_graphcpd.records.readings import Reason, Rejected, UnknownIds, dead_letters_for, joined
from bytewax_graphcpd.steps.chain import Block
from bytewax_graphcpd.steps.products import LANES

_SINGLE_TICKS_TO_TRUST = 20
_WIDE = 2000
WRONG_CLOCK = "it is over a year ahead of the other partitions and of this machine's clock"


class Aligner:
    """Aligns one key's readings.

    Several readings of a vertex in one tick give their mean, and a repeat of one counts once.
    """

    def __init__(
        self,
        sharding: Sharding,
        key: str,
        timing: Timing,
        declared: Iterable[str] = (),
        saved: dict[str, Any] | None = None,
    ) -> None:
        saved = saved or {}
        self._sharding, self._timing, self._width = sharding, timing, len(sharding.members[key])
        self._key, self._retired_columns = key, np.empty(0, dtype=np.int64)
        """Columns that no tick waits for."""
        self.watermark = Watermark(timing, declared, saved)
        self._closed: int = saved.get("closed", NEVER)
        self._pending = Pending(saved.get("pending", []))
        self._unknown_ids: UnknownIds = saved.get("strangers", {})
        self._dates: bool = saved.get("dates", False)
        self._single_ticks: int = saved.get("single_ticks", 0)
        """Ticks closed since a vertex last reported twice in one."""
        self._in_next_tick = self._pending.count(self._closed + 1)
        self.tally: Counter[str] = Counter()
        """Readings that were "used", "missing" or a "duplicate", since the caller last cleared it."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {
            **self.watermark.state(),
            "closed": self._closed,
            "pending": self._pending.state(),
            "dates": self._dates,
            "single_ticks": self._single_ticks,
        }

    def push(self, progress: Progress, readings: Array) -> list[Rejected]:
        """Take in a partition's news and this key's share of its readings. Returns those whose tick has closed."""
        self.watermark.observe(progress, self._closed)
        self._dates |= progress.dates
        return self._admit(progress.partition, readings) if len(readings) else []

    def _admit(self, partition: str, readings: Array) -> list[Rejected]:
        arrived = Pending([readings])
        late = [chunk.rows for chunk in arrived.take(self._closed)]
        self._in_next_tick += arrived.count(self._closed + 1)
        self._pending.chunks += arrived.chunks
        if not late:
            return []
        self._single_ticks = 0
        detail = "its tick had closed, because every vertex had reported or its partition was idle"
        return self._reject(joined(late), "late", detail, partition)

    def reject_wrong_clocks(self) -> list[Rejected]:
        """Reject the readings of partitions whose clock is far ahead.

        A gate believes a wrong clock that has a partition to itself. Only beside the others does it show.
        """
        if (first_wrong := self.watermark.drop_wrong_clocks()) is None:
            return []
        near = self._pending.take(first_wrong - 1)
        far, self._pending.chunks = joined(self._pending.state()), near
        return self._reject(far, "future", WRONG_CLOCK, " or ".join(self.watermark.far_ahead))

    def _reject(self, readings: Array, reason: Reason, detail: str, source: str) -> list[Rejected]:
        return dead_letters_for(readings, reason, detail, source, self._sharding.graph, self._dates, self._unknown_ids)

    def close(self, now: float, everything: bool = False, through: int | None = None) -> list[Block]:
        """Close the ticks that can close at wall time `now`, at most `through` one, and return their blocks."""
        through = FOREVER if through is None else through
        first_open = FOREVER if everything else self.watermark.at(now, self._closed)
        closing = sorted(tick for tick in self.watermark.open_ticks if tick < min(first_open, through + 1))
        if self._width >= _WIDE and first_open < through and not self.watermark.caught_up(each_said_so=False):
            # More is on its way, and whole blocks compute faster.
            del closing[len(closing) - len(closing) % LANES :]
        blocks = self._close_ticks(closing)
        if self._in_next_tick >= self._width - len(self._retired_columns) and self._may_close_early():
            span = min(len(self.watermark.open_ticks), through - self._closed)
            blocks += self._close_ticks(self._complete_ticks(span))
        return blocks

    @property
    def gauges(self) -> dict[str, float]:
        """How many ticks are waiting, and the time at which the last closed one ended."""
        clock = self._timing.clock
        ended = {} if self._closed == NEVER else {"watermark": clock.in_seconds(clock.start_of(self._closed + 1))}
        return {"buffered_ticks": float(len(self.watermark.open_ticks))} | ended

    def _may_close_early(self) -> bool:
        """Say whether a tick may close as soon as every vertex has reported.

        In a backlog, waiting for the watermark costs nothing, and keeps the result free of timing.
        """
        if self._timing.once_per_tick is None:
            return self._single_ticks >= _SINGLE_TICKS_TO_TRUST and self.watermark.caught_up(each_said_so=True)
        return self._timing.once_per_tick and self.watermark.caught_up(each_said_so=False)

    def _complete_ticks(self, span: int) -> list[int]:
        """Return the run of up to `span` ticks after the last closed one in which every vertex has reported."""
        # The last column is for the readings that have none yet.
        reported = np.zeros((max(span, 0) + 1, self._width + 1), dtype=bool)
        near = self._pending.take(self._closed + span)
        self._pending.chunks += near
        for first, last, rows in near:
            ticks = first if first == last else rows["tick"]
            reported[ticks - self._closed - 1, self._columns(rows)] = True
        reported = reported[:, :-1]
        reported[:-1, self._retired_columns] = reported[:-1].any(axis=1, keepdims=True)
        return list(range(self._closed + 1, self._closed + 1 + int(reported.all(axis=1).argmin())))

    def _close_ticks(self, closing: list[int]) -> list[Block]:
        if not closing:
            return []
        self.watermark.open_ticks.difference_update(closing)
        self._closed = closing[-1]
        ticks = np.array(closing)
        values = self._lay_out(ticks, self._pending.take(self._closed))
        self._in_next_tick = self._pending.count(self._closed + 1)
        return [Block(ticks, {"value": values}, replace(self._timing.clock, dates=self._dates))]

    def _columns(self, readings: Array) -> Ints:
        return readings["vertex"] if len(self._sharding.keys) == 1 else self._sharding.column[readings["vertex"]]

    def _lay_out(self, ticks: Ints, chunks: list[Chunk]) -> Floats:
        values, total, missing = np.full((len(ticks), self._width), np.nan), 0, 0
        for first, last, rows in chunks:
            numbers, columns = np.ascontiguousarray(rows["value"]), np.ascontiguousarray(self._columns(rows))
            if first == last:
                values[np.searchsorted(ticks, first)][columns] = numbers
            else:
                values.reshape(-1)[np.searchsorted(ticks, rows["tick"]) * self._width + columns] = numbers
            total, missing = total + len(rows), missing + int(np.count_nonzero(np.isnan(numbers)))
        if values.size - np.count_nonzero(np.isnan(values)) < total - missing:
            return self._lay_out_with_repeats(ticks, joined([chunk.rows for chunk in chunks]))
        self._single_ticks += len(ticks)
        self.tally.update(used=total - missing, missing=missing)
        return values

    def _lay_out_with_repeats(self, ticks: Ints, readings: Array) -> Floats:
        present = ~np.isnan(readings["value"])
        if not present.all():
            self.tally["missing"] += int(np.count_nonzero(~present))
            readings = readings.compress(present)
        cells = np.searchsorted(ticks, readings["tick"]) * self._width + self._columns(readings)
        values = np.full(len(ticks) * self._width, np.nan)
        values[cells] = readings["value"]
        duplicates, surplus = 0, len(cells) - np.count_nonzero(~np.isnan(values))
        if surplus:
            shared = np.bincount(cells)[cells] > 1
            duplicates = _average_into(values, cells[shared], readings.compress(shared))
        self._single_ticks = 0 if surplus > duplicates else self._single_ticks + len(ticks)
        self.tally.update(used=len(cells) - duplicates, duplicate=duplicates)
        return values.reshape(len(ticks), self._width)


def _average_into(values: Floats, cells: Ints, readings: Array) -> int:
    """Put the mean of each cell's distinct readings there, and count the repeats. Sorting fixes the sum's order."""
    order = np.lexsort((readings["value"], readings["time"], cells))
    cells, times, numbers = cells[order], readings["time"][order], readings["value"][order]
    distinct = np.append(True, (np.diff(cells) != 0) | (np.diff(times) != 0) | (np.diff(numbers) != 0))
    targets, starts, counts = np.unique(cells[distinct], return_index=True, return_counts=True)
    values[targets] = np.add.reduceat(numbers[distinct], starts) / counts
    return int(np.count_nonzero(~distinct))
