"""Makes the forecast's errors fit to be added up: of unit variance, and with light tails."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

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
    in_quadrature,
    is_zero,
    zeros_like,
)
from bytewax_graphcpd.core.compiling import where
from bytewax_graphcpd.core.formulas import Double, Single, clip, formula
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

    def white(self, block: Block, lightly: bool = True) -> Floats:
        """Return the signal, which is NaN where the reading is missing. Without `lightly`, it keeps its tails."""
        values, recent, old, error = (block.fields[self.source + part] for part in ("", "_recent", "_old", "_error"))
        scale, levels = block.fields.get(f"{self.source}_scale", 1.0), (recent, old)
        if self.keeps_level:
            values, levels = values if is_zero(recent) else values + recent * (scale - 1), (zeros_like(values),) * 2
        values, weight = _from_nearer(block.values, values, *levels, scale, error)
        if lightly and not self._is_gaussian:
            values = (to_gaussian(values / self.width, self.freedom) - self.centre * weight) * self.gain
        if self.keeps_level and self.period is not None:
            # Around a level that has shifted, noise is still only noise.
            level = to_gaussian(recent / self.width, np.minimum(self.freedom, LARGEST)) * self.gain
            return self._spread(values - level) + self._spread(level)
        return self._spread(values)

    def from_levels(self, block: Block) -> tuple[Singles, Singles, Singles]:
        """Return the residual from midway between its two levels, their gap, and the square of the weight that is lost.

        The first two have light tails. Single precision is five times as fast, and errs by under 0.01 deviations.
        """
        given = (block.fields[f"residual{part}"] for part in ("", "_recent", "_old", "_error"))
        scale, bound = block.fields.get("residual_scale", 1.0), FURTHEST if self._is_gaussian else LARGEST
        recent, old, lost = _from_each(block.values, *given, scale, bound)
        if not self._is_gaussian:
            recent, old = (to_gaussian(each, self._single_freedom) for each in (recent, old))
        recent, old = (self._spread(each).astype(np.float32, copy=False) for each in (recent, old))
        return (recent + old) / 2, old - recent, lost

    @cached_property
    def _single_freedom(self) -> Singles:
        return self.freedom.astype(np.float32)

    def _spread(self, values: Array) -> Array:
        return values if self.period is None else spread_over(values, self.period)

    def update(self, state: State, block: Block) -> Block:
        kept = {name: block.fields[name] for name in ("ready", "fault") if name in block.fields}
        return Block(block.ticks, kept | {"value": self.white(block)}, block.clock, block.revision)


def _weight(error: Floats, scale: Floats) -> Floats:
    """Return the weight that guesses leave a value."""
    return 1 / in_quadrature(1, error / scale)


@formula
def _from_nearer(
    readings: Double, values: Double, recent: Double, old: Double, scale: Double, error: Double
) -> tuple[Double, Double]:
    """Return the weighted distance from the span between two levels, and its weight. Close levels count as one."""
    beyond, weight = old - recent - clip(old - recent, -SAME_LEVEL, SAME_LEVEL), _weight(error, scale)
    distance = values - recent - clip(values - recent, np.minimum(beyond, 0.0), np.maximum(beyond, 0.0))
    return where(np.isfinite(readings), distance / scale * weight, np.nan), weight


@formula
def _from_each(
    readings: Double, values: Double, recent: Double, old: Double, error: Double, scale: Double, bound: Double
) -> tuple[Single, Single, Single]:
    weight = where(np.isfinite(readings), _weight(error, scale), 0.0)
    from_recent, from_old = (values - recent) / scale * weight, (values - old) / scale * weight
    return clip(from_recent, -bound, bound), clip(from_old, -bound, bound), (1 - weight) * (1 - weight)
