"""Random graphs, and signals that are smooth on them."""

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats


def random_weights(random: np.random.Generator, size: int, family: str) -> Floats:
    """A connected "geometric" or "erdos-renyi" graph, whose Laplacian has trace `size`."""
    while True:
        if family == "geometric":
            weights = np.exp(-scipy.spatial.distance.pdist(random.random((size, 2)), "sqeuclidean") / 0.5)
            weights *= weights > 0.75
        else:
            weights = 1.0 * (random.random(size * (size - 1) // 2) < 0.2)
        weights = scipy.spatial.distance.squareform(weights)
        if scipy.sparse.csgraph.connected_components(weights)[0] == 1:
            return weights * size / weights.sum()


def smooth_signals(random: np.random.Generator, weights: Floats, count: int = 1000, noise: float = 0.5) -> Floats:
    """Signals × vertices, whose covariance is the Laplacian's pseudo-inverse, plus noise."""
    spectrum, axes = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)
    factors = random.normal(size=(count, len(weights) - 1)) / np.sqrt(spectrum[1:])
    return factors @ axes[:, 1:].T + noise * random.normal(size=(count, len(weights)))
