"""Steps that centre and scale raw readings."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.steps.chain import Block, State, Step

WARM_UP = 100
"""The readings from which a vertex that had no history learns its level and noise."""
# A deviation from a short warm-up can be this much too small.
_CAUTION = 1.15


@dataclass(frozen=True, eq=False)
class Standardise(Step):
    """(y − mean) / deviation, and a field "ready".

    A vertex whose mean is NaN learns it from its first `warm_up` readings, and its deviation too if that is NaN.
    Until then it is missing and not ready.
    """

    mean: Floats
    deviation: Floats
    warm_up: int

    def start(self, width: int) -> State:
        state = {name: np.zeros(width) for name in ("count", "total", "squares")}
        return state | {"mean": self.mean.copy(), "deviation": self.deviation.copy(), "first": np.full(width, np.nan)}

    def update(self, state: State, block: Block) -> Block:
        ready = np.ones(block.values.shape, dtype=bool)
        learning = np.flatnonzero(np.isnan(state["mean"]))
        if len(learning):
            ready[:, learning] = self._learn(state, learning, block.values[:, learning])
        values = (block.values - state["mean"]) / state["deviation"]
        return block.having(value=np.where(ready, values, np.nan) if len(learning) else values, ready=ready)

    def _learn(self, state: State, learning: Ints, values: Floats) -> Mask:
        """Return which of the values come after the warm-up."""
        present = ~np.isnan(values)
        counts = state["count"][learning] + present.cumsum(axis=0)
        done = counts - present >= self.warm_up
        # Sums about the first value keep their precision at any level.
        first = state["first"][learning]
        first = np.where(np.isnan(first), values[present.argmax(axis=0), np.arange(len(learning))], first)
        used = np.where(present & ~done, values - first, 0)
        # A running sum adds in one order, wherever blocks are cut.
        total = np.vstack([state["total"][learning], used]).cumsum(axis=0)[-1]
        squares = np.vstack([state["squares"][learning], used**2]).cumsum(axis=0)[-1]
        for name, now in {"first": first, "count": counts[-1], "total": total, "squares": squares}.items():
            state[name][learning] = now
        finished = counts[-1] >= self.warm_up
        mean = first + total / self.warm_up
        spread = np.sqrt(np.maximum(squares - total**2 / self.warm_up, 0) / (self.warm_up - 1))
        unknown = finished & np.isnan(self.deviation[learning])
        state["mean"][learning[finished]] = mean[finished]
        state["deviation"][learning[unknown]] = usable_deviation(_CAUTION * spread, mean)[unknown]
        return done


def usable_deviation(deviation: Floats, mean: Floats) -> Floats:
    """Give a constant channel a deviation so small that any real move counts."""
    return np.where(deviation > 1e-12 * np.abs(mean), deviation, 1e-6 * np.maximum(np.abs(mean), 1))


@dataclass(frozen=True, eq=False)
class Differences(Step):
    """At the `chosen` vertices, each reading less the one before. That takes out a season or a wandering level."""

    chosen: Mask

    def start(self, width: int) -> State:
        return {"last": np.full(width, np.nan), "tick": np.full(1, NEVER)}

    def update(self, state: State, block: Block) -> Block:
        follows = np.diff(block.ticks, prepend=state["tick"]) == 1
        before = np.where(follows[:, None], np.vstack([state["last"], block.values[:-1]]), np.nan)
        state.update(last=block.values[-1], tick=block.ticks[-1:])
        return block.having(value=np.where(self.chosen, block.values - before, block.values))
