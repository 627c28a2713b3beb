"""Makes residuals fit to be added up: of unit variance, with light tails, and measured from a level that adapts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import LARGEST, Floats, Learned, Mask, Singles, is_zero
from bytewax_graphcpd.steps.chain import Block, State, Step

# The last two stretches are left to the detector's windows. Of three spans before them, the first and
# last make the references: a change shorter than the middle one cannot taint both.
_FRESH, _PER_REFERENCE = 2, 8
SPANS = 3
"""The references reach back under this many times `settle`."""
# In deviations: a reading further than this from the last stretch is an outlier, and a stretch further from a
# reference is an excursion.
_INLIER, _FAR = 4.0, 2.5
# References differ by up to this many deviations by chance, and that alone must not shrink the noise.
_CHANCE_GAP = 0.3
# A stretch needs this share of its readings to stand by itself.
_ENOUGH = 0.25
# A residual of a lower weight owes too much to guesses to be learned from.
_TRUSTED = 0.5
# What Wallace's formula takes off the degrees of freedom.
_WALLACE = 0.5
FURTHEST = 1e4
"""What is not lightened is cut to this many deviations, or a glitch would swamp the sums that it is added to."""


def is_trusted(block: Block, source: str) -> Mask:
    """Mark the values of a residual that may be learned from."""
    return block.fields[f"{source}_weight"] > _TRUSTED


def lighten(values: Floats, freedom: Floats | float) -> Floats:
    """Map Student's t to the normal by Wallace's formula, which tames an outlier without hiding it."""
    squares = np.minimum(np.abs(values), LARGEST) ** 2
    return np.copysign(np.sqrt((freedom - _WALLACE) * np.log1p(squares / freedom)), values)


def plain_noise(size: int, freedom: float) -> dict[str, Floats]:
    """Return the parameters for residuals that are known to be standard normal."""
    return {
        "spread": np.ones(size),
        "deviation": np.ones(size),
        "freedom": np.full(size, freedom),
        "centre": np.zeros(size),
        "gain": np.ones(size),
    }


@dataclass(frozen=True, eq=False)
class Noise(Step):
    """Scales a residual, and turns its doubt into a weight from 0 to 1, which is 0 where the reading is missing."""

    source: str
    deviation: Floats

    def update(self, state: State, block: Block) -> Block:
        present, scaled = np.isfinite(block.values), block.fields[self.source] / self.deviation
        weight = present.astype(float)
        if not is_zero(doubt := block.fields[f"{self.source}_doubt"]):
            weight /= np.sqrt(1 + np.square(np.ascontiguousarray(doubt) / self.deviation))
        np.copyto(scaled, 0, where=~(weight > 0))
        return block.without(f"{self.source}_doubt").having(**{self.source: scaled, f"{self.source}_weight": weight})


@dataclass(frozen=True, eq=False)
class References(Step):
    """Adds a residual's "recent" and "old" level: robust means over two spans of the past.

    A lasting shift has become the recent level after `settle` ticks.
    """

    source: str
    settle: int
    levels: Floats | None = None
    """Vertices × 2: the old and the recent level to start from, if they are not zero."""

    @property
    def stretch(self) -> int:
        return max(1, self.settle // (_FRESH + _PER_REFERENCE))

    def start(self, width: int) -> State:
        levels = np.zeros((2, width)) if self.levels is None else self.levels.T.copy()
        return {
            "means": levels.repeat([_PER_REFERENCE, 2 * _PER_REFERENCE + _FRESH], axis=0),
            "levels": levels,
            "sums": np.zeros((4, width)),
            "filled": np.zeros(1, int),
        }

    def knowledge(self, state: State) -> Learned:
        return {f"{self.source}_levels": state["levels"].T.copy()}

    def update(self, state: State, block: Block) -> Block:
        values, trusted = block.fields[self.source], is_trusted(block, self.source)
        spans, start = [], 0
        while start < len(values):
            rows = slice(start, min(len(values), start + self.stretch - int(state["filled"][0])))
            spans.append(np.broadcast_to(state["levels"][:, None], (2, *values[rows].shape)))
            inlier = np.abs(values[rows] - state["means"][-1]) <= _INLIER
            for sums, chosen in zip(state["sums"].reshape(2, 2, -1), (inlier, ~inlier), strict=True):
                if (chosen := chosen & trusted[rows]).any():
                    sums[0] += (values[rows] * chosen).sum(axis=0)
                    sums[1] += chosen.sum(axis=0, dtype=np.int32)
            state["filled"] += rows.stop - start
            if state["filled"][0] == self.stretch:
                self._finish_stretch(state)
            start = rows.stop
        old, recent = spans[0] if len(spans) == 1 else np.concatenate(spans, axis=1)
        return block.having(**{f"{self.source}_recent": recent, f"{self.source}_old": old})

    def _finish_stretch(self, state: State) -> None:
        """Outliers count only when they are the majority, and so the level."""
        inliers, outliers = state["sums"].reshape(2, 2, -1)
        total, count = np.where(outliers[1] > inliers[1], outliers, inliers)
        # The recent level stands in for the readings of a stretch that has hardly any.
        lacking = np.maximum(int(_ENOUGH * self.stretch) - count, 0 + (count == 0))
        state["means"] = np.vstack([state["means"][1:], (total + lacking * state["levels"][1]) / (count + lacking)])
        spans, levels = state["means"][:-_FRESH].reshape(SPANS, _PER_REFERENCE, -1)[::2], state["levels"][:, None]
        # A large excursion is ignored until it fills the span, and then adopted whole.
        far = np.abs(spans - levels) > _FAR
        if (adopting := far[:, 1:].all(axis=1, keepdims=True)).any():
            levels = np.where(adopting, np.median(spans, axis=1, keepdims=True), levels)
            # The oldest stretch may hold the start of the shift.
            spans[:, :1] = np.where(adopting, levels, spans[:, :1])
        state["levels"] = np.where(np.abs(spans - levels) > _FAR, levels, spans).mean(axis=1)
        state.update(sums=np.zeros_like(state["sums"]), filled=np.zeros(1, int))


@dataclass(frozen=True, eq=False)
class Lighten(Step):
    """The weighted, light-tailed distance of a residual from its references, or from zero if it has none."""

    source: str
    freedom: Floats
    centre: Floats
    gain: Floats
    separately: bool = False
    """Whether to measure from midway between the references, or else from the nearer.
    If so, it adds how far "apart" they are, how much was "lost", and the "noise" that it divided by."""

    def update(self, state: State, block: Block) -> Block:
        names = [f"{self.source}_{part}" for part in ("weight", "recent", "old", "scale")]
        weight, recent, old = (block.fields.get(name, 0.0) for name in names[:-1])
        scale = block.fields.get(names[-1], 1.0)
        values, factor = block.fields[self.source], weight / scale if np.ndim(scale) else weight
        if self.separately:
            from_recent, from_old = (self._roughly_lightened((values - each) * factor) for each in (recent, old))
            midway = {self.source: ((from_recent + from_old) / 2 - self.centre * weight) * self.gain}
            midway |= {"apart": (from_old - from_recent) * self.gain, "noise": np.broadcast_to(scale, values.shape)}
            return block.without(*names).having(**midway, lost=np.square(1 - weight))
        if np.ndim(recent):
            beyond = old - recent - np.clip(old - recent, -_CHANCE_GAP, _CHANCE_GAP)
            values = values - recent - np.clip(values - recent, np.minimum(beyond, 0), np.maximum(beyond, 0))
        values = values * factor
        if not self._is_gaussian:
            values = (lighten(values, self.freedom) - self.centre * weight) * self.gain
        return block.without(*names).having(**{self.source: np.where(weight > 0, values, np.nan)})

    @cached_property
    def _is_gaussian(self) -> bool:
        return bool(np.isinf(self.freedom).all())

    def _roughly_lightened(self, distance: Floats) -> Singles:
        """Do `lighten` in single precision, which is five times as fast, and errs by under 0.01 deviations."""
        if self._is_gaussian:
            return distance.clip(-FURTHEST, FURTHEST).astype(np.float32)
        values, freedom = distance.clip(-LARGEST, LARGEST).astype(np.float32), self.freedom.astype(np.float32)
        return np.copysign(np.sqrt((freedom - _WALLACE) * np.log(1 + values**2 / freedom)), values)
