"""Tests of one tick alone: a jump of a level that wanders, and a spike far beyond a sensor's range."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bytewax_graphcpd.baseline.imputation import FOLLOW_RATE
from bytewax_graphcpd.core.arrays import LARGEST, Floats, Singles, dense, previous
from bytewax_graphcpd.core.formulas import Double, Single, clip, formula
from bytewax_graphcpd.detectors.scan.findings import Cells, Found, offer
from bytewax_graphcpd.detectors.scan.search import Explain, Test
from bytewax_graphcpd.detectors.scan.windows import level_of
from bytewax_graphcpd.incidents.departures import DISPLACED
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.ewma import moving_average

# A move is no jump if holes have added this share to the level's variance.
_UNSURE = 0.05
# A reading this many times as far out as any that was seen always alarms, however heavy its sensor's tail.
_FAR_BEYOND = 8.0


@dataclass(frozen=True, eq=False)
class _Instant(Test):
    damping: ClassVar[float] = 0.7

    def statistic(self, state: State, block: Block) -> Singles:
        """Return the signed statistic of each tick × region."""
        raise NotImplementedError

    def measure(self, state: State, block: Block) -> tuple[Singles, Explain]:
        signed = self.statistic(state, block)
        scores = self._scores(state, [np.abs(signed)])

        def explain(cells: Cells, found: Found) -> None:
            high, count, cells = np.copysign(scores[cells], signed[cells]), len(cells[0]), self._in_block(cells)
            details = {"direction": np.sign(high), "onset": block.ticks[cells[0]]}
            details |= {"scale": np.full(count, self.scale), "fresh": np.ones(count, bool)}
            offer(found, "value", cells, np.abs(high), **details)
            if self.scale == 0:
                own = found["own"][cells]
                found["own"][cells] = np.where(np.abs(high) > np.abs(own), high, own)

        return scores, explain


@dataclass(frozen=True, eq=False)
class Jump(_Instant):
    """Tests a region's move from what the last tick foretold. Where a level wanders, that shows a shift soonest."""

    kind: ClassVar[str] = "jump"

    persistence: Floats
    """The correlation of the region's level from one tick to the next."""
    spread: Floats
    """The deviation of that level."""

    def statistic(self, state: State, block: Block) -> Singles:
        spread, lost = self._by_region(self.spread), self._read(block, "lost")
        level, apart = level_of(self._read(block, "level"), self._read(block, "apart"), lost, spread)
        unsure = (lost > _UNSURE * spread**2) | (np.abs(apart) > DISPLACED * spread)
        last = previous(level, state.get("last", level[0]))
        was_unsure = previous(unsure, state.get("unsure", np.ones_like(unsure[0])))
        was_unsure[np.diff(block.ticks, prepend=state.get("ticks", 0)) != 1] = True
        state.update(last=level[-1], unsure=unsure[-1], ticks=block.ticks[-1:])
        jumps = level - self._by_region(self.persistence) * last
        # Nor is the way back from an excursion.
        returning = (jumps * last < 0) & (np.abs(last) > DISPLACED * spread)
        return np.where(returning | unsure | was_unsure, 0, jumps)


@dataclass(frozen=True, eq=False)
class Spike(_Instant):
    """Tests how far a reading is from both its fitted and its recent level.

    The other tests tame such a reading, and peers that spike with it explain it away.
    """

    kind: ClassVar[str] = "spike"
    heaviness: ClassVar[float] = 1.0

    record: Floats
    """The largest statistic of the history."""

    def set_bounds(self, state: State) -> None:
        super().set_bounds(state)
        seen = np.maximum(np.maximum(self._by_region(self.record), state["tail"]), self._gaussian_tail())
        state["bounds"] = np.minimum(state["bounds"], _FAR_BEYOND * seen)

    def statistic(self, state: State, block: Block) -> Singles:
        readings, scale = dense(block.fields["actual"]), block.fields["scale"]
        average = state["average"] if "average" in state else np.zeros(readings.shape[1])
        averages = moving_average(readings, FOLLOW_RATE, average)
        state["average"], before = averages[-1], previous(averages, average)
        return _spikes(readings, before, scale)


@formula
def _spikes(readings: Double, before: Double, scale: Double) -> Single:
    # Of these two, at most one is not zero. A missing reading gives neither.
    above, below = np.fmax(readings - np.maximum(before, 0.0), 0.0), np.fmin(readings - np.minimum(before, 0.0), 0.0)
    return clip((above + below) / np.maximum(scale, 1.0), -LARGEST, LARGEST)
