"""The bipartite edit distance of Riesen and Bunke (2009), for many graphs at once.

Nodes are matched by an assignment that sees each with its own edges. The distance is the cost of the whole edit
that this matching implies, so it is never below the exact one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, run_starts
from bytewax_graphcpd.detectors.graph_stream.costs import Costs, Labels
from bytewax_graphcpd.records.attributed import Attributed

_NODES_AT_ONCE = 2000
_EDGE_KINDS, _REFINEMENTS = 13, 3
# Among equal matchings, the one that keeps the nodes' order wins. For a graph and itself that is the identity.
_TIE_BREAK = 1e-9


@dataclass(frozen=True)
class Bundle:
    """Graphs side by side, as one."""

    starts: Ints
    """Each graph's first node, and then the number of nodes."""
    owner: Ints
    """Each node's graph."""
    nodes: Labels
    ends: Ints
    """2 × edges."""
    edges: Labels
    degrees: Floats
    stars: Floats
    """For each node, a summary of its edges. The L1 distance between two estimates the cost of matching those."""


@dataclass(frozen=True)
class EditDistance:
    """The costs, which fix the distance."""

    directed: bool
    nodes: Costs
    edges: Costs

    def bundles(self, graphs: Sequence[Attributed]) -> list[Bundle]:
        """Pack graphs into bundles of a size that stays in the processor's cache."""
        starts = run_starts(np.cumsum([len(graph.nodes) for graph in graphs]) // _NODES_AT_ONCE).tolist()
        return [self.bundle(graphs[start:stop]) for start, stop in pairwise([*starts, len(graphs)])]

    def bundle(self, graphs: Sequence[Attributed]) -> Bundle:
        sizes, arcs = [len(graph.nodes) for graph in graphs], [graph.arcs(self.directed) for graph in graphs]
        starts, owner = np.cumsum([0, *sizes]), np.repeat(np.arange(len(graphs)), sizes)
        ends = np.array([end for each in arcs for pair in each for end in pair], dtype=np.int64).reshape(-1, 2).T
        ends = ends + starts[:-1].repeat([len(each) for each in arcs])
        nodes = self.nodes.labels([node for graph in graphs for node in graph.nodes])
        edges = self.edges.labels([edge for each in arcs for edge in each.values()])
        # The order in which a producer lists nodes would otherwise break ties, and a new order would be a change.
        order = np.lexsort((self._colours(nodes, ends, edges), owner))
        ends = np.argsort(order)[ends]
        degrees = np.bincount(ends.ravel(), minlength=len(owner)).astype(float)
        return Bundle(starts, owner, nodes.at(order), ends, edges, degrees, self._stars(ends, edges, len(owner)))

    def _colours(self, nodes: Labels, ends: Ints, edges: Labels) -> Array:
        """Return a hash of each node's surroundings."""
        colours, links = _hashed(nodes), _hashed(edges)
        for _ in range(_REFINEMENTS):
            around = colours.copy()
            np.add.at(around, ends[0], _mixed(colours[ends[1]] + links))
            np.add.at(around, ends[1], _mixed(colours[ends[0]] + links + np.uint64(self.directed)))
            colours = _mixed(around)
        return colours

    def _stars(self, ends: Ints, edges: Labels, size: int) -> Floats:
        """Compare the edges around each pair of nodes.

        With d edges against e ≤ d, of which m can be matched alike, this gives (d − e) × insertion + (e − m).
        """
        change = min(1, 2 * self.edges.insertion) if len(edges.categories) else 0
        weights = [np.full(ends.shape[1], self.edges.insertion - change / 2), *np.nan_to_num(edges.numbers)]
        if change:
            kinds = edges.categories.sum(axis=0) % _EDGE_KINDS
            weights += [(kinds == kind) * change / 2 for kind in range(_EDGE_KINDS)]
        out, into = (np.array([np.bincount(end, each, size) for each in weights], dtype=float).T for end in ends)
        return np.hstack([out, into]) if self.directed else np.ascontiguousarray(out + into)

    def matching_costs(self, graphs: Bundle, other: Bundle) -> Floats:
        """Return nodes × nodes: the cost of matching two, less that of deleting one and inserting the other.

        An edge has two ends, so each bears half of its cost.
        """
        costs = scipy.spatial.distance.cdist(graphs.stars, other.stars, "cityblock")
        costs -= self.edges.insertion * graphs.degrees[:, None]
        costs -= self.edges.insertion * other.degrees + 4 * self.nodes.insertion
        costs /= 2
        costs += graphs.nodes.at(slice(None), None).substitution(other.nodes.at(None))
        return costs

    def to(self, graphs: Bundle, other: Bundle) -> Floats:
        """Return the distance from each of `graphs` to the one graph of `other`."""
        count, size, image = len(graphs.starts) - 1, len(other.owner), self._matching(graphs, other)
        kept = np.flatnonzero(image < size)
        saved = _savings(graphs.nodes.at(kept), other.nodes.at(image[kept]), self.nodes)
        total = self.nodes.insertion * (np.diff(graphs.starts) + size) - np.bincount(graphs.owner[kept], saved, count)
        edge_at = np.full((size + 1, size + 1), -1)
        for ends in [other.ends] if self.directed else [other.ends, other.ends[::-1]]:
            edge_at[*ends] = np.arange(ends.shape[1])
        partner, owner = edge_at[*image[graphs.ends]], graphs.owner[graphs.ends[0]]
        kept = np.flatnonzero(partner >= 0)
        saved = _savings(graphs.edges.at(kept), other.edges.at(partner[kept]), self.edges)
        total += self.edges.insertion * (np.bincount(owner, minlength=count) + other.ends.shape[1])
        # Rounding keeps the order of a sum from showing.
        return np.abs(total - np.bincount(owner[kept], saved, count)).round(9)

    def _matching(self, graphs: Bundle, other: Bundle) -> Ints:
        """Return each node's match in `other`, or one past the last if it is deleted."""
        costs, size = self.matching_costs(graphs, other), len(other.owner)
        place = np.arange(len(graphs.owner)) - graphs.starts[graphs.owner]
        costs += _TIE_BREAK * (place[:, None] - np.arange(size, dtype=float)) ** 2
        np.minimum(costs, 0, out=costs)
        assign = scipy.optimize.linear_sum_assignment
        found = [assign(costs[start:stop]) for start, stop in pairwise(graphs.starts.tolist())]
        rows, columns = (np.concatenate(side) for side in zip(*found, strict=True))
        rows += graphs.starts[:-1].repeat(np.minimum(np.diff(graphs.starts), size))
        image = np.full(len(costs), size)
        image[rows] = np.where(costs[rows, columns] < 0, columns, size)
        return image

    def between(self, graphs: Sequence[Attributed], others: Sequence[Bundle]) -> Floats:
        """Return the distances, as graphs × others."""
        return np.vstack([np.column_stack([self.to(each, other) for other in others]) for each in self.bundles(graphs)])


def _savings(first: Labels, second: Labels, costs: Costs) -> Floats:
    """Return what a substitution saves over a deletion and an insertion."""
    return np.maximum(2 * costs.insertion - first.substitution(second), 0)


def _mixed(values: Array) -> Array:
    values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return values ^ (values >> np.uint64(29))


def _hashed(labels: Labels) -> Array:
    hashes = np.zeros(labels.numbers.shape[1], dtype=np.uint64)
    for row in (*labels.numbers, *labels.categories):
        hashes = _mixed(hashes + np.ascontiguousarray(row).view(np.uint64))
    return hashes
