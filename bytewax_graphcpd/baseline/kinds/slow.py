"""Slow sensors, whose last reading stands until the next."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.deviations import OUTLIER
from bytewax_graphcpd.baseline.kinds.base import KindStep, carried, longest_gap
from bytewax_graphcpd.core.arrays import Array, Floats, Ints, Mask
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.parts import rows

FEWEST_READINGS = 5
"""This many readings can show a period."""
# Under this share of a slow sensor's readings follow one another.
_MOST_IN_A_ROW = 0.15


def is_slow(ticks: Ints, rows: Ints) -> bool:
    """Say whether a sensor that has readings at these ticks, and rows of the history, leaves a gap after each."""
    if len(rows) < FEWEST_READINGS:
        return False
    return bool(np.median(np.diff(rows)) > 1 and (np.diff(ticks) == 1).mean() < _MOST_IN_A_ROW)


def spread_over(values: Array, period: Floats) -> Array:
    """Scale residuals that stand for `period` ticks, so that each adds to a window what one of white noise would.

    An outlier is less likely to be noise, and one that is twice as far out stands in full.
    """
    as_noise = np.clip(2 - np.abs(values) / OUTLIER, 0, 1)
    return values * (1 - as_noise * (1 - 1 / np.sqrt(np.maximum(period, 1))))


@dataclass(frozen=True, eq=False)
class Slow(KindStep):
    """Repeats each reading for as long as the next usually takes, and marks the repeats in the field "stale"."""

    period: Floats = rows()
    """The usual rows from one reading to the next."""
    longest_gap: Floats = rows()

    @classmethod
    def fitted(cls, history: Block, slow: Mask) -> "Slow":
        """Measure the gaps of the `slow` sensors."""
        period, longest = np.zeros((2, len(slow)))
        for vertex in np.flatnonzero(slow):
            heard = np.flatnonzero(~np.isnan(history.values[:, vertex]))
            # One that has not shown its period may take as long as the history.
            heard = heard if len(heard) > 1 else np.array([0, len(history.ticks) - 1])
            longest[vertex] = longest_gap(gaps := np.diff(history.ticks[heard]))
            period[vertex] = np.diff(heard)[gaps <= longest[vertex]].mean()
        return cls(slow, period, longest)

    def start(self, width: int) -> State:
        return {"value": np.full(len(self.columns), np.nan), "tick": np.full(len(self.columns), -np.inf)}

    def update(self, state: State, block: Block) -> Block:
        own, now = block.values[:, self.columns], block.ticks[:, None]
        values, ticks = (
            carried(own, ~np.isnan(own), state["value"])[1:],
            carried(now, ~np.isnan(own), state["tick"])[1:],
        )
        state.update(value=values[-1], tick=ticks[-1])
        held = self.replacing(block, np.where(now - ticks <= self.longest_gap[self.columns], values, np.nan))
        return held.having(stale=self.among_all(np.isnan(own)) > 0)


@dataclass(frozen=True, eq=False)
class SlowResiduals(KindStep):
    """Repeats the residual of a slow sensor's last reading, since the forecast has moved on and the reading has not."""

    def start(self, width: int) -> State:
        return {name: np.full(len(self.columns), np.nan) for name in ("value", "forecast_error")}

    def update(self, state: State, block: Block) -> Block:
        fresh, held = ~block.fields["stale"][:, self.columns], {}
        for name in state:
            own = block.fields[name][:, self.columns]
            values, held[name] = carried(own, fresh, state[name])[1:], block.fields[name].copy()
            state[name], held[name][:, self.columns] = values[-1], np.where(np.isnan(own + values), own, values)
        return block.without("stale").having(**held)
