"""Graphs whose edges are given as distances, so that the nearer pair must weigh more."""

import logging
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph

log = logging.getLogger(__name__)

# With this many times `neighbours` edges to a vertex, a file is a table of all distances and no network of links.
_DENSE = 4


def from_distances(
    edges: Iterable[tuple[str, str, float]], neighbours: int, where: object, vertices: Iterable[str] = ()
) -> Graph:
    """Build a graph with weights 1 / (1 + (d / s)²), where s is the median length of the edges to near neighbours.

    Of a pair that is listed twice, the shorter distance counts. An infinite one is no edge.
    """
    if neighbours < 1:
        raise InputError(f"neighbours cannot be {neighbours}: it must be 1 or more")
    index = {name: number for number, name in enumerate(vertices)}
    listed = np.array([(index.setdefault(a, len(index)), index.setdefault(b, len(index)), d) for a, b, d in edges])
    listed = listed.reshape(-1, 3)
    listed = listed[(listed[:, 0] != listed[:, 1]) & np.isfinite(listed[:, 2])]
    listed = np.vstack([listed, listed[:, [1, 0, 2]]])
    listed = listed[np.lexsort((listed[:, 2], listed[:, 0]))]
    listed = listed[np.sort(np.unique(listed[:, 0] * len(index) + listed[:, 1], return_index=True)[1])]
    is_near = np.arange(len(listed)) - listed[:, 0].searchsorted(listed[:, 0]) < neighbours
    near = listed[is_near & (listed[:, 2] > 0), 2]
    if len(listed) > _DENSE * neighbours * len(index):
        log.warning(f"{where} has distances for {len(listed) // 2:,} pairs: each sensor keeps its {neighbours} nearest")
        listed = listed[is_near]
    weights = 1 / (1 + (listed[:, 2] / (np.median(near) if len(near) else 1)) ** 2)
    return Graph.from_matrix(sparse.coo_array((weights, listed[:, :2].T.astype(int)), shape=(len(index),) * 2), index)
