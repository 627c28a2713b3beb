"""Makes the forecast's errors fit to be added up: of unit variance, and with light tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bytewax_graphcpd.baseline.deviations import FURTHEST
from bytewax_graphcpd.baseline.kinds.slow import spread_over
from bytewax_graphcpd.baseline.ridge import FEWEST_ROWS
from bytewax_graphcpd.core.arrays import (
    LARGEST,
    NEGLIGIBLE,
    Array,
    Floats,
    Mask,
    Singles,
    constant,
    dense,
    in_quadrature,
    is_zero,
)
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.incidents.departures import SAME_LEVEL
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import Part, rows

# The degrees of freedom that are tried for Student's t: from a Gaussian's to the fewest that have a variance.
_FREEDOMS = 1 / np.linspace(1 / 400, 1 / 3, 8)
# A residual is mapped from the lightest of those that leaves it at most this kurtosis, which is 3 for a Gaussian.
_MOST_KURTOSIS = 3.2
# `scan`'s tests learn their own tails, and taming blurs which sensor moved. So it gets no fewer degrees than this.
_GENTLE_FREEDOM = 20


def to_gaussian(values: Array, freedom: Array | float) -> Array:
    """Map Student's t to the normal by Wallace's formula (1959), which tames an outlier without hiding it."""
    squares = values.clip(-LARGEST, LARGEST) ** 2
    return np.copysign(np.sqrt((freedom - 1 / 2) * np.log1p(squares / freedom)), values)


@dataclass(frozen=True, eq=False)
class Tails(Part):
    """Makes the signal close to standard normal: the distance of the `source` from the nearer of its levels."""

    freedom: Floats = rows(_FREEDOMS[0])
    """Of the Student's t that has each vertex's tails. It is infinite for a stated noise."""
    width: Floats = rows(1)
    centre: Floats = rows()
    gain: Floats = rows(1)
    source: str = "residual"
    keeps_level: bool = False
    """Whether to leave the level in, for a detector that forgets levels by itself."""
    period: Floats | None = None
    """For slow sensors, the ticks for which each residual stands."""

    @classmethod
    def gaussian(cls, size: int) -> Self:
        """Return the tails that change nothing."""
        return cls(np.full(size, np.inf), np.ones(size), np.zeros(size), np.ones(size))

    @classmethod
    def fitted(cls, values: Floats, present: Mask, gently: bool) -> Self:
        """Find for each column the lightest t that leaves it no heavy tails. `gently` is for `scan`."""
        tails, counts = cls.gaussian(values.shape[1]), present.sum(axis=0)
        tails.freedom[:], values = _FREEDOMS[0], np.where(present, values, 0)
        todo = np.flatnonzero((counts >= FEWEST_ROWS) & (np.abs(values).max(axis=0) > NEGLIGIBLE))
        for freedom in _FREEDOMS[_GENTLE_FREEDOM * gently < _FREEDOMS]:
            width = np.sqrt(1 - 2 / freedom)
            light = to_gaussian(values[:, todo] / width, freedom)
            centre = light.sum(axis=0) / counts[todo]
            squares = ((light - centre) * present[:, todo]) ** 2
            variance = np.maximum(squares.sum(axis=0) / counts[todo], NEGLIGIBLE)
            if not gently:
                tails.width[todo], tails.centre[todo], tails.gain[todo] = (
                    width,
                    centre,
                    1 / np.sqrt(np.maximum(variance, 1 / 2)),
                )
            tails.freedom[todo] = freedom
            todo = todo[(squares**2).sum(axis=0) / counts[todo] > _MOST_KURTOSIS * variance**2]
        return tails

    @cached_property
    def _is_gaussian(self) -> bool:
        return bool(np.isinf(self.freedom).all())

    @staticmethod
    def _scale_and_weight(block: Block, source: str) -> tuple[Any, Any]:
        """Return the present deviation of a source, and the weight that guesses leave it. Either may be just 1."""
        scale, error = block.fields.get(f"{source}_scale", 1.0), block.fields[f"{source}_error"]
        if is_zero(error):
            return scale, 1.0
        if isinstance(scale, np.ndarray) and (loop := twin(_weights, error.shape[1])):
            loop(dense(error), dense(scale), weight := np.empty(error.shape))
            return scale, weight
        return scale, 1 / in_quadrature(1, error / scale)

    def white(self, block: Block, lightly: bool = True) -> Floats:
        """Return the signal, which is NaN where the reading is missing. Without `lightly`, it keeps its tails."""
        values, recent, old = (block.fields[self.source + part] for part in ("", "_recent", "_old"))
        if self.keeps_level:
            scale = block.fields.get(f"{self.source}_scale", 1)
            values = values if is_zero(recent) else values + recent * (scale - 1)
        elif not (is_zero(recent) and is_zero(old)):
            values = _from_nearer(values, recent, old)
        scale, weight = self._scale_and_weight(block, self.source)
        values = values / scale * weight
        if lightly and not self._is_gaussian:
            values = (to_gaussian(values / self.width, self.freedom) - self.centre * weight) * self.gain
        if self.keeps_level and self.period is not None:
            # Around a level that has shifted, noise is still only noise.
            level = to_gaussian(recent / self.width, np.minimum(self.freedom, LARGEST)) * self.gain
            return np.where(np.isfinite(block.values), self._spread(values - level) + self._spread(level), np.nan)
        return np.where(np.isfinite(block.values), self._spread(values), np.nan)

    def from_levels(self, block: Block) -> tuple[Singles, Floats | float]:
        """Return the residual's distances from its recent and its old level, with light tails, and their weight.

        Single precision is five times as fast, and errs by under 0.01 deviations.
        """
        fields, present, bound = block.fields, np.isfinite(block.values), FURTHEST if self._is_gaussian else LARGEST
        residual, levels = fields["residual"], (fields["residual_recent"], fields["residual_old"])
        scale, weight = self._scale_and_weight(block, "residual")
        values = np.empty((2, *present.shape), np.float32)
        if loop := twin(_distances, present.shape[1]):
            wide = (dense(each if np.ndim(each) else constant(each, present.shape)) for each in (scale, weight))
            loop(dense(residual), np.array(levels), dense(present, bool), *wide, bound, values)
        else:
            values[:] = ((residual - np.array(levels)) * present / scale * weight).clip(-bound, bound)
        if not self._is_gaussian:
            values = to_gaussian(values, self._single_freedom)
        return self._spread(values).astype(np.float32, copy=False), weight

    @cached_property
    def _single_freedom(self) -> Singles:
        return self.freedom.astype(np.float32)

    def _spread(self, values: Array) -> Array:
        return values if self.period is None else spread_over(values, self.period)

    def update(self, state: State, block: Block) -> Block:
        kept = {name: block.fields[name] for name in ("ready", "fault") if name in block.fields}
        return Block(block.ticks, kept | {"value": self.white(block)}, block.clock, block.revision)


def _from_nearer(values: Floats, recent: Floats, old: Floats) -> Floats:
    """Return the distance from the span between two levels, which count as one where they are close."""
    if loop := twin(_each_from_nearer, values.shape[1]):
        loop(dense(values), dense(recent), dense(old), distances := np.empty(values.shape))
        return distances
    beyond = old - recent - np.clip(old - recent, -SAME_LEVEL, SAME_LEVEL)
    return values - recent - np.clip(values - recent, np.minimum(beyond, 0), np.maximum(beyond, 0))


def _each_from_nearer(values: Floats, recent: Floats, old: Floats, distances: Floats) -> None:
    assert values.shape == recent.shape == old.shape
    for row in range(len(values)):
        for at in range(values.shape[1]):
            gap, distance = old[row, at] - recent[row, at], values[row, at] - recent[row, at]
            beyond = gap - min(max(gap, -SAME_LEVEL), SAME_LEVEL)
            distances[row, at] = distance - min(max(distance, min(beyond, 0.0)), max(beyond, 0.0))


def _weights(error: Floats, scale: Floats, weights: Floats) -> None:
    assert error.shape == scale.shape
    for row in range(len(error)):
        for at in range(error.shape[1]):
            weights[row, at] = 1 / np.sqrt(1 + (error[row, at] / scale[row, at]) ** 2) if error[row, at] else 1


def _distances(
    residual: Floats, levels: Floats, present: Mask, scale: Floats, weight: Floats, bound: float, found: Singles
) -> None:
    assert residual.shape == levels.shape[1:] == present.shape == scale.shape == weight.shape
    for age in range(len(levels)):
        for row in range(len(residual)):
            for at in range(residual.shape[1]):
                distance = (residual[row, at] - levels[age, row, at]) * present[row, at]
                found[age, row, at] = min(max(distance / scale[row, at] * weight[row, at], -bound), bound)
