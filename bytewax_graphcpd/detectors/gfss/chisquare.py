"""Quantiles of Σ w_j χ²: the law of a sum of squares of correlated Gaussian values."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from bytewax_graphcpd.core.arrays import Floats

_BISECTIONS = 36


def weighted_chisquare_limits(weights: Floats, alphas: Sequence[float], freedom: float = 1.0) -> Floats:
    """Return rows of `weights` × `alphas`: what each sum exceeds with each probability.

    Each term has `freedom` degrees.
    This is Barndorff-Nielsen's saddlepoint approximation, which stays accurate far into the tail.
    """
    largest = weights.max(axis=1, keepdims=True)
    shares = np.maximum(weights, 0) / largest
    limits = np.empty((len(weights), len(alphas)))
    for column, alpha in enumerate(alphas):
        target = -ndtri(alpha)
        # The saddlepoint is 2t = 1 − exp(−θ). The bounds are lopsided so that no midpoint is the pole at 0.
        low, high = np.full(len(weights), -12.3), np.full(len(weights), 9.1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            limits[:, column], quantile = _at_saddlepoint(shares, -np.expm1(-middle), freedom)
            low, high = np.where(quantile < target, middle, low), np.where(quantile < target, high, middle)
    return limits * largest


def _at_saddlepoint(weights: Floats, twice_t: Floats, freedom: float) -> tuple[Floats, Floats]:
    """Return the sum that has this saddlepoint, and the normal quantile of its tail."""
    tilt = twice_t[:, None] * weights
    tilted = weights / (1 - tilt)
    total = freedom * tilted.sum(axis=1)
    distance = np.sqrt(np.maximum(twice_t * total + freedom * np.log1p(-tilt).sum(axis=1), 1e-300))
    curvature = np.abs(twice_t) * np.sqrt(freedom * (tilted**2).sum(axis=1) / 2)
    return total, np.sign(twice_t) * (distance + np.log(curvature / distance) / distance)
