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
    spread: Floats
    """The standard deviation of the one about the other, or NaN where that is not known."""
    offset: Floats
    """The part of `expected` that is the sensor's learned level."""

    def columns(self, which: Ints) -> "Comparison":
        """Return some of the sensors."""
        return Comparison(*(array[..., which] for array in self))


class Expectation:
    """Says what sensors should have read. This plainest one takes both from the fields that a chain has tapped."""

    kind: ClassVar[Change | None] = "shift"
    """The kind of all the detector's changes, or None if the readings must tell."""
    levels_move: ClassVar[bool] = False
    """Whether a lasting shift comes to count as normal."""
    noun: ClassVar[str] = "sensors"

    @property
    def is_uniform(self) -> bool:
        """Whether its sensors measure like things, so that the moves of their readings can be compared."""
        return False

    @property
    def predictors(self) -> str:
        """What its sensors are predicted from, for a summary."""
        return "peers"

    def affected(self, window: Window, named: Ints, guess: Ints, start: int) -> Ints:
        """Return, in order, the `named` vertices and any others that have changed with them from the row `start` on.

        The search begins at `guess`, which is its last answer.
        """
        return named

    def compare(self, window: Window, affected: Ints, start: int) -> Comparison:
        """Return what the `affected` vertices read, and what they would have read without the change."""
        observed, expected, spread, offset = (window.read(name, affected) for name in Comparison._fields)
        return Comparison(observed, expected, spread, np.nan_to_num(offset))

    def with_peers(self, vertices: Ints) -> Ints:
        """Return, in order, these vertices and those that they are predicted from."""
        return vertices

    def standardised(self, window: Window, vertices: Ints) -> Floats:
        """Return ticks × `vertices` of the readings less their season, in units that sensors can be compared in."""
        return window.read("observed", vertices) - window.read("expected", vertices)

    def is_angle(self, vertex: int) -> bool:
        """Say whether a sensor has no zero, so that no change of it is a gain."""
        return False

    def turns(self, window: Window, vertex: int, observed: float) -> float:
        """Return what to add to a mean of what is watched, to put it in the range of the sensor's readings."""
        return 0.0

    def wording(self, vertex: int) -> tuple[str, str]:
        """Return how to say that a sensor reads a value, which stands for {}, and that it did."""
        return "reads {}", "read {}"
