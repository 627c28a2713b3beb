"""The smoothness prior of Kalofolias (2016), on a few candidate edges for each vertex.

It minimises θ Σ w_ij z_ij − Σ log degree_i + Σ w_ij², with z = log(1 − correlation). A larger θ is sparser.
"""

import logging

import numpy as np
import scipy
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Sparse
from bytewax_graphcpd.learning.selection import held_out_rows, sparsest_good
from bytewax_graphcpd.learning.sparse_regression import most_alike, unit_columns

log = logging.getLogger(__name__)

_CANDIDATES = 64
_DEGREES = (3, 4, 6, 8, 11, 15, 20, 28, 40)
_MOST_HELD_OUT = 2000


def smooth_graph(values: Floats, degree: float | None) -> Sparse:
    """Learn a graph of about that mean degree, or else the sparsest that predicts held-out ticks nearly best."""
    degrees = [degree] if degree else [each for each in _DEGREES if each < 0.8 * values.shape[1]]
    if len(degrees) > 1:
        held, errors = held_out_rows(len(values)), []
        pairs, unseen = _Pairs(values[~held], _CANDIDATES), unit_columns(values[held][:_MOST_HELD_OUT])
        for number, each in enumerate(degrees, 1):
            log.debug(f"Trying a mean degree of {each}, {number} of {len(degrees)}")
            errors.append(_misfit(pairs.graph(each), unseen))
        degrees = [degrees[sparsest_good(np.array(errors))]]
    log.debug("Learning from every tick")
    chosen = degrees[0] if degrees else 2
    return _Pairs(values, max(_CANDIDATES, 2 * round(chosen))).graph(chosen)


def _misfit(weights: Sparse, unseen: Array) -> float:
    """Return the mean log of the variance that is left by the neighbours' mean, beyond the whole network's."""
    common = unit_columns(unseen.mean(axis=1, keepdims=True))
    own, said = (unit_columns(each - common * (common.T @ each)) for each in (unseen, (weights @ unseen.T).T))
    return float(np.log(1.001 - np.maximum((own * said).sum(axis=0), 0) ** 2).mean())


class _Pairs:
    def __init__(self, values: Floats, candidates: int) -> None:
        columns, self._size = unit_columns(values), values.shape[1]
        near = most_alike(self._size, lambda chunk: columns[:, chunk].T @ columns, candidates)
        rows = np.ascontiguousarray(columns.T)
        alike = np.concatenate([rows[others] @ rows[vertex] for vertex, others in enumerate(near)])
        parts = alike, np.concatenate(near), np.cumsum([0, *map(len, near)])
        matrix = sparse.csr_array(parts, shape=(self._size,) * 2, dtype=float)
        upper = sparse.triu(matrix.maximum(matrix.T), format="coo")
        self._ends: tuple[Ints, Ints] = upper.coords
        # The log treats 0.99 against 0.98 as it does 0.5 against 0, so tight and loose parts both get a few edges.
        self._distances = np.log(1.001 - upper.data)
        nearest = np.zeros(self._size)
        for end in self._ends:
            np.minimum.at(nearest, end, self._distances)
        self._distances -= (nearest[self._ends[0]] + nearest[self._ends[1]]) / 2

    def graph(self, degree: float) -> Sparse:
        """Return the graph of a given mean degree, finding θ by bisection."""
        low, high, weights = -2.0, 12.0, self._distances
        for _ in range(10 if len(weights) else 0):
            weights = self._solve(np.exp(middle := (low + high) / 2))
            low, high = (middle, high) if 2 * np.count_nonzero(weights) > degree * self._size else (low, middle)
        upper = sparse.csr_array((weights, self._ends), shape=(self._size,) * 2)
        return sparse.csr_array(upper + upper.T)

    def _solve(self, theta: float) -> Floats:
        """Solve for the weights at one θ.

        The dual has one unknown u for each vertex, and w_ij = (u_i + u_j − θ z_ij)₊ / 2.
        """
        (first, second), costs = self._ends, theta * self._distances
        linked = np.bincount(np.concatenate(self._ends), minlength=self._size) > 0

        def weights(prices: Floats) -> Floats:
            return np.maximum(prices[first] + prices[second] - costs, 0) / 2

        def dual(prices: Floats) -> tuple[float, Floats]:
            found = weights(prices)
            degrees = np.bincount(first, found, self._size) + np.bincount(second, found, self._size)
            return found @ found - np.log(prices) @ linked, degrees - linked / prices

        bounds, options = scipy.optimize.Bounds(1e-3), {"maxiter": 60}
        return weights(scipy.optimize.minimize(dual, np.ones(self._size), jac=True, bounds=bounds, options=options).x)
