"""Ising models, and vectors drawn from them."""

import numpy as np

from bytewax_graphcpd.core.arrays import Floats


def regular_couplings(random: np.random.Generator, size: int, degree: int, weakest: float = 0.5) -> Floats:
    """Draw couplings on a random regular graph, with either sign and a strength from `weakest` to twice that."""
    import networkx  # Slow to import, and only needed here.

    graph = networkx.random_regular_graph(degree, size, int(random.integers(2**31)))
    links = networkx.to_numpy_array(graph, range(size))
    upper = np.triu(links) * random.uniform(weakest, 2 * weakest, links.shape) * random.choice([-1, 1], links.shape)
    return upper + upper.T


def sample_spins(random: np.random.Generator, couplings: Floats, count: int, sweeps: int = 100) -> Floats:
    """Draw vectors × vertices of ±1, each from a Gibbs chain of its own.

    The diagonal of `couplings` holds the fields.
    """
    spins, fields = random.choice([-1.0, 1.0], (len(couplings), count)), couplings.diagonal()
    links = couplings - np.diag(fields)
    for _ in range(sweeps):
        for vertex, draws in enumerate(random.logistic(scale=0.5, size=spins.shape)):
            spins[vertex] = np.where(links[vertex] @ spins + fields[vertex] > draws, 1, -1)
    return np.ascontiguousarray(spins.T)
