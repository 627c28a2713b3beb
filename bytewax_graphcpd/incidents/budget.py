"""Holds the rate of false incidents to the one that was asked for, by moving the threshold."""

import math
from dataclasses import dataclass
from typing import NamedTuple

# The threshold falls only once it is this many incidents short.
_SHORTFALL = 0.25
# At most this many incidents count in one interval, so that a bad week raises the threshold by one step at most.
_BURST = 3


class Share(NamedTuple):
    """What one family of tests may spend, and how its threshold moves."""

    interval: float
    """The ticks between its false incidents."""
    step: float
    """The log of the factor for each incident too many or too few."""
    lowest: float
    highest: float
    slack: float = 2.0
    """The incidents too many that are taken for chance."""


@dataclass
class Budget:
    """The incidents charged against those asked for. Its fields are saved in recovery state."""

    excess: float = 0.0
    """How many too many had been charged at the last incident."""
    ticks: int = 0
    """How many have been watched."""
    raised: int = 0
    last: int = 0
    """How many ticks had been watched at the last incident."""
    burst: float = 0.0
    """How many had lately been counted by then."""
    dropped: int = 0
    """The incidents that a rule or a verdict has withheld to their end."""
    asked_before: float = 0.0
    """What earlier intervals have added to the incidents asked for, beyond what the present one would have."""

    def change(self, share: Share, before: float, now: float) -> None:
        """Go from one false-alarm interval to another. `share` is that of the one `before`."""
        self.excess, self.last = self.excess_at(share, self.ticks), self.ticks
        self.asked_before += self.ticks / before - self.ticks / now

    def factor(self, share: Share, ticks: int) -> float:
        """Return what the threshold is multiplied by, once this many ticks have been watched."""
        excess = self.excess_at(share, ticks)
        return min(math.exp(share.step * (excess - min(max(excess, -_SHORTFALL), share.slack))), share.highest)

    def excess_at(self, share: Share, ticks: int) -> float:
        """Return how many incidents too many have been charged, as far as the threshold's bounds let that matter."""
        fewest = math.log(share.lowest) / share.step - _SHORTFALL
        return max(self.excess - (ticks - self.last) / share.interval, fewest)

    def spend(self, share: Share, ticks: int) -> None:
        """Count an incident, which counts once however large it is."""
        self.burst = max(self.burst - _BURST * (ticks - self.last) / share.interval, 0)
        part, most = min(_BURST - self.burst, 1), math.log(share.highest) / share.step + share.slack
        self.excess, self.burst, self.last = min(self.excess_at(share, ticks) + part, most), self.burst + part, ticks
