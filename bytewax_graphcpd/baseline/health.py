"""Faults of a sensor itself, as opposed to changes in what it measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, count_since, zeros_like
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.excluding import ExcludingStep
from bytewax_graphcpd.steps.parts import Part, rows

ENDLESS = 2**62
"""A number of ticks that no run reaches."""

# Changes in a row that must land on a grid to show rounding. By chance that is one time in 10,000.
_ROUNDED_RUN = 4
# Multiples of the finest grid that matters, and the share of a step by which a float may miss one.
_GRIDS, _TOLERANCE = (1, 10, 100), 1e-6
# The deviation of a rounding error, as a share of the grid.
_UNIFORM = 1 / np.sqrt(12)
# A sensor whose habits are not known is silent after this many ticks.
_SILENT_AFTER = 30


def on_grid(values: Floats, grid: Floats, within: float = _TOLERANCE) -> Mask:
    """Mark the values that are whole multiples of their vertex's grid. A missing one is not."""
    steps = values / grid
    return np.abs(steps - np.rint(steps)) < within


def _same_as_last(values: Floats, last: Floats) -> tuple[Mask, Floats]:
    """Mark the readings that equal the last one that was present, and return that one after the final tick."""
    same, after = np.vstack([values[0] == last, values[1:] == values[:-1]]), values[-1].copy()
    if len(holed := np.flatnonzero(np.isnan(values).any(axis=0))):
        held = moving_average(values[:, holed], 1.0, last[holed])
        same[1:, holed], after[holed] = values[1:, holed] == held[:-1], held[-1]
    return same, after


def repeats_of(values: Floats, last: Floats, carried: Ints) -> tuple[Ints, Floats]:
    """Count at each reading how many in a row have equalled the one before. Return the last value present too."""
    same, last = _same_as_last(values, last)
    if not (same.any() or carried.any()):
        return np.zeros(values.shape, dtype=np.int64), last
    return count_since(same, ~same & ~np.isnan(values), carried), last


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
        same, state["last"] = _same_as_last(values, state["last"])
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
        return block.having(error=_placed(errors, suspects, values) if errors.any() else zeros_like(values))


def _placed(columns: Array, where: Ints, like: Floats) -> Array:
    whole = np.zeros(like.shape, columns.dtype)
    whole[:, where] = columns
    return whole


@dataclass(frozen=True, eq=False)
class Health(ExcludingStep, Part):
    """Adds the field "fault": n after n silent ticks and −n after n repeats, once that is too many, or else 0.

    Repeats beyond `trusted_repeats` become missing, so that a frozen value cannot alarm its neighbours. The field
    "as_read" keeps them.
    """

    silent_after: Ints = rows(_SILENT_AFTER)
    stuck_after: Ints = rows(ENDLESS)
    trusted_repeats: Ints = rows(ENDLESS)
    retired: Mask | None = None

    @classmethod
    def plain(cls, size: int) -> "Health":
        """Return the limits of sensors whose habits are not known."""
        return cls(*np.empty((3, 0), np.int64)).widened(size)

    @cached_property
    def _minds_repeats(self) -> bool:
        return bool(np.minimum(self.stuck_after, self.trusted_repeats).min() < ENDLESS)

    def start(self, width: int) -> State:
        return {"last": np.full(width, np.nan), "silence": np.zeros(width, int), "repeats": np.zeros(width, int)}

    def update(self, state: State, block: Block) -> Block:
        values, excluded = self._readings(block)
        missing, as_read = np.isnan(values), values
        is_odd = missing.any(axis=0)
        if self._minds_repeats:
            same, state["last"] = _same_as_last(values, state["last"])
            is_odd |= same.any(axis=0)
        # A sensor with no gap and no repeat has no fault, which is most of them.
        odd, silence, repeats = np.flatnonzero(is_odd), state["silence"], state["repeats"]
        state.update(silence=np.zeros_like(silence), repeats=np.zeros_like(repeats))
        if not len(odd):
            return block.having(value=values, as_read=values, fault=np.zeros(values.shape, np.int32))
        missing, fault = missing[:, odd], np.zeros((len(values), len(odd)), np.int32)
        if self._minds_repeats:
            repeats = count_since(same[:, odd], ~same[:, odd] & ~missing, repeats[odd])
            state["repeats"][odd] = repeats[-1]
            if "error" in block.fields:
                repeats = np.where(block.fields["error"][:, odd] > 0, 0, repeats)
            if (frozen := repeats > self.trusted_repeats[odd]).any():
                values = np.where(_placed(frozen, odd, values), np.nan, values)
            np.copyto(fault, -repeats, where=repeats >= self.stuck_after[odd], casting="unsafe")
        for ignored in (self.retired, excluded):
            if ignored is not None:
                missing, fault = missing & ~ignored[..., odd], fault * ~ignored[..., odd]
        silence = count_since(missing, ~missing, silence[odd])
        state["silence"][odd] = silence[-1]
        np.copyto(fault, silence, where=silence >= self.silent_after[odd], casting="unsafe")
        return block.having(value=values, as_read=as_read, fault=_placed(fault, odd, values))
