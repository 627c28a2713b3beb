"""Which key of the dataflow owns which vertices."""

import copy
import math
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, digest, groups
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.revision import Revision
from bytewax_graphcpd.graph.topology import Graph, as_graph, subgraph

# Below this size, reading the input costs more than one key's arithmetic, and an exchange would only add to it.
AUTO_SHARD_SIZE = 100_000
# METIS keeps the shares of the pieces in single precision. With many more, it fails in part, and says so on stdout.
_MOST_PIECES = 8192
# Bytewax sends a key to worker SipHash(key) mod workers, which puts "shard-0" and "shard-1" on the same one of two.
# With these endings, shard n hashes to n modulo 1680, and so goes round any 2 to 8 workers, or 10, 12, 14 or 16.
_ENDINGS = 689, 891, 343, 629, 427, 88, 2971, 11, 1703, 9741, 3979, 1872, 1042, 1824, 1464, 840


class Sharding:
    """A graph divided among the keys of a dataflow. It changes speed, and never results.

    :arg graph: A `Graph`, a networkx graph or an adjacency matrix.
    :arg shards: "vertex" for a key per vertex, named by its id. A number gives that many pieces with few edges between
        them, and "auto" a piece for each 100,000 vertices. An array gives each vertex a label.

    >>> import bytewax_graphcpd as gcpd
    >>> gcpd.Sharding(gcpd.Graph.from_edges([("a", "b"), ("b", "c")]), "vertex").keys
    ('a', 'b', 'c')
    """

    def __init__(self, graph: Any, shards: int | str | Ints = "auto") -> None:
        self.graph = as_graph(graph)
        by_vertex = isinstance(shards, str) and shards == "vertex"
        self.owner: Ints = np.arange(len(self.graph)) if by_vertex else self._divide(shards)
        """For each vertex, the position of its key in `keys`."""
        self.keys = self.graph.vertices if by_vertex else tuple(f"shard-{n}" for n in range(self.owner.max() + 1))
        self.members: dict[str, Ints] = {self.keys[shard]: vertices for shard, vertices in groups(self.owner)}
        """Each key's vertices, ascending: the columns of its blocks."""
        self.homes: dict[str, int] = {}
        """For some of a source's partitions, the position of the key that lives on the worker that reads it."""

    def _divide(self, shards: int | str | Ints) -> Ints:
        if not isinstance(shards, np.ndarray):
            return partition(self.graph, self._count(shards))
        if shards.shape != (len(self.graph),):
            raise InputError(f"shards has {shards.size} labels for {len(self.graph)} vertices")
        return np.unique(shards, return_inverse=True)[1]

    def _count(self, shards: int | str) -> int:
        if shards == "auto":
            return math.ceil(len(self.graph) / AUTO_SHARD_SIZE)
        if not str(shards).isdecimal() or int(shards) < 1:
            raise InputError(f"shards cannot be {shards!r}: give auto, vertex, or a whole number from 1")
        return int(shards)

    def under(self, revision: Revision | None) -> "Sharding":
        """Return these keys for the graph under a revision.

        An added vertex goes by its id, since its edges come later.
        """
        return self if revision is None else revision.derived(self, lambda: self._revised(revision))

    def _revised(self, revision: Revision) -> "Sharding":
        added = np.array([placeholder_number(name) for name in revision.added], dtype=np.int64)
        revised = copy.copy(self)
        for cached in ("column", "side_by_side"):
            vars(revised).pop(cached, None)
        revised.graph, revised.owner = revision.graph(self.graph), np.append(self.owner, self.owners_of(added))
        revised.members = {self.keys[shard]: vertices for shard, vertices in groups(revised.owner)}
        return revised

    def owners_of(self, vertices: Ints) -> Ints:
        """Return each vertex's `owner`, also for the placeholders of unknown ids."""
        if vertices.min(initial=0) >= 0:
            return self.owner[vertices]
        return np.where(vertices < 0, vertices % len(self.keys), self.owner[np.maximum(vertices, 0)])

    @cached_property
    def fingerprint(self) -> str:
        """A hash of which vertex sits in which column of which key: what saved state depends on."""
        return digest("\0".join(self.graph.vertices), self.keys[0], self.owner.astype("<i8"))

    @cached_property
    def column(self) -> Ints:
        """For each vertex, its column in the blocks of its key."""
        column = np.empty(len(self.graph), dtype=np.int64)
        for vertices in self.members.values():
            column[vertices] = np.arange(len(vertices))
        return column

    @cached_property
    def side_by_side(self) -> tuple[Ints, Ints, list[slice]]:
        """For all keys' columns in a row: each column's vertex, each vertex's column, and each key's columns."""
        members = [self.members[key] for key in self.keys]
        order, ends = np.concatenate(members), accumulate(map(len, members), initial=0)
        return order, np.argsort(order), list(starmap(slice, pairwise(ends)))


def balanced(sharding: Sharding, homes: dict[str, int] | None = None) -> Sharding:
    """Return the same shards, under keys that Bytewax deals evenly among its workers.

    State is filed under the keys, and that of the gates under the `homes`.
    """
    if len(sharding.keys) == 1 or sharding.keys is sharding.graph.vertices:
        return sharding
    dealt = copy.copy(sharding)
    dealt.keys = (*map("{}.{}".format, sharding.keys, _ENDINGS), *sharding.keys[len(_ENDINGS) :])
    dealt.members = dict(zip(dealt.keys, sharding.members.values(), strict=True))
    dealt.homes = {name: shard for name, shard in (homes or {}).items() if shard < len(dealt.keys)}
    vars(dealt).pop("fingerprint", None)
    return dealt


def placeholder_number(name: str) -> int:
    """Return the number that stands for an id outside the graph. It is below −2, and the same in every process."""
    return -3 - int(digest(name.encode(errors="surrogatepass")), 16) // 4


def partition(graph: Graph, pieces: int) -> Ints:
    """Label the vertices with at most `pieces` labels, from 0, evenly and with few edges cut."""
    if pieces == 1:
        return np.zeros(len(graph), dtype=np.int64)
    if pieces >= len(graph):
        return np.arange(len(graph))
    try:
        import pymetis
    except ImportError:  # It has no wheels for Windows, or for Linux on ARM.
        from bytewax_graphcpd.graph.bisection import bisect

        return bisect(graph.weights, pieces)
    if pieces > _MOST_PIECES:
        labels, count = np.empty(len(graph), np.int64), 0
        for label, members in groups(coarse := partition(graph, math.ceil(pieces / _MOST_PIECES))):
            own = partition(subgraph(graph, coarse == label), max(pieces * len(members) // len(graph), 1))
            labels[members], count = count + own, count + int(own.max()) + 1
        return labels
    adjacency = pymetis.CSRAdjacency(graph.weights.indptr, graph.weights.indices)
    _, found = pymetis.part_graph(pieces, adjacency, recursive=True, options=pymetis.Options(seed=1))
    # METIS may leave a piece empty.
    return np.unique(found, return_inverse=True)[1]
