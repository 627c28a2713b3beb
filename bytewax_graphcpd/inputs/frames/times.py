"""Parses a column of times, and works out which of the two is meant where a wall clock shows an hour twice."""

from contextlib import suppress
from datetime import datetime, tzinfo
from typing import NamedTuple

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints, groups
from bytewax_graphcpd.core.clock import format_time
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.zones import DAY, utc_offsets, zone_of
from bytewax_graphcpd.inputs.frames.table import Column, as_column, is_number
from bytewax_graphcpd.records.timestamps import DAY_FIRST, MONTH_FIRST, DateOrder, Stamps


class Spelling(NamedTuple):
    """How a column's times were given."""

    dates: bool = False
    are_naive: bool = False
    """Whether they were dates without an offset."""
    zone: str | None = None
    """The zone that they carried, if it was not UTC."""


def holds_times(column: Column) -> bool:
    """Say whether a column holds dates or durations, if only as text."""
    if column.holds != "text":
        return column.holds == "times"
    first = next((cell for cell in column.cells if cell is not None), None)
    for order in (DAY_FIRST, MONTH_FIRST) if isinstance(first, str) and not is_number(first) else ():
        with suppress(InputError):
            return Stamps(order).parse(first)[1]
    return False


def parse_times(column: Column, zone: str | None, stamps: Stamps | None = None) -> tuple[Floats, Spelling]:
    """Return a column's times as numbers. Dates without an offset are in `zone`, at their first showing there.

    `stamps` reads them instead, where the user or the table says how.
    """
    cells = column.cells
    if stamps and not column.zone:
        return _parse_each(as_column(column.texts(), column.label), stamps)
    if cells.dtype.kind not in "Miuf":
        return _parse_each(column, Stamps(date_order(column), zone))
    if not (present := np.isfinite(cells)).all():
        raise _no_time(row := int(present.argmin()), cells[row])
    if cells.dtype.kind != "M":
        return cells.astype(np.float64), Spelling()
    wall = cells.astype("datetime64[us]").astype(np.int64) / 1e6
    if column.zone:
        return wall, Spelling(True, False, _name(column.zone))
    before, after = utc_offsets(zone, wall - DAY), utc_offsets(zone, wall + DAY)
    offsets = np.where(utc_offsets(zone, wall - before) == before, before, after)
    if (skipped := utc_offsets(zone, wall - offsets) != offsets).any():
        raise InputError(
            f"time {cells[skipped][0].astype('datetime64[s]')} does not exist in {zone}, whose clocks skipped it: "
            "if the times are not that zone's, give them their own, as tz_localize('UTC') does"
        )
    return wall - offsets, Spelling(True, True)


def _name(zone: tzinfo) -> str | None:
    return zone_of([datetime(2000, 1, 1, tzinfo=zone)])


def _no_time(row: int, cell: object) -> InputError:
    return InputError(f"the time of row {row} is {cell}: drop the rows that have no time")


def date_order(column: Column) -> str | None:
    """Return the `time_format` that says whether a column's dates have the day or the month first, if they show it."""
    order = DateOrder()
    for cell in dict.fromkeys(column.cells.tolist()) if column.holds == "text" else ():
        if isinstance(cell, str) and not cell[:4].isdigit():
            with suppress(InputError):
                order.parse(cell)
    with suppress(InputError):
        return order.verdict("")
    return None


def _parse_each(column: Column, parser: Stamps) -> tuple[Floats, Spelling]:
    parsed = []
    for row, cell in enumerate(column.cells):
        if cell is None or cell == "":
            raise _no_time(row, "missing (None, NaN or NaT)")
        try:
            parsed.append(parser.parse(cell))
        except InputError as error:
            # The parser's advice is for the command line.
            cause = str(error).partition(": give --set")[0]
            raise InputError(f"row {row}: {cause}. Pass time_format=, or dates as from pandas.to_datetime") from None
    times, dates = np.array([time for time, _ in parsed], dtype=np.float64), any(dated for _, dated in parsed)
    are_naive = parser.are_local or (
        dates and not any(getattr(cell, "tzinfo", None) or isinstance(cell, str) for cell in column.cells)
    )
    return times, Spelling(dates, are_naive, zone_of(column.cells))


def unfolded(times: Floats, zone: str | None, series: Ints | None, after: Floats | None) -> Floats:
    """Move to its second showing each wall-clock time that follows a later one, or itself, when the clocks go back.

    Only the order of the rows tells which is meant, so it is taken within each of the `series`, if there are several.
    `after` has the time that each had reached before these rows.
    """
    if not zone:
        return times
    offsets = utc_offsets(zone, times + DAY)
    second = times + (utc_offsets(zone, times) - offsets)
    if not (twice := (second > times) & (utc_offsets(zone, second) == offsets)).any():
        return times
    times = times.copy()
    for number, rows in groups(np.zeros(len(times), dtype=np.int64) if series is None else series):
        if np.sign(np.diff(times[rows[~twice[rows]]])).sum() < 0:
            rows = rows[::-1]
        start = -np.inf if after is None else after.max() if series is None else after[number]
        for place in (places := np.flatnonzero(twice[rows])).tolist():
            if times[row := rows[place]] <= (times[rows[place - 1]] if place else start):
                times[row] = second[row]
        if len(places) and ((np.diff(times[rows]) < 0).any() or (np.diff(times[rows[places]]) == 0).any()):
            raise InputError(
                f"the clocks of {zone} showed an hour twice around {format_time(times[rows[places[0]]], True)}, and "
                "the order of the rows does not tell which is meant: pass times with a zone, or rows as logged"
            )
    return times
