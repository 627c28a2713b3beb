"""The few scores of a block that can matter to an incident."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.arrays import Array, Ints
from bytewax_graphcpd.clock import Clock
from bytewax_graphcpd.steps.chain import Block

FLAG = np.dtype([("tick", "<i8"), ("vertex", "<i8"), ("score", "<f8"), ("up", "?"), ("onset", "<i8")])


@dataclass(frozen=True)
class Flags:
    """The scores at or above the release level, in order of tick, and every tick that was looked at."""

    ticks: Ints
    raised: Array
    clock: Clock

    @classmethod
    def of(cls, block: Block, vertices: Ints, release: float) -> "Flags":
        """From a block of scores for `vertices`."""
        cells = np.nonzero(block.values >= release)
        raised = np.empty(len(cells[0]), dtype=FLAG)
        raised["tick"], raised["vertex"] = block.ticks[cells[0]], vertices[cells[1]]
        raised["score"], raised["onset"] = block.values[cells], block.fields["onset"][cells]
        raised["up"] = block.fields.get("direction", block.values)[cells] >= 0
        return cls(block.ticks, raised, block.clock)

    def rows(self, which: slice) -> "Flags":
        """Some of the ticks, at least one."""
        ticks = self.ticks[which]
        start, stop = np.searchsorted(self.raised["tick"], [ticks[0], ticks[-1] + 1])
        return Flags(ticks, self.raised[start:stop], self.clock)

    @staticmethod
    def combine(parts: Sequence["Flags"]) -> "Flags":
        """The flags of several keys as one, in an order that does not depend on the keys."""
        raised = np.concatenate([part.raised for part in parts])
        ticks = np.unique(np.concatenate([part.ticks for part in parts]))
        return Flags(ticks, raised[np.lexsort((raised["vertex"], raised["tick"]))], parts[-1].clock)
