"""Running sums of ticks × regions, of which a window's sum is one subtraction.

Those of the last ticks are kept in a ring, whose `head` is its oldest row.
"""

from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Singles, is_wide
from bytewax_graphcpd.detectors.scan.findings import Cells


class RunningSums(NamedTuple):
    """A ring that has taken in a block, and the rows that made room for that."""

    evicted: Singles
    ring: Singles
    head: int

    def trailing(self, cells: Cells, ages: Ints) -> Floats:
        """Return the block's cells × ages: the sum over that many last ticks."""
        rows, columns = cells[0][:, None] + len(self.ring), cells[1][:, None]
        return (self._at(rows, columns) - self._at(rows - ages, columns)).astype(float)

    def _at(self, rows: Ints, columns: Ints) -> Singles:
        count = len(self.evicted)
        kept = self.ring[(rows - count + self.head) % len(self.ring), columns]
        return np.where(rows < count, self.evicted[np.minimum(rows, count - 1), columns], kept)


def accumulated(ring: Singles, head: int, values: Singles) -> Singles:
    """Add `values` to a ring, and return in order the rows that it had and the new ones."""
    depth, sums = len(ring), np.concatenate([ring[head:], ring[:head], values])
    if is_wide(sums) or len(values) == 1:
        for row in range(depth, len(sums)):
            sums[row] += sums[row - 1]
    else:
        np.cumsum(sums[depth - 1 :], axis=0, out=sums[depth - 1 :])
    first = max(depth, len(values))
    ring[np.arange(head + first, head + len(sums)) % depth] = sums[first:]
    return sums


def in_window(sums: Singles, depth: int, window: int) -> Singles:
    """Return the sum over the window that ends at each new row of what was `accumulated`."""
    return sums[depth:] - sums[depth - window : -window]
