"""A weighted undirected graph with string ids."""

import math
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Mask, Sparse, digest, run_starts
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.nearest import DEFAULT_NEIGHBOURS, nearest_neighbour_weights, on_a_map

MOST_VERTICES = 20_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Sensors and the links between them. Build one with a `from_` method.

    An edge that is given more than once, in either direction, keeps its largest weight. Self-loops are dropped, since a
    vertex is part of its own neighbourhood anyway.

    :arg vertices: The ids, in the order of the columns of every array.
    :arg weights: The symmetric adjacency matrix, as a SciPy CSR array.
    :arg points: Vertices × 2: where a report draws each vertex, if that is known.
    :arg lat_lon: Vertices × 2: the latitudes and longitudes from which `points` were projected, if they were.
    """

    vertices: tuple[str, ...]
    weights: Sparse
    points: Floats | None = None
    lat_lon: Floats | None = None

    @classmethod
    def from_matrix(cls, matrix: Any, vertices: Iterable[object] | None = None) -> "Graph":
        """Build a graph from an adjacency matrix.

        :arg matrix: Square, sparse or dense, with finite weights that are not negative.
        :arg vertices: The id of each row. The default is "0", "1" and so on.
        :returns: The graph.

        >>> import bytewax_graphcpd as gcpd
        >>> gcpd.Graph.from_matrix([[0, 2], [0, 0]], ["a", "b"])
        Graph(2 vertices, 1 edges)
        """
        weights = sparse.csr_array(matrix, dtype=np.float64)
        check_vertex_count(weights.shape[0], "the graph")
        ids = tuple(map(str, range(weights.shape[0]) if vertices is None else vertices))
        if not ids:
            raise InputError("the graph has no vertices")
        if weights.shape != (len(ids), len(ids)):
            raise InputError(f"an adjacency matrix of shape {weights.shape} does not fit {len(ids)} vertices")
        if len(set(ids)) < len(ids):
            raise InputError(f"vertex {Counter(ids).most_common(1)[0][0]!r} is listed more than once")
        if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
            raise InputError("edge weights must be finite and not negative")
        upper = sparse.triu(weights.maximum(weights.T), k=1)
        weights = sparse.csr_array(upper + upper.T)
        weights.eliminate_zeros()
        weights.sort_indices()
        return cls(ids, weights)

    @classmethod
    def from_edges(cls, edges: Iterable[Sequence[Any]], vertices: Iterable[object] = ()) -> "Graph":
        """Build a graph from a list of edges.

        :arg edges: (source, target) or (source, target, weight). The default weight is 1.
        :arg vertices: Ids that come first, in this order. They need not have edges.
        :returns: The graph.

        >>> import bytewax_graphcpd as gcpd
        >>> gcpd.Graph.from_edges([("a", "b"), ("b", "a"), ("b", "c", 0.5)], vertices=["alone"])
        Graph(4 vertices, 2 edges)
        """
        index = {name: number for number, name in enumerate(dict.fromkeys(map(str, vertices)))}
        ends, weights = array("q"), array("d")
        for source, target, *rest in edges:
            ends.extend((index.setdefault(str(source), len(index)), index.setdefault(str(target), len(index))))
            weights.append(edge_weight(source, target, rest[0]) if rest else 1.0)
        if not index:
            raise InputError("the graph has no vertices")
        pairs, given = np.array(ends).reshape(-1, 2) @ [len(index), 1], np.array(weights)
        order = np.argsort(pairs)
        starts = run_starts(pairs[order])
        largest = np.maximum.reduceat(given[order], starts) if len(starts) else given
        cells = np.divmod(pairs[order[starts]], len(index))
        return cls.from_matrix(sparse.coo_array((largest, cells), shape=(len(index),) * 2), index)

    @classmethod
    def from_networkx(cls, graph: Any, weight: str = "weight") -> "Graph":
        """Build a graph from a networkx graph, whose nodes become ids as text.

        :arg graph: Any networkx graph, directed and multi-edged ones too.
        :arg weight: The attribute that holds an edge's weight. An edge without it has weight 1.
        :returns: The graph.

        >>> import networkx as nx, bytewax_graphcpd as gcpd
        >>> gcpd.Graph.from_networkx(nx.path_graph(3)).vertices
        ('0', '1', '2')
        """
        if len(set(map(str, graph.nodes))) < len(graph):
            raise InputError("two nodes of the graph have the same id once written as text")
        return cls.from_edges(graph.edges(data=weight, default=1.0), graph.nodes)

    @classmethod
    def from_coordinates(
        cls,
        vertices: Iterable[object],
        points: ArrayLike,
        *,
        neighbours: int = DEFAULT_NEIGHBOURS,
        geographic: bool = False,
    ) -> "Graph":
        """Build a graph that links each point to its nearest.

        :arg vertices: The id of each point.
        :arg points: A row of coordinates for each.
        :arg neighbours: How many of the nearest others each is linked to.
        :arg geographic: Whether the points are (latitude, longitude) in degrees.
        :returns: The graph.

        >>> import bytewax_graphcpd as gcpd
        >>> gcpd.Graph.from_coordinates("abc", [(0, 0), (1, 0), (5, 0)], neighbours=1)
        Graph(3 vertices, 2 edges)
        """
        places = np.asarray(points, dtype=np.float64)
        graph = cls.from_matrix(nearest_neighbour_weights(places, neighbours, geographic), vertices)
        return replace(graph, points=on_a_map(places, geographic), lat_lon=places.copy() if geographic else None)

    @cached_property
    def index(self) -> dict[str, int]:
        """The column of each id."""
        return {name: number for number, name in enumerate(self.vertices)}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the ids, whatever their order."""
        return digest("\0".join(sorted(self.vertices)))

    @cached_property
    def folded_index(self) -> dict[str, int]:
        """The column of each id whose `folded_id` is another."""
        return {folded: number for number, name in enumerate(self.vertices) if (folded := folded_id(name)) != name}

    def __len__(self) -> int:
        return len(self.vertices)

    def __repr__(self) -> str:
        return f"Graph({len(self)} vertices, {self.weights.nnz // 2} edges)"


def folded_id(name: str) -> str:
    """Return a form that is the same for ids that differ only by padding, or by how an accent is stored."""
    return unicodedata.normalize("NFC", name.strip())


def subgraph(graph: Graph, kept: Mask) -> Graph:
    """Return some of the vertices, and the edges among them."""
    if kept.all():
        return graph
    places = (None if each is None else each[kept] for each in (graph.points, graph.lat_lon))
    return Graph(tuple(compress(graph.vertices, kept)), graph.weights[kept][:, kept], *places)


def check_vertex_count(count: int, where: str) -> None:
    """Refuse more vertices than one job can take."""
    if count > MOST_VERTICES:
        raise InputError(f"{where} has over {MOST_VERTICES:,} vertices, the limit for one job: divide it among several")


def edge_weight(source: object, target: object, given: Any) -> float:
    """Return the weight of an edge as a number, or an error that names the edge."""
    try:
        weight = float(given)
    except (TypeError, ValueError):
        weight = math.nan
    if not 0 <= weight < math.inf:
        raise InputError(f"edge {source!r} to {target!r} has weight {given!r}: it must be a number, zero or more")
    return weight


def as_graph(graph: Any) -> Graph:
    """Take a `Graph`, a networkx graph or an adjacency matrix."""
    if isinstance(graph, Graph):
        return graph
    if hasattr(graph, "edges"):
        return Graph.from_networkx(graph)
    if sparse.issparse(graph) or isinstance(graph, np.ndarray):
        return Graph.from_matrix(graph)
    raise InputError(f"expected a Graph, a networkx graph or an adjacency matrix, not {type(graph).__name__}")
