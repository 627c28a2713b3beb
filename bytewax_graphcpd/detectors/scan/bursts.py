"""A burst: many sensors of a network leap in one tick, each further than it usually does.

Peers explain away a leap that they share, and where leaps are common, no single one of them is rare enough to alarm.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.baseline.regression import FOLLOW_RATE
from bytewax_graphcpd.core.arrays import LARGEST, Floats, Ints, Learned, Singles
from bytewax_graphcpd.detectors.scan.instants import Instant
from bytewax_graphcpd.detectors.scan.search import TAIL_PERIOD, TAIL_TICKS
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.ewma import moving_average
from bytewax_graphcpd.steps.learner import Learner

LEAPS = "leaps"
"""What `Leaps` files its knowledge under."""
# A sensor's usual leap is the distance from its recent level that it passes in this share of ticks.
_RARE = 1 / 256
# It moves by this much, in logs, for each time too many or too few, and counts at most this many in a period.
_STEP, _MOST_COUNTED = 0.05, 2
# The usual leap of a sensor that mostly rests is taken as this many deviations.
_LEAST_LEAP = 0.2
# A reading counts toward the recent level as at most this many deviations, so that a glitch is soon forgotten.
_FURTHEST_LEVEL = 100.0
# Each sensor counts as at most 1, so it takes three to make a burst.
_LEAST_BOUND = 2.0
# Its share of the false alarms.
_SHARE = 0.2


def _leaps(readings: Floats, state: State) -> Singles:
    """Return how far each reading is from the mean of those before it, or 0 if it is missing."""
    readings = np.ascontiguousarray(readings).clip(-LARGEST, LARGEST)
    averages = moving_average(readings.clip(-_FURTHEST_LEVEL, _FURTHEST_LEVEL), FOLLOW_RATE, state["average"])
    leaps = (readings - np.vstack([state["average"], averages[:-1]])).astype(np.float32)
    state["average"] = averages[-1]
    return np.nan_to_num(leaps, copy=False)


def measure_leaps(history: Iterable[Block], ticks: int, size: int) -> Learned:
    """Return what `Leaps` knows of a history of that many ticks."""
    state, largest = {"average": np.zeros(size)}, np.zeros((int(ticks * _RARE) + 1, size), np.float32)
    for block in history:
        both = np.vstack([largest, np.abs(_leaps(block.fields["reading"], state))])
        largest = np.partition(both, -len(largest), axis=0)[-len(largest) :]
    return {f"{LEAPS}.usual": np.maximum(largest.min(axis=0), _LEAST_LEAP)}


def burst_rarity(interval: float, networks: int) -> float:
    """Return how many times as rare as its tail a false burst is, in the log of the rate."""
    return max(float(np.log(interval * networks / _SHARE) / np.log(TAIL_TICKS)), 1)


@dataclass(frozen=True, eq=False)
class Leaps(Learner):
    """Adds the field "leap_size", the log of a leap ÷ the usual one from 0 to 1, and "leap", which has its sign."""

    def start(self, width: int) -> State:
        return super().start(width) | {name: np.zeros(width) for name in ("average", "passed", "heard")}

    def periods(self, block: Block) -> Ints:
        return block.ticks // TAIL_PERIOD

    def begin(self, state: State, block: Block) -> None:
        state["passed"][:] = state["heard"][:] = 0

    def apply(self, state: State, block: Block) -> Block:
        leaps = _leaps(block.fields["reading"], state)
        sizes = np.log((np.abs(leaps) / state["usual"]).clip(1, np.e))
        state["passed"] += np.count_nonzero(sizes, axis=0)
        state["heard"] += np.count_nonzero(leaps, axis=0)
        return block.having(leap=np.copysign(sizes, leaps), leap_size=sizes)

    def learn(self, state: State) -> None:
        surplus = np.minimum(state["passed"], _MOST_COUNTED) - _RARE * state["heard"]
        state["usual"][:] = np.maximum(state["usual"] * np.exp(_STEP * surplus), _LEAST_LEAP)


@dataclass(frozen=True, eq=False)
class Burst(Instant):
    """Tests the sum of a network's leaps, less its recent mean, against that sum's own tail."""

    kind: ClassVar[str] = "burst"
    damping: ClassVar[float] = 1.0

    def set_bounds(self, state: State) -> None:
        # Such a sum has an exponential tail, so it grows with the log of its rarity.
        state["bounds"] = np.maximum(state["tail"] * np.float32(self.rarity), _LEAST_BOUND)

    def statistic(self, state: State, block: Block) -> Singles:
        sums = self._read(block, "leap_size").astype(float)
        average = state.get("average", sums[0])
        averages = moving_average(sums, FOLLOW_RATE, average)
        state["average"], rises = averages[-1], np.maximum(sums - np.vstack([average, averages[:-1]]), 0)
        return np.copysign(rises.astype(np.float32), self._read(block, "leap"))
