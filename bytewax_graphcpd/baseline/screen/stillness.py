"""Sensors that stand still without repeating themselves: frozen but for jitter, or a load that stays on or off."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bytewax_graphcpd.baseline.screen.habits import SELDOM, SHORTEST_FAULT, limit_of_runs
from bytewax_graphcpd.baseline.screen.health import ENDLESS, repeats_of
from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, dense, is_zero
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.quantiles import quantiles_of
from bytewax_graphcpd.incidents.departures import median_of
from bytewax_graphcpd.incidents.faults import Diagnosis, fault_of
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import Part, rows

# Jitter stays within a cell that is this share of the sensor's usual step.
_CELL = 1 / 3
# Under this share of a load's readings lie in the middle half of its range, or in its longest run on one side.
_LITTLE = 0.05


def _is_load(values: Floats, off: Floats, on: Floats) -> Mask:
    """Mark the columns that switch between two levels, and do so all through the history."""
    middle, little, size = (off + on) / 2, _LITTLE * (~np.isnan(values)).sum(axis=0), values.shape[1]
    is_load = (np.abs(values - middle) < (on - off) / 4).sum(axis=0) < 2 * little
    if not is_load.any():
        return is_load
    sides = repeats_of(np.sign(values - middle), np.full(size, np.nan), np.zeros(size, int))[0]
    return is_load & ((sides >= little).sum(axis=0) <= little)


@dataclass(frozen=True, eq=False)
class Stillness(Part):
    """Finds a sensor stuck once its readings have stayed in one cell for far longer than they ever did.

    There are three ways of cutting its range into cells. Two are fine and half a cell apart, so that jitter lies inside
    a cell of one of them. The third has a cell for on and one for off.
    """

    cell: Floats = rows(np.nan)
    middle: Floats = rows(np.nan)
    """Halfway between a load's two levels."""
    moving: Floats = rows((-np.inf, np.inf))
    """Vertices × 2: the range in which it keeps moving. A machine may rest at either end, idle or at full load."""
    stuck_after: Ints = rows(ENDLESS)
    """Vertices × 3."""

    @classmethod
    def fitted(cls, values: Floats, judged: Mask, chance: float) -> Self:
        """Measure the cells of the `judged` columns, and how long a sound sensor stays in one."""
        values = dense(values)
        steps, size, count = np.abs(np.diff(values, axis=0)), len(judged), (~np.isnan(values)).sum(axis=0)
        cell = np.where(judged, _CELL * median_of(np.where(steps > 0, steps, np.nan)), np.nan)
        off, on = quantiles_of(values, SELDOM, 1 - SELDOM)
        middle = np.where(judged & _is_load(values, off, on), (off + on) / 2, np.nan)
        found = cls(cell, middle, np.tile([-np.inf, np.inf], (size, 1)), np.empty((size, 0), np.int64))
        runs = found._runs(found.start(size), values)
        is_still, ends = runs[0] >= SHORTEST_FAULT, (off + 2 * cell, on - 2 * cell)
        rests = (is_still & (values <= ends[0])).any(axis=0), (is_still & (values >= ends[1])).any(axis=0)
        if np.any(rests):
            found = replace(found, moving=np.where(np.transpose(rests), np.transpose(ends), found.moving))
            runs = found._runs(found.start(size), values)
        ways = zip(runs, found._cells(values), strict=True)
        return replace(found, stuck_after=np.column_stack([limit_of_runs(own, count, chance, at) for own, at in ways]))

    def start(self, width: int) -> State:
        return {"last": np.full((3, width), np.nan), "runs": np.zeros((3, width), np.int64)}

    def _cells(self, values: Floats) -> list[Floats]:
        with np.errstate(over="ignore"):
            position = np.where((values < self.moving[:, 0]) | (values > self.moving[:, 1]), np.nan, values / self.cell)
        return [np.floor(position), np.rint(position), np.sign(values - self.middle)]

    def _runs(self, state: Learned, values: Floats) -> list[Ints]:
        runs = []
        for cells, last, carried in zip(self._cells(values), state["last"], state["runs"], strict=True):
            own, last[:] = repeats_of(cells, last, carried)
            carried[:] = own[-1]
            runs.append(own)
        return runs

    @cached_property
    def _by_row(self) -> tuple[Floats, Ints]:
        return dense(np.vstack([self.cell, self.middle, self.moving.T])), dense(self.stuck_after.T, np.int64)

    def _too_long(self, state: State, values: Floats) -> Ints | None:
        """Return the length of each run that is too long, and 0 elsewhere, or None if none is."""
        if loop := twin(_runs_too_long, values.shape[1]):
            lasted = np.zeros(values.shape, np.int64)
            return lasted if loop(dense(values), *self._by_row, state["last"], state["runs"], lasted) else None
        runs = self._runs(state, values)
        too_long = [own >= limit for own, limit in zip(runs, self._by_row[1], strict=True)]
        if not any(each.any() for each in too_long):
            return None
        known = (~np.isnan(cells) for cells in self._cells(values))
        return np.max([own * each * heard for own, each, heard in zip(runs, too_long, known, strict=True)], axis=0)

    def update(self, state: State, block: Block) -> Block:
        fields = block.fields
        if (lasted := self._too_long(state, fields["as_read"])) is None:
            return block
        if not is_zero(error := fields.get("error", np.zeros((1, 1)))):
            # Coarser rounding has made the repeats.
            lasted *= error == 0
        stuck = (lasted > 0) & (fields["fault"] == 0)
        return block.having(
            value=np.where(stuck, np.nan, block.values),
            fault=np.where(stuck, fault_of(Diagnosis.STUCK, lasted), fields["fault"]),
        )


def _runs_too_long(values: Floats, cuts: Floats, limits: Ints, last: Floats, runs: Ints, lasted: Ints) -> bool:
    """Do `Stillness._too_long`, and say whether any run is."""
    assert limits.shape == last.shape == runs.shape == (3, cuts.shape[1]) and values.shape[1] == cuts.shape[1]
    found, size, middle, low, high, cells = False, cuts[0], cuts[1], cuts[2], cuts[3], np.empty(last.shape)
    for row in range(len(values)):
        for at in range(len(size)):
            value = values[row, at]
            position = np.nan if (value < low[at]) | (value > high[at]) else value / size[at]
            cells[0, at], cells[1, at] = np.floor(position), np.rint(position)
            cells[2, at] = np.sign(value - middle[at])
        for way in range(len(cells)):
            for at in range(len(size)):
                cell = cells[way, at]
                if not np.isnan(cell):
                    run = (runs[way, at] + 1) * (cell == last[way, at])
                    runs[way, at], last[way, at] = run, cell
                    if run >= limits[way, at]:
                        lasted[row, at], found = max(lasted[row, at], run), True
    return found
