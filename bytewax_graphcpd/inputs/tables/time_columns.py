"""Finds the time in a table: in one column, or split over several."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.inputs.tables.column_names import (
    COUNTER_NAMES,
    TIME_NAMES,
    TIME_WORDS,
    VAGUE_COUNTER_NAMES,
)
from bytewax_graphcpd.inputs.tables.contents import Column, first_named
from bytewax_graphcpd.inputs.tables.time_parts import (
    END_OF_INTERVAL,
    MIDNIGHT,
    TimeColumns,
    day_and_clock,
    in_period,
    is_epoch,
    named_parts,
    of_parts,
    spelled_out,
    with_zone,
)
from bytewax_graphcpd.records.timestamps import DAY_FIRST, MONTH_FIRST, RUN_TOGETHER, SPREADSHEET, likely_date_format
from bytewax_graphcpd.records.zone_labels import is_zone_label

ROW = "@row"
"""The `time_field` of a table whose rows are its times."""

_PERIOD_WORDS = frozenset({"period", "interval", "halfhour", "quarterhour"})
_PERIODS_OF_A_DAY = (24, 48, 96, 144, 288)
_IN_UTC = frozenset({"utc", "gmt"})


def _is_run_together(column: Column) -> bool:
    return column.is_whole and all(RUN_TOGETHER.fullmatch(f"{number:.0f}") for number in column.present[:50])


def _is_serial(column: Column) -> bool:
    return likely_date_format(np.unique(column.present)) == SPREADSHEET


def _holds_days(column: Column) -> bool:
    """Say whether it holds dates without a time of day."""
    if not column.holds_dates:
        return _is_run_together(column) and column.present.max() < 10**8
    return not any(re.search(r"\d[T ]+\d\d?([:.]\d\d.*)?$", MIDNIGHT.sub("", text)[5:]) for text in column.texts[:50])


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
        ends = {found[0] for text in clock.texts if (found := END_OF_INTERVAL.search(text))}
        is_interval = len(ends) > 2 or any(" " in end for end in ends)
        return TimeColumns([day.number, clock.number], partial(day_and_clock, is_interval=is_interval))
    parts = {kind: each for kind, each in named_parts(others).items() if kind in ("hour", "minute", "second")}
    if parts and repeats:
        return of_parts({"date": day} | parts)
    for period in (each for each in others if repeats and each.is_called(_PERIOD_WORDS) and each.within(1, 300)):
        # A day on which the clocks go back has a twenty-fourth more.
        if count := next((n for n in _PERIODS_OF_A_DAY if n <= period.present.max() <= n * 25 / 24), None):
            return TimeColumns([day.number, period.number], partial(in_period, 24 * 60 // count))
    return None


def _is_like(one: Column, other: Column) -> bool:
    """Say whether two columns change equally often, as a second date does that could pass for 14.04.25 o'clock."""
    return len(one.counts) == len(other.counts)


def _of_calendar(columns: Sequence[Column]) -> TimeColumns | None:
    parts = named_parts(columns)
    if "year" not in parts or not parts.keys() & {"month", "day_of_year"}:
        return None
    if "hour" not in parts and (clock := next((each for each in columns if each.holds_clock_times), None)):
        parts["clock"] = clock
    return of_parts(parts)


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
    if named and is_epoch(named) and not _is_run_together(named):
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


def _holds_epoch_times(column: Column) -> bool:
    """Say whether its numbers are all of one age. A count of nanoseconds is often as large, but far more scattered."""
    return is_epoch(column) and len(column.counts) > 1 and np.ptp(column.present) < column.present.min() / 2


def _of_numbers(columns: Sequence[Column], usual: Column, is_named: bool, is_long: bool) -> TimeColumns | None:
    """Return the time of a table that has no dates. It is the `usual` column, unless another is more like one."""
    # pandas leaves its index without a name.
    is_hinted = is_named or not usual.name or usual.is_called(TIME_WORDS | {"step", "tick"})
    fits = usual.holds_times(None) and (is_hinted or (is_long and len(usual.counts) > 1) or _runs_in_order(usual))
    if fits and (is_named or is_epoch(usual) or _is_run_together(usual)):
        return TimeColumns([usual.number])
    # Ids that come round again fill a grid, as shuffled times do.
    if not is_hinted and usual.is_label and (epochs := [each for each in columns if _holds_epoch_times(each)]):
        return TimeColumns([min(epochs, key=lambda each: not each.is_called(TIME_WORDS)).number])
    if not fits or usual.plain in COUNTER_NAMES | VAGUE_COUNTER_NAMES or usual.is_label:
        for column in (each for each in columns if each is not usual and len(each.counts) > 1):
            is_hinted = column.is_called(TIME_WORDS) or "yy" in column.plain
            if (is_hinted or not fits) and _is_run_together(column):
                return TimeColumns([column.number], spelled_out)
            is_dated = _is_serial(column) or is_epoch(column)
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
        return replace(found, columns=[*found.columns, zone.number], join=partial(with_zone, found.join))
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
            return by_name if by_name and is_whole else of_parts(dict(zip(kinds, stated, strict=False)))
    return TimeColumns(numbers, " ".join(["{}"] * len(numbers)).format)


def no_time(columns: Sequence[Column]) -> InputError:
    """Return the error for a table in which no column holds times."""
    by_row = f"if each row is one tick, give {set_flag('time_field', ROW)}"
    likely = next((each for each in columns if each.is_called(TIME_WORDS) or each.holds_clock_times), columns[0])
    if not likely.texts:
        return InputError(f"no column holds times: {by_row}, or else name the column as time_field")
    if likely.holds_clock_times:
        pattern = "%H:%M:%S" if likely.texts[0].count(":") > 1 else "%H:%M"
        return InputError(
            f"{likely.name!r} has times of day, and no column has the date: {by_row}, "
            f"or if all are of one day, {set_flag('time_format', pattern)}"
        )
    return InputError(
        f"no column holds times that can be read, and {likely.name!r:.60} has {likely.texts[0]!r:.60}: if that is one, "
        f"give its strptime pattern as time_format, or {by_row}"
    )
