"""Where a tick falls in the main cycle: its day, its time of day, and what kind of day that is."""

import json
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.holidays import are_holidays
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Clock

HOUR, DAY = 3600, 86_400
WEEK_DAYS = 7
_EPOCH_WEEKDAY, _SATURDAY, _SUNDAY = 3, 5, 6


class Places(NamedTuple):
    """For each of some ticks, its place in the calendar."""

    cycle: Ints
    phase: Floats
    """How far through its cycle the middle of the tick is, from 0 to 1."""
    weekday: Ints
    """From 0 for Monday. A holiday counts as a Sunday. Cycles that are not days take turns in sevens."""
    day_off: Ints


@dataclass(frozen=True)
class Calendar:
    """The main cycle of a network: a day, a week where ticks are too long to show a day, or a number of ticks."""

    period: float
    """In ticks."""
    days: int = 0
    """How many days the cycle is, or 0 if it is only a number of ticks."""
    local: bool = True
    """Whether it follows the wall clock of the model's time zone, as people do and the sun does not."""
    holidays: tuple[str, ...] = ()
    """ISO dates, and the codes of countries or their regions."""

    @classmethod
    def of_dates(cls, clock: Clock, holidays: tuple[str, ...]) -> "Calendar | None":
        """Return the shortest of a day and a week that has two ticks or more, if either has."""
        periods = {days: days * DAY / clock.in_seconds(clock.length) for days in (1, WEEK_DAYS)}
        return next((cls(period, days, True, holidays) for days, period in periods.items() if period >= 2), None)

    @property
    def week(self) -> float:
        """The ticks in a week, or in seven cycles that are not days."""
        return self.period * WEEK_DAYS / max(self.days, 1)

    def as_array(self) -> Array:
        """Encode it for a model file."""
        return np.frombuffer(json.dumps(asdict(self)).encode(), np.uint8)

    @classmethod
    def from_array(cls, array: Array) -> "Calendar":
        """Decode what `as_array` returned."""
        given = json.loads(array.tobytes())
        return cls(**given | {"holidays": tuple(given["holidays"])})

    def locate(self, ticks: Ints, clock: Clock) -> Places:
        """Place each tick."""
        if not self.days:
            cycle, rest = np.divmod(ticks, int(self.period))
            return Places(cycle, (rest + 0.5) / self.period, cycle % WEEK_DAYS, np.zeros_like(cycle))
        whole, phase = np.divmod(clock.wall_times(ticks, self.local) / DAY + _EPOCH_WEEKDAY, 1)
        cycle = whole.astype(np.int64)
        weekday = np.where(are_holidays(cycle - _EPOCH_WEEKDAY, self.holidays), _SUNDAY, cycle % WEEK_DAYS)
        if self.days == 1:
            return Places(cycle, phase, weekday, (weekday >= _SATURDAY).astype(np.int64))
        return Places(cycle // WEEK_DAYS, (weekday + phase) / WEEK_DAYS, np.zeros_like(cycle), np.zeros_like(cycle))
