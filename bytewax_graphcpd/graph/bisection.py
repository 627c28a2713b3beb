"""Divides a graph into even pieces with few edges between them, where METIS is not installed.

Each round halves every piece at once. A few rough cuts are tried, each is straightened by threshold dynamics (diffuse
the two sides into each other, then split again at the same rank), and each piece keeps its best.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask, Sparse

# Steps of diffusion before each new split. Long ones move a whole border, and short ones tidy it.
_DIFFUSION_STEPS = 32, 16, 8, 4, 2, 1


def bisect(weights: Sparse, pieces: int) -> Ints:
    """Label the vertices from 0 to `pieces` − 1, with equally many of each to within one. Weights are ignored."""
    size = weights.shape[0]
    # Numbering neighbours close together makes every product below several times faster.
    order = reverse_cuthill_mckee(weights, symmetric_mode=True)
    edges = weights[order][:, order].tocoo()
    # Each piece is named by the first of the labels that it is to be divided into.
    first, count = np.zeros(size, dtype=np.int64), np.full(size, pieces)
    while count.max() > 1:
        middle = first + count // 2
        halves = _Halves(edges, first, middle * size // pieces - first * size // pieces)
        upper = halves.best()
        first, count = np.where(upper, middle, first), np.where(upper, count - count // 2, count // 2)
    return first[np.argsort(order)]


class _Halves:
    """The ways to split each piece into its `lower` first vertices and the rest."""

    def __init__(self, edges: sparse.coo_array, piece: Ints, lower: Ints) -> None:
        inside, size = piece[edges.row] == piece[edges.col], len(piece)
        self._ends = edges.row[inside], edges.col[inside]
        self._links = sparse.csr_array((np.ones(inside.sum()), self._ends), shape=(size, size))
        self._degree = np.diff(self._links.indptr)
        self._piece, self._boundary = piece, np.searchsorted(np.sort(piece), piece) + lower
        self._component = connected_components(self._links, directed=False)[1]
        self._group = np.unique(piece * size + self._component, return_inverse=True)[1]
        """Components, numbered in the order of their pieces. Sorting by it leaves all but one of a piece's uncut."""

    def best(self) -> Mask:
        """Return which vertices are in the upper half, by the split of each piece that cuts the fewest edges."""
        best, fewest = np.zeros(len(self._piece), dtype=bool), np.full(self._piece.max() + 1, np.inf)
        for upper in self._candidates():
            crossing = self._ends[0][upper[self._ends[0]] != upper[self._ends[1]]]
            cut = np.bincount(self._piece[crossing], minlength=len(fewest))
            best, fewest = np.where((cut < fewest)[self._piece], upper, best), np.minimum(cut, fewest)
        return best

    def _candidates(self) -> Iterator[Mask]:
        west = self._distances(self._distances(np.zeros(len(self._piece))))
        east = self._distances(west)
        north = self._distances(np.minimum(west, east))
        south = self._distances(north)
        for place in west - east, north - south, west - east + north - south, west - east - north + south:
            yield (upper := self._split(place))
            for steps in _DIFFUSION_STEPS:
                yield (upper := self._split(self._diffused(upper, steps)))

    def _distances(self, remoteness: Floats) -> Floats:
        """Return each vertex's rank in a breadth-first search from the remotest vertex of its component."""
        size, ranked = len(remoteness), self._sorted(-remoteness)
        starts = ranked[np.flatnonzero(np.diff(self._group[ranked], prepend=-1))]
        # One more vertex leads to every start, so that one search covers all components.
        indices = np.append(self._links.indices, starts).astype(np.int32)
        pointers = np.append(self._links.indptr, len(indices)).astype(np.int32)
        rooted = sparse.csr_array((np.ones(len(indices)), indices, pointers), shape=(size + 1, size + 1))
        return _ranks(breadth_first_order(rooted, size, return_predecessors=False)[1:]).astype(float)

    def _diffused(self, upper: Mask, steps: int) -> Floats:
        side = np.where(upper, 1.0, -1.0)
        for _ in range(steps):
            side = (side + self._links @ side) / (1 + self._degree)
        return side

    def _split(self, place: Floats) -> Mask:
        return _ranks(self._sorted(place)) >= self._boundary

    def _sorted(self, place: Floats) -> Array:
        return np.lexsort((place, self._group))


def _ranks(order: Array) -> Ints:
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = np.arange(len(order))
    return ranks
