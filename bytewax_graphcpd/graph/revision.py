"""How a live graph differs from the one that its model was made for."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Array, Ints, digest, widened
from bytewax_graphcpd.graph.topology import Graph

T = TypeVar("T")

LINK = np.dtype([("first", "<i8"), ("second", "<i8"), ("weight", "<f8")])


@dataclass(frozen=True, eq=False)
class Revision:
    """Vertices keep their numbers for good: a new one comes last, and a retired one stays, without edges.

    Make one with `of`. Equal revisions are then one object, which holds what is derived from it while it is in use.
    """

    added: tuple[str, ...]
    retired: Ints
    links: Array
    """Rows of `LINK` that replace the original weights. 0 is no edge."""
    _derived: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @staticmethod
    def of(added: Any = (), retired: Any = (), links: Any = None) -> "Revision":
        """Return the one object for this revision. With no arguments, it is the graph as it was."""
        links = np.array([] if links is None else links, dtype=LINK)
        made = Revision(tuple(added), np.array(retired, dtype=np.int64), links)
        return _in_use.setdefault(digest(*made.parts), made)

    @property
    def parts(self) -> tuple[tuple[str, ...], Ints, Array]:
        """The arguments for `of`."""
        return self.added, self.retired, self.links

    def __reduce__(self) -> tuple[Any, ...]:
        return Revision.of, self.parts

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what `make` returned the first time that this key was asked for."""
        if key not in self._derived:
            self._derived.setdefault(key, make())
        return self._derived[key]

    def graph(self, original: Graph) -> Graph:
        """Return the graph under this revision."""
        return self.derived(original, lambda: self._applied(original))

    def _applied(self, original: Graph) -> Graph:
        if not any(map(len, self.parts)):
            return original
        size = len(original) + len(self.added)
        weights, ends = widened(original.weights, size), (self.links["first"], self.links["second"])

        def symmetric(values: Array) -> Any:
            half = sparse.csr_array((values, ends), shape=(size, size))
            return half + half.T

        kept = weights - weights.multiply(symmetric(np.ones(len(self.links))))
        return Graph.from_matrix(kept + symmetric(self.links["weight"]), original.vertices + self.added)


_in_use: WeakValueDictionary[str, Revision] = WeakValueDictionary()
