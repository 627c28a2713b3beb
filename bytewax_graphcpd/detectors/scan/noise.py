"""How much each of `scan`'s statistics would move if its region's noise were Gaussian, with a memory of one tick."""

import numpy as np

from bytewax_graphcpd.baseline.residuals import MOST_PERSISTENT
from bytewax_graphcpd.core.arrays import Floats, Learned, Sparse
from bytewax_graphcpd.detectors.scan.windows import ENERGY_WINDOWS, MEAN_WINDOWS
from bytewax_graphcpd.steps.products import Multiplicands, Multiplier

# Below this correlation from tick to tick, a jump is the window of one tick over again.
_PERSISTENT = 0.3
# A history that spans only about this many of a level's swings has not shown how far it goes.
_FEW_SWINGS = 14
# A region of constant channels has no noise to measure, and is given this share of one member's.
_LEAST_VARIANCE = 0.1


class Moments:
    """Adds up, piece by piece of a history, the squares of some regions' levels and the products of successive ones."""

    def __init__(self, regions: Sparse) -> None:
        self.regions, self._multiplier, self.ticks = regions, Multiplier(regions), 0
        self.sums, self._last = np.zeros((2, regions.shape[0])), np.zeros(regions.shape[0])

    def add(self, residuals: Floats) -> None:
        """Take in the next ticks × vertices."""
        levels = Multiplicands([(residuals, None)]).times(self._multiplier)[0].T
        self.sums[0] += np.einsum("rt,rt->r", levels, levels)
        self.sums[1] += np.einsum("rt,rt->r", levels[:, 1:], levels[:, :-1]) + levels[:, 0] * self._last
        self._last, self.ticks = levels[:, -1], self.ticks + len(residuals)

    def add_white_noise(self, ticks: int) -> None:
        """Take in what so many ticks of standard normal noise add on average."""
        self.sums[0] += ticks * self.regions.power(2).sum(axis=1)
        self.ticks += ticks


def measure_levels(moments: Moments) -> dict[str, Learned]:
    """Return the parameters of the "mean" and the "jump" test, for regions that are not empty."""
    regions, ticks = moments.regions, moments.ticks
    variance, lagged = moments.sums[..., None] / ticks
    variance = np.maximum(variance, _LEAST_VARIANCE * regions.max(axis=1).toarray().reshape(-1, 1) ** 2)
    phi = np.clip(lagged / variance, 0, MOST_PERSISTENT)
    # The variance of a sum over each window, for an AR(1) series of unit variance.
    sums = MEAN_WINDOWS * (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**MEAN_WINDOWS) / (1 - phi) ** 2
    swings = ticks * (1 - phi) / 2
    means = np.sqrt(variance * sums) * np.hypot(1, _FEW_SWINGS / swings)
    jumps = np.where(phi > _PERSISTENT, np.sqrt(variance * (1 - phi**2)), np.inf)
    return {"mean": {"deviations": means}, "jump": {"deviations": jumps, "persistence": phi[:, 0]}}


def measure_energies(regions: Sparse, energy: Floats) -> Learned:
    """Return the parameters of the "energy" test for regions that are not empty, from each vertex's mean `energy`."""
    sizes = regions.sum(axis=1)
    usual = np.maximum(regions @ energy, sizes)
    return {"deviations": 1 / np.sqrt(2 * np.outer(sizes, ENERGY_WINDOWS)), "usual": usual}
