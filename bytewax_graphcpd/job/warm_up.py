"""Tells how long a job that trains on a live feed has still to wait."""

import logging
from dataclasses import dataclass

from bytewax_graphcpd.core.clock import Clock

log = logging.getLogger(__name__)

_REPORTS = 10
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass
class WarmUp:
    """A wait for so many `wanted` ticks. Without a `clock`, only that for the first readings is told."""

    wanted: float
    clock: Clock | None
    _next: float = 0

    def report(self, count: int) -> None:
        """Say how far it has got, once for each tenth of the way."""
        if not self._next <= count < self.wanted:
            return
        self._next = count + max(self.wanted / _REPORTS, 1)
        if self.clock is None:
            log.info("Waiting for the first readings")
            return
        so_far = f"Waiting for {self.wanted:,} ticks to train on; the input has {count:,} so far"
        log.info("%s. Warm-up: %s to go", so_far, _time_for(self.wanted - count, self.clock))


def _time_for(ticks: float, clock: Clock) -> str:
    """Say how long some ticks take to come, if they come as fast as the readings' own times go."""
    if not (clock.dates or clock.second):
        return f"{ticks:,.0f} ticks"
    seconds = ticks * clock.in_seconds(clock.length)
    unit = next((name for name, length in _UNITS.items() if seconds >= 2 * length), "seconds")
    return f"about {seconds / _UNITS[unit]:,.0f} {unit}"
