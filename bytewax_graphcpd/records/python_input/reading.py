"""Reads what `fit`, `run`, `learn`, `segment` and a `Monitor` are given, with each column at the vertex of its name."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.records.array_input import as_spins
from bytewax_graphcpd.records.modes import NO_WORDS, Words
from bytewax_graphcpd.records.python_input import roles
from bytewax_graphcpd.records.python_input.names import check_distinct, id_of, ids_of, listed, mismatch, vertices_of
from bytewax_graphcpd.records.python_input.rows import Rows
from bytewax_graphcpd.records.python_input.table import (
    Column,
    Table,
    as_column,
    as_numbers,
    as_table,
    is_pandas,
    row_table,
)
from bytewax_graphcpd.records.python_input.times import Spelling, holds_times, parse_times, unfolded

_WHAT_TO_PASS = "pass an array of ticks × vertices, or a pandas or Polars frame with a column for each sensor"


@dataclass
class RowReader:
    """Reads one argument. Without a `graph`, the sensors that it holds become one that has no edges."""

    graph: Graph | None
    vertices: Iterable[object] | None = None
    """The columns' ids, or which of a table's to take."""
    zone: str | None = None
    """The zone of dates that have no offset."""
    binary: bool = False
    needs_times: bool = True
    """Whether it matters which row has which time. If not, only their order does, or which of them belong together."""
    is_piece: bool = False
    """Whether the rows are one piece of a feed, and so may be a single row, or none."""
    numbers_are_times: bool = False
    """Whether a number that labels a single row is its time."""
    after: Floats | None = None
    """The time that each vertex has reached in earlier pieces."""
    words: Words = NO_WORDS
    _warnings: list[tuple[str, str]] = field(default_factory=list)

    def read(self, data: Any, times: Any = None) -> Rows:
        """Read an array or a table. `times` has one for each row, or names a column."""
        if not isinstance(self.vertices, Iterable | None):
            raise InputError(f"vertices cannot be {self.vertices!r}: pass a list of ids")
        if self.vertices is not None:
            self.vertices = list(self.vertices)
        table = row_table(data, "time" if self.numbers_are_times else None) if self._is_row(data) else as_table(data)
        rows = self._from_array(data, times) if table is None else self._from_table(table, times)
        if (infinite := np.isinf(rows.values)).any():
            row, *column = np.argwhere(infinite)[0]
            name = rows.graph.vertices[column[0] if rows.vertices is None else rows.vertices[row]]
            raise InputError(f"row {row} is infinite at vertex {name!r}: use NaN for a missing reading")
        if rows.times is not None and rows.spelling.are_naive:
            rows = replace(rows, times=unfolded(rows.times, self.zone, rows.vertices, self.after))
        values = as_spins(rows.values) if self.binary else rows.values
        return replace(rows, values=values, warnings=tuple(self._warnings))

    def _is_row(self, data: Any) -> bool:
        """Say whether a pandas Series is one row, as `frame.iloc[n]` gives, and not one sensor's readings."""
        if not (self.graph and is_pandas(data, "Series")) or data.index.dtype.kind in "Mm":
            return False
        labels = data.index.tolist()
        known = int((vertices_of(labels, self.graph) >= 0).sum())
        if data.index.nlevels > 1:
            is_long = bool(labels) and any(isinstance(part, date) for part in labels[0])
            return not is_long and known == len(labels) <= len(self.graph)
        if data.index.dtype.kind not in "iuf":
            return known > 0 or not (str(data.name) in self.graph.index or holds_times(as_column(data.index, None)))
        # Where sensors are numbered, a row's labels and a column's look alike.
        return isinstance(data.name, date) or (known == len(labels) and (self.is_piece or known == len(self.graph) > 1))

    def _warn(self, topic: str, text: str) -> None:
        self._warnings.append((topic, text))

    def _from_array(self, data: Any, times: Any) -> Rows:
        try:
            values = as_numbers(data)
        except (TypeError, ValueError) as error:
            raise InputError(f"the {type(data).__name__} is no array of numbers ({error}): {_WHAT_TO_PASS}") from None
        if self.graph and values.ndim == 1 and (self.is_piece or not len(values)):
            values = values[None] if len(values) else values.reshape(0, len(self.graph))
        by_position = self.graph is not None and self.vertices is None
        if values.ndim != 2 or (self.graph and by_position and values.shape[1] != len(self.graph)):
            wanted = f"{len(self.graph)} vertices" if self.graph else "vertices"
            raise InputError(
                f"expected an array of ticks × {wanted}, not one of shape {values.shape}: "
                "pass a column for each vertex in order, or a data frame that names its columns"
            )
        if self.graph and by_position:
            rows = Rows(self.graph, values)
        elif self.graph:
            rows = self._wide(self._renamed([Column(None, cells, "numbers") for cells in values.T]), len(values))
        else:
            rows = Rows(_edgeless(self._ids(values.shape[1])), values)
        if times is None:
            return rows
        if isinstance(times, str) and len(values) != 1:
            raise InputError(f"times={times!r} names a column, and an array has no names: pass a time for each row")
        parsed, spelling = self._parsed(_given_times(times), len(values))
        return replace(rows, times=parsed, spelling=spelling)

    def _ids(self, count: int) -> list[Any]:
        """Return the id of each of `count` columns that have no names of their own."""
        ids = list(range(count) if self.vertices is None else self.vertices)
        if len(ids) != count:
            raise InputError(f"there are {len(ids)} vertices for {count} columns: pass an id for each column")
        return ids

    def _renamed(self, columns: list[Column]) -> list[Column]:
        return [replace(column, label=name) for column, name in zip(columns, self._ids(len(columns)), strict=True)]

    def _parsed(self, column: Column, count: int) -> tuple[Floats, Spelling]:
        if len(column.cells) != count:
            raise InputError(f"there are {len(column.cells)} times for {count} rows")
        return parse_times(column, self.zone)

    def _from_table(self, table: Table, times: Any) -> Rows:
        count = len((table.columns or table.index)[0].cells) if table.columns or table.index else 0
        if self.graph and not count:
            return Rows(self.graph, np.empty((0, len(self.graph))), library=table.library)
        if not (count and (table.columns or self.graph)):
            raise InputError(f"the table has no {'columns' if count else 'rows'}: {_WHAT_TO_PASS}")
        table = replace(table, columns=list(map(self._with_codes, table.columns)))
        sensors, is_found = self._sensors_among(table.columns), times is None
        own: Column | None
        if isinstance(times, str) and not (count == 1 and holds_times(_given_times(times))):
            own, times = roles.named_column(table, times), None
        else:
            own = roles.time_column(table, sensors, required=is_found and self.needs_times)
        stated = own if times is None else _given_times(times)
        parsed, spelling = (None, Spelling()) if stated is None else self._parsed(stated, count)
        rest = table.without(own)
        if is_found and spelling.dates:
            roles.check_times_are_whole(rest.columns + rest.index)
        if not sensors and (long := roles.long_columns(rest, parsed, self.graph, len(table.index) > 1)):
            rows, kept = self._long(*long)
            parsed = None if parsed is None else parsed[kept]
        else:
            rows = self._wide(self._chosen(rest.columns), count, table.is_row)
        if parsed is None and not table.is_row and self.needs_times and not _counts_rows(table.index):
            self._warn(
                "index",
                "the index holds no times and does not count the rows, so they are taken as successive ticks in the "
                "order given: pass times=frame.index if it does hold times",
            )
        rows = replace(rows, times=parsed, spelling=spelling, library=table.library)
        return replace(rows, is_table=True, has_own_times=is_found and own is not None)

    def _with_codes(self, column: Column) -> Column:
        """Return the column of a sensor that may have words as numbers, and any other as it is."""
        if column.holds != "text" or not self.words.patterns:
            return column
        name = "/".join(map(id_of, column.label)) if isinstance(column.label, tuple) else id_of(column.label)
        return self._coded(column, [name] * len(column.cells)) if self.words.allows(name) else column

    def _coded(self, column: Column, ids: list[str]) -> Column:
        return as_column(list(map(self.words.read, ids, column.cells.tolist())), column.label)

    def _sensors_among(self, columns: list[Column]) -> set[Column]:
        """Return the columns that are named after a vertex."""
        if not (wanted := self.graph or (_edgeless(self.vertices) if self.vertices else None)):
            return set()
        found = vertices_of([column.label for column in columns], wanted)
        return {each for each, vertex in zip(columns, found, strict=True) if vertex >= 0 and each.holds != "times"}

    def _chosen(self, columns: list[Column]) -> list[Column]:
        """Return a wide table's columns as `vertices` picks them by name, or else names them by position."""
        if self.vertices is None:
            return columns
        wanted, labels = _edgeless(self.vertices), [column.label for column in columns]
        found = vertices_of(labels, wanted)
        if _are_default(labels) and len(labels) == len(wanted):
            return self._renamed(columns)
        if (found < 0).all():
            return self._renamed(list(filter(roles.has_numbers, columns)))
        check_distinct(names := [wanted.vertices[vertex] for vertex in found[found >= 0]])
        if absent := sorted(set(wanted.vertices) - set(names)):
            raise InputError(
                f"vertices= names some of the columns, but not {listed(absent)}: pass labels out of {listed(labels)}, "
                "or rename the columns"
            )
        return [columns[place] for place in np.argsort(found)[-len(wanted) :]]

    def _wide(self, columns: list[Column], count: int, is_row: bool = False) -> Rows:
        graph = self.graph
        if graph is None:
            if any(isinstance(column.label, date) for column in columns):
                raise InputError("the columns are labelled by dates: pass frame.T, which has a column for each sensor")
            found = np.array(
                [self.vertices is not None or roles.may_be_sensor(column) for column in columns], dtype=bool
            )
            if not found.any():
                raise InputError(f"no column holds readings: {_WHAT_TO_PASS}")
            if left_out := [column.label for column, is_sensor in zip(columns, found, strict=True) if not is_sensor]:
                self._warn("no sensors", f"these columns hold no readings and are left out: {listed(left_out)}")
            labels = [column.label for column, is_sensor in zip(columns, found, strict=True) if is_sensor]
            graph = _edgeless(self.vertices or ids_of(labels))
            vertices = np.where(found, found.cumsum() - 1, -1)
        else:
            vertices = self._matched(columns, graph, is_row)
        values = np.full((len(graph), count), np.nan)
        for column, vertex in zip(columns, vertices.tolist(), strict=True):
            if vertex >= 0:
                values[vertex] = column.numbers()
        return Rows(graph, np.ascontiguousarray(values.T))

    def _matched(self, columns: list[Column], graph: Graph, is_row: bool) -> Ints:
        """Return each column's vertex, or −1."""
        labels = [column.label for column in columns]
        vertices = vertices_of(labels, graph)
        if is_row and not labels:
            return vertices
        # The 0, 1, 2 of a frame that was made from an array name nothing, though a graph numbered from 1 has some.
        if (vertices >= 0).any() and not (_are_default(labels) and len(labels) == len(graph) and vertices.min() < 0):
            check_distinct([graph.vertices[vertex] for vertex in vertices[vertices >= 0].tolist()])
            self._warn_of_mismatch(labels, vertices, graph, "column", is_row)
            return vertices
        sides = f"the columns are {listed(labels) or 'none'}, and the vertices {listed(graph.vertices)}"
        numeric = np.array(list(map(roles.may_be_sensor, columns)), dtype=bool)
        if numeric.sum() != len(graph):
            raise InputError(f"no column is named after a vertex: {sides}. Rename the columns, or pass vertices=")
        self._warn("position", f"the columns are not named after the vertices, so they go by position: {sides}")
        return np.where(numeric, numeric.cumsum() - 1, -1)

    def _warn_of_mismatch(self, labels: list[Any], vertices: Ints, graph: Graph, noun: str, is_part: bool) -> None:
        """Warn of names on one side only. Where the labels are only a part of the input, vertices may be absent."""
        unknown = [labels[place] for place in np.flatnonzero(vertices < 0)]
        if is_part and not unknown:
            return
        absent = [graph.vertices[vertex] for vertex in np.setdiff1d(np.arange(len(graph)), vertices).tolist()]
        if unknown or absent:
            self._warn(f"unknown: {unknown}", mismatch(unknown, absent, noun))

    def _long(self, ids: roles.Ids, readings: Column) -> tuple[Rows, Ints]:
        """Return a long table's readings, and which of its rows they are."""
        if None in ids.names:
            row = int((ids.codes == ids.names.index(None)).argmax())
            raise InputError(f"row {row} has no id of a sensor: drop the rows that have none")
        graph = self.graph or _edgeless(self.vertices or sorted(ids.names))
        vertices = vertices_of(ids.names, graph)
        if (vertices < 0).all() and not self.is_piece:
            raise InputError(
                f"no id in {ids.column.label!r} is a vertex: the ids are {listed(ids.names)}, "
                f"and the vertices {listed(graph.vertices)}. Rename one or the other"
            )
        self._warn_of_mismatch(ids.names, vertices, graph, "id", self.is_piece)
        if self.vertices:
            vertices[vertices_of(ids.names, _edgeless(self.vertices)) < 0] = -1
        if readings.holds == "text" and self.words.patterns:
            readings = self._coded(readings, [ids.names[code] for code in ids.codes.tolist()])
        kept = np.flatnonzero(vertices[ids.codes] >= 0)
        return Rows(graph, readings.numbers()[kept], vertices=vertices[ids.codes[kept]]), kept


def _given_times(times: Any) -> Column:
    """Return the argument `times` as a column. That of a single row may stand alone."""
    times = list(times) if isinstance(times, Iterator) else times
    return as_column(times if hasattr(times, "__len__") and not isinstance(times, str) else [times], "times")


def _edgeless(ids: Iterable[object]) -> Graph:
    check_distinct(names := list(map(str, ids)))
    return Graph.from_matrix(sparse.csr_array((len(names),) * 2), names)


def _are_default(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _counts_rows(index: list[Column]) -> bool:
    return not index or (len(index) == 1 and index[0].holds == "numbers" and (np.diff(index[0].cells) == 1).all())
