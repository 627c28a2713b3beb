"""Event time: timestamps, durations, and the grid of ticks that readings fall on."""

import math
import re
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.arrays import Floats, Ints, Mask
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.zones import DAY, EPOCH, from_wall, utc_offsets

Span: TypeAlias = float | str | timedelta
"""A bare number, or a duration such as "15m" or a timedelta."""

NEVER = -(2**62)
"""A tick before all others."""
SPREADSHEET_DAYS = 32_000, 55_000
"""The years from 1987 to 2050, as spreadsheets count them."""

_LAST_DATE = datetime(9999, 12, 31, tzinfo=UTC).timestamp()
_FIRST_DATE = datetime(1, 1, 2, tzinfo=UTC).timestamp()
# The mean month of the Gregorian calendar.
_MONTH = 2_629_746
_SECONDS = {"y": 365 * DAY, "mo": _MONTH, "w": 7 * DAY, "d": DAY, "h": 3600, "m": 60, "min": 60, "s": 1, "ms": 0.001}
_DURATION = re.compile(r"\s*([0-9.]+)\s*([a-z]+)\s*")
# Seconds since the epoch, from 1979 to 2128.
_EPOCH_SECONDS = 3e8, 5e9
# Ticks stay exact in a float64, and their differences cannot overflow.
_TICK_LIMIT = 2**52
# Monthly readings keep their place in the month to within this many seconds, which allows for daylight saving.
_MONTHLY_SLACK = 3600
# Where all but this share of the readings come as a tick starts, one may be this share of a tick early.
_EARLY = 0.1


def parse_time(stamp: object) -> tuple[float, bool]:
    """Parse a timestamp as a number, and whether it was a date.

    Dates become epoch seconds, and are UTC unless marked.
    """
    given = stamp
    if isinstance(stamp, np.datetime64):
        stamp = str(stamp.astype("datetime64[us]"))
    try:
        if isinstance(stamp, str):
            try:
                stamp = float(stamp)
            except ValueError:
                stamp = datetime.fromisoformat(str(stamp).strip())
        if type(stamp) is date:
            stamp = datetime(stamp.year, stamp.month, stamp.day)
        if isinstance(stamp, datetime):
            return (stamp if stamp.tzinfo else stamp.replace(tzinfo=UTC)).timestamp(), True
        if isinstance(stamp, Real) and not isinstance(stamp, bool) and math.isfinite(stamp):
            return float(stamp), False
    except (ValueError, OverflowError):
        pass
    raise InputError(f"time {given!r:.60} is neither an ISO 8601 date nor a finite number")


def format_time(time: float, dates: bool) -> str | float:
    """Format a time as records show it: ISO 8601 in UTC, or a number."""
    if dates and _FIRST_DATE <= time <= _LAST_DATE:
        return (EPOCH + timedelta(seconds=time)).isoformat().replace("+00:00", "Z")
    return int(time) if time == int(time) else float(f"{time:.15g}")


def parse_span(span: Span, name: str) -> tuple[float, bool]:
    """Return the size of a span, and whether it had a unit; with one, the size is in seconds."""
    try:
        if isinstance(span, timedelta):
            size, has_unit = span.total_seconds(), True
        elif isinstance(span, str) and (match := _DURATION.fullmatch(span)):
            size, has_unit = float(match[1]) * _SECONDS[match[2]], True
        else:
            size, has_unit = float(span), False
    except (KeyError, TypeError, ValueError):
        size, has_unit = math.nan, False
    if not 0 <= size < math.inf:
        raise InputError(f"{name} cannot be {span!r}: give a number, or a duration such as 500ms, 30s, 15m, 1h or 30d")
    return size, has_unit


def epoch_units(times: ArrayLike) -> Floats:
    """Return how many units make a second, for times that look like seconds to nanoseconds since the epoch, or NaN."""
    times, units = np.asarray(times), [1.0, 1e3, 1e6, 1e9]
    fitting = [(_EPOCH_SECONDS[0] * unit < times) & (times < _EPOCH_SECONDS[1] * unit) for unit in units]
    return np.select(fitting, units, np.nan)


def unit_of(times: Floats, dates: bool) -> float | None:
    """Return `Clock.second` for a sample of times."""
    unit = 1.0 if dates else float(epoch_units(np.median(times))) if len(times) else math.nan
    return None if math.isnan(unit) else unit


@dataclass(frozen=True)
class Clock:
    """The grid of ticks.

    Tick k covers the times from `offset + k * length` up to the start of the next. Local days are counted on the
    wall clock, and months on the calendar, so their `length` is only a mean.
    """

    length: float = 1.0
    offset: float = 0.0
    dates: bool = False
    second: float | None = None
    """A second in the unit of `length`, if that is known. Epoch times in another unit are then converted."""
    zone: str | None = None
    """The time zone of the wall clock, if it is not UTC."""
    local: bool = False
    """Whether the ticks are whole days or months on that wall clock."""
    months: int = 0
    """The calendar months in a tick, if ticks are such. Each starts `offset` after the first of its month."""
    early: float = 0.0
    """A reading that is stamped up to this long before a tick starts belongs to that tick."""

    @classmethod
    def every(cls, tick: "Span | Clock", second: float | None = None, zone: str | None = None) -> "Clock":
        """Return the clock whose ticks last `tick`, for times of which `second` make one.

        With a `zone`, days and months start at its midnight.
        """
        if isinstance(tick, Clock):
            return tick
        length, has_unit = parse_span(tick, "tick")
        if length == 0:
            raise InputError("tick must be longer than zero")
        clock = cls(length * (second or 1), second=second or 1.0) if has_unit else cls(length, second=second)
        if isinstance(tick, str) and tick.strip().endswith("mo"):
            if length % _MONTH:
                raise InputError(f"tick cannot be {tick!r}: give a whole number of months")
            clock = replace(clock, months=int(length // _MONTH))
        if not (zone and clock.second):
            return clock
        return replace(clock, zone=zone, local=bool(clock.months) or clock.in_seconds(clock.length) % DAY == 0)

    @classmethod
    def inferred(
        cls, vertices: Ints, times: Floats, dates: bool, zone: str | None = None, has_value: Mask | None = None
    ) -> "Clock":
        """Return the clock on which these readings come once a tick. A time at which none `has_value` shows nothing."""
        if has_value is not None and not has_value.all():
            kept = np.isin(times, times[has_value])
            if len(np.unique(vertices[kept] + 1j * times[kept])) > len(np.unique(vertices[kept])):
                vertices, times = vertices[kept], times[kept]
        return cls._grid_of(vertices, times, dates, zone).bearing_jitter(times)

    def bearing_jitter(self, times: Floats) -> "Clock":
        """Return it with a grace for early stamps, if readings come as ticks start.

        A poll that is a second early would otherwise be averaged with the one before, and leave its own tick empty.
        """
        if not (self.second and len(times)):
            return self
        grace = _EARLY * min(self.length, DAY * self.second / 24)
        before, after = (replace(self, early=each).ticks_of(times) for each in (-grace, grace))
        return replace(self, early=grace) if (before == after).mean() <= _EARLY else self

    @classmethod
    def _grid_of(cls, vertices: Ints, times: Floats, dates: bool, zone: str | None) -> "Clock":
        if (second := unit_of(times, dates)) and second > 1:
            found = cls._grid_of(vertices, times / second, dates, zone)
            length, offset = round(found.length * second, 3), round(found.offset * second, 3)
            return replace(found, length=length, offset=offset, second=second)
        order = np.lexsort((times, vertices))
        steps = np.diff(times[order])[np.diff(vertices[order]) == 0]
        if not (steps > 0).any():
            raise InputError("cannot tell the tick length, because no vertex reports at two times: give --tick")
        # Missing readings only lengthen steps, so a low quantile is the truer one.
        if not second and SPREADSHEET_DAYS[0] < times.min() and times.max() < SPREADSHEET_DAYS[1]:
            seconds = np.round(steps[steps > 0] * DAY)
            if seconds.min() and (length := _round_length(seconds)) < DAY and DAY % length == 0:
                # No decimal holds an hour's share of a day, so a time may be written just short of its tick.
                return cls(length / DAY, early=_EARLY * length / DAY)
        length = _round_length(steps[steps > 0])
        phase, share = _phase(times, length)
        if not second:
            return cls(length, phase, dates)
        wall = times + utc_offsets(zone, times)
        if (months := round(length / _MONTH)) and (start := _place_in_month(wall)) is not None:
            return cls(float(months * _MONTH), start, dates, second, zone, bool(zone), months)
        if zone and length % DAY == 0:
            local_phase, local_share = _phase(wall, length)
            # Until the clocks change, both grids fit. Only readings at UTC's midnight are then taken to follow UTC.
            by_utc = share > 1 / 2 and phase % DAY == 0 and local_phase % DAY != 0
            if share <= 1 / 2 or local_share > share or (local_share == share and not by_utc):
                return cls(length, local_phase, dates, second, zone, local=True)
        return cls(length, phase, dates, second, zone)

    def ticks_of(self, times: Floats) -> Ints:
        """Return the tick of each time."""
        if self.second and len(times) and times.max() > _EPOCH_SECONDS[0 if self.second > 1 else 1]:
            units = np.nan_to_num(epoch_units(times), nan=self.second)
            times = np.where(units == self.second, times, times / units * self.second)
        times = times + self.early if self.early else times
        if self.local:
            times = times + utc_offsets(self.zone, times / (self.second or 1)) * (self.second or 1)
        if self.months:
            return _months_of((times - self.offset) / (self.second or 1)) // self.months
        with np.errstate(over="ignore"):
            position = np.clip((times - self.offset) / self.length, -_TICK_LIMIT, _TICK_LIMIT)
        # 0.3 / 0.1 is just under 3 in floating point.
        return np.floor(position + np.abs(position) * 4e-16).astype(np.int64)

    def start_of(self, tick: int) -> float:
        """Return the time at which a tick starts."""
        if not (self.local or self.months):
            return self.offset + tick * self.length
        wall = float(self._on_grid(np.array([tick]))[0])
        return (from_wall(self.zone, wall) if self.local else wall) * (self.second or 1)

    def _on_grid(self, ticks: Ints) -> Floats:
        """Return the start of each tick in seconds, on the clock that the ticks follow."""
        if self.months:
            return _starts_of_months(ticks.astype(float) * self.months) + self.in_seconds(self.offset)
        return (self.offset + ticks * self.length) / (self.second or 1)

    def time_of(self, tick: int) -> str | float:
        """Return the start of a tick, as records show it."""
        return format_time(self.in_seconds(self.start_of(tick)) if self.dates else self.start_of(tick), self.dates)

    def wall_times(self, ticks: Ints, local: bool) -> Floats:
        """Return the middle of each tick in seconds since the epoch, by the `local` wall clock or else in UTC.

        Ticks that are local days or months have no other clock than the local one.
        """
        if self.months:
            return (self._on_grid(ticks) + self._on_grid(ticks + 1)) / 2
        seconds = (self.offset + (ticks + 0.5) * self.length) / (self.second or 1)
        return seconds + utc_offsets(self.zone, seconds) if self.zone and local and not self.local else seconds

    def in_seconds(self, time: float) -> float:
        """Convert a time to seconds. Numbers of no known unit count as seconds."""
        return time / (self.second or 1)

    def count(self, span: Span, name: str) -> float:
        """Return a span in ticks. A bare number is in ticks already."""
        size, has_unit = parse_span(span, name)
        return round(size / self.in_seconds(self.length), 9) if has_unit else size

    @staticmethod
    def count_on(clock: "Clock | None", span: Span, name: str) -> float:
        """Do `count` where the tick length may not be known."""
        if clock is None and parse_span(span, name)[1]:
            raise InputError(f"{name} is a duration, so the tick length is needed too")
        return (clock or Clock()).count(span, name)

    def __str__(self) -> str:
        if not (self.dates or self.second):
            return f"{self.length:.12g}"
        if self.months:
            return f"{self.months}mo"
        seconds = self.in_seconds(self.length)
        unit = next((unit for unit in ("d", "h", "m") if seconds % _SECONDS[unit] == 0), "s")
        return f"{seconds / _SECONDS[unit]:.12g}{unit}"


def _phase(times: Floats, length: float) -> tuple[float, float]:
    """Return the place in a tick that most times share, or else 0, and the share of the commonest place."""
    phases, counts = np.unique(np.round(times % length, 6), return_counts=True)
    phase, share = float(phases[counts.argmax()]), float(counts.max() / len(times))
    return phase if share > 1 / 2 and phase < length else 0.0, share


def _months_of(seconds: Floats) -> Ints:
    """Return the month of each time, counted from January 1970."""
    whole = np.floor(np.clip(seconds, -_TICK_LIMIT, _TICK_LIMIT)).astype(np.int64)
    return whole.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def _starts_of_months(months: Floats | Ints) -> Floats:
    """Return the first second of each month, counted from January 1970."""
    whole = np.clip(months, -_TICK_LIMIT // _MONTH, _TICK_LIMIT // _MONTH).astype(np.int64)
    return whole.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64).astype(float)


def _place_in_month(seconds: Floats) -> float | None:
    """Return how long after the start of a month nearly all times come, if they agree. Before it is negative."""
    months = _months_of(seconds)
    after, before = seconds - _starts_of_months(months), seconds - _starts_of_months(months + 1)
    for places in (np.where(after < -before, after, before), after):
        if (agree := np.abs(places - np.median(places)) <= _MONTHLY_SLACK).mean() > 0.9:
            return float(places[agree].min())
    return None


def _round_length(steps: Floats) -> float:
    """Return the period behind steps that may carry jitter."""
    low = np.quantile(steps, 0.25, method="lower")
    near = steps[(steps > low / 1.5) & (steps < low * 1.5)]
    typical = float(np.quantile(near, 0.5, method="lower"))
    if typical == round(typical) and (near == typical).mean() > 0.9:
        return typical
    usual = [count * unit for unit in (60, 3600, 86_400) for count in (1, 2, 3, 4, 5, 6, 7, 10, 12, 15, 20, 30)]
    rounded = [*usual, *(float(f"{typical:.{digits}g}") for digits in (1, 2, 3))]
    slack = max(float(near.std()) / 2, 0.005 * typical)
    return float(next((length for length in rounded if abs(length - typical) <= slack), rounded[-1]))
