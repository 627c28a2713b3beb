"""Steps that bring values to a form that a join can add up: scaled, and with no holes."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats
from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import moving_average


@dataclass(frozen=True, eq=False)
class Scale(Step):
    """Multiplies each vertex by its factor."""

    factor: Floats

    def update(self, state: State, block: Block) -> Block:
        return block.having(value=block.values * self.factor)


@dataclass(frozen=True, eq=False)
class FillMissing(Step):
    """Stands the vertex's moving average in for a missing value, which is then no evidence of change."""

    rate: float
    """1 repeats the last value."""
    initial: float = np.nan
    """What stands in before the first value."""

    def start(self, width: int) -> State:
        return {"level": np.full(width, self.initial)}

    def update(self, state: State, block: Block) -> Block:
        level = moving_average(block.values, self.rate, state["level"])
        state["level"] = level[-1]
        holes = np.isnan(block.values)
        return block.having(value=np.where(holes, level, block.values)) if holes.any() else block
