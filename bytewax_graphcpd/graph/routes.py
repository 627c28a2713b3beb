"""Who sends which columns to whom, when a sharded signal is multiplied by sparse matrices."""

from collections.abc import Iterable
from functools import reduce
from itertools import accumulate, pairwise, permutations, starmap
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Ints, Sparse, groups, run_starts
from bytewax_graphcpd.graph.shards import Sharding


class KeyPlan(NamedTuple):
    """A key's rows of the matrices, cut to the `columns` that they need, and each sender's place among those."""

    matrices: dict[int, Sparse]
    columns: Ints
    places: dict[str, slice]


class Routes:
    """The exchange behind some matrices. A vertex goes once to each other key that has a row with an entry for it."""

    def __init__(self, matrices: dict[int, Sparse], sharding: Sharding, everyone: bool = False) -> None:
        """Work out the routes.

        With `everyone`, each key hears from every other, if only of its ticks. Its senders then never change.
        """
        self._matrices, self._sharding = matrices, sharding
        keys, owner = sharding.keys, sharding.owner
        self.sends: dict[str, dict[str, Ints]] = {key: {} for key in keys}
        """By sender and receiver: the columns of the sender's blocks to send."""
        self._borrowed: dict[str, dict[str, Ints]] = {key: {} for key in keys}
        self._plans: dict[str, KeyPlan] = {}
        if len(keys) == 1:
            return
        for sender, receiver in permutations(keys if everyone else (), 2):
            self.sends[sender][receiver] = self._borrowed[receiver][sender] = np.empty(0, dtype=np.int64)
        matrix: Sparse = reduce(add, (matrix.astype(bool) for matrix in matrices.values()))
        readers = np.repeat(owner, np.diff(matrix.indptr))
        crossing = readers != owner[matrix.indices]
        needs = np.sort(readers[crossing] * len(owner) + matrix.indices[crossing])
        readers, vertices = np.divmod(needs[run_starts(needs)], len(owner))
        for pair, which in groups(readers * len(keys) + owner[vertices]):
            receiver, sender = keys[pair // len(keys)], keys[pair % len(keys)]
            self.sends[sender][receiver] = sharding.column[vertices[which]]
            self._borrowed[receiver][sender] = vertices[which]

    @property
    def crosses_keys(self) -> bool:
        """Whether any key needs another's values."""
        return any(self.sends.values())

    def plan(self, key: str) -> KeyPlan:
        """Return what a key multiplies."""
        if key not in self._plans:
            own = self._sharding.members[key]
            sources = self._borrowed[key] | {key: own}
            needed, ends = np.concatenate(list(sources.values())), accumulate(map(len, sources.values()), initial=0)
            places = dict(zip(sources, starmap(slice, pairwise(ends)), strict=True))
            cut = {name: _renumbered(matrix[own], needed) for name, matrix in self._matrices.items()}
            self._plans[key] = KeyPlan(cut, needed, places)
        return self._plans[key]

    def used(self, sender: str, receiver: str, matrices: Iterable[int]) -> Ints:
        """Return the positions, among the columns that go from one key to another, that some `matrices` use."""
        rows, is_used = self._sharding.members[receiver], np.zeros(len(self._sharding.owner), dtype=bool)
        for name in matrices:
            is_used[self._matrices[name][rows].indices] = True
        return np.flatnonzero(is_used[self._borrowed[receiver][sender]])


def _renumbered(rows: Sparse, needed: Ints) -> Sparse:
    """Return `rows[:, needed]`. Entries keep their order, so that a row sums alike however the graph is sharded."""
    order = np.argsort(needed)
    among_sorted = rows[:, needed[order]]
    columns = order.astype(among_sorted.indices.dtype)[among_sorted.indices]
    return sparse.csr_array((among_sorted.data, columns, among_sorted.indptr), shape=among_sorted.shape)
