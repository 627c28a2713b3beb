"""Page's cumulative sum."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.steps.chain import Block, State, Step


@dataclass(frozen=True, eq=False)
class Cusum(Step):
    """C_t = max(0, C_{t−1} + y_t − drift). A missing y leaves C as it is."""

    drift: float = 0.0

    def start(self, width: int) -> State:
        return {"sum": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        sums = np.nan_to_num(block.values - self.drift)
        total = state["sum"]
        for row, gain in enumerate(sums):
            total = sums[row] = np.maximum(total + gain, 0)
        state["sum"] = total
        return block.having(value=sums)
