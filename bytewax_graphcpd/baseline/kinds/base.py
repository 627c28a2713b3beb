"""What the steps for kinds of sensor share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import Part, rows

# A sensor's longest usual gap is this many times what nine in ten are within.
_LONG_GAP, _USUAL_GAPS = 1.5, 0.9


def carried(values: Array, present: Mask, before: Array) -> Array:
    """Return the row `before`, and then for each tick the latest of `values` that was `present`."""
    known = np.vstack([before, np.broadcast_to(values, present.shape)])
    if len(holed := np.flatnonzero(~present.all(axis=0))):
        latest = np.maximum.accumulate(present[:, holed] * np.arange(1, len(known))[:, None], axis=0)
        known[1:, holed] = known[latest, holed]
    return known


def longest_gap(gaps: Ints) -> float:
    """Return the gap between a sensor's readings beyond which the last says little of the present."""
    return _LONG_GAP * float(np.quantile(gaps, _USUAL_GAPS)) if len(gaps) else np.inf


@dataclass(frozen=True, eq=False)
class KindStep(Part):
    """A step for the `chosen` vertices alone. Its state has a column for each of those, and the rest cost nothing."""

    chosen: Mask = rows(False)

    @cached_property
    def columns(self) -> Ints:
        """The positions of the chosen vertices."""
        return np.flatnonzero(self.chosen)

    def widen(self, state: State, width: int) -> None:
        """Do nothing, since a vertex that a live graph gains is plain."""

    def replacing(self, block: Block, values: Floats | float) -> Block:
        """Return the block with other values at the chosen vertices."""
        wholes = {name: block.fields[name].copy() for name in block.fields.keys() & {"value", "as_read"}}
        for whole in wholes.values():
            whole[:, self.columns] = values
        return block.having(**wholes)

    def among_all(self, values: Floats) -> Floats:
        """Spread an array whose last axis is the chosen vertices over all, with 0 at the others."""
        whole = np.zeros((*values.shape[:-1], len(self.chosen)))
        whole[..., self.columns] = values
        return whole
