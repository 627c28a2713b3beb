"""Sensors that keep glitching, each of which raises its own bound for a glitch."""

from collections.abc import Callable

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Ints, Mask
from bytewax_graphcpd.incidents.departures import CLEAR, TAIL_TICKS


class Restless:
    """From a sensor's second glitch on, its like is an incident only once a second reading confirms it."""

    def __init__(self, saved: dict[int, list[float]]) -> None:
        self.glitches = saved
        """For each vertex: the tick of its last, its highest score, and how many it has had."""

    def note(self, tick: int, vertex: int, score: float) -> None:
        """Take in a glitch."""
        self.glitches = {each: seen for each, seen in self.glitches.items() if tick - seen[0] <= TAIL_TICKS}
        _, highest, count = self.glitches.get(vertex, (0, 0, 0))
        self.glitches[vertex] = [tick, max(highest, score), count + 1]

    def without_glitches(self, tick: int, flags: Array, is_confirmed: Callable[[Ints], Mask]) -> Array:
        """Return one tick's flags on vertices, less those that are so far only such a glitch."""
        young = flags[(flags["score"] >= 1) & (flags["diagnosis"] == 0) & np.isin(flags["vertex"], list(self.glitches))]
        young = young[~is_confirmed(young["vertex"])] if len(young) else young
        for vertex, score, cause in young[["vertex", "score", "cause"]].tolist():
            last, highest, count = self.glitches[vertex]
            if count > 1 and tick - last <= TAIL_TICKS and score < CLEAR * highest:
                self.glitches[vertex][0], flags = tick, flags[flags["cause"] != cause]
        return flags
