"""Faults of a sensor itself, as opposed to changes in what it measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, count_since
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.excluding import ExcludingStep

ENDLESS = 2**62
"""A number of ticks that no run reaches."""

# Changes in a row that must land on a grid to show rounding. By chance that is one time in 10,000.
_ROUNDED_RUN = 4
_GRIDS = (1, 10, 100)


def on_grid(values: Floats, grid: Floats) -> Mask:
    """Which values are whole multiples of their vertex's grid. A missing one is not."""
    steps = values / grid
    return np.abs(steps - np.rint(steps)) < 1e-6


def _same_as_last(values: Floats, last: Floats) -> tuple[Mask, Floats]:
    """Which readings equal the last one that was present, and that one after the final tick."""
    held = moving_average(values, 1.0, last) if np.isnan(values.sum()) else values
    return np.vstack([values[0] == last, values[1:] == held[:-1]]), held[-1]


def repeats_of(values: Floats, last: Floats, carried: Ints) -> tuple[Ints, Floats]:
    """For each reading, how many in a row have equalled the one before, and the last value that was present."""
    same, last = _same_as_last(values, last)
    if not (same.any() or carried.any()):
        return np.zeros(values.shape, dtype=np.int64), last
    return count_since(same, ~same & ~np.isnan(values), carried), last


@dataclass(frozen=True, eq=False)
class Rounding(ExcludingStep):
    """Notices readings that are rounded more coarsely than the history was, and adds the field "error" for it.

    Without this, an export with fewer decimals would look like a broken relation, or a stuck sensor.
    """

    grid: Floats
    """The finest power of ten that would matter beside the vertex's noise. NaN where none would."""
    deviation: Floats

    def start(self, width: int) -> State:
        # Until a reading shows otherwise, it may be rounded.
        return {"last": np.full(width, np.nan), "runs": np.full((len(_GRIDS), width), _ROUNDED_RUN)}

    def update(self, state: State, block: Block) -> Block:
        values, error = self._readings(block)[0], np.zeros(block.values.shape)
        present = ~np.isnan(values)
        same, state["last"] = _same_as_last(values, state["last"])
        changed = present & ~same
        columns = np.arange(values.shape[1])
        for runs, factor in zip(state["runs"], _GRIDS, strict=True):
            grid = self.grid * factor
            # A grid far coarser than the signal's whole spread is no rounding: 0 lies on every grid.
            rounded = on_grid(values, grid) & (grid <= 3 * self.deviation)
            suspects = columns[rounded.any(axis=0)]
            counts = count_since((rounded & changed)[:, suspects], (present & ~rounded)[:, suspects], runs[suspects])
            runs[present.any(axis=0)] = 0
            runs[suspects] = counts[-1]
            rounding = (grid / self.deviation)[suspects] / np.sqrt(12)
            error[:, suspects] = np.where((counts >= _ROUNDED_RUN) & present[:, suspects], rounding, error[:, suspects])
        return block.having(error=error)


@dataclass(frozen=True, eq=False)
class Health(ExcludingStep):
    """Adds the field "fault": n after n silent ticks and −n after n repeats, once that is too many, or else 0.

    Repeats beyond `trusted_repeats` become missing, so that a frozen value cannot alarm its neighbours.
    """

    silent_after: Ints
    stuck_after: Ints
    trusted_repeats: Ints
    retired: Mask | None = None

    @cached_property
    def _minds_repeats(self) -> bool:
        return bool(np.minimum(self.stuck_after, self.trusted_repeats).min() < ENDLESS)

    def start(self, width: int) -> State:
        return {"last": np.full(width, np.nan), "silence": np.zeros(width, int), "repeats": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        values, excluded = self._readings(block)
        missing = np.isnan(values)
        repeats, fault = state["repeats"], np.zeros(values.shape, dtype=np.int32)
        if self._minds_repeats:
            repeats, state["last"] = repeats_of(values, state["last"], repeats)
            state["repeats"] = repeats[-1]
        if self._minds_repeats and repeats.any():
            if "error" in block.fields:
                repeats = np.where(block.fields["error"] > 0, 0, repeats)
            values = np.where(repeats > self.trusted_repeats, np.nan, values)
            np.copyto(fault, -repeats, where=(repeats >= self.stuck_after), casting="unsafe")
        if self.retired is not None:
            missing, fault = missing & ~self.retired, fault * ~self.retired
        if excluded is not None:
            missing, fault = missing & ~excluded, fault * ~excluded
        silence = count_since(missing, ~missing, state["silence"]) if missing.any() else np.zeros_like(fault[:1], int)
        state["silence"] = silence[-1]
        if (silent := silence >= self.silent_after).any():
            np.copyto(fault, silence, where=silent, casting="unsafe")
        return block.having(value=values, fault=fault)
