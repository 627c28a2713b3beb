"""Where a tick falls in the main cycle: its day, its time of day, and what kind of day that is."""

import json
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.baseline.holidays import are_holidays, weekend_of
from bytewax_graphcpd.core.arrays import Array, Floats, Ints
from bytewax_graphcpd.core.clock import Clock
from bytewax_graphcpd.core.zones import DAY

HOUR = 3600
WEEK_DAYS = 7
_EPOCH_WEEKDAY = 3


class Places(NamedTuple):
    """For each of some ticks, its place in the calendar."""

    cycle: Ints
    phase: Floats
    """How far through its cycle the middle of the tick is, from 0 to 1."""
    weekday: Ints
    """From 0 for Monday. A holiday counts as the last day of the weekend. Other cycles take turns in sevens."""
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
    weekend: tuple[int, ...] = weekend_of(())
    """The weekly days off, from 0 for Monday."""

    @classmethod
    def of_dates(cls, clock: Clock, holidays: tuple[str, ...]) -> "Calendar | None":
        """Return the shortest of a day and a week that has two ticks or more, if either has."""
        periods = {days: days * DAY / clock.in_seconds(clock.length) for days in (1, WEEK_DAYS)}
        days = next((days for days, period in periods.items() if period >= 2), None)
        return None if days is None else cls(periods[days], days, True, holidays, weekend_of(holidays))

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
        return cls(**given | {name: tuple(each) for name, each in given.items() if isinstance(each, list)})

    def locate(self, ticks: Ints, clock: Clock) -> Places:
        """Place each tick."""
        if not self.days:
            cycle, rest = np.divmod(ticks, int(self.period))
            return Places(cycle, (rest + 0.5) / self.period, cycle % WEEK_DAYS, np.zeros_like(cycle))
        day, phase, weekday = self._days(ticks, clock)
        if self.days == 1:
            return Places(day, phase, weekday, np.isin(weekday, self.weekend).astype(np.int64))
        return Places(day // WEEK_DAYS, (weekday + phase) / WEEK_DAYS, np.zeros_like(day), np.zeros_like(day))

    def _days(self, ticks: Ints, clock: Clock) -> tuple[Ints, Floats, Ints]:
        """Return each tick's day, from a Monday on, how far through it the tick is, and the weekday it counts as."""
        whole, phase = np.divmod(clock.wall_times(ticks, self.local) / DAY + _EPOCH_WEEKDAY, 1)
        day = whole.astype(np.int64)
        return (
            day,
            phase,
            np.where(are_holidays(day - _EPOCH_WEEKDAY, self.holidays), self.weekend[-1], day % WEEK_DAYS),
        )

    def weekly_ticks(self, ticks: Ints, clock: Clock) -> Floats:
        """Return the ticks for weekly cycles: by the wall clock, and with each holiday moved to the weekend."""
        moved = np.zeros(len(ticks))
        if self.days and self.local and clock.zone:
            moved += clock.wall_times(ticks, local=True) - clock.wall_times(ticks, local=False)
        if self.days and self.holidays:
            day, _, weekday = self._days(ticks, clock)
            moved += (weekday - day % WEEK_DAYS) * DAY
        return ticks + moved / clock.in_seconds(clock.length)
