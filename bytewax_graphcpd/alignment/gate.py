"""How far one partition has got in event time, and which of its readings are late or from the future.

The verdicts depend only on the order of the partition's own readings. Batch sizes, wall time and the
pace of other partitions play no part, so a replay gives the same ones.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bytewax_graphcpd.alignment.timing import Timing
from bytewax_graphcpd.core.arrays import Array, Ints, Mask, groups, run_starts
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.readings import (
    Arrival,
    Rejected,
    Status,
    UnknownIds,
    dead_letters_for,
    joined,
    unknown_ids_among,
)

# A tick is confirmed by over 1/3 of the usual number of readings, which a few wrong clocks do not give it.
_QUORUM_SHARE = 3
# Confirmed ticks that must follow a gap before it is believed.
_TICKS_TO_JUMP = 3
# Thin ticks in a row, beyond the lateness, after which thin is the new usual.
_MOST_THIN_TICKS = 5
_MOST_HELD_TICKS = 1000
_FEW_RUNS, _IN_BULK = 32, 4096
_NO_VERTEX, _SEVERAL = -1, -2


@dataclass(frozen=True)
class Progress:
    """What every key must know of a partition."""

    partition: str
    reached: int
    ticks: Ints
    """The ticks of the readings just let through, so that a key with none of them still emits those ticks."""
    volume: int
    """Its usual readings in a tick."""
    dates: bool
    status: Status
    siblings: tuple[str, ...]
    unknown_ids: UnknownIds = field(default_factory=dict)


@dataclass
class _Memory:
    reached: int = NEVER
    usual: int = 0
    counts: dict[int, int] = field(default_factory=dict)
    """Readings in each tick that can still take more."""
    new_ticks: list[int] = field(default_factory=list)
    """The ticks first seen since `reached` last moved."""
    held: list[Array] = field(default_factory=list)
    """Readings beyond the horizon, until what follows shows whether they are real."""
    only_vertex: int = _NO_VERTEX
    dates: bool = False
    unknown_ids: UnknownIds = field(default_factory=dict)
    returning: list[int] = field(default_factory=list)
    """Ticks of the present that have come in a row, while `reached` is far ahead of it."""


# The key under which snapshots hold each field.
_STORED = {each.name: each.name for each in fields(_Memory)} | {"new_ticks": "fresh", "unknown_ids": "strangers"}


class Gate:
    """Admits the readings of one partition."""

    def __init__(self, partition: str, graph: Graph, timing: Timing, saved: dict[str, Any] | None = None) -> None:
        self._partition, self._graph, self._timing = partition, graph, timing
        self._memory = _Memory(**{name: saved[key] for name, key in _STORED.items() if saved and key in saved})
        self._released: list[Array] = []
        self._future: list[Array] = []

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        return {key: getattr(self._memory, name) for name, key in _STORED.items()}

    @property
    def reached(self) -> int:
        """The partition's progress."""
        return self._memory.reached

    def push(self, arrival: Arrival, for_good: bool = False) -> tuple[Progress, Array, list[Rejected]]:
        """Take in an arrival. Return the partition's progress, the readings that may go on, and the dead letters.

        An input that has ended `for_good` will not be resumed, so a leap of its clock can make nothing late.
        """
        memory, readings = self._memory, arrival.readings
        memory.dates |= arrival.dates
        unknown_ids = memory.unknown_ids | arrival.unknown_ids
        ticks = np.ascontiguousarray(readings["tick"])
        starts = run_starts(ticks)
        late, held = np.zeros(len(readings), dtype=bool), np.zeros(len(readings), dtype=bool)
        bounds, start = np.append(starts, len(readings)), 0
        while start < len(readings):
            if len(starts) > len(readings) / _FEW_RUNS:
                start += self._classify_in_bulk(ticks[start : start + _IN_BULK], late[start:])
            following = int(np.searchsorted(bounds, start, side="right"))
            for stop in bounds[following : following + _FEW_RUNS].tolist():
                self._classify(int(ticks[start]), readings[start:stop], late[start:stop], held[start:stop])
                start = stop
        if arrival.status == "ended":
            self._finish(for_good)
        stopped = late | held
        if self._released or stopped.any():
            passed = joined([*self._released, readings.compress(~stopped)])
            passing = passed["tick"][run_starts(passed["tick"])]
        else:
            passed, passing = readings, ticks[starts]
        rejected = self._dead_letters(readings.compress(late), joined(self._future), unknown_ids)
        memory.unknown_ids = unknown_ids_among(joined(memory.held), unknown_ids) if unknown_ids else {}
        self._released, self._future = [], []
        about = memory.usual, memory.dates, arrival.status, arrival.siblings, unknown_ids
        return Progress(self._partition, memory.reached, np.unique(passing), *about), passed, rejected

    def _classify(self, tick: int, run: Array, late: Mask, held: Mask) -> None:
        """Count successive readings of one tick, and mark those that cannot go on."""
        memory, start = self._memory, 0
        if tick < memory.reached - self._timing.lateness and not self._comes_back(tick):
            late[:] = True
            return
        memory.returning = []
        while start < len(run):
            piece = slice(start, min(len(run), start + self._until_next_decision(tick, len(run) - start)))
            if tick > memory.reached + self._timing.horizon:
                held[piece] = True
                memory.held.append(run[piece].copy())
            self._count(tick, run, piece)
            start = piece.stop

    def _classify_in_bulk(self, ticks: Ints, late: Mask) -> int:
        """Classify at once as many readings of mixed ticks as call for no decision, and return how many."""
        memory, quorum = self._memory, self._quorum
        if memory.usual < _IN_BULK / 16 or memory.only_vertex != _SEVERAL or self._timing.is_far_ahead(memory.reached):
            return 0
        is_late = ticks < memory.reached - self._timing.lateness
        by_tick = [(tick, rows) for tick, rows in groups(ticks) if not is_late[rows[0]]]
        count = len(ticks)
        for tick, rows in by_tick:
            seen = memory.counts.get(tick, 0)
            room = max(memory.usual - seen, 0)
            if tick > memory.reached + self._timing.horizon or (tick > memory.reached and not seen):
                room = 0
            elif tick > memory.reached and seen < quorum:
                room = min(room, quorum - seen - 1)
            count = min([count, *rows[room : room + 1].tolist()])
        for tick, rows in by_tick:
            if rows[0] < count:
                memory.counts[tick] = memory.counts.get(tick, 0) + int(np.searchsorted(rows, count))
        late[:count] = is_late[:count]
        return count

    def _comes_back(self, tick: int) -> bool:
        """Start the partition afresh if it held only a wrong clock that has been put right, and say whether it did."""
        memory = self._memory
        if not (self._timing.is_far_ahead(memory.reached) and self._timing.is_present(tick)):
            return False
        if tick not in memory.returning:
            memory.returning.append(tick)
        if len(memory.returning) < _TICKS_TO_JUMP:
            return False
        self._drop_held()
        memory.reached, memory.counts, memory.new_ticks = NEVER, {}, []
        return True

    def _until_next_decision(self, tick: int, available: int) -> int:
        """Count the readings up to a tick's first, or to the one that confirms it, where progress is reconsidered."""
        seen = self._memory.counts.get(tick, 0)
        return 1 if not seen else self._quorum - seen if seen < self._quorum else available

    @property
    def _quorum(self) -> int:
        return self._memory.usual // _QUORUM_SHARE + 1

    def _count(self, tick: int, readings: Array, piece: slice) -> None:
        memory = self._memory
        if memory.only_vertex != _SEVERAL:
            vertices = {memory.only_vertex, *readings["vertex"][piece].tolist()} - {_NO_VERTEX}
            memory.only_vertex = vertices.pop() if len(vertices) == 1 else _SEVERAL
        before, quorum = memory.counts.get(tick, 0), self._quorum
        after = memory.counts[tick] = before + piece.stop - piece.start
        memory.usual = max(memory.usual, after)
        if tick <= memory.reached:
            return
        if not before:
            memory.new_ticks.append(tick)
        if not before or before < quorum <= after:
            self._reconsider(tick)

    def _reconsider(self, tick: int) -> None:
        memory = self._memory
        stalled = len(memory.new_ticks) > _MOST_THIN_TICKS + self._timing.lateness
        if stalled:
            memory.usual = max(memory.counts[new_ticks] for new_ticks in memory.new_ticks)
        confirmed = self._confirmed_ticks()
        stride = max(1, self._timing.lateness)
        if confirmed and confirmed[0] <= memory.reached + stride:
            # The present goes on, so what was held as a possible end of a gap was a wrong clock.
            present_goes_on = tick <= memory.reached + stride
        elif len(confirmed) >= _TICKS_TO_JUMP and self._is_credible(confirmed[0], alone=stalled):
            present_goes_on = False
        else:
            if len(memory.new_ticks) > _MOST_HELD_TICKS:
                self._drop_held()
            return
        reached = confirmed[0]
        for following in confirmed[1:]:
            if following <= reached + stride:
                reached = following
        self._move_to(reached)
        if present_goes_on or len(memory.counts) > _MOST_HELD_TICKS + 2 * self._timing.horizon:
            self._drop_held()

    def _confirmed_ticks(self) -> list[int]:
        reached, quorum = self._memory.reached, self._quorum
        return sorted(tick for tick, count in self._memory.counts.items() if tick > reached and count >= quorum)

    def _is_credible(self, tick: int, alone: bool, may_leap: bool = False) -> bool:
        """Say whether the partition may move on to a tick.

        One vertex cannot carry its partition across a gap, unless it is `alone` there. No real gap ends years from now.
        """
        memory = self._memory
        if tick <= memory.reached + self._timing.horizon:
            return True
        if self._timing.leaps_years_ahead(memory.reached, tick) and not may_leap:
            return False
        held = joined(memory.held)
        vertices = held["vertex"][held["tick"] <= tick + self._timing.horizon]
        return bool((vertices != vertices[0]).any()) or (alone and memory.only_vertex != _SEVERAL)

    def _move_to(self, reached: int) -> None:
        memory = self._memory
        memory.reached, memory.new_ticks = reached, []
        memory.usual = max(memory.counts.values())
        memory.counts = {tick: n for tick, n in memory.counts.items() if tick >= reached - self._timing.lateness}
        if memory.held:
            held = joined(memory.held)
            near = held["tick"] <= reached + self._timing.horizon
            self._released.append(held[near])
            memory.held = [] if near.all() else [held[~near]]

    def _drop_held(self) -> None:
        memory = self._memory
        if memory.held:
            self._future += memory.held
            memory.held, memory.new_ticks = [], []
            memory.counts = {t: n for t, n in memory.counts.items() if t <= memory.reached + self._timing.horizon}

    def _finish(self, for_good: bool) -> None:
        """Decide on the held readings from their own evidence, since nothing will follow."""
        memory = self._memory
        if memory.reached == NEVER and memory.held:
            self._move_to(self._confirmed_ticks()[0])
        while (
            memory.held and (confirmed := self._confirmed_ticks()) and self._is_credible(confirmed[0], True, for_good)
        ):
            self._move_to(confirmed[0])
        self._drop_held()

    def _dead_letters(self, late: Array, future: Array, unknown_ids: UnknownIds) -> list[Rejected]:
        where = (self._partition, self._graph, self._memory.dates, unknown_ids)
        behind = f"its partition had already moved on by more than the lateness of {self._timing.lateness} ticks"
        ahead = f"it is over {self._timing.horizon} ticks ahead of its partition"
        return dead_letters_for(late, "late", behind, *where) + dead_letters_for(future, "future", ahead, *where)
