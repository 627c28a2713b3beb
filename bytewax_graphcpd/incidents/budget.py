"""Holds the rate of incidents to the one that was asked for, by moving the threshold."""

import math
from dataclasses import dataclass

from bytewax_graphcpd.incidents.rules import IncidentRules

# The threshold moves by 6% for each incident too many or too few, beyond a slack each way that is only chance.
_STEP, _SLACK, _SHORTFALL = 0.06, 2.0, 0.25
# At most this many incidents count in one interval, so that a bad week raises the threshold by one step at most.
_BURST = 3
# The least factor. A detector whose release score is near 1 gets a higher one, between that score and 1.
_LOWEST = 0.8


@dataclass
class Budget:
    """The incidents raised against those asked for. Its fields are saved in recovery state."""

    excess: float = 0.0
    """How many too many had been raised at the last incident."""
    ticks: int = 0
    """How many have been watched."""
    raised: int = 0
    last: int = 0
    """How many ticks had been watched at the last incident."""
    burst: float = 0.0
    """How many had lately been counted by then."""

    def factor(self, rules: IncidentRules, ticks: int) -> float:
        """Return what the threshold is multiplied by, once this many ticks have been watched."""
        excess = self.excess_at(rules, ticks)
        return math.exp(_STEP * (excess - min(max(excess, -_SHORTFALL), _SLACK))) if rules.adapts else 1.0

    def excess_at(self, rules: IncidentRules, ticks: int) -> float:
        """Return how many incidents too many have been raised, as far as the threshold's bounds let that matter."""
        fewest = math.log(lowest_factor(rules)) / _STEP - _SHORTFALL
        return max(self.excess - (ticks - self.last) / rules.interval, fewest)

    def spend(self, rules: IncidentRules, ticks: int) -> None:
        """Count an incident, which counts once however large it is."""
        self.burst = max(self.burst - _BURST * (ticks - self.last) / rules.interval, 0)
        share, most = min(_BURST - self.burst, 1), math.log(rules.highest) / _STEP + _SLACK
        self.excess, self.burst, self.last = min(self.excess_at(rules, ticks) + share, most), self.burst + share, ticks


def lowest_factor(rules: IncidentRules) -> float:
    """Return the least that the threshold is multiplied by. Keys send no scores below the release level."""
    return max(_LOWEST, rules.release**_LOWEST) if rules.adapts else 1.0
