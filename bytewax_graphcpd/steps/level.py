"""Steps that bring raw readings to a form that a join can add up: centred, scaled, and with no holes."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.arrays import Floats
from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import moving_average


@dataclass(frozen=True, eq=False)
class Standardise(Step):
    """(y − mean) / deviation, and a field "ready".

    A vertex whose mean is NaN takes the mean of its first `warm_up` readings. Until then it is missing and not ready.
    """

    mean: Floats
    deviation: Floats
    warm_up: int

    def start(self, width: int) -> State:
        return {"mean": self.mean.copy(), "total": np.zeros(width), "count": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        centred = block.values - state["mean"]
        ready = np.ones(centred.shape, dtype=bool)
        learning = np.flatnonzero(np.isnan(state["mean"]))
        if len(learning):
            values = block.values[:, learning]
            present = ~np.isnan(values)
            counts = state["count"][learning] + present.cumsum(axis=0)
            done = counts - present >= self.warm_up
            # A running sum adds in one order, wherever blocks are cut.
            total = np.vstack([state["total"][learning], np.where(present & ~done, values, 0)]).cumsum(axis=0)[-1]
            mean = np.where(counts[-1] >= self.warm_up, total / self.warm_up, np.nan)
            state["mean"][learning], state["total"][learning], state["count"][learning] = mean, total, counts[-1]
            centred[:, learning] = np.where(done, values - mean, np.nan)
            ready[:, learning] = done
        return block.having(value=centred / self.deviation, ready=ready)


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
        return block.having(value=np.where(np.isnan(block.values), level, block.values))
