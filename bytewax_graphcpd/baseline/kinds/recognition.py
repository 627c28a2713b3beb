"""Works out each sensor's kind from its history, where that makes it plain."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.kinds.angles import DEGREES, RADIANS, likely_turn, with_followers, wrapping_turn
from bytewax_graphcpd.baseline.kinds.meters import is_meter
from bytewax_graphcpd.baseline.kinds.modes import holds_modes
from bytewax_graphcpd.baseline.kinds.on_change import LEAST_SILENCE, reports_on_change
from bytewax_graphcpd.baseline.kinds.slow import is_slow
from bytewax_graphcpd.core.arrays import Floats, Ints, Mask, by_columns
from bytewax_graphcpd.steps.chain import Block

# A sensor is looked at closely if it rises this many times as often as it falls.
_MOSTLY_RISING = 3


@dataclass(frozen=True)
class Kinds:
    """The kind of each vertex. One that is none of these is plain."""

    meter: Mask
    turn: Floats
    """The full turn of an angle in its unit, and 0 for anything else."""
    slow: Mask
    on_change: Mask
    mode: Mask

    @classmethod
    def plain(cls, size: int) -> "Kinds":
        """Return the kinds of vertices that are all plain."""
        return cls(np.zeros(size, bool), np.zeros(size), *np.zeros((3, size), bool))

    @property
    def converted(self) -> Mask:
        """The vertices at which something other than the reading is watched."""
        return self.meter | (self.turn > 0) | self.on_change | self.mode


def readings_of(values: Floats, vertex: int) -> tuple[Ints, Floats]:
    """Return the rows at which a vertex has readings, and those readings."""
    rows = np.flatnonzero(~np.isnan(values[:, vertex]))
    return rows, values[rows, vertex]


def find_kinds(history: Block, stated: dict[int, dict[str, str]], recognise: bool = True) -> Kinds:
    """Return the kinds that are `stated`, over those that the history shows."""
    values = history.values
    kinds = _recognised(history) if recognise else Kinds.plain(values.shape[1])
    for vertex, kind in stated.items():
        if quantity := kind.get("quantity"):
            turns = {"degrees": DEGREES, "radians": RADIANS, "angle": likely_turn(readings_of(values, vertex)[1])}
            kinds.meter[vertex], kinds.turn[vertex] = quantity == "meter", turns.get(quantity, 0)
        if reporting := kind.get("reporting"):
            kinds.slow[vertex], kinds.on_change[vertex] = reporting == "slow", reporting == "on-change"
    kinds.mode[:] = by_columns(values.shape, lambda some: {"mode": holds_modes(values[:, some])})["mode"]
    kinds.meter[kinds.mode] = False
    return kinds


def _recognised(history: Block) -> Kinds:
    values, kinds = history.values, Kinds.plain(history.values.shape[1])
    excluded = history.fields.get("excluded")
    candidates = by_columns(values.shape, lambda some: {"any": _may_have_kind(values[:, some])})["any"]
    for vertex in np.flatnonzero(candidates).tolist():
        rows, readings = readings_of(values, vertex)
        # An excluded span is no silence.
        counted = rows if excluded is None else rows - excluded[:, vertex].cumsum()[rows]
        kinds.turn[vertex] = wrapping_turn(readings)
        kinds.meter[vertex] = not kinds.turn[vertex] and is_meter(readings)
        kinds.on_change[vertex] = reports_on_change(counted, readings)
        kinds.slow[vertex] = not kinds.on_change[vertex] and is_slow(history.ticks[rows], counted)
    kinds.turn[:] = with_followers(values, kinds.turn) * ~kinds.meter
    return kinds


def _may_have_kind(values: Floats) -> Mask:
    """Rule out most plain sensors at once, which keeps the fit of a large network from going sensor by sensor."""
    steps = np.diff(values, axis=0)
    rises = (steps > 0).sum(axis=0) > _MOSTLY_RISING * (steps < 0).sum(axis=0)
    longest, span = np.fmax.reduce(np.abs(steps)), np.fmax.reduce(values) - np.fmin.reduce(values)
    wraps = [(longest > 0.7 * turn) & (span < 1.01 * turn) for turn in (DEGREES, RADIANS)]
    return rises | wraps[0] | wraps[1] | (np.isnan(values).mean(axis=0) >= LEAST_SILENCE / (1 + LEAST_SILENCE))
