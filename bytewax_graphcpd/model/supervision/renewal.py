"""Keeps a bounded window of a running job's readings, and says when to fit its model again on them.

One mechanism gives a newcomer its peers, drivers and regions, finds new peers for those that have lost theirs, and
shows a short first history what it had missed. All of it is decided at fixed ticks, so a replay decides alike.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from bytewax_graphcpd.alignment.joining_aligner import ROLL_CALL
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.errors import first_few
from bytewax_graphcpd.core.zones import DAY
from bytewax_graphcpd.incidents.departures import BEYOND_CHANCE, CLEAR
from bytewax_graphcpd.model.model import Model
from bytewax_graphcpd.model.supervision.growth import Growth
from bytewax_graphcpd.model.supervision.refit import Edge
from bytewax_graphcpd.steps.chain import Block

WARM_UP = 500
"""The ticks that a job first trains on, and that a sensor must have been there for before it is watched."""
# The window holds eight weeks, within these numbers of ticks, and no more cells than the last unless it is shortest.
_WEEKS, _SHORTEST, _LONGEST, _MOST_CELLS = 8, 4 * WARM_UP, 10_080, 2**22


class Due(NamedTuple):
    """Why to fit again, and on how many ticks."""

    reason: str
    ticks: int
    lost: Sequence[str] = ()
    """The sensors that are to get new peers from their last ticks, as newcomers do. The others keep their history."""

    @property
    def recent(self) -> int:
        return max(_SHORTEST // 2, int(self.ticks / BEYOND_CHANCE))


class Renewal:
    """The window, with a column for each sensor that is there now."""

    def __init__(self, growth: Growth, model: Model, saved: dict[str, Any]) -> None:
        self.ids: list[str] = saved.get("ids", list(model.graph.vertices))
        self._ticks: list[Ints] = [saved.get("ticks", np.empty(0, np.int64))]
        self._values: list[Floats] = [saved.get("values", np.empty((0, len(self.ids))))]
        known = ~np.isnan(model.baseline.units.mean) * (not growth.improves) * _LONGEST
        self._ages: Ints = saved.get("ages", np.array([known, known]))
        """For each sensor, the ticks since it came, and its readings."""
        self._fitted: list[int] = saved.get("fitted", [WARM_UP if growth.improves else _LONGEST, 0, 0])
        """The ticks in the model's history, those since it was fitted, and how many fits there have been."""

    def state(self) -> dict[str, Any]:
        """Return what to pass as `saved` to go on from here."""
        ticks, values = self._whole()
        return {"ids": self.ids, "ticks": ticks, "values": values, "ages": self._ages, "fitted": self._fitted}

    def _whole(self) -> tuple[Ints, Floats]:
        if len(self._ticks) > 1:
            self._ticks, self._values = [np.concatenate(self._ticks)], [np.concatenate(self._values)]
        return self._ticks[0], self._values[0]

    def follow(self, ids: Sequence[str]) -> None:
        """Make room for sensors that have come, and free that of those that have gone."""
        sources = numbers_among(self.ids, ids)
        self._values = [np.where(sources < 0, np.nan, self._whole()[1][:, sources])]
        self.ids, self._ages = list(ids), np.where(sources < 0, 0, self._ages[:, sources])

    def add(self, block: Block) -> None:
        """Take in the next ticks, with a column for each of its ids."""
        self._ticks.append(block.ticks)
        self._values.append(block.values)
        has_come = np.logical_or.accumulate(heard := ~np.isnan(block.values)) | (self._ages[0] > 0)
        self._ages = self._ages + np.array([has_come.sum(axis=0), heard.sum(axis=0)])
        self._fitted[1] += len(block.ticks)

    def amend(self, ids: Sequence[str], rows: slice, gain: float = np.nan, shift: float = 0) -> None:
        """Make some sensors' readings in a span of ticks missing, or else scale and shift them."""
        ticks, values = self._whole()
        cells = slice(*ticks.searchsorted([rows.start, rows.stop])), np.flatnonzero(np.isin(self.ids, ids))
        values[cells] = values[cells] * gain + shift

    def trim(self, capacity: int) -> None:
        """Forget all but so many ticks, once that is worth a copy."""
        if sum(map(len, self._ticks)) > capacity + WARM_UP:
            ticks, values = self._whole()
            self._ticks, self._values = [ticks[-capacity:].copy()], [values[-capacity:].copy()]

    def due(
        self, model: Model, capacity: int, retired: Sequence[str], astray: Mask, edges: Sequence[Edge]
    ) -> Due | None:
        """Return the fit that is due, if any. `astray` is by vertex, and `edges` are new."""
        length, since, _ = self._fitted
        count = min(sum(map(len, self._ticks)), capacity)
        # So no newcomer waits for twice its warm-up, with the ticks that pass during a fit.
        if count < WARM_UP or since < WARM_UP - 2 * ROLL_CALL:
            return None
        ready = self._ready(retired)
        # A sensor that has too small a part of the history cannot be tested on held-out parts of it.
        count = min(count, int(BEYOND_CHANCE * self._ages[0, ready].min(initial=capacity)))
        ids = {name for name, is_ready in zip(self.ids, ready, strict=True) if is_ready}
        if not ids:
            return None
        if joined := sorted(ids.difference(compress(model.graph.vertices, ~np.isnan(model.baseline.units.mean)))):
            return Due(f"{first_few(joined, 3)} joined", count)
        if any({first, second} <= ids for first, second, _ in edges):
            return Due("the graph has changed", count)
        if ((self._ages[0] < WARM_UP) & (self._ages[1] >= FEWEST_ROWS)).any():
            # The fit that takes those in will see to the rest.
            return None
        peers = {model.graph.vertices[vertex] for vertex in np.unique(model.baseline.inputs.indices)}
        if gone := sorted(peers - ({*self.ids} - {*retired})):
            return Due(f"{first_few(gone, 3)} left", count)
        if length < count and count >= min(CLEAR * length, capacity):
            return Due("there is more history", count)
        if astray.any() and since >= _SHORTEST:
            lost = [model.graph.vertices[vertex] for vertex in np.flatnonzero(astray)]
            return Due(f"the peers of {first_few(lost, 3)} no longer predict", count, lost)
        return None

    def _ready(self, retired: Sequence[str]) -> Mask:
        return (self._ages[0] >= WARM_UP) & (self._ages[1] >= FEWEST_ROWS) & ~np.isin(self.ids, retired)

    def next_sensors(self, model: Model, retired: Sequence[str]) -> list[str]:
        """Return the sensors of the next model, those of this one first."""
        staying = {*self.ids} - {*retired}
        ids = [name for name in model.graph.vertices if name in staying]
        return ids + [name for name in compress(self.ids, self._ready(retired)) if name not in model.graph.index]

    def last(self, count: int, ids: Sequence[str], clock: Clock) -> Block:
        """Return a copy of the last `count` ticks of some sensors. One that has gone is missing."""
        (ticks, values), sources = self._whole(), numbers_among(self.ids, ids)
        return Block(ticks[-count:], {"value": np.where(sources < 0, np.nan, values[-count:, sources])}, clock)

    def note_fit(self, ticks: int) -> None:
        """Take in that a fit has begun on a history of so many ticks."""
        self._fitted = [ticks, 0, self._fitted[2] + 1]

    def gauges(self, model: Model) -> dict[str, float]:
        """Return how many sensors are watched, how many are warming up, and how many fits there have been."""
        watched = sum(name in model.graph.index for name in self.ids)
        return {"watched_vertices": watched, "warming_vertices": len(self.ids) - watched, "fits": self._fitted[2]}


def window_length(model: Model, clock: Clock) -> int:
    """Return how many ticks a window holds."""
    weeks = _WEEKS * 7 * DAY / clock.in_seconds(clock.length) if clock.dates or clock.second else 0
    return int(max(min(weeks, _LONGEST, _MOST_CELLS // len(model.graph)), _SHORTEST))


def numbers_among(known: Sequence[str], ids: Sequence[str]) -> Ints:
    """Return where each of the `ids` is among those that are `known`, or -1."""
    index = {name: number for number, name in enumerate(known)}
    return np.array([index.get(name, -1) for name in ids], np.int64)
