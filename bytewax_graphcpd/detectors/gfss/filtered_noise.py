"""What unit white noise becomes after the ARMA filter and the dual EWMA.

The filter's output is correlated in time, which the paper's Proposition 2 leaves out.
The covariance is v(S), where v(s) is the energy of the whole chain's impulse response at eigenvalue s.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import linalg, sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Sparse, groups, run_starts
from bytewax_graphcpd.detectors.gfss.chisquare import weighted_chisquare_limits
from bytewax_graphcpd.graph.matrices import canonical
from bytewax_graphcpd.steps.ewma import DualEwma

# Up to this many vertices, a dense √v(S) is cheap.
_EXACT_SIZE = 2000
# Sixteen single-precision probes fill one cache line for each vertex.
_PROBES_AT_ONCE, _MOST_PROBES = 16, 1024
_DEVIATION_ERROR = 0.005
# Bounds the work in sparse products, which grows quickly around hubs.
_MOST_WALKS, _MOST_WALKS_PER_LINK = 3e8, 150
_CELLS_AT_ONCE = 2**22


class FilteredNoise:
    """The covariance of daGFSS's d_t where nothing changes."""

    def __init__(self, shift: Sparse, taps: Floats, averages: DualEwma) -> None:
        self._shift, self._size = shift, shift.shape[0]
        self._nodes = chebyshev.chebpts1(512)
        response = taps * polynomial.polyvander(self._nodes, len(taps) - 1)
        in_time = linalg.toeplitz(averages.autocovariance(len(taps)))
        self._variance = ((response @ in_time) * response).sum(axis=1)

    def deviations(self, regions: Sparse) -> Floats:
        """Return the standard deviation of each row of `regions` times d.

        On a large graph, a quadratic in S gives most of each variance exactly, and random probes measure the rest.
        """
        if self._size <= _EXACT_SIZE:
            return np.linalg.norm(regions @ self._dense_root, axis=1)
        moments, regions = self._moments(regions), regions.astype(np.float32)
        shift, spread = self._shift.astype(np.float32), self._spread.astype(np.float32)
        series, weights = self._series(self._variance, 3e-4), None
        total, squares = np.zeros(len(moments)), np.zeros(len(moments))
        for batch, probes in enumerate(self._probes(), 1):
            missed = regions @ _chebyshev(shift, series, probes)
            # Times the first, each of these has one of the moments as its mean.
            terms = [regions @ probes, regions @ (spread @ probes), regions @ (spread @ (spread.T @ probes))]
            if weights is None:
                weights = _best_mix(terms, missed, moments[:, 0])
            for weight, term in zip(weights.tolist(), terms, strict=True):
                missed -= weight * term
            missed *= terms[0]
            total, squares = total + missed.sum(axis=1), squares + (missed**2).sum(axis=1)
            count = batch * _PROBES_AT_ONCE
            variances = moments @ weights + total / count
            if np.quantile(np.sqrt(squares) / count / np.abs(2 * variances), 0.999) < _DEVIATION_ERROR:
                break
        return np.sqrt(variances)

    def _moments(self, regions: Sparse) -> Floats:
        """Return nᵀSᵏn for each row n and k from 0 to 2, which is exact unless hubs are near."""
        work = np.cumsum(regions.astype(bool) @ (1.0 + np.diff(self._spread.indptr)))
        starts = run_starts(work // _CELLS_AT_ONCE).tolist()
        moments = np.empty((regions.shape[0], 3))
        for rows in map(slice, starts, [*starts[1:], None]):
            here = regions[rows]
            near = here @ self._spread
            moments[rows, 0], moments[rows, 1] = here.power(2).sum(axis=1), (here * near).sum(axis=1)
            near.data **= 2
            moments[rows, 2] = near.sum(axis=1)
        return moments

    def energy_limits(self, regions: Sparse, alphas: Sequence[float]) -> Floats:
        """Return regions × alphas: what the sum of d² over each region exceeds with each probability."""
        deviations = self.deviations(sparse.eye_array(self._size, format="csr"))
        limits = np.empty((regions.shape[0], len(alphas)))
        for size, alike in groups(np.diff(regions.indptr)):
            for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * size // 2000)):
                members = regions[rows].indices.reshape(-1, size)
                vertices, places = np.unique(members, return_inverse=True)
                covariance = self._covariance_among(vertices)
                scale = (deviations[vertices] / np.sqrt(covariance.diagonal()))[places]
                local = covariance[places[:, :, None], places[:, None]] * scale[:, :, None] * scale[:, None]
                limits[rows] = weighted_chisquare_limits(np.linalg.eigvalsh(local), alphas)
        return limits

    def norm_limits(self, alphas: Sequence[float]) -> Floats:
        """Return what ‖d‖ exceeds with each probability."""
        if self._size <= _EXACT_SIZE:
            return np.sqrt(weighted_chisquare_limits(linalg.eigvalsh(self._dense_root)[None] ** 2, alphas)[0])
        # With this many terms, a χ² that has the same mean and variance is close.
        series, traces = self._series(self._variance, 3e-4), []
        for probes in islice(self._probes(), 16):
            image = _chebyshev(self._shift, series, probes.astype(np.float64))
            traces.append([(probes * image).sum(axis=0).mean(), (image**2).sum(axis=0).mean()])
        mean, spread = np.mean(traces, axis=0)
        return np.sqrt(weighted_chisquare_limits(np.array([[spread / mean]]), alphas, mean**2 / spread)[0])

    def _probes(self) -> Iterator[Array]:
        # Not a seed that a user might have drawn the graph's coordinates with: the probes would follow them.
        random = np.random.default_rng(0x6A09E667F3BCC908)
        for _ in range(_MOST_PROBES // _PROBES_AT_ONCE):
            yield (random.integers(0, 2, (self._size, _PROBES_AT_ONCE), dtype=np.int8) * 2 - 1).astype(np.float32)

    def _series(self, values: Floats, tolerance: float) -> Array:
        series = chebyshev.chebfit(self._nodes, values, 200)
        return chebyshev.chebtrim(series, series[0] * tolerance)

    @cached_property
    def _dense_root(self) -> Floats:
        return _chebyshev(self._shift, self._series(np.sqrt(self._variance), 1e-9), np.eye(self._size))

    @cached_property
    def _dense_covariance(self) -> Floats:
        return self._dense_root @ self._dense_root.T

    def _covariance_among(self, vertices: Ints) -> Floats:
        """Return the covariance among some vertices. On a large graph it comes from a quadratic in S near √v(S)."""
        if self._size <= _EXACT_SIZE:
            return self._dense_covariance[np.ix_(vertices, vertices)]
        constant, linear, quadratic = polynomial.polyfit(self._nodes, np.sqrt(self._variance), 2)
        count = len(vertices)
        here = sparse.csr_array((np.ones(count), vertices, range(count + 1)), (count, self._size))
        near = self._spread[vertices]
        root = constant * here + linear * near + quadratic * (near @ self._spread)
        return (root @ root.T).toarray()

    @cached_property
    def _spread(self) -> Sparse:
        """S, without the rows of any hubs through which three steps would reach too far."""
        links, degree = self._shift.astype(bool), np.diff(self._shift.indptr).astype(float)
        cutoff, budget = degree.max(), max(_MOST_WALKS, _MOST_WALKS_PER_LINK * links.nnz)
        while (degree + 1) @ ((spreads := 1.0 * (degree <= cutoff)) * (links @ (spreads * degree))) > budget:
            cutoff *= 0.8
        return self._shift if spreads.all() else canonical(sparse.diags_array(spreads) @ self._shift)


def _chebyshev(shift: Sparse, series: Floats, columns: Array) -> Array:
    """Return a Chebyshev series in S, times `columns`."""
    first, *others = series.tolist()
    before, now, total = shift @ columns, columns, first * columns
    for coefficient in others:
        after = shift @ now
        after *= 2
        after -= before
        before, now = now, after
        total += coefficient * now
    return total


def _best_mix(terms: list[Array], target: Array, sizes: Floats) -> Floats:
    """Return the weights with which `terms` add up nearest to `target`, on a sample of rows."""
    rows = slice(None, None, 1 + len(sizes) // 10_000)
    scale = 1 / np.sqrt(sizes[rows, None])
    return linalg.lstsq(
        np.column_stack([(term[rows] * scale).ravel() for term in terms]), (target[rows] * scale).ravel()
    )[0]
