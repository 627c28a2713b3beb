"""Which of a table's columns hold the times, the ids of a long table, and the readings."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.python_input.names import id_of, listed, vertices_of
from bytewax_graphcpd.records.python_input.table import Column, Table, is_number
from bytewax_graphcpd.records.python_input.times import holds_times

_TIME_NAME = re.compile(r"time|timestamp|datetime|date|epoch|tick|ts")
_ID_NAME = re.compile(r"(vertex|sensor|station|device|meter|node|tag|point|channel|variable|)(id|name|)")
_VALUE_NAME = re.compile(r"value|reading|val")
# What `reset_index`, `with_row_index` and a round trip through a CSV call the rows' numbers.
_COUNTER_NAME = re.compile(r"index|level0|unnamed0|rownr")
_TIME_OF_DAY = re.compile(r"\s*\d\d?:\d\d(:[\d.]+)?\s*([ap]m)?", re.IGNORECASE)
_PIVOT = "pass a column for each sensor, as frame.pivot(index=time, columns=sensor, values=reading) gives"


@dataclass(frozen=True)
class Ids:
    """A column of ids: each distinct one, and each row's place among them."""

    column: Column
    names: list[Any]
    codes: Ints

    @classmethod
    def of(cls, column: Column) -> "Ids":
        """Return a column's ids, in the order in which they first come. A missing one is None."""
        places: dict[Any, int] = {}
        cells = column.cells.tolist()
        if set(map(type, cells)) != {str}:
            cells = [None if cell is None or cell != cell else id_of(cell) for cell in cells]
        codes = np.fromiter((places.setdefault(cell, len(places)) for cell in cells), np.int64, len(column.cells))
        return cls(column, list(places), codes)


def _is_named(column: Column, pattern: re.Pattern[str]) -> bool:
    label = column.label[0] if isinstance(column.label, tuple) and not any(column.label[1:]) else column.label
    if not isinstance(label, str):
        return False
    # A unit in brackets is no part of a name, but "Sensor (1)" is a sensor.
    plain = re.sub(r"[(\[]\D*[)\]]$|[\W_]", "", label.lower())
    return bool(plain and pattern.fullmatch(plain))


def _is_bookkeeping(column: Column) -> bool:
    """Say whether a column is named as one that numbers the rows or holds ids, and has no fractions."""
    if not (_is_named(column, _COUNTER_NAME) or _is_named(column, _ID_NAME)):
        return False
    return column.holds != "numbers" or column.cells.dtype.kind != "f" or not np.nansum(column.cells % 1)


def _holds_ids(column: Column) -> bool:
    return _is_named(column, _ID_NAME) and _is_bookkeeping(column)


def has_numbers(column: Column) -> bool:
    """Say whether a column could be a sensor's: it holds numbers, or text of which some spells one."""
    return column.holds == "numbers" or (column.holds == "text" and any(map(is_number, set(map(str, column.cells)))))


def may_be_sensor(column: Column) -> bool:
    """Say whether a column could hold readings, going by its cells and its name."""
    return not _is_bookkeeping(column) and has_numbers(column)


def _called(column: Column) -> str:
    return "a level of the index" if column.label is None else repr(column.label)


def _may_be_clock(column: Column) -> bool:
    """Say whether a column holds times. Durations that fall, such as delays, are none."""
    is_duration = column.holds == "times" and column.cells.dtype.kind == "f"
    return holds_times(column) and not (is_duration and (np.diff(column.cells) < 0).any())


def named_column(table: Table, label: str) -> Column:
    """Return the column or the level of the index that `times` names."""
    every = [*table.columns, *table.index]
    if found := [column for column in every if column.label == label]:
        return found[0]
    labels = [column.label for column in every if column.label is not None]
    raise InputError(f"times={label!r} names no column: pass one of {listed(labels)}, or a time for each row")


def time_column(table: Table, sensors: set[Column], required: bool) -> Column | None:
    """Return the column or level that holds the rows' times. It is none of the `sensors`.

    Dates come first, then numbers that are called a time, and then an index that does more than count the rows.
    Several that would do are an error if one is `required`.
    """
    columns = [column for column in table.columns if column not in sensors]
    for found in (list(filter(holds_times, table.index)), list(filter(_may_be_clock, columns))):
        named = [column for column in found if _is_named(column, _TIME_NAME)]
        if len(found) > 1 and len(named) != 1 and required:
            labels = [column.label for column in found]
            raise InputError(f"{listed(labels)} all hold times: pass times={labels[0]!r}, or another of them")
        if found:
            return (named or found)[0]
    for column in (*table.index, *columns):
        # Unlike a temperature, a time called "t" never falls.
        is_t = column.label == "t" and column.holds == "numbers" and (column.cells[1:] >= column.cells[:-1]).all()
        if is_t or _is_named(column, _TIME_NAME):
            return column
    if len(table.index) != 1 or (index := table.index[0]).holds != "numbers" or _is_named(index, _ID_NAME):
        return None
    is_fractional = index.cells.dtype.kind == "f" and not table.is_row
    return (
        index if index.label is not None or is_fractional or np.isfinite(epoch_units(index.cells[:1])).any() else None
    )


def check_times_are_whole(others: list[Column]) -> None:
    """Refuse a time of day beside the dates, which would pass for the id of a sensor."""
    for column in others:
        if column.holds == "text" and len(column.cells) and _TIME_OF_DAY.fullmatch(str(column.cells[0])):
            raise InputError(f"column {column.label!r} holds times of day: add them to the dates, as one column")


def long_columns(
    table: Table, times: Floats | None, graph: Graph | None, has_levels: bool
) -> tuple[Ids, Column] | None:
    """Return the ids and the readings of a long table, or None for a wide one.

    `table` no longer has its times. If it `has_levels`, its index was a MultiIndex, any level of which may hold ids.
    """
    columns = [column for column in table.columns if column.holds == "text" or _holds_ids(column)]
    levels = [level for level in table.index if level.holds == "text" or has_levels or _holds_ids(level)]
    candidates = [Ids.of(column) for column in (*levels, *columns) if not holds_times(column)]
    if not candidates:
        return None
    numeric = [column for column in table.columns if may_be_sensor(column)]
    has_value = any(_is_named(column, _VALUE_NAME) for column in numeric)
    moments = None if times is None else np.unique(times, return_inverse=True)[1]

    def evidence(ids: Ids) -> tuple[int, int, bool]:
        """Count the vertices that it names and the rows of one time that it tells apart. Say if its name fits."""
        is_named, recurs = _is_named(ids.column, _ID_NAME), len(ids.names) < len(ids.codes)
        may_be_readings = not is_named and ids.column in numeric
        if (may_be_readings and not has_value) or (moments is None and ids.column.holds != "text"):
            return 0, 0, False
        is_counter = ids.column.holds == "numbers" and not recurs and len(numeric) > 1
        known = int((vertices_of(ids.names, graph) >= 0).sum()) if graph and not is_counter else 0
        apart = 0 if moments is None or not recurs else _pairs(moments, ids.codes) - len(np.unique(moments))
        return known, apart, is_named and (has_value or len(numeric) == 1 or (recurs and len(ids.names) > 1))

    if not any(evidence(ids := max(candidates, key=evidence))):
        if len(numeric) == 1 and (several := [each for each in candidates if 1 < len(each.names) < len(each.codes)]):
            label = _called(several[0].column)
            raise InputError(
                f"{label} may hold the ids of sensors: name it 'sensor' if so, beside a time, and drop it if not"
            )
        return None
    if times is None:
        raise InputError(
            f"{_called(ids.column)} holds the ids of sensors, and nothing holds times: pass times=, "
            "or frame.T if each row is a sensor"
        )
    numeric = [column for column in numeric if column is not ids.column]
    values = [column for column in numeric if _is_named(column, _VALUE_NAME)] or numeric
    if len(values) != 1:
        found = listed([column.label for column in values]) or "no column"
        raise InputError(
            f"{_called(ids.column)} holds the ids of sensors, and {found} could hold their readings: "
            f"keep one column of readings, or {_PIVOT}"
        )
    for other in candidates:
        is_text = other.column.holds == "text" and other.column is not values[0]
        if (is_text or other.column in levels) and _pairs(ids.codes, other.codes) > len(ids.names):
            raise InputError(
                f"{_called(other.column)} varies within a sensor, and may tell quantities "
                "apart: keep the rows of one quantity, join it to the ids, or drop it"
            )
    return ids, values[0]


def _pairs(first: Ints, second: Ints) -> int:
    """Count the distinct pairs."""
    return len(np.unique(first * (second.max(initial=0) + 1) + second))
