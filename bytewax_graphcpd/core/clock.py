"""Event time: timestamps, durations, and the grid of ticks that readings fall on."""

import math
import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError

Span: TypeAlias = float | str | timedelta
"""A bare number, or a duration such as "15m" or a timedelta."""

NEVER = -(2**62)
"""A tick before all others."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_DATE = datetime(9999, 12, 31, tzinfo=UTC).timestamp()
_FIRST_DATE = datetime(1, 1, 2, tzinfo=UTC).timestamp()
_SECONDS = {"y": 31_536_000, "w": 604_800, "d": 86_400, "h": 3600, "m": 60, "min": 60, "s": 1, "ms": 0.001}
_DURATION = re.compile(r"\s*([0-9.]+)\s*([a-z]+)\s*")
# Seconds since the epoch, from 1979 to 2128.
_EPOCH_SECONDS = 3e8, 5e9
# Ticks stay exact in a float64, and their differences cannot overflow.
_TICK_LIMIT = 2**52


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
        return (_EPOCH + timedelta(seconds=time)).isoformat().replace("+00:00", "Z")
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

    Tick k covers the times from `offset + k * length` up to the start of the next.
    """

    length: float = 1.0
    offset: float = 0.0
    dates: bool = False
    second: float | None = None
    """A second in the unit of `length`, if that is known. Epoch times in another unit are then converted."""

    @classmethod
    def every(cls, tick: "Span | Clock", second: float | None = None) -> "Clock":
        """Return the clock whose ticks last `tick`, for times of which `second` make one."""
        if isinstance(tick, Clock):
            return tick
        length, has_unit = parse_span(tick, "tick")
        if length == 0:
            raise InputError("tick must be longer than zero")
        return cls(length * (second or 1), second=second or 1.0) if has_unit else cls(length, second=second)

    @classmethod
    def inferred(cls, vertices: Ints, times: Floats, dates: bool) -> "Clock":
        """Return the clock on which these readings come once a tick."""
        if (second := unit_of(times, dates)) and second > 1:
            in_seconds = cls.inferred(vertices, times / second, dates)
            return cls(round(in_seconds.length * second, 3), round(in_seconds.offset * second, 3), dates, second)
        order = np.lexsort((times, vertices))
        steps = np.diff(times[order])[np.diff(vertices[order]) == 0]
        if not (steps > 0).any():
            raise InputError("cannot tell the tick length, because no vertex reports at two times: give --tick")
        # Missing readings only lengthen steps, so a low quantile is the truer one.
        length = _round_length(steps[steps > 0])
        phases, counts = np.unique(np.round(times % length, 6), return_counts=True)
        on_one_phase = counts.max() > len(times) / 2 and phases[counts.argmax()] < length
        return cls(length, float(phases[counts.argmax()]) if on_one_phase else 0.0, dates, second)

    @classmethod
    def of_rows(cls, stamps: ArrayLike, clock: "Clock | None", rows: int) -> tuple["Clock", Ints]:
        """Return the tick of each row of an array, from its timestamps. The clock is inferred if there is none."""
        parsed = [parse_time(stamp) for stamp in np.asarray(stamps)]
        if len(parsed) != rows:
            raise InputError(f"there are {len(parsed)} times for {rows} rows")
        times = np.array([time for time, _ in parsed])
        clock = clock or cls.inferred(np.zeros(len(times), dtype=np.int64), times, dates=False)
        ticks = clock.ticks_of(times)
        if (stuck := np.flatnonzero(np.diff(ticks) <= 0)).size:
            raise InputError(f"row {stuck[0] + 1} is not in a later tick than the row before it")
        return replace(clock, dates=any(dated for _, dated in parsed)), ticks

    def ticks_of(self, times: Floats) -> Ints:
        """Return the tick of each time."""
        if self.second and len(times) and times.max() > _EPOCH_SECONDS[0 if self.second > 1 else 1]:
            units = np.nan_to_num(epoch_units(times), nan=self.second)
            times = np.where(units == self.second, times, times / units * self.second)
        with np.errstate(over="ignore"):
            position = np.clip((times - self.offset) / self.length, -_TICK_LIMIT, _TICK_LIMIT)
        # 0.3 / 0.1 is just under 3 in floating point.
        return np.floor(position + np.abs(position) * 4e-16).astype(np.int64)

    def start_of(self, tick: int) -> float:
        """Return the time at which a tick starts."""
        return self.offset + tick * self.length

    def time_of(self, tick: int) -> str | float:
        """Return the start of a tick, as records show it."""
        return format_time(self.in_seconds(self.start_of(tick)) if self.dates else self.start_of(tick), self.dates)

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
        seconds = self.in_seconds(self.length)
        unit = next((unit for unit in ("d", "h", "m") if seconds % _SECONDS[unit] == 0), "s")
        return f"{seconds / _SECONDS[unit]:.12g}{unit}"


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
