"""How a detector's scores are to be read."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from bytewax_graphcpd.core.arrays import Array, Ints, Mask, Sparse
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.incidents.budget import Share
from bytewax_graphcpd.incidents.expectation import Expectation
from bytewax_graphcpd.incidents.sensor_rules import Rule
from bytewax_graphcpd.incidents.slow.rules import SlowRules
from bytewax_graphcpd.records.exclusions import Exclusions

# The log of the factor by which the threshold moves for each incident.
_STEP = 0.06
# The least factor. A detector whose release score is near 1 gets a higher one, between that score and 1.
_LOWEST = 0.8


class Attribution(Protocol):
    """Finds the vertices behind scores that belong to regions."""

    @property
    def gains(self) -> Sparse:
        """Row v holds how far its forecast moves with each of its inputs, in the sensors' own units."""

    def attribute(self, flags: Array) -> Array:
        """Turn one tick's flags on regions into flags on the vertices responsible."""

    def reached(self, members: Ints) -> Ints:
        """Return the vertices whose residuals move when these do."""


@dataclass(frozen=True)
class IncidentRules:
    """A vertex enters an incident at a score of 1, and leaves after `hold` ticks in a row below `release`."""

    detector: str
    release: float = 0.5
    hold: int = 10
    longest_hold: int = 0
    """If longer than `hold`, an incident waits `hold` × the square of its score, up to this."""
    cycle: int = 0
    """With `longest_hold`: the ticks of the main cycle, at each peak of which a wrong gain shows again."""
    local: bool = True
    """False for a statistic of the whole graph, whose flags are one incident whether or not they touch."""
    regions: Attribution | None = None
    """If scores belong to regions anchored at their vertex, and not to the vertex itself."""
    partners: Ints | None = None
    """If flags name edges: vertices × slots, the vertex that each bit of a flag's "cause" stands for."""

    interval: float = math.inf
    """The ticks between false incidents that were asked for, if that is known."""
    adapts: bool = False
    """Whether the threshold moves to hold that interval."""
    highest: float = 1.8
    """The most that the threshold is then multiplied by. A CUSUM stops growing at twice its threshold."""
    charged_below: float = math.inf
    """An incident that reaches this score is taken for real, and is not charged to the budget."""
    excess: float = 0.0
    """The incidents too many that an earlier job had raised, and so where the threshold starts."""
    slow: SlowRules | None = None
    """If slow changes are tested too, with a share of the false incidents."""
    excluded: Exclusions | None = None
    """Where no vertex is flagged. A span of all vertices does not count as watched."""
    sensor_rules: tuple[Rule, ...] = ()
    """The user's, with their durations in ticks."""
    drivers: Mask | None = None
    """The vertices that may be silent or stuck, but are never flagged."""
    devices: Array | None = None
    """Each vertex's device, or an empty text. Flags at one device are one incident."""
    expectation: Expectation = field(default_factory=Expectation)
    """What the evidence of events compares readings with."""

    def __post_init__(self) -> None:
        if not (0 < self.release <= 1 and self.hold >= 1):
            raise InputError(f"need 0 < release <= 1 and hold >= 1, not {self.release} and {self.hold}")

    @cached_property
    def share(self) -> Share:
        """The budget of the scores. Keys send none below the release level, so the threshold stays above that."""
        interval = 1 / (1 / self.interval - 1 / self.slow.interval) if self.slow else self.interval
        bounds = (max(_LOWEST, self.release**_LOWEST), self.highest) if self.adapts else (1, 1)
        return Share(interval, _STEP, *bounds)
