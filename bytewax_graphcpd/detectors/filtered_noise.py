"""What unit white noise becomes after the ARMA filter and the dual EWMA.

The filter's output is correlated in time, which the paper's Proposition 2 leaves out.
The covariance is v(S), where v(s) is the energy of the whole chain's impulse response at eigenvalue s.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import linalg, sparse

from bytewax_graphcpd.arrays import Floats, Sparse, groups
from bytewax_graphcpd.detectors.chisquare import weighted_chisquare_limits
from bytewax_graphcpd.steps.ewma import DualEwma

# Up to this many vertices, a dense √v(S) is cheap.
_EXACT_SIZE = 2000
_PROBES_AT_ONCE, _MOST_PROBES = 32, 1024
_DEVIATION_ERROR = 0.005
# Bounds the work in sparse products, which grows quickly around hubs.
_MOST_WALKS = 3e9
_CELLS_AT_ONCE = 2**22


class FilteredNoise:
    """The covariance of daGFSS's d_t where nothing changes."""

    def __init__(self, shift: Sparse, taps: Floats, averages: DualEwma) -> None:
        self._shift, self._size = shift, shift.shape[0]
        self._nodes = chebyshev.chebpts1(512)
        response = taps * polynomial.polyvander(self._nodes, len(taps) - 1)
        in_time = linalg.toeplitz(averages.autocovariance(len(taps)))
        self._root = np.sqrt(((response @ in_time) * response).sum(axis=1))
        series = chebyshev.chebfit(self._nodes, self._root, 200)
        self._series = chebyshev.chebtrim(series, series[0] * (1e-9 if self._size <= _EXACT_SIZE else 1e-3))

    def deviations(self, regions: Sparse) -> Floats:
        """The standard deviation of each row of `regions` times d."""
        if self._size <= _EXACT_SIZE:
            return np.linalg.norm(regions @ self._dense_root, axis=1)
        # A sparse stand-in for √v(S) gives most of each variance exactly, and random probes measure what it misses.
        rows = range(0, regions.shape[0], 20_000)
        known = np.concatenate([(regions[r : r + 20_000] @ self._sparse_root).power(2).sum(axis=1) for r in rows])
        total, squares, count = np.zeros(len(known)), np.zeros(len(known)), 0
        for probes in self._probes():
            missed = (regions @ self._times_root(probes)) ** 2 - (regions @ (self._sparse_root @ probes)) ** 2
            total, squares, count = (
                total + missed.sum(axis=1),
                squares + (missed**2).sum(axis=1),
                count + missed.shape[1],
            )
            if np.quantile(np.sqrt(squares) / count / (2 * known), 0.99) < _DEVIATION_ERROR:
                break
        return np.sqrt(known + total / count)

    def energy_limits(self, regions: Sparse, levels: Sequence[float]) -> Floats:
        """Regions × levels: what the sum of d² over each region exceeds with each probability."""
        root = self._dense_root if self._size <= _EXACT_SIZE else self._sparse_root
        covariance = root @ root.T
        correction = self.deviations(sparse.eye_array(self._size, format="csr")) / np.sqrt(covariance.diagonal())
        limits = np.empty((regions.shape[0], len(levels)))
        for size, alike in groups(np.diff(regions.indptr)):
            for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * size**2 // _CELLS_AT_ONCE)):
                members = regions[rows].indices.reshape(-1, size)
                first, second = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
                local = covariance[first, second] * correction[first] * correction[second]
                limits[rows] = weighted_chisquare_limits(np.linalg.eigvalsh(local.reshape(-1, size, size)), levels)
        return limits

    def norm_limits(self, levels: Sequence[float]) -> Floats:
        """What ‖d‖ exceeds with each probability."""
        if self._size <= _EXACT_SIZE:
            return np.sqrt(weighted_chisquare_limits(linalg.eigvalsh(self._dense_root)[None] ** 2, levels)[0])
        # With this many terms, a χ² that has the same mean and variance is close.
        traces = []
        for _, probes in zip(range(8), self._probes(), strict=False):
            once = self._times_root(probes)
            traces.append([(once**2).sum(axis=0).mean(), (self._times_root(once) ** 2).sum(axis=0).mean()])
        mean, spread = np.mean(traces, axis=0)
        return np.sqrt(weighted_chisquare_limits(np.array([[spread / mean]]), levels, mean**2 / spread)[0])

    def _probes(self) -> Iterator[Floats]:
        random = np.random.default_rng(0)
        for _ in range(_MOST_PROBES // _PROBES_AT_ONCE):
            yield random.integers(0, 2, (self._size, _PROBES_AT_ONCE), dtype=np.int8) * 2.0 - 1

    def _times_root(self, columns: Floats) -> Floats:
        """√v(S) times `columns`, by the Chebyshev recurrence."""
        before, now = self._shift @ columns, columns
        total = self._series[0] * columns
        for coefficient in self._series[1:]:
            before, now = now, 2 * (self._shift @ now) - before
            total += coefficient * now
        return total

    @cached_property
    def _dense_root(self) -> Floats:
        return self._times_root(np.eye(self._size))

    @cached_property
    def _sparse_root(self) -> Sparse:
        """A quadratic in S near √v(S). If hubs would make it too dense, it does not spread through them."""
        links = self._shift.astype(bool).astype(float)
        degree = links.sum(axis=1)
        for cutoff in degree.max() / 2.0 ** np.arange(32):
            spreads = (degree <= cutoff).astype(float)
            if (degree + 1) @ (spreads * (links @ (spreads * degree))) <= _MOST_WALKS:
                break
        shift = sparse.diags_array(spreads) @ self._shift
        constant, linear, quadratic = polynomial.polyfit(self._nodes, self._root, 2)
        return sparse.csr_array(constant * sparse.eye_array(self._size) + linear * shift + quadratic * (shift @ shift))
