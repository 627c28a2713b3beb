"""Joins a time that is split over several columns."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np

from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.inputs.tables.column_names import (
    TIME_WORDS,
)
from bytewax_graphcpd.inputs.tables.contents import CLOCK, Column
from bytewax_graphcpd.inputs.tables.input_format import as_word
from bytewax_graphcpd.records.timestamps import RUN_TOGETHER

# The names and the range of each part of a time. "mm" is the month first, and the minute if it comes again.
_PARTS = {
    "year": ("year yr yy yyyy jahr annee année año ano", 0, 2200),
    "month": ("month mon mo mm monat mois mes", 1, 12),
    "day": ("day dy dd da mdate dayofmonth tag jour dia día", 1, 31),
    "day_of_year": ("doy dayofyear jday julianday yday day", 1, 366),
    "hour": ("hour hr hh h hourending hourbeginning he hrmn hhmm hourminute time stunde heure hora", 0, 240_000),
    "minute": ("minute min mm mn mi", 0, 59),
    "second": ("second sec ss", 0, 60),
}
# The correlation of one time with another, which rounding keeps just below 1.
_AS_ONE = 0.99999
_YEAR = 365 * 86_400
MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?$")
END_OF_INTERVAL = re.compile(r"\s*(?:[-–]|to)\s*\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?$")


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make a row's time. With none, the row's place is its time."""

    columns: list[int]
    join: Callable[..., str] | None = None
    """Makes a timestamp of their cells, unless the one cell is that already."""

    def stamp(self, row: Sequence[Any]) -> Any:
        return self.joined(*(row[column] for column in self.columns)) if self.join else row[self.columns[0]]

    def stamps(self, columns: Sequence[list[Any]]) -> list[Any]:
        """Return the timestamps of many rows, from the cells of each of the columns."""
        if not self.join:
            return columns[0]
        rows = list(zip(*columns, strict=True))
        return list(map({row: self.joined(*row) for row in set(rows)}.__getitem__, rows))

    def joined(self, *cells: Any) -> str:
        """Return the timestamp of these cells. If they make none, it is text that will be rejected."""
        words = ["" if cell is None else as_word(cell) for cell in cells]
        with suppress(ValueError, OverflowError):
            if self.join:
                return self.join(*words)
        return " | ".join(words)


def spelled_out(day: str) -> str:
    """Return a date such as 20250414 or 2025041406 in ISO 8601, and any other without a midnight after it."""
    if not RUN_TOGETHER.fullmatch(day):
        return MIDNIGHT.sub("", day)
    clock = day[8:].ljust(6, "0")
    return f"{day[:4]}-{day[4:6]}-{day[6:8]}" + (f" {clock[:2]}:{clock[2:4]}:{clock[4:]}" if day[8:] else "")


def day_and_clock(day: str, clock: str, is_interval: bool = False) -> str:
    """Join a day and a time of day, or the start of an interval within the day."""
    if not CLOCK.match(clock):
        raise ValueError("no time of day")
    return f"{spelled_out(day)} {END_OF_INTERVAL.sub('', clock) if is_interval else clock}"


def at_time_of_day(day: Any, clock: str) -> str:
    """Return the timestamp of a day, at a time or at the start of an interval that heads a column."""
    return day_and_clock(as_word(day), clock, is_interval=True)


def _from_parts(kinds: list[str], hour_digits: int, *cells: str) -> str:
    """Join a time's parts. An hour may be written with its minutes, or with those and its seconds."""
    parts = dict(zip(kinds, (re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells), strict=True))
    if "date" in parts:
        day = spelled_out(parts["date"])
    else:
        year = int(parts["year"])
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        first = date(year, int(parts.get("month", "1")), int(parts.get("day", "1")))
        day = str(first + timedelta(days=int(parts.get("day_of_year", "1")) - 1))
    if "clock" in parts:
        return day_and_clock(day, parts["clock"])
    digits = f"{int(parts.get('hour', '0')):0{hour_digits}}"
    minute, second = digits[2:4] or parts.get("minute", "0"), digits[4:] or parts.get("second", "0")
    return f"{day} {digits[:2]}:{int(minute):02}:{int(second):02}"


def in_period(minutes: int, day: str, period: str) -> str:
    """Return the start of a period of the day, counted from 1."""
    hour, minute = divmod((int(period) - 1) * minutes, 60)
    if not 0 <= hour < 24:
        raise ValueError("the period is not of this day")
    return f"{spelled_out(day)} {hour:02}:{minute:02}"


def with_zone(join: Callable[..., str] | None, *cells: str) -> str:
    """Join a time, and put the zone of the last cell after it."""
    return f"{join(*cells[:-1]) if join else cells[0]} {cells[-1]}"


def named_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the columns that are named as a part of a time, and stay within its range."""
    parts: dict[str, Column] = {}
    for kind, (names, least, most) in _PARTS.items():
        known, taken = names.split(), list(parts.values())
        found = (each for each in columns if each.plain in known and each not in taken and each.within(least, most))
        if column := next(found, None):
            parts[kind] = column
    if "day" in parts and "month" not in parts:
        parts.setdefault("day_of_year", parts.pop("day"))
    elif "day" in parts:
        parts.pop("day_of_year", None)
    for kind, larger in (("minute", "hour"), ("second", "minute")):
        if larger not in parts:
            parts.pop(kind, None)
    return parts


def of_parts(parts: dict[str, Column]) -> TimeColumns:
    """Return the time that these parts make."""
    hours = np.sort(parts["hour"].present) if "hour" in parts else np.zeros(1)
    # The largest may be a slip, or a row of totals.
    latest = hours[-2 if len(hours) > 2 else -1] if len(hours) else 0
    latest = max(latest, 25) if "hour" in parts and parts["hour"].plain in ("hhmm", "hrmn", "hourminute") else latest
    join = partial(_from_parts, list(parts), 2 if latest <= 24 else 4 if latest <= 2400 else 6)
    return TimeColumns([column.number for column in parts.values()], join)


def is_epoch(column: Column) -> bool:
    """Say whether a column holds epoch times, in any unit."""
    return bool(len(column.present)) and not column.holds_text and not np.isnan(epoch_units(np.median(column.present)))


def repeats_the_time(column: Column, times: Callable[[], Any]) -> bool:
    """Say whether a column of numbers is the row's time again, in any unit, or its year, hour or the like."""
    kind = next((kind for kind, (names, *_) in _PARTS.items() if column.plain in names.split()), None)
    is_time = column.words[:1] in (["time"], ["elapsed"], ["epoch"]) or (
        column.is_called(TIME_WORDS) and is_epoch(column)
    )
    if not (kind or is_time):
        return False
    seconds = np.clip(np.nan_to_num(times()), -(2**40), 2**40)
    with np.errstate(all="ignore"):
        known = np.isfinite(column.numbers) & (seconds != 0)
        if is_time and known.sum() > 1 and np.corrcoef(seconds[known], column.numbers[known])[0, 1] > _AS_ONE:
            return True
    # A counter has no calendar, and a sensor named `min` may well stay at 0.
    if np.abs(seconds).max() < _YEAR or (len(column.counts) == 1 and column.plain != kind):
        return False
    moments = seconds.astype("datetime64[s]")

    def count(unit: str, within: str) -> Any:
        return (moments.astype(f"datetime64[{unit}]") - moments.astype(f"datetime64[{within}]")).astype(int)

    parts = {
        "year": moments.astype("datetime64[Y]").astype(int) + 1970,
        "month": count("M", "Y") + 1,
        "day": count("D", "M") + 1,
        "day_of_year": count("D", "Y") + 1,
        "hour": count("h", "D"),
        "minute": count("m", "h"),
    }
    return kind in parts and bool(np.mean(parts[kind] == column.numbers) > 0.9)
