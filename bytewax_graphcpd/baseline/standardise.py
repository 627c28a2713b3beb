"""Steps that centre and scale raw readings."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Mask, has_any, repeated, zeros_like
from bytewax_graphcpd.core.clock import NEVER
from bytewax_graphcpd.steps.chain import Block, Correction, State, Step
from bytewax_graphcpd.steps.parts import Part, rows

WARM_UP = 100
"""The readings from which a vertex that had no history learns its level and noise."""


@dataclass(frozen=True, eq=False)
class Standardise(Part):
    """Turns readings y into (y − mean) / deviation, starts their "forecast" at 0, and adds the field "ready".

    A vertex whose mean is NaN learns it in a warm-up, and its deviation too if that is NaN. Until then it is missing
    and not ready. What it has learned or been told goes on as the fields "mean" and "unit".
    """

    mean: Floats = rows(np.nan)
    deviation: Floats = rows(np.nan)
    never_negative: Mask = rows(False)
    has_range: Mask = rows(False)
    """Whether those say what it can read, as they do not for an angle, a switch, or a channel that mostly rests."""

    def start(self, width: int) -> State:
        state = {name: np.zeros(width) for name in ("count", "total", "squares")}
        return state | {"mean": self.mean.copy(), "deviation": self.deviation.copy(), "first": np.full(width, np.nan)}

    def correct(self, state: State, correction: Correction) -> None:
        state["mean"] = state["mean"] * correction.gain + correction.shift
        state["deviation"] = state["deviation"] * correction.gain

    def knowledge(self, state: State) -> Learned:
        """Return the corrections too, but nothing of a warm-up, since such a vertex has no other parts."""
        own = {name: np.where(np.isnan(self.mean), getattr(self, name), state[name]) for name in ("mean", "deviation")}
        return {f"{self.name}.{name}": array for name, array in own.items()}

    def update(self, state: State, block: Block) -> Block:
        ready, none = np.ones(block.values.shape, dtype=bool), zeros_like(block.values)
        if len(learning := np.isnan(state["mean"]).nonzero()[0]):
            ready[:, learning] = self._learn(state, learning, block.values[:, learning])
        values = (block.values - state["mean"]) / state["deviation"]
        learned = {"mean": state["mean"], "unit": state["deviation"]} if has_any(state["mean"] != self.mean) else {}
        return block.without("as_read", "code").having(
            value=np.where(ready, values, np.nan) if len(learning) else values,
            ready=ready,
            forecast=none,
            error=block.fields.get("error", none),
            **{name: repeated(each.copy(), len(values)) for name, each in learned.items()},
        )

    def _learn(self, state: State, learning: Ints, values: Floats) -> Mask:
        """Return which of the values come after the warm-up."""
        present = ~np.isnan(values)
        counts = state["count"][learning] + present.cumsum(axis=0)
        done = counts - present >= WARM_UP
        # Sums about the first value keep their precision at any level.
        first = state["first"][learning]
        first = np.where(np.isnan(first), values[present.argmax(axis=0), np.arange(len(learning))], first)
        used = np.where(present & ~done, values - first, 0)
        # A running sum adds in one order, wherever blocks are cut.
        total = np.vstack([state["total"][learning], used]).cumsum(axis=0)[-1]
        squares = np.vstack([state["squares"][learning], used**2]).cumsum(axis=0)[-1]
        for name, now in {"first": first, "count": counts[-1], "total": total, "squares": squares}.items():
            state[name][learning] = now
        finished = counts[-1] >= WARM_UP
        mean = first + total / WARM_UP
        spread = np.sqrt(np.maximum(squares - total**2 / WARM_UP, 0) / (WARM_UP - 1))
        unknown = finished & np.isnan(self.deviation[learning])
        state["mean"][learning[finished]] = mean[finished]
        # A deviation from so few readings may be too small by two standard errors.
        spread *= 1 + 2 / np.sqrt(2 * WARM_UP)
        state["deviation"][learning[unknown]] = usable_deviation(spread, mean)[unknown]
        return done


def usable_deviation(deviation: Floats, mean: Floats) -> Floats:
    """Give a constant channel a deviation so small that any real move counts."""
    return np.where(deviation > 1e-12 * np.abs(mean), deviation, 1e-6 * np.maximum(np.abs(mean), 1))


def is_constant(mean: Floats, deviation: Floats) -> Mask:
    """Mark the channels whose deviation `usable_deviation` has made up."""
    return deviation == usable_deviation(np.zeros(len(mean)), mean)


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
        before = np.where(self.chosen, before, 0)
        return block.having(value=block.values - before, last_reading=before)
