"""Turns data frames, Series and dicts into labelled NumPy columns. It imports neither pandas nor Polars."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime, tzinfo
from typing import Any, Literal

import numpy as np

from bytewax_graphcpd.core.arrays import Array, Floats, Mask
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.zones import zone_named
from bytewax_graphcpd.inputs.tables.input_format import as_word
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.records.array_input import is_pandas

_MISSING_TYPES = {"NoneType", "NAType", "NaTType", "MaskedConstant"}
_NUMERIC = "biuf"
# The label of a Series that has none. The 0 that pandas would give it could be a vertex.
_UNNAMED = "value"


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table, or one level of its index."""

    label: Any
    cells: Array
    """Numbers, `datetime64`, or objects with None where one is missing."""
    holds: Literal["numbers", "times", "text"]
    zone: tzinfo | None = None
    """If given, `datetime64` cells are in UTC, and were shown in this zone."""

    def take(self, rows: Array) -> "Column":
        """Return some of its rows."""
        return replace(self, cells=self.cells[rows])

    def is_missing(self) -> Mask:
        """Mark the cells that are empty."""
        return np.asarray(np.equal(self.cells, None) if self.cells.dtype == object else self.cells != self.cells)  # type: ignore[call-overload]

    def texts(self) -> list[str]:
        """Return the cells as a file would have them, but for booleans, which a frame has as 0 and 1."""
        if self.cells.dtype.kind == "M":
            stamps = np.datetime_as_string(self.cells, "auto", "UTC" if self.zone else "naive")
            return np.where(self.is_missing(), "", stamps).tolist()
        cells = (self.cells.astype(int) if self.cells.dtype == bool else self.cells).tolist()
        if set(map(type, cells)) == {str}:
            return list(map(str.strip, cells))
        return ["" if cell is None or cell != cell else as_word(cell) for cell in cells]

    def numbers(self, read: Numbers) -> Floats:
        """Return the cells as readings. Text must spell a number, or a word for a missing one."""
        if self.holds == "numbers":
            return self.cells.astype(np.float64, copy=False)
        cells = [read(cell) if isinstance(cell, str) else cell for cell in self.cells]
        for cell in cells:
            if self.holds == "times" or not (cell is None or is_number(cell)):
                raise InputError(
                    f"column {self.label!r} holds {str(cell)!r:.40}, which is no number: drop the column, "
                    "name the word as missing=, or convert it, as pandas.to_numeric(column, errors='coerce') does"
                )
        return np.array(cells, dtype=np.float64)


@dataclass(frozen=True)
class Table:
    """Columns of one length."""

    columns: list[Column]
    index: list[Column] = field(default_factory=list)
    library: str | None = None
    is_row: bool = False
    """Whether it was given as a single row, which need not name every sensor."""

    def __len__(self) -> int:
        return len((self.columns or self.index)[0].cells) if self.columns or self.index else 0


def is_number(cell: object) -> bool:
    """Say whether a cell is a real number, or text that spells one."""
    try:
        float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True


def has_numbers(column: Column) -> bool:
    """Say whether a column could be a sensor's: it holds numbers, or text of which some spells one."""
    return column.holds == "numbers" or (column.holds == "text" and any(map(is_number, set(map(str, column.cells)))))


def as_table(data: Any) -> Table | None:
    """Return the columns of anything that labels them, or None for a plain array. A Series is one column."""
    if is_pandas(data, "DataFrame", "Series"):
        return _from_pandas(data if data.ndim == 2 else data.to_frame(_UNNAMED if data.name is None else data.name))
    if isinstance(data, np.ndarray):
        return _from_mapping({name: data[name] for name in data.dtype.names}) if data.dtype.names else None
    if isinstance(data, Mapping) or hasattr(data, "_asdict"):
        return _from_mapping(data if isinstance(data, Mapping) else data._asdict())
    if isinstance(data, list | tuple):
        if not (data and all(isinstance(row, Mapping) for row in data)):
            return None
        rows = list(map(_flattened, data))
        labels = dict.fromkeys(label for row in rows for label in row)
        return Table([as_column([row.get(label) for row in rows], label) for label in labels])
    if (frame := _wrapped(data)) is None:
        return None
    frame = frame.collect() if hasattr(frame, "collect") else frame
    every = frame.iter_columns() if hasattr(frame, "columns") else [frame]
    return Table(
        [_from_narwhals(series, series.name or _UNNAMED) for series in every], library=str(frame.implementation)
    )


def row_table(series: Any, index_label: str | None) -> Table:
    """Return a pandas Series as one row. Its name is the row's label, as in `frame.iloc[n]`."""
    cells = as_column(series, None)
    if cells.holds == "numbers":
        columns = [
            Column(label, cell, "numbers") for label, cell in zip(series.index, cells.cells[:, None], strict=True)
        ]
    else:
        columns = [as_column([cell], label) for label, cell in series.items()]
    index = [] if series.name is None else [as_column([series.name], index_label)]
    return Table(columns, index, "pandas", is_row=True)


def as_column(cells: Any, label: Any) -> Column:
    """Return a sequence, an array, an index or a Series of any library as a column."""
    if is_pandas(cells, "Series", "Index"):
        return _from_pandas_column(cells, label)
    if not isinstance(cells, np.ndarray | list | tuple | range) and (series := _wrapped(cells)) is not None:
        return _from_narwhals(series, label)
    array = np.fromiter(cells, object, len(cells)) if isinstance(cells, list | tuple) else np.asanyarray(cells)
    if array.ndim != 1:
        raise InputError(f"{label!r} has the shape {array.shape}: pass one value for each row")
    if array.dtype.kind == "M":
        return Column(label, np.ma.filled(array, np.datetime64("NaT")), "times")
    if array.dtype.kind == "m":
        return Column(label, np.ma.filled(array / np.timedelta64(1, "s"), np.nan), "times")
    if array.dtype.kind in _NUMERIC:
        return Column(label, as_numbers(array) if np.ma.isMaskedArray(array) else array, "numbers")
    objects = _with_none(array)
    if isinstance(next((cell for cell in objects if cell is not None), None), date | np.datetime64):
        return Column(label, objects, "times")
    if all(cell is None or (is_number(cell) and not isinstance(cell, str)) for cell in objects):
        return Column(label, objects.astype(np.float64), "numbers")
    return Column(label, objects, "text")


def as_numbers(cells: Any) -> Floats:
    """Convert an array of any shape to floats, with NaN where it is masked, None or `pandas.NA`."""
    if isinstance(cells, list | tuple) and cells and np.ma.isMaskedArray(cells[0]):
        cells = np.ma.stack(cells)
    array = np.asanyarray(cells)
    if array.dtype.kind in "cMm":
        raise TypeError(f"it holds {array.dtype}")
    if array.dtype.kind not in _NUMERIC:
        array = _with_none(array.ravel()).reshape(array.shape)
    return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))


def _with_none(cells: Array) -> Array:
    """Return cells as objects, with None for every spelling of a missing one."""
    if cells.dtype == object and set(map(type, cells)) == {str}:
        return cells
    found = (
        None if type(cell).__name__ in _MISSING_TYPES or (isinstance(cell, float) and cell != cell) else cell
        for cell in cells.tolist()
    )
    return np.fromiter(found, object, len(cells))


def _flattened(row: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Return a record `{"time", "values": {...}}` as one flat row."""
    if not isinstance(row.get("values"), Mapping):
        return row
    return {label: cell for label, cell in row.items() if label != "values"} | dict(row["values"])


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    data = _flattened(data)
    # A row of plain numbers is what a `Monitor` is given at each tick.
    if data and set(map(type, data.values())) <= {float, int}:
        cells = np.array(list(data.values()), np.float64)[:, None]
        return Table([Column(label, cell, "numbers") for label, cell in zip(data, cells, strict=True)], is_row=True)
    if any(isinstance(cells, Mapping) or is_pandas(cells, "Series") for cells in data.values()):
        raise InputError("the dict's values have labels of their own: pass pandas.DataFrame(it), which aligns them")
    if not any(hasattr(cells, "__len__") and np.ndim(cells) for cells in data.values()):
        return Table([as_column([cell], label) for label, cell in data.items()], is_row=True)
    columns = [as_column(cells, label) for label, cells in data.items()]
    if len({len(column.cells) for column in columns}) > 1:
        raise InputError("the dict's columns differ in length: pass one value for each row, with None where missing")
    return Table(columns)


def _from_pandas(frame: Any) -> Table:
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    index, dtypes = [as_column(level, level.name) for level in levels], set(frame.dtypes)
    if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in _NUMERIC:
        # Making a Series of each column would take longer than scoring a few rows.
        pairs = zip(frame.columns.tolist(), frame.to_numpy().T, strict=True)
        return Table([Column(label, cells, "numbers") for label, cells in pairs], index, "pandas")
    pairs = zip(frame.columns.tolist(), frame.items(), strict=True)
    return Table([as_column(series, label) for label, (_, series) in pairs], index, "pandas")


def _from_pandas_column(cells: Any, label: Any) -> Column:
    pandas, dtype = sys.modules["pandas"], cells.dtype
    if isinstance(dtype, pandas.PeriodDtype):
        return as_column(pandas.PeriodIndex(cells).to_timestamp(), label)
    if isinstance(dtype, pandas.IntervalDtype):
        return as_column(pandas.IntervalIndex(cells).left, label)
    if dtype.kind == "M":
        dates = pandas.DatetimeIndex(cells)
        return Column(label, (dates.tz_convert(None) if dates.tz else dates).to_numpy(), "times", dates.tz)
    if dtype.kind in _NUMERIC and not isinstance(dtype, np.dtype) and cells.hasnans:
        return Column(label, cells.to_numpy(np.float64, na_value=np.nan), "numbers")
    return as_column(cells.to_numpy(), label)


def _wrapped(data: Any) -> Any:
    """Return a frame or Series of Polars, PyArrow or their like as one of Narwhals, or else None."""
    import narwhals

    wrapped = narwhals.from_native(data, pass_through=True, allow_series=True)
    return wrapped if isinstance(wrapped, narwhals.DataFrame | narwhals.LazyFrame | narwhals.Series) else None


def _from_narwhals(series: Any, label: Any) -> Column:
    if hasattr(series, "columns"):
        raise InputError(f"{label!r} is a whole frame: pass one of its columns")
    # PyArrow gives NumPy a dictionary's null as its last entry.
    is_coded = str(series.dtype).startswith(("Categorical", "Enum"))
    cells = np.array(series.to_list(), dtype=object) if is_coded else series.to_numpy()
    column = as_column(cells if cells.ndim == 1 else series.to_list(), label)
    if not (zone := getattr(series.dtype, "time_zone", None)):
        return column
    return replace(column, zone=datetime.strptime(zone, "%z").tzinfo if zone[0] in "+-" else zone_named(zone))
