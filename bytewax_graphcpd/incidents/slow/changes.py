"""A slow change at one sensor, with its evidence."""

from typing import NamedTuple, Self

import numpy as np

from bytewax_graphcpd.incidents.departures import mean_of, median_of
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.kinds import is_gain
from bytewax_graphcpd.incidents.slow.statistics import REFERENCE, WINDOW
from bytewax_graphcpd.incidents.slow.stretches import Stretches


class SlowChange(NamedTuple):
    """One sensor's change. Its fields are saved in recovery state."""

    vertex: int
    score: float
    kind: Change
    onset: int
    first: int
    last: int
    """The ticks that the means span."""
    observed: float
    expected: float
    noise: float
    lasts: bool = True
    """Whether the latest stretch still shows it."""

    @classmethod
    def of(cls, stretches: Stretches, vertex: int, score: float, is_trend: bool, noise: float) -> Self:
        """Measure the last window against the start of a trend, or else against the weeks before."""
        gaps, observed = (array[:, [vertex]].astype(float) for array in (stretches.gaps, stretches.observed))
        rows = len(gaps)
        start = int(np.isnan(gaps).argmin()) if is_trend else rows - WINDOW
        usual = median_of(gaps[start : start + WINDOW] if is_trend else gaps[start - REFERENCE : start])
        gaps, observed = gaps[-WINDOW:] - np.nan_to_num(usual), observed[-WINDOW:]
        kind: Change = "drift" if is_trend else "gain" if is_gain(gaps[:, 0], (observed - gaps)[:, 0]) else "shift"
        span = stretches.tick_of(start), stretches.tick_of(rows - WINDOW), stretches.tick_of(rows) - 1
        means = float(mean_of(observed)[0]), float(mean_of(observed - gaps)[0])
        return cls(vertex, score, kind, *span, *means, float(noise))

    def reviewed(self, stretches: Stretches) -> Self:
        """Return it with a note of whether the error has since gone over halfway back."""
        gaps, gap = stretches.gaps[:, [self.vertex]], self.observed - self.expected
        moved = median_of(gaps[-2:]) - median_of(gaps[-WINDOW - 2 : -2])
        return self._replace(lasts=not moved[0] * np.sign(gap) < -abs(gap) / 2)
