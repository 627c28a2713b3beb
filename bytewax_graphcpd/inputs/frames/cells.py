"""Takes the ids and the readings out of a frame whose columns have their roles."""

from dataclasses import replace

import numpy as np

from bytewax_graphcpd.core.arrays import Ints, Mask
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.inputs.frames.roles import Layout
from bytewax_graphcpd.inputs.frames.table import Column
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.inputs.tables.roles import is_bookkeeping
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.readings import Batch


def are_plain(layout: Layout) -> bool:
    """Say whether whole columns can be taken as they are."""
    first = layout.columns[0]
    return layout.header.is_simple and not (first.holds == "text" and any(map(is_bookkeeping, set(first.texts()))))


def of_good_quality(layout: Layout) -> dict[Column, Column]:
    """Return each column of values, and the same without the readings that their rows mark as bad."""
    columns = layout.of(layout.header.values)
    if (bad := layout.header.bad_cells(lambda number: layout.columns[number].texts())) is None:
        return {column: column for column in columns}
    return {
        column: replace(column, cells=np.where(own, np.nan if column.holds == "numbers" else None, column.cells))  # type: ignore[arg-type]
        for column, own in zip(columns, bad.T, strict=True)
    }


def blank_rows(needed: list[Column], values: list[Column]) -> Mask:
    """Mark the rows that lack one of the `needed` cells, and have no value either."""
    blank = np.logical_or.reduce([column.is_missing() for column in needed])
    for column in values if blank.any() else ():
        blank &= column.is_missing()
    return blank


def ids_by_row(layout: Layout, rows: Ints) -> tuple[list[str], Ints]:
    """Return a long table's ids, and columns of values × `rows` of places among them."""
    header, places = layout.header, dict[tuple[str, ...], int]()
    columns = (column.take(rows).texts() for column in layout.of([*header.vertex, *header.roles.guarded]))
    codes = np.fromiter((places.setdefault(key, len(places)) for key in zip(*columns, strict=True)), np.int64)
    names, own = dict[str, int](), []
    for key, code in places.items():
        try:
            name = header.id_of(key[: len(header.vertex)])
        except ValueError:
            row = rows[(codes == code).argmax()]
            raise InputError(f"row {row} has no id of a sensor: drop the rows that have none") from None
        try:
            header.check_labels(name, key[len(header.vertex) :])
        except ValueError as error:
            raise InputError(str(error)) from None
        own.append([names.setdefault(each, len(names)) for each in header.ids_of(name)])
    return list(names), np.array(own, dtype=np.int64).reshape(len(own), len(header.values))[codes].T


def row_by_row(layout: Layout, numbers: Numbers, found: Columns) -> Batch:
    """Return the readings as a file's reader finds them, and refuse the frame where that would reject a row."""
    for position, row in enumerate(zip(*(column.texts() for column in layout.columns), strict=True)):
        if any(row):
            layout.header.add(row, numbers, position + 1, row, found)
    if (batch := found.batch()).rejected:
        first = batch.rejected[0]
        raise InputError(f"row {(first['origin']['position'] or 1) - 1}: {first['detail']}")
    return batch
