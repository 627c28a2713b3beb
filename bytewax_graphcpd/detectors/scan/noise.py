"""How much each of `scan`'s statistics would move if its region's noise were Gaussian, with a memory of one tick."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Learned, Sparse, column_chunks, in_parallel
from bytewax_graphcpd.detectors.scan.windows import ENERGY_WINDOWS, MEAN_WINDOWS

# Below the first correlation from tick to tick, a jump is the window of one tick over again.
# No history can tell a higher one than the second from a random walk.
_PERSISTENT, _MOST_PERSISTENT = 0.3, 0.995
# A history that spans only about this many of a level's swings has not shown how far it goes.
_FEW_SWINGS = 14
# A region of constant channels has no noise to measure, and is given this share of one member's.
_LEAST_VARIANCE = 0.1


def measure_levels(regions: Sparse, residuals: Floats) -> dict[str, Learned]:
    """Return the parameters of the "mean" and the "jump" test, for regions that are not empty."""
    ticks, columns = len(residuals), np.ascontiguousarray(residuals.T)

    def moments(chunk: slice) -> Floats:
        series = regions[chunk] @ columns
        return np.stack([np.vecdot(series, series), np.vecdot(series[:, 1:], series[:, :-1])]) / ticks

    variance, lagged = np.hstack(in_parallel(moments, column_chunks((ticks, regions.shape[0]))))[..., None]
    variance = np.maximum(variance, _LEAST_VARIANCE * regions.max(axis=1).toarray().reshape(-1, 1) ** 2)
    phi = np.clip(lagged / variance, 0, _MOST_PERSISTENT)
    # The variance of a sum over each window, for an AR(1) series of unit variance.
    sums = MEAN_WINDOWS * (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**MEAN_WINDOWS) / (1 - phi) ** 2
    swings = ticks * (1 - phi) / 2
    means = np.sqrt(variance * sums) * np.hypot(1, _FEW_SWINGS / swings)
    jumps = np.where(phi > _PERSISTENT, np.sqrt(variance * (1 - phi**2)), np.inf)
    return {"mean": {"deviations": means}, "jump": {"deviations": jumps, "persistence": phi[:, 0]}}


def measure_energies(regions: Sparse, squares: Floats) -> Learned:
    """Return the parameters of the "energy" test, for regions that are not empty."""
    sizes = regions.sum(axis=1)
    usual = np.maximum(regions @ squares.mean(axis=0), sizes)
    return {"deviations": 1 / np.sqrt(2 * np.outer(sizes, ENERGY_WINDOWS)), "usual": usual}
