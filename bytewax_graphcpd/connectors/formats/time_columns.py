"""Finds the time in a table: in one column, or split over several."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np

from bytewax_graphcpd.connectors.formats.column_names import (
    COUNTER_NAMES,
    TIME_NAMES,
    TIME_WORDS,
    VAGUE_COUNTER_NAMES,
    flag,
)
from bytewax_graphcpd.connectors.formats.contents import CLOCK, Column, first_named
from bytewax_graphcpd.connectors.formats.input_format import as_word
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.records.timestamps import DAY_FIRST, MONTH_FIRST, RUN_TOGETHER, SPREADSHEET, likely_date_format
from bytewax_graphcpd.records.zone_labels import is_zone_label

ROW = "@row"
"""The `time_field` of a table whose rows are its times."""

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
_PERIOD_WORDS = frozenset({"period", "interval", "halfhour", "quarterhour"})
_PERIODS_OF_A_DAY = (24, 48, 96, 144, 288)
_IN_UTC = frozenset({"utc", "gmt"})
# The correlation of one time with another, which rounding keeps just below 1.
_AS_ONE = 0.99999
_YEAR = 365 * 86_400
_MIDNIGHT = re.compile(r"[T ]00:00(:00(\.0+)?)?$")
_END_OF_INTERVAL = re.compile(r"\s*(?:[-–]|to)\s*\d\d?:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?$")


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


def _spelled_out(day: str) -> str:
    """Return a date such as 20250414 or 2025041406 in ISO 8601, and any other without a midnight after it."""
    if not RUN_TOGETHER.fullmatch(day):
        return _MIDNIGHT.sub("", day)
    clock = day[8:].ljust(6, "0")
    return f"{day[:4]}-{day[4:6]}-{day[6:8]}" + (f" {clock[:2]}:{clock[2:4]}:{clock[4:]}" if day[8:] else "")


def _day_and_clock(day: str, clock: str, is_interval: bool = False) -> str:
    if not CLOCK.match(clock):
        raise ValueError("no time of day")
    return f"{_spelled_out(day)} {_END_OF_INTERVAL.sub('', clock) if is_interval else clock}"


def at_time_of_day(day: Any, clock: str) -> str:
    """Return the timestamp of a day, at a time or at the start of an interval that heads a column."""
    return _day_and_clock(as_word(day), clock, is_interval=True)


def _from_parts(kinds: list[str], hour_digits: int, *cells: str) -> str:
    """Join a time's parts. An hour may be written with its minutes, or with those and its seconds."""
    parts = dict(zip(kinds, (re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in cells), strict=True))
    if "date" in parts:
        day = _spelled_out(parts["date"])
    else:
        year = int(parts["year"])
        year += 0 if year > 99 else 2000 if year < 69 else 1900
        first = date(year, int(parts.get("month", "1")), int(parts.get("day", "1")))
        day = str(first + timedelta(days=int(parts.get("day_of_year", "1")) - 1))
    if "clock" in parts:
        return _day_and_clock(day, parts["clock"])
    digits = f"{int(parts.get('hour', '0')):0{hour_digits}}"
    minute, second = digits[2:4] or parts.get("minute", "0"), digits[4:] or parts.get("second", "0")
    return f"{day} {digits[:2]}:{int(minute):02}:{int(second):02}"


def _in_period(minutes: int, day: str, period: str) -> str:
    """Return the start of a period of the day, counted from 1."""
    hour, minute = divmod((int(period) - 1) * minutes, 60)
    if not 0 <= hour < 24:
        raise ValueError("the period is not of this day")
    return f"{_spelled_out(day)} {hour:02}:{minute:02}"


def _with_zone(join: Callable[..., str] | None, *cells: str) -> str:
    return f"{join(*cells[:-1]) if join else cells[0]} {cells[-1]}"


def _named_parts(columns: Sequence[Column]) -> dict[str, Column]:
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


def _of_parts(parts: dict[str, Column]) -> TimeColumns:
    hours = np.sort(parts["hour"].present) if "hour" in parts else np.zeros(1)
    # The largest may be a slip, or a row of totals.
    latest = hours[-2 if len(hours) > 2 else -1] if len(hours) else 0
    latest = max(latest, 25) if "hour" in parts and parts["hour"].plain in ("hhmm", "hrmn", "hourminute") else latest
    join = partial(_from_parts, list(parts), 2 if latest <= 24 else 4 if latest <= 2400 else 6)
    return TimeColumns([column.number for column in parts.values()], join)


def _is_run_together(column: Column) -> bool:
    return column.is_whole and all(RUN_TOGETHER.fullmatch(f"{number:.0f}") for number in column.present[:50])


def _is_serial(column: Column) -> bool:
    return likely_date_format(np.unique(column.present)) == SPREADSHEET


def _is_epoch(column: Column) -> bool:
    return bool(len(column.present)) and not column.holds_text and not np.isnan(epoch_units(np.median(column.present)))


def _holds_days(column: Column) -> bool:
    """Say whether it holds dates without a time of day."""
    if not column.holds_dates:
        return _is_run_together(column) and column.present.max() < 10**8
    return not any(re.search(r"\d[T ]+\d\d?([:.]\d\d.*)?$", _MIDNIGHT.sub("", text)[5:]) for text in column.texts[:50])


def _with_time_of_day(day: Column, columns: Sequence[Column], is_stated: bool = False) -> TimeColumns | None:
    """Join a column of days to one of times of day. Daily rows may have another, such as the time of sunrise."""
    others = [column for column in columns if column is not day]
    repeats = is_stated or len(day.counts) < len(day.cells)
    clocks = [each for each in others if each.holds_clock_times and (repeats or each.plain == "time")]
    clocks = [each for each in clocks if each.plain == "time" or not each.holds_dates or not _is_like(each, day)]
    if clock := min(
        clocks,
        key=lambda each: (
            each.plain != "time",
            each.is_called(_IN_UTC) != day.is_called(_IN_UTC),
            -min(len(each.counts), 2),
        ),
        default=None,
    ):
        # An offset such as -05:00 looks like the end of an interval, but hardly changes.
        ends = {found[0] for text in clock.texts if (found := _END_OF_INTERVAL.search(text))}
        is_interval = len(ends) > 2 or any(" " in end for end in ends)
        return TimeColumns([day.number, clock.number], partial(_day_and_clock, is_interval=is_interval))
    parts = {kind: each for kind, each in _named_parts(others).items() if kind in ("hour", "minute", "second")}
    if parts and repeats:
        return _of_parts({"date": day} | parts)
    for period in (each for each in others if repeats and each.is_called(_PERIOD_WORDS) and each.within(1, 300)):
        # A day on which the clocks go back has a twenty-fourth more.
        if count := next((n for n in _PERIODS_OF_A_DAY if n <= period.present.max() <= n * 25 / 24), None):
            return TimeColumns([day.number, period.number], partial(_in_period, 24 * 60 // count))
    return None


def _is_like(one: Column, other: Column) -> bool:
    """Say whether two columns change equally often, as a second date does that could pass for 14.04.25 o'clock."""
    return len(one.counts) == len(other.counts)


def _of_calendar(columns: Sequence[Column]) -> TimeColumns | None:
    parts = _named_parts(columns)
    if "year" not in parts or not parts.keys() & {"month", "day_of_year"}:
        return None
    if "hour" not in parts and (clock := next((each for each in columns if each.holds_clock_times), None)):
        parts["clock"] = clock
    return _of_parts(parts)


def _best_dates(columns: Sequence[Column]) -> Column | None:
    """Return the column of dates that tells the rows apart best. Names and zones decide between near equals."""
    dated = [column for column in columns if column.holds_dates]
    dated = [column for column in dated if not column.holds_clock_times or _holds_days(column)]
    most = max((len(column.counts) for column in dated), default=0)

    def rank(column: Column) -> tuple[int, bool, bool]:
        named = TIME_NAMES.index(column.plain) if column.plain in TIME_NAMES else len(TIME_NAMES)
        return named, not column.is_called(_IN_UTC), column.is_called(frozenset({"end", "stop", "to"}))

    # A column that is named as the time is taken at its word, unless it stands still or holds only the day.
    fit = [
        each for each in dated if len(each.counts) > most / 2 or (each.plain in TIME_NAMES[:3] and len(each.counts) > 1)
    ]
    return min(fit, key=rank, default=None)


def _runs_in_order(column: Column) -> bool:
    """Say whether its numbers could be times: they go one way, or are whole and fill a grid, as if shuffled."""
    steps = np.sign(np.diff(column.present))
    if column.name.isdigit() and not column.is_whole:
        return False
    if len(steps) < 3 or abs(steps.sum()) > 0.8 * np.count_nonzero(steps):
        return True
    if not steps.any():
        return False
    times, counts = np.unique(column.present, return_counts=True)
    gaps = np.diff(times)
    return bool(column.is_whole and counts.min() == counts.max() and np.mean(gaps == gaps.min()) > 0.8)


def _found(columns: Sequence[Column], time_format: str | None, is_long: bool) -> TimeColumns | None:
    named = next(iter(first_named(columns, TIME_NAMES)), None)
    if is_long and not named:
        named = next((each for name in ("ts", "t", "epoch") for each in columns if each.plain == name), None)
    usual = named or columns[0]
    if not usual.cells:
        return TimeColumns([usual.number])
    if time_format not in (None, DAY_FIRST, MONTH_FIRST):
        return _matching(columns, usual, str(time_format))
    if named and _is_epoch(named) and not _is_run_together(named):
        return TimeColumns([named.number])
    dates = _best_dates(columns)
    if dates and not _holds_days(dates):
        return TimeColumns([dates.number])
    days = [
        each
        for each in columns
        if _holds_days(each) and (each.holds_dates or each.is_called(TIME_WORDS) or "yy" in each.plain)
    ]
    for day in sorted(days, key=lambda each: (each.plain != "date", not each.is_called(_IN_UTC), each is not dates)):
        if joined := _with_time_of_day(day, columns):
            return joined
    # A date that never changes is a detail of the export.
    if dates and (dates is usual or len(dates.counts) > 1 or not usual.holds_times(None) or usual.is_label):
        return TimeColumns([dates.number])
    if not (named and _is_run_together(named)) and (calendar := _of_calendar(columns)):
        return calendar
    return _of_numbers(columns, usual, bool(named), is_long)


def _matching(columns: Sequence[Column], usual: Column, time_format: str) -> TimeColumns:
    """Return the columns that fit a stated format."""
    day = next((each for each in columns if each.plain == "date"), None) or _best_dates(columns)
    joined = day and _with_time_of_day(day, columns)
    if day and joined and "%" in time_format:
        clock = next(each for each in columns if each.number == joined.columns[1])
        if not re.search("%[YydjbmcxF]", time_format):
            raise InputError(
                f"time_format={time_format} has no date, which is in {day.name!r}: leave the setting out, "
                f"or give one pattern for {day.cells[0] + ' ' + clock.cells[0]!r:.60}"
            )
        return TimeColumns(joined.columns[:2], "{} {}".format) if len(joined.columns) == 2 else joined
    if time_format == SPREADSHEET and usual.plain not in TIME_NAMES:
        usual = next((each for each in columns if _is_serial(each)), usual)
    fitting = (each for each in (usual, *columns) if each.holds_times(time_format))
    return TimeColumns([next(fitting, usual).number])


def _of_numbers(columns: Sequence[Column], usual: Column, is_named: bool, is_long: bool) -> TimeColumns | None:
    """Return the time of a table that has no dates. It is the `usual` column, unless another is more like one."""
    # pandas leaves its index without a name.
    is_hinted = is_named or not usual.name or usual.is_called(TIME_WORDS | {"step", "tick"})
    fits = usual.holds_times(None) and (is_hinted or (is_long and len(usual.counts) > 1) or _runs_in_order(usual))
    if fits and (is_named or _is_epoch(usual) or _is_run_together(usual)):
        return TimeColumns([usual.number])
    if not fits or usual.plain in COUNTER_NAMES | VAGUE_COUNTER_NAMES or usual.is_label:
        for column in (each for each in columns if each is not usual and len(each.counts) > 1):
            is_hinted = column.is_called(TIME_WORDS) or "yy" in column.plain
            if (is_hinted or not fits) and _is_run_together(column):
                return TimeColumns([column.number], _spelled_out)
            is_dated = _is_serial(column) or _is_epoch(column)
            signs = [is_hinted, not fits, _runs_in_order(column) and (is_dated or is_hinted)]
            if column.holds_times(None) and sum(signs) > 1:
                return TimeColumns([column.number])
    return TimeColumns([usual.number]) if fits else None


def find_time(
    columns: Sequence[Column], stated: Sequence[Column], time_format: str | None, is_long: bool
) -> TimeColumns | None:
    """Find the time among `columns`, or say how the `stated` ones make it. None means that no column holds times."""
    found = (
        _stated(stated, columns, time_format) if stated else _found(columns, time_format, is_long) if columns else None
    )
    if not found or (time_format and "%" in time_format):
        return found
    rest = [column for column in columns if column.number not in found.columns]
    if zone := next((each for each in rest if each.holds_text and all(map(is_zone_label, each.counts))), None):
        return replace(found, columns=[*found.columns, zone.number], join=partial(_with_zone, found.join))
    return found


def _stated(stated: Sequence[Column], columns: Sequence[Column], time_format: str | None) -> TimeColumns:
    numbers = [column.number for column in stated]
    if len(stated) == 1:
        day = next((each for each in columns if each.plain == "date"), None)
        if not (day and stated[0].holds_clock_times and day is not stated[0]):
            return TimeColumns(numbers)
        stated, numbers = [day, *stated], [day.number, *numbers]
    if not (time_format and "%" in time_format):
        if _holds_days(stated[0]) and (joined := _with_time_of_day(stated[0], stated, is_stated=True)):
            return joined
        if all(column.is_whole for column in stated) and len(stated) <= 6:
            kinds = "year", "month", "day", "hour", "minute", "second"
            by_name = _of_calendar(stated)
            is_whole = by_name and len(by_name.columns) == len(stated)
            return by_name if by_name and is_whole else _of_parts(dict(zip(kinds, stated, strict=False)))
    return TimeColumns(numbers, " ".join(["{}"] * len(numbers)).format)


def repeats_the_time(column: Column, times: Callable[[], Any]) -> bool:
    """Say whether a column of numbers is the row's time again, in any unit, or its year, hour or the like."""
    kind = next((kind for kind, (names, *_) in _PARTS.items() if column.plain in names.split()), None)
    is_time = column.words[:1] in (["time"], ["elapsed"], ["epoch"]) or (
        column.is_called(TIME_WORDS) and _is_epoch(column)
    )
    if not (kind or is_time):
        return False
    seconds = np.clip(np.nan_to_num(times()), -(2**40), 2**40)
    with np.errstate(all="ignore"):
        if is_time and np.corrcoef(seconds, column.numbers)[0, 1] > _AS_ONE:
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


def no_time(columns: Sequence[Column]) -> InputError:
    """Return the error for a table in which no column holds times."""
    by_row = f"if each row is one tick, give {flag('time_field', ROW)}"
    likely = next((each for each in columns if each.is_called(TIME_WORDS) or each.holds_clock_times), columns[0])
    if not likely.texts:
        return InputError(f"no column holds times: {by_row}, or else name the column as time_field")
    if likely.holds_clock_times:
        pattern = "%H:%M:%S" if likely.texts[0].count(":") > 1 else "%H:%M"
        return InputError(
            f"{likely.name!r} has times of day, and no column has the date: {by_row}, "
            f"or if all are of one day, {flag('time_format', pattern)}"
        )
    return InputError(
        f"no column holds times that can be read, and {likely.name!r:.60} has {likely.texts[0]!r:.60}: if that is one, "
        f"give its strptime pattern as time_format, or {by_row}"
    )
