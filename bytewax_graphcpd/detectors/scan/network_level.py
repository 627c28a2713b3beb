"""The level of a whole network, which regression on peers would explain away."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.residuals import References
from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.steps.chain import Block, State, Step


@dataclass(frozen=True, eq=False)
class NetworkLevel(Step):
    """Measures the field "network" from references of its own, at the few vertices where it is not zero."""

    anchors: Mask
    settle: int | None

    def update(self, state: State, block: Block) -> Block:
        values, apart = block.fields["network"].copy(), np.zeros(block.values.shape)
        if self.settle and self.anchors.any():
            references, own = References("value", self.settle), values[:, self.anchors]
            if not state:
                state |= references.start(own.shape[1])
            found = references.update(
                state, Block(block.ticks, {"value": own, "value_weight": own * 0 + 1}, block.clock)
            )
            recent, old = found.fields["value_recent"], found.fields["value_old"]
            values[:, self.anchors], apart[:, self.anchors] = own - (recent + old) / 2, recent - old
        return block.having(network=values, network_apart=apart)
