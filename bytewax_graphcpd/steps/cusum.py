"""Page's cumulative sum."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import count_since
from bytewax_graphcpd.steps.chain import Block, State, Step
from bytewax_graphcpd.steps.ewma import moving_average

_GAIN_RATE, _STRONG = 0.1, 2.5


@dataclass(frozen=True, eq=False)
class Cusum(Step):
    """Accumulates each vertex's values beyond a drift.

    C_t = max(0, C_{t−1} + y_t − drift). A missing y leaves C as it is.
    """

    drift: float = 0.0
    ceiling: float = np.inf

    def start(self, width: int) -> State:
        return {"sum": np.zeros(width)}

    def update(self, state: State, block: Block) -> Block:
        sums = np.nan_to_num(block.values - self.drift)
        total = state["sum"]
        for row, gain in enumerate(sums):
            total = sums[row] = np.minimum(np.maximum(total + gain, 0), self.ceiling)
        state["sum"] = total
        return block.having(value=sums)


class RestartingCusum(Cusum):
    """Goes back to zero once a strong change has ended, where the sum would take thousands of ticks to drain.

    Strong is a moving average of the gains that standard noise never reaches, so the formula holds until then.
    """

    def start(self, width: int) -> State:
        return super().start(width) | {"pace": np.zeros(width), "was_strong": np.zeros(width, dtype=bool)}

    def update(self, state: State, block: Block) -> Block:
        pace = moving_average(block.values - self.drift, _GAIN_RATE, state["pace"])
        strong = count_since(pace > _STRONG, pace < 0, state["was_strong"].astype(np.int64)) > 0
        ended = np.vstack([state["was_strong"], strong[:-1]]) & ~strong
        state.update(pace=pace[-1], was_strong=strong[-1])
        return super().update(state, block.having(value=np.where(ended, -1e300, block.values)))
