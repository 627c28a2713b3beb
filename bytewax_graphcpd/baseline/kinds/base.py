"""What the steps for kinds of sensor share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask
from bytewax_graphcpd.steps.chain import Block, State, Step


def carried(values: Array, present: Mask, before: Array) -> Array:
    """Return the row `before`, and then for each tick the latest of `values` that was `present`."""
    rows = np.maximum.accumulate(np.where(present, np.arange(1, len(present) + 1)[:, None], 0), axis=0)
    known = np.vstack([before, np.broadcast_to(values, present.shape)])
    return np.vstack([before, np.take_along_axis(known, rows, axis=0)])


@dataclass(frozen=True, eq=False)
class KindStep(Step):
    """A step for the `chosen` vertices alone. Its state has a column for each of those, and the rest cost nothing."""

    chosen: Mask

    @cached_property
    def columns(self) -> Ints:
        """The positions of the chosen vertices."""
        return np.flatnonzero(self.chosen)

    def widen(self, state: State, width: int) -> None:
        """Do nothing, since a vertex that a live graph gains is plain."""

    def replacing(self, block: Block, values: Floats | float) -> Block:
        """Return the block with other values at the chosen vertices."""
        whole = block.values.copy()
        whole[:, self.columns] = values
        return block.having(value=whole)

    def among_all(self, values: Floats) -> Floats:
        """Spread an array whose last axis is the chosen vertices over all, with 0 at the others."""
        whole = np.zeros((*values.shape[:-1], len(self.chosen)))
        whole[..., self.columns] = values
        return whole
