"""The sets of vertices that `scan` tests, at five scales. Row v of a scale's matrix is the region anchored at v."""

from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from bytewax_graphcpd.baseline.devices import Devices
from bytewax_graphcpd.core.arrays import Ints, Mask, Sparse, groups
from bytewax_graphcpd.graph import matrices
from bytewax_graphcpd.graph.matrices import strongest
from bytewax_graphcpd.graph.shards import partition
from bytewax_graphcpd.graph.topology import Graph

# The most members of a neighbourhood or a ball, which bounds the cost of a join around hubs.
_MOST_NEAR = 32
# Pieces start at about the size of a ball, and grow until two span the graph.
_SMALLEST_PIECE, _PIECE_GROWTH = 16, 4
# Beyond this, finding communities would take longer than the rest of a fit.
_MOST_EDGES_FOR_LOUVAIN = 30_000
# A community stands out if under this share of its links leave it, though it is this well mixed inside.
_LEAKY, _WELL_MIXED = 0.4, 0.25
# Up to this many vertices, a dense spectrum is cheap, and so are this many tries of Louvain's random search.
_SMALL, _TRIES = 1000, 5


class Scale(IntEnum):
    """The numbers are in model files."""

    VERTEX = 0
    NEIGHBOURHOOD = 1
    BALL = 2
    """The likeliest ends of a walk of two steps."""
    GROUP = 3
    """Communities, and even pieces of several sizes."""
    NETWORK = 4
    """The whole graph, and each of its components."""


def scan_regions(graph: Graph, devices: Devices | None = None) -> tuple[list[Sparse], Mask]:
    """Return a matrix for each scale, and which anchors of groups have a community that stands out.

    With `devices`, a region holds sensors of one quantity, and all of those are a network.
    """
    graph = devices.among_fleets(graph) if devices else graph
    identity = sparse.eye_array(len(graph), format="csr")
    links = strongest(graph.weights, _MOST_NEAR - 1)
    around = identity + links.astype(bool)
    walk = identity + matrices.random_walk(links)
    scales = [identity, around, strongest(walk @ walk, _MOST_NEAR).astype(bool)]
    sizes = [np.diff(sparse.csr_array(scale).indptr) for scale in scales]
    # A region no larger than the one inside it would be the same test again.
    grown = [sparse.diags_array(1.0 * (sizes[n] > sizes[n - 1])) @ scales[n] for n in (1, 2)]
    components = connected_components(graph.weights, directed=False)[1]
    if devices:
        networks = _parts(devices.fleets, fewest=2) | _parts(components)
    else:
        networks = _parts(np.zeros(len(graph), dtype=np.int64), components)
    communities = _parts(_communities(graph)) if 0 < graph.weights.nnz <= 2 * _MOST_EDGES_FOR_LOUVAIN else {}
    grouped = _anchored(graph, [part for key, part in (_pieces(graph) | communities).items() if key not in networks])
    standing_out = np.zeros(len(graph), dtype=bool)
    for anchor in np.flatnonzero(np.diff(grouped.indptr)) if communities else ():
        members = grouped[[anchor]].indices.astype(np.int64)
        standing_out[anchor] = members.tobytes() in communities and _stands_out(graph, members)
    regions = identity, *grown, grouped, _anchored(graph, list(networks.values()))
    return [matrices.canonical(scale) for scale in regions], standing_out


def _parts(*divisions: Ints, fewest: int = 3) -> dict[bytes, Ints]:
    return {
        members.tobytes(): members for labels in divisions for _, members in groups(labels) if len(members) >= fewest
    }


def _pieces(graph: Graph) -> dict[bytes, Ints]:
    found: dict[bytes, Ints] = {}
    size = _SMALLEST_PIECE
    while graph.weights.nnz and 2 * size <= len(graph):
        found |= _parts(partition(graph, round(len(graph) / size)))
        size *= _PIECE_GROWTH
    return found


def _stands_out(graph: Graph, members: Ints) -> bool:
    """Tell a real community from the tiles that Louvain also finds in a grid."""
    inside = graph.weights[members][:, members]
    if not _SMALLEST_PIECE <= len(members) <= _SMALL or inside.sum() < (1 - _LEAKY) * graph.weights[members].sum():
        return False
    return bool(np.linalg.eigvalsh(laplacian(inside.toarray(), normed=True))[1] > _WELL_MIXED)


def _communities(graph: Graph) -> Ints:
    import networkx  # Slow to import, and only needed when fitting.

    plain = networkx.from_scipy_sparse_array(graph.weights)
    tries = [
        networkx.community.louvain_communities(plain, seed=seed)
        for seed in range(_TRIES if len(graph) <= _SMALL else 1)
    ]
    labels = np.empty(len(graph), dtype=np.int64)
    for label, members in enumerate(max(tries, key=lambda found: networkx.community.modularity(plain, found))):
        labels[list(members)] = label
    return labels


def _anchored(graph: Graph, regions: list[Ints]) -> Sparse:
    """Anchor each region at its best-connected member that anchors no other."""
    rank = graph.weights.sum(axis=1).astype(float)
    rows, columns = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for members in sorted(regions, key=len):
        anchor = members[rank[members].argmax()]
        if rank[anchor] >= 0:
            rank[anchor] = -1
            rows.append(np.full(len(members), anchor))
            columns.append(members)
    cells = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(cells[0])), cells), shape=(len(graph),) * 2)
