"""Readings that are rounded more coarsely than the history was."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.baseline.screen.health import same_as_last
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, count_since, dense, placed, zeros_like
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.parts import Part, rows

# Changes in a row that must land on a grid to show rounding. By chance that is one time in 10,000.
_ROUNDED_RUN = 4
# Multiples of the finest grid that matters, and the share of a step by which a float may miss one.
_GRIDS, _TOLERANCE = (1, 10, 100), 1e-6
# The deviation of a rounding error, as a share of the grid.
_UNIFORM = 1 / np.sqrt(12)


def on_grid(values: Floats, grid: Floats, within: float = _TOLERANCE) -> Mask:
    """Mark the values that are whole multiples of their vertex's grid. A missing one is not."""
    steps = values / grid
    return np.abs(steps - np.rint(steps)) < within


@dataclass(frozen=True, eq=False)
class Rounding(ExcludingStep, Part):
    """Notices readings that are rounded more coarsely than the history was, and adds the field "error" for it.

    Without this, an export with fewer decimals would look like a broken relation, or a stuck sensor.
    """

    grid: Floats = rows(np.nan)
    """The finest power of ten that would matter beside the vertex's noise. NaN where none would."""
    deviation: Floats = rows(np.nan)

    def start(self, width: int) -> State:
        # Until a reading shows otherwise, it may be rounded.
        return {"last": np.full(width, np.nan), "runs": np.full((len(_GRIDS), width), _ROUNDED_RUN)}

    def update(self, state: State, block: Block) -> Block:
        values = self._readings(block)[0]
        same, state["last"] = same_as_last(values, state["last"])
        if loop := twin(_find_rounding, values.shape[1]):
            state["runs"], errors = dense(state["runs"], np.int64), np.zeros(values.shape)
            found = loop(dense(values), same, dense(self.grid), dense(self.deviation), state["runs"], errors)
            return block.having(error=errors if found else zeros_like(values))
        # What lies on a coarser grid lies on the finest too, and few sensors have any such reading.
        suspects = np.flatnonzero(on_grid(values, self.grid, _TOLERANCE * _GRIDS[-1]).any(axis=0))
        carried, state["runs"] = state["runs"][:, suspects], state["runs"] * np.isnan(values).all(axis=0)
        if not len(suspects):
            return block.having(error=zeros_like(values))
        some, deviation, errors = values[:, suspects], self.deviation[suspects], np.zeros((len(values), len(suspects)))
        present = ~np.isnan(some)
        for runs, before, factor in zip(state["runs"], carried, _GRIDS, strict=True):
            grid = self.grid[suspects] * factor
            # Zero lies on every grid, and one that is wider than the readings vary is no rounding.
            rounded = on_grid(some, grid) & (grid < OUTLIER * deviation)
            counts = count_since(rounded & ~same[:, suspects], present & ~rounded, before)
            runs[suspects] = counts[-1]
            errors = np.where((counts >= _ROUNDED_RUN) & present, _UNIFORM * grid / deviation, errors)
        return block.having(error=placed(errors, suspects, values) if errors.any() else zeros_like(values))


def _find_rounding(values: Floats, same: Mask, finest: Floats, deviation: Floats, runs: Ints, errors: Floats) -> bool:
    """Do `Rounding.update`, and say whether there are any `errors`."""
    assert runs.shape == (len(_GRIDS), len(finest)) and values.shape[1] == len(finest) == len(deviation)
    found = False
    for row in range(len(values)):
        for at, value in enumerate(values[row]):
            if np.isnan(value):
                continue
            miss = abs(value / finest[at] - np.rint(value / finest[at]))
            for number, factor in enumerate(_GRIDS):
                grid, run = finest[at] * factor, 0
                if miss < _TOLERANCE * _GRIDS[-1] and grid < OUTLIER * deviation[at]:
                    is_rounded = abs(value / grid - np.rint(value / grid)) < _TOLERANCE
                    run = (runs[number, at] + 1 - same[row, at]) * is_rounded
                runs[number, at] = run
                if run >= _ROUNDED_RUN:
                    errors[row, at], found = _UNIFORM * grid / deviation[at], True
    return found
