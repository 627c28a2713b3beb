"""Who sends which columns to whom, when a sharded signal is multiplied by a matrix."""

import numpy as np

from bytewax_graphcpd.arrays import Ints, Sparse, groups
from bytewax_graphcpd.graph.shards import Sharding


class Routes:
    """The exchange behind one matrix. A vertex goes once to each other key that has a row with an entry for it."""

    def __init__(self, matrix: Sparse, sharding: Sharding) -> None:
        self._matrix, self._sharding = matrix, sharding
        keys, owner = sharding.keys, sharding.owner
        self.sends: dict[str, dict[str, Ints]] = {key: {} for key in keys}
        """By sender and receiver: the columns of the sender's blocks to send."""
        self._borrowed: dict[str, dict[str, Ints]] = {key: {} for key in keys}
        self._plans: dict[str, tuple[Sparse, dict[str, Ints]]] = {}
        if len(keys) == 1:
            return
        readers = np.repeat(owner, np.diff(matrix.indptr))
        crossing = readers != owner[matrix.indices]
        readers, vertices = np.divmod(np.unique(readers[crossing] * len(owner) + matrix.indices[crossing]), len(owner))
        for pair, which in groups(readers * len(keys) + owner[vertices]):
            receiver, sender = keys[pair // len(keys)], keys[pair % len(keys)]
            self.sends[sender][receiver] = sharding.column[vertices[which]]
            self._borrowed[receiver][sender] = vertices[which]

    @property
    def crosses_keys(self) -> bool:
        """Whether any key needs another's values."""
        return any(self.sends.values())

    def plan(self, key: str) -> tuple[Sparse, dict[str, Ints]]:
        """A key's rows of the matrix, cut to the columns that they need, and each sender's place among those."""
        if key not in self._plans:
            own = self._sharding.members[key]
            sources = self._borrowed[key] | {key: own}
            needed = np.sort(np.concatenate(list(sources.values())))
            places = {sender: np.searchsorted(needed, vertices) for sender, vertices in sources.items()}
            self._plans[key] = self._matrix[own][:, needed], places
        return self._plans[key]
