"""What a detector must say for its events to have evidence."""

from typing import ClassVar, NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.incidents.events import Change
from bytewax_graphcpd.incidents.recent import Window


class Comparison(NamedTuple):
    """Ticks × sensors of what was read and what was expected, in the sensors' own units."""

    observed: Floats
    expected: Floats
    noise: Floats
    """For each sensor, how far apart the fit found those two. It is NaN where there was no fit."""
    from_peers: Floats
    """The part of `expected` that other sensors' readings made."""

    def columns(self, which: Ints) -> "Comparison":
        """Return some of the sensors."""
        return Comparison(*(array[..., which] for array in self))


class Expectation:
    """Says what sensors should have read. This plainest one takes both from the fields that a chain has tapped."""

    kind: ClassVar[Change | None] = "shift"
    """The kind of all the detector's changes, or None if the readings must tell."""
    levels_move: ClassVar[bool] = False
    """Whether a gap between observed and expected that was there before the onset counts as normal."""
    noun: ClassVar[str] = "sensors"

    def affected(self, window: Window, named: Ints, guess: Ints, start: int) -> Ints:
        """Return, in order, the `named` vertices and any others that have changed with them from the row `start` on.

        The search begins at `guess`, which is its last answer.
        """
        return named

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        """Return what the `affected` vertices read, and what they would have read without the change."""
        observed, expected = window.read("observed", affected), window.read("expected", affected)
        return Comparison(observed, expected, np.full(len(affected), np.nan), np.zeros_like(observed))

    def with_peers(self, vertices: Ints) -> Ints:
        """Return, in order, these vertices and those that they are predicted from."""
        return vertices

    def standardised(self, window: Window, vertices: Ints) -> Floats:
        """Return ticks × `vertices` of the readings less their season, in units that sensors can be compared in."""
        return window.read("observed", vertices) - window.read("expected", vertices)

    def offset(self, window: Window, vertex: int, observed: float) -> float:
        """Return what to add to a mean of what is watched, to put it in the range of the sensor's readings."""
        return 0.0

    def wording(self, vertex: int) -> tuple[str, str]:
        """Return how to say that a sensor reads a value, which stands for {}, and that it did."""
        return "reads {}", "read {}"
