"""Chooses from a graph the sensors from which each sensor is predicted."""

from scipy import sparse

from bytewax_graphcpd.core.arrays import Mask, Sparse
from bytewax_graphcpd.graph.matrices import random_walk, strongest
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.learning.sparse_regression import affordable_peers

_MOST_IN_GRAPH = 12


def peers_in_graph(graph: Graph, usable: Mask, ticks: int | None = None) -> Sparse:
    """Each vertex's strongest links, made up to the limit from vertices two steps away. Few `ticks` lower it."""
    links = strongest(graph.weights, 2 * _MOST_IN_GRAPH)
    walk = random_walk(links)
    reach = sparse.csr_array(walk + links.astype(bool) + walk @ walk) @ sparse.diags_array(1.0 * usable)
    most = _MOST_IN_GRAPH if ticks is None else affordable_peers(ticks, _MOST_IN_GRAPH)
    return strongest(reach - sparse.diags_array(reach.diagonal()), most)
