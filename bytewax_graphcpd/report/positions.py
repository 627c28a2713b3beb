"""Where to draw each vertex, and in what order to list them."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csgraph

from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.graph.topology import Graph

_PIVOTS, _MOST_SPRUNG = 30, 300
_FEWEST_ACROSS, _GAP = 10, 0.15
# A large graph takes seconds to lay out, and is asked for again whenever a sensor joins.
_known: WeakKeyDictionary[Graph, Floats] = WeakKeyDictionary()


def has_coordinates(graph: Graph) -> bool:
    """Say whether a graph knows where its vertices are."""
    return graph.points is not None and bool(np.ptp(graph.points, axis=0).any())


def positions(graph: Graph) -> Floats:
    """Return a graph's coordinates if it has any, or else a layout, scaled into the unit square."""
    if (found := _known.get(graph)) is None:
        points = graph.points if has_coordinates(graph) and graph.points is not None else _layout(graph)
        found = _known[graph] = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    return found


def beneath(count: int) -> Floats:
    """Return places in rows beneath the unit square."""
    across = max(_FEWEST_ACROSS, int(3 * count**0.5))
    rows, columns = np.divmod(np.arange(count), across)
    return np.column_stack([columns / across, -_GAP - rows / across])


def _layout(graph: Graph) -> Floats:
    """Lay out components side by side, each with room for its size."""
    labels = csgraph.connected_components(graph.weights)[1]
    parts = np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])
    points, left, top, height = np.zeros((len(graph), 2)), 0.0, 0.0, 0.0
    for members in sorted(parts, key=len, reverse=True):
        side = len(members) ** 0.5
        if left + side > 2 * len(graph) ** 0.5:
            left, top, height = 0, top + height, 0
        own = _connected_layout(graph, members) if len(members) > 1 else np.zeros((1, 2))
        own = (own - own.min(axis=0)) / (np.ptp(own, axis=0).max() or 1)
        points[members] = (own * (side - 0.5) + [left, top]) * [1, -1]
        left, height = left + side, max(height, side)
    return points


def _connected_layout(graph: Graph, members: Ints) -> Floats:
    """Lay out by classical scaling of the hops to a few far-flung pivots, refined by springs if the graph is small."""
    links, hops, nearest = graph.weights[members][:, members].astype(bool), [], np.full(len(members), np.inf)
    # Older versions of SciPy find paths only with indices of 32 bits.
    links.indices, links.indptr = links.indices.astype(np.int32), links.indptr.astype(np.int32)
    for _ in range(min(_PIVOTS, len(members))):
        hops.append(csgraph.shortest_path(links, unweighted=True, indices=int(nearest.argmax())))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.array(hops).T ** 2
    squares -= squares.mean(axis=0)
    axes, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    points = axes[:, :2] * np.sqrt(sizes[:2])
    if not 3 < len(members) <= _MOST_SPRUNG:
        return points
    import networkx  # Slow to import, and only needed here.

    points = points / np.abs(points).max() + np.random.default_rng(0).normal(0, 0.01, points.shape)
    plain = networkx.from_scipy_sparse_array(links)
    sprung = networkx.spring_layout(plain, pos=dict(enumerate(points)), weight=None, seed=0)
    return np.array([sprung[number] for number in range(len(members))])


def listing_order(points: Floats, devices: Array, is_geographic: bool) -> Ints:
    """Order sensors with near ones and those of a device together, so that a change is one patch of a heat map."""
    from scipy.spatial import KDTree  # Slow to import.

    rank = np.argsort(KDTree(points, leafsize=1).indices)
    groups = np.unique(devices.astype(str), return_inverse=True)[1]
    first = np.full(groups.max() + 1, len(points))
    np.minimum.at(first, groups, rank)
    return np.argsort(
        np.where(devices == "", rank, first[groups] if is_geographic else groups - len(first)), kind="stable"
    )
