"""The settings of alignment."""

import math
import time
from dataclasses import dataclass

from bytewax_graphcpd.core.clock import NEVER, Clock, Span, epoch_units, parse_span

DEFAULT_LATENESS = 2
DEFAULT_IDLE_TIMEOUT = 60
_DAY, _YEAR = 86_400, 31_536_000


def is_present(moment: float) -> bool:
    """Say whether a time, read as epoch seconds, has come or is within a day of this machine's clock."""
    return moment < time.time() + _DAY


def is_far_ahead(moment: float) -> bool:
    """Say whether a time, read so, is over a year ahead of this machine's clock."""
    return moment > time.time() + _YEAR


@dataclass(frozen=True)
class Timing:
    """How long a tick waits for its readings."""

    clock: Clock
    lateness: int
    """Ticks by which a reading may trail its partition."""
    idle_timeout: float
    """Seconds for which a partition with nothing to read may hold up the others."""
    once_per_tick: bool | None
    """Whether a tick may close as soon as all vertices have reported. None leaves it to what the readings show."""

    @classmethod
    def of(
        cls,
        tick: Span | Clock,
        lateness: Span = DEFAULT_LATENESS,
        idle_timeout: Span = DEFAULT_IDLE_TIMEOUT,
        once_per_tick: bool | None = None,
    ) -> "Timing":
        """Build one from settings as users give them."""
        clock = Clock.every(tick)
        timeout, _ = parse_span(idle_timeout, "idle_timeout")
        return cls(clock, math.ceil(clock.count(lateness, "lateness")), timeout, once_per_tick)

    @property
    def horizon(self) -> int:
        """Ticks ahead of its partition beyond which a reading is either the end of a gap or a wrong clock."""
        return 100 + self.lateness

    def is_present(self, tick: int) -> bool:
        return tick > NEVER and is_present(self.clock.in_seconds(self.clock.start_of(tick)))

    def leaps_years_ahead(self, before: int, tick: int) -> bool:
        """Say whether a tick is far ahead, where the one `before` was a date of the present. Counters may leap."""
        is_date = before > NEVER and epoch_units(self.clock.in_seconds(self.clock.start_of(before))) == 1
        return bool(is_date and self.is_present(before) and self.is_far_ahead(tick))

    def is_far_ahead(self, tick: int) -> bool:
        return tick > NEVER and is_far_ahead(self.clock.in_seconds(self.clock.start_of(tick)))
