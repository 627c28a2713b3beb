"""Sensors that report only when their value has moved, so that silence means "unchanged"."""

from dataclasses import dataclass

import numpy as np

from bytewax_graphcpd.baseline.kinds.base import KindStep, carried
from bytewax_graphcpd.baseline.screen.habits import BEYOND_HABIT
from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.steps.chain import Block, State
from bytewax_graphcpd.steps.excluding import ExcludingStep

# A deadband shows as a count of steps, and a share of all, that are under twice the smallest. Without one, fewer
# than one sensor in 10,000 would reach either of these pairs.
_AT_BAND = (16, 0.15), (10, 0.9)
LEAST_SILENCE = 0.05
"""It must have kept silent after this share of its reports."""
# A gap is a heartbeat if it is within this share of the longest.
_ON_BEAT = 0.9


def reports_on_change(rows: Ints, readings: Floats) -> bool:
    """Say whether a sensor's reports come at uneven gaps, and only after a move of some least size."""
    gaps, steps = np.diff(rows), np.abs(np.diff(readings))
    if beat := heartbeat(rows, readings):
        gaps, steps = gaps[gaps < _ON_BEAT * beat], steps[gaps < _ON_BEAT * beat]
    if not len(gaps) or (gaps > 1).mean() < LEAST_SILENCE:
        return False
    at_band = steps < 2 * steps.min()
    if not any(at_band.sum() >= max(count, share * len(steps)) for count, share in _AT_BAND):
        return False
    long = gaps > gaps.mean()
    if not long.any() or (longer := np.median(gaps[long]) / gaps[~long].mean()) < 2:
        return False
    # A trend or a meter that loses readings has no small steps either, but its steps grow with the gap.
    return bool(np.median(steps[long]) / np.median(steps[~long]) < np.sqrt(longer))


def heartbeat(rows: Ints, readings: Floats) -> int | None:
    """Return the gap after which a sensor reports even if it has not moved, if it has one."""
    gaps, steps = np.diff(rows), np.abs(np.diff(readings))
    if len(gaps) < BEYOND_HABIT:
        return None
    # An outage or two may be longer still.
    longest = gaps >= _ON_BEAT * np.sort(gaps)[-BEYOND_HABIT]
    unmoved = longest & (steps < steps[~longest].min(initial=np.inf) * _ON_BEAT)
    return int(np.median(gaps[unmoved])) if unmoved.sum() >= BEYOND_HABIT else None


@dataclass(frozen=True, eq=False)
class Unchanged(KindStep, ExcludingStep):
    """Repeats the last report until the next. An excluded span or a missed heartbeat makes the value unknown."""

    def start(self, width: int) -> State:
        return {"last": np.full(len(self.columns), np.nan)}

    def update(self, state: State, block: Block) -> Block:
        values, excluded = self._readings(block)
        known = ~np.isnan(values)
        for unknown in (excluded, block.fields.get("excluded"), block.fields.get("fault")):
            if unknown is not None:
                known |= unknown > 0
        held = carried(values[:, self.columns], known[:, self.columns], state["last"])
        state["last"] = held[-1]
        return self.replacing(block, held[1:])
