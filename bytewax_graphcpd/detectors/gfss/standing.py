"""Keeps a change of the graph from turning a steady level into a jump.

A graph filter passes each steady level with a gain that depends on the graph. So a level that has stood for a while
is split off, and averaged before it is filtered, which leaves nothing of it. On a fixed graph the sum is the same.
"""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import DualEwma, moving_average

# In deviations of the slow average under standard noise.
_CLEAR = 5.0


@dataclass(frozen=True, eq=False)
class SplitStanding(Step):
    """Takes the slow average out of the signal where it is clearly not zero. Its `averages` become "standing"."""

    averages: DualEwma

    def start(self, width: int) -> State:
        return self.averages.start(width) | {"level": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        rate = self.averages.slow_rate
        level = moving_average(block.values, rate, state["level"])
        state["level"] = level[-1]
        level = np.where(np.abs(level) > _CLEAR * np.sqrt(rate / 2), level, 0)
        standing = self.averages.update(state, block.having(value=level)).values
        return block.having(value=block.values - level, standing=standing)


@dataclass(frozen=True, eq=False)
class AddStanding(Step):
    """Puts the two parts together again."""

    def update(self, state: State, block: Block) -> Block:
        return block.without("standing").having(value=block.values + block.fields["standing"])
