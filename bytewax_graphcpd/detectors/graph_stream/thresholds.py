"""Thresholds under which a CUSUM has the same chance of a false alarm at every window."""

from collections.abc import Callable

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats

STEPS = 50
"""Windows after a reset that have a threshold of their own. The sum's law has converged by then."""
_GRID = 512
_RESAMPLES, _FEWEST_WINDOWS, _MOST_WINDOWS = 60, 20_000, 200_000
# A resample can lose the few graphs that give a direction all its variance, but the real history has them.
_LEAST_VARIANCE = 0.2


def drift(freedom: int) -> float:
    """Return the drift q, whose square is the third quartile of χ²."""
    return float(np.sqrt(scipy.special.chdtri(freedom, 0.25)))


def chi_square_thresholds(freedom: int, run_length: float) -> Floats:
    """Return the paper's thresholds, for windows whose squared distance is χ²."""
    offset = drift(freedom)
    return _thresholds(lambda gains: scipy.special.chdtr(freedom, np.maximum(gains + offset, 0) ** 2)[None], run_length)


def resampled_thresholds(
    whitened: Floats, freedom: int, window: int, run_length: float, random: np.random.Generator
) -> Floats:
    """Return thresholds for windows drawn from the history, each judged by the mean and covariance of a resample.

    That allows for heavy tails, and for the error of the fit, which stays the same from window to window.
    """
    size, count = len(whitened), int(np.clip(50 * run_length, _FEWEST_WINDOWS, _MOST_WINDOWS))
    means = sum(whitened[random.integers(size, size=count)] for _ in range(window)) / window
    gains = np.empty((_RESAMPLES, count))
    for resample in gains:
        sample = whitened[random.integers(size, size=size)]
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(sample, rowvar=False)))
        scale = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE) * (1 / size + 1 / window))
        resample[:] = np.sort(np.linalg.norm((means - sample.mean(axis=0)) @ scale, axis=1)) - drift(freedom)
    return _thresholds(lambda edges: np.array([np.searchsorted(each, edges) for each in gains]) / count, run_length)


def _thresholds(share_below: Callable[[Floats], Floats], run_length: float) -> Floats:
    """Carry the law of the sum forward on a grid, among the paths that have not alarmed.

    Unlike counting simulated paths, that costs the same for any run length. `share_below` gives the law of one
    window's gain, in each of several equally likely resamples.
    """
    top = 8.0
    while (found := _on_grid(share_below, run_length, top / _GRID)) is None:
        top *= 2
    return found


def _on_grid(share_below: Callable[[Floats], Floats], run_length: float, step: float) -> Floats | None:
    below = share_below((np.arange(-_GRID, _GRID) + 0.5) * step)
    gain = np.diff(below, axis=1, prepend=0, append=1)
    law, found = np.tile(np.eye(1, _GRID), (len(gain), 1)), np.empty(STEPS)
    for number in range(STEPS):
        moved = np.maximum(scipy.signal.fftconvolve(law, gain, axes=1), 0)
        beyond = moved.sum(axis=0)[::-1].cumsum()[::-1][_GRID + 1 : 2 * _GRID] / law.sum()
        if beyond[-1] > 1 / run_length:
            return None
        last = int(np.argmax(beyond <= 1 / run_length))
        law = moved[:, _GRID : 2 * _GRID] * (np.arange(_GRID) <= last)
        law[:, 0] += moved[:, :_GRID].sum(axis=1)
        found[number] = (last + 0.5) * step
    return found
