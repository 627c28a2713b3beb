"""Tells the columns of numbers that are readings from those that only describe a row."""

import numpy as np

from bytewax_graphcpd.inputs.tables import column_names as hints
from bytewax_graphcpd.inputs.tables.contents import Column
from bytewax_graphcpd.inputs.tables.id_columns import Rows
from bytewax_graphcpd.inputs.tables.time_parts import TimeColumns, repeats_the_time

# A column that has been the same for fewer rows than this may yet change.
_FEWEST_ROWS = 3


def describes_rows(column: Column, ids: list[Column], rows: Rows, time: TimeColumns) -> bool:
    """Say whether a column of numbers is a record number, a flag, a constant of its sensor, or the time again."""
    if len(column.present) < _FEWEST_ROWS:
        return bool(ids) and column.is_called(hints.FLAG_WORDS | hints.UNIT_WORDS | hints.FIXED_WORDS)
    if _numbers_records(column, time) or (time.columns and repeats_the_time(column, lambda: rows.times)):
        return True
    if not ids:
        return (column.plain in hints.FIXED_WORDS or column.words[-1:] == ["id"] or _is_code(column)) and len(
            column.counts
        ) == 1
    return (column.is_whole and column.is_called(hints.FLAG_WORDS)) or _is_constant_of_sensor(column, ids, rows)


def _is_code(column: Column) -> bool:
    return column.is_whole and not hints.CODE_WORDS.isdisjoint(column.words[-1:])


def _is_constant_of_sensor(column: Column, ids: list[Column], rows: Rows) -> bool:
    if rows.varies(column, ids):
        return False
    if column.is_called(hints.FIXED_WORDS) or hints.names_a_place(column.name) or _is_code(column):
        return True
    # The same number at every sensor, or a zero at some, may be a day without rain.
    has_rows = rows.count >= _FEWEST_ROWS * (rows.groups(ids).max() + 1)
    return bool(has_rows and len(column.counts) > 1 and column.present.all())


def _numbers_records(column: Column, time: TimeColumns) -> bool:
    """Say whether a column is a record number: it counts, and its name or its place says so too."""
    if column.plain in hints.COUNTER_NAMES:
        return column.counts_rows or (column.is_whole and bool((np.diff(column.present) > 0).all()))
    is_before_time = column.number < min(time.columns, default=0)
    is_hinted = column.plain in hints.VAGUE_COUNTER_NAMES
    from_start = column.present[0] in (0, 1) and len(column.counts) == len(column.cells)
    if is_before_time:
        return (is_hinted or (from_start and column.number == 0)) and column.counts_rows
    return is_hinted and from_start and (column.number == 0 or len(column.plain) > 1) and column.counts_rows
