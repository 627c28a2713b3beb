"""What is normal for a stream of vectors, and the windowed Mahalanobis CUSUM that watches one."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import chdtri

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.detectors.graph_stream import density, thresholds

Method: TypeAlias = Literal["resampled", "chi-square"]

_REDUNDANT = 1e-8
_RARE = 0.99
# A vector is pulled in to the distance that a Gaussian one would pass this rarely.
_CLIPPED_SHARE, _CLIPPING_ROUNDS = 0.001, 6


def _standardising(vectors: Floats) -> tuple[Floats, Floats, int]:
    """Return the vectors' mean, the matrix that whitens them, and their degrees of freedom."""
    mean = vectors.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(vectors, rowvar=False)))
    # Redundant prototypes leave directions in which nothing has moved. They are no degree of freedom.
    floor = max(_REDUNDANT * variances[-1], 1e-18 * (mean @ mean), 1e-200)
    return mean, axes / np.sqrt(np.maximum(variances, floor)), max(int((variances > floor).sum()), 1)


def _whitened(vectors: Floats, mean: Floats, whitening: Floats) -> Floats:
    """Whiten vectors row by row, so that the result does not depend on how many there are."""
    return ((vectors - mean)[:, :, None] * whitening).sum(axis=1)


def _clipped(vectors: Floats, centre: Floats, reach: Floats) -> Floats:
    """Pull vectors in to the ellipsoid that `reach` maps to the unit ball."""
    with np.errstate(over="ignore"):
        beyond = np.linalg.norm(_whitened(vectors, centre, reach), axis=1, keepdims=True)
    return np.where(beyond > 1, centre + (vectors - centre) / np.maximum(beyond, 1), vectors)


def _clipping_ellipsoid(vectors: Floats) -> tuple[Floats, Floats]:
    """Return Huber's estimate, without which a few huge graphs would set both the covariance and the thresholds."""
    clipped = vectors
    for _ in range(_CLIPPING_ROUNDS):
        centre, whitening, freedom = _standardising(clipped)
        reach = whitening / np.sqrt(chdtri(freedom, _CLIPPED_SHARE))
        clipped = _clipped(vectors, centre, reach)
    return centre, reach


@dataclass(frozen=True)
class Normal:
    """What is normal for a stream of vectors.

    Its fields are stored in model files.
    """

    centre: Floats
    reach: Floats
    mean: Floats
    whitening: Floats
    drift: float
    unit: float
    """The deviation of a whitened window's mean from the history's: √(1/T + 1/n)."""
    thresholds: Floats
    """For each window since the last alarm. The last holds from then on."""
    blocks: Floats
    bandwidth: float
    rare: float
    """The outlyingness that one graph in a hundred of the history exceeds."""

    @classmethod
    def of(
        cls, vectors: Floats, window: int, run_length: float, method: Method, random: np.random.Generator
    ) -> "Normal":
        """Learn what is normal, for a false alarm every `run_length` windows."""
        centre, reach = _clipping_ellipsoid(vectors)
        if method == "chi-square":
            reach *= 0  # The paper's method takes vectors as they are.
        mean, whitening, freedom = _standardising(clipped := _clipped(vectors, centre, reach))
        if method == "resampled":
            whitened = (clipped - mean) @ whitening
            limits = thresholds.resampled_thresholds(whitened, freedom, window, run_length, random)
        else:
            limits = thresholds.chi_square_thresholds(freedom, run_length)
        # Not whitened: outliers in the history would stretch the covariance until they looked near.
        blocks = density.into_blocks(vectors, random)
        width = density.bandwidth(blocks)
        rare = float(np.quantile(density.outlyingness(vectors[:2000], blocks, width), _RARE))
        unit = float(np.sqrt(1 / len(vectors) + 1 / window))
        drift = thresholds.drift(freedom)
        return cls(centre, reach, mean, whitening, drift, unit, limits, blocks, width, max(rare, 1.0))

    def clipped(self, vectors: Floats) -> Floats:
        return _clipped(vectors, self.centre, self.reach)

    def displacement(self, mean: Floats) -> Floats:
        """Return how far a window's mean lies from the history's, in the deviations of such means."""
        return _whitened(mean[None], self.mean, self.whitening)[0] / self.unit

    def outlier_scores(self, vectors: Floats) -> Floats:
        """Score single graphs, so that 1 is as far out as the history's rarest hundredth."""
        return density.outlyingness(vectors, self.blocks, self.bandwidth) / self.rare


class WindowScore(NamedTuple):
    """The outcome of a full window."""

    score: float
    """The sum ÷ its threshold. At 1 it is an alarm."""
    onset: float
    number: int
    up: bool
    mean: Floats
    """Of the window's vectors, clipped."""


class WindowCusum:
    """A CUSUM over windows of vectors.

    C = max(0, C + s − q), where s is a window's Mahalanobis distance. An alarm starts it afresh.
    """

    def __init__(self, normal: Normal, window: int, state: dict[str, Any]) -> None:
        self._normal, self._window, self.state = normal, window, state
        if not state:
            state.update(total=0.0, count=0, sum=0.0, age=0, onset=0.0)

    def push(self, time: float, vector: Floats) -> WindowScore | None:
        """Take in the next graph."""
        state, normal = self.state, self._normal
        if not state["sum"] and not state["count"] % self._window:
            state["onset"] = time
        state["total"], state["count"] = state["total"] + normal.clipped(vector[None])[0], state["count"] + 1
        if state["count"] % self._window:
            return None
        mean, state["total"] = state["total"] / self._window, 0.0
        distance = float(np.linalg.norm(_whitened(mean[None], normal.mean, normal.whitening))) / normal.unit
        total = max(0.0, state["sum"] + distance - normal.drift)
        score = total / float(normal.thresholds[min(state["age"], len(normal.thresholds) - 1)])
        state["sum"], state["age"] = (0.0, 0) if score >= 1 else (total, state["age"] + 1)
        return WindowScore(score, state["onset"], state["count"], bool((mean - normal.mean).sum() >= 0), mean)
