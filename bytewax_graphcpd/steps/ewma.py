"""Exponentially weighted moving averages, and filling holes with one."""

from dataclasses import dataclass

import numpy as np
import scipy

from bytewax_graphcpd.core.arrays import Floats, dense, is_wide
from bytewax_graphcpd.core.compiling import twin
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.steps.chain import Block, State, Step

# The loop takes about as long for this many rows as SciPy takes to load `signal`, at its first use.
_ROWS_WORTH_LOADING = 200_000
_rows = 0


def _is_worth_loading_signal(rows: int) -> bool:
    """Count rows that `scipy.signal` would average faster, and say whether this process has had enough of them."""
    global _rows
    _rows += rows
    return _rows > _ROWS_WORTH_LOADING


def moving_average(values: Floats, rate: float, previous: Floats) -> Floats:
    """Return a_t = (1 − rate) a_{t−1} + rate y_t. It holds over a missing y, and a NaN a starts at the next y."""
    if values.dtype == previous.dtype == float and (loop := twin(_average, len(previous))):
        loop(dense(values), float(rate), previous.copy(), averages := np.empty(values.shape))
        return averages
    has_holes = np.isnan(values.sum() + previous.sum())
    if not (has_holes or is_wide(values) or len(values) < 8) and _is_worth_loading_signal(len(values)):
        return scipy.signal.lfilter([rate], [1, rate - 1], values, axis=0, zi=(1 - rate) * previous[None])[0]
    averages = np.multiply(values, rate, order="C")
    for now, average in zip(values, averages, strict=True):
        average += (1 - rate) * previous
        if has_holes and len(holes := np.isnan(average).nonzero()[0]):
            average[holes] = np.fmax(now[holes], previous[holes])
        previous = average
    return averages


def _average(values: Floats, rate: float, previous: Floats, averages: Floats) -> None:
    assert values.shape[1] == len(previous)
    for row in range(len(values)):
        for at in range(len(previous)):
            average = rate * values[row, at] + (1 - rate) * previous[at]
            averages[row, at] = previous[at] = np.fmax(values[row, at], previous[at]) if np.isnan(average) else average


@dataclass(frozen=True, eq=False)
class Ewma(Step):
    """One moving average, which starts at each vertex's first value."""

    rate: float

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1:
            raise InputError(f"rate cannot be {self.rate}: it must be above 0 and at most 1")

    def start(self, width: int) -> State:
        return {"average": np.full(width, np.nan)}

    def update(self, state: State, block: Block) -> Block:
        averages = moving_average(block.values, self.rate, state["average"])
        state["average"] = averages[-1]
        return block.having(value=averages)


@dataclass(frozen=True, eq=False)
class DualEwma(Step):
    """A fast average less a slow one: zero on any steady level, and a bump after a shift."""

    slow_rate: float
    fast_rate: float
    initial: float = np.nan
    """Where both averages start. NaN starts them at the first value."""

    def __post_init__(self) -> None:
        if not 0 < self.slow_rate < self.fast_rate <= 1:
            raise InputError(f"need 0 < slow_rate < fast_rate <= 1, but they are {self.slow_rate} and {self.fast_rate}")

    def start(self, width: int) -> State:
        return {"slow": np.full(width, self.initial), "fast": np.full(width, self.initial)}

    def update(self, state: State, block: Block) -> Block:
        values = np.ascontiguousarray(block.values)
        slow = moving_average(values, self.slow_rate, state["slow"])
        fast = moving_average(values, self.fast_rate, state["fast"])
        state.update(slow=slow[-1], fast=fast[-1])
        return block.having(value=fast - slow)

    def autocovariance(self, lags: int) -> Floats:
        """Return the autocovariance of the output under unit white noise, at lags 0 to `lags` − 1."""
        lag = np.arange(lags)

        def cross(first: float, second: float) -> Floats:
            return first * second * (1 - second) ** lag / (first + second - first * second)

        slow, fast = self.slow_rate, self.fast_rate
        return cross(slow, slow) + cross(fast, fast) - cross(slow, fast) - cross(fast, slow)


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
