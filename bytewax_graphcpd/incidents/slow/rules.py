"""What the slow tests know of a model, and how cautious they are at each sensor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, Learned, Sparse
from bytewax_graphcpd.incidents.budget import Share
from bytewax_graphcpd.incidents.departures import STILL_HIGH
from bytewax_graphcpd.incidents.slow.stretches import PER_DAY, SAMPLES

# The plain limits suit sensors that may each have a false incident in this many stretches.
_STRETCHES_APART = 4000
# Real errors have heavy tails, so limits grow with this root of their rarity.
_ROOT_OF_RARITY = 6
# Errors wander if their days have this many times the variance that white noise would give them.
_WANDERING = 4
# The log of the factor for each incident too many. It is large, since a fleet has few and no history to start from.
_STEP = 0.2


@dataclass(frozen=True, eq=False)
class SlowRules:
    """What the slow tests need to know of a model."""

    stretch: int
    """The ticks in a stretch."""
    interval: float
    """The ticks between false incidents that are their share."""
    noise: Floats
    """Each vertex's usual error, in its own units. It is NaN at one that is not tested."""
    unexplained: Floats
    """The share of its deviation that is."""
    level: Floats
    """Its working level, or NaN if a gain means nothing to it."""
    fleets: Ints
    """A label that the vertices of one quantity share."""
    leaks: Sparse
    """Row v holds how far the errors of others move when v does, in the sensors' own units."""
    highest: float
    """The most that a budget multiplies the limits by."""
    known: Learned
    """The state to start from."""

    @cached_property
    def shares(self) -> list[Share]:
        """The budget of each fleet, so that a restless quantity raises no other's bound, and last that of all trends.

        Those have one too, since a forecast that lags the seasons does so for every quantity at once.
        """
        fleets = max(len(np.unique(self.fleets[np.isfinite(self.noise)])), 1)
        own = Share(self.interval * fleets, _STEP, STILL_HIGH, self.highest, slack=0)
        return [*[own] * (self.fleets.max() + 1), Share(self.interval, _STEP, STILL_HIGH, self.highest)]

    @cached_property
    def caution(self) -> Floats:
        """What each vertex's limits are multiplied by.

        The less that peers and drivers say of a sensor, the likelier a slow change is one of what it measures.
        """
        rarity = np.isfinite(self.noise).sum() * self.interval / self.stretch / _STRETCHES_APART
        return max(rarity, 1 / 2) ** (1 / _ROOT_OF_RARITY) * (1 + np.minimum(self.unexplained, 1) ** 2)

    def caution_for(self, scatter: Floats) -> Floats:
        """Return the caution for a trend. Days that scatter no more than white noise would need only a root of it."""
        white = np.pi / 2 * self.noise**2 / (PER_DAY * min(self.stretch, SAMPLES))
        return self.caution ** np.clip(scatter**2 / white / _WANDERING, 1 / _WANDERING, 1)
