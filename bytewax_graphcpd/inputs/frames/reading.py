"""Reads what `fit`, `run`, `learn`, `segment` and a `Monitor` are given, with each column at the vertex of its name."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import msgspec
import numpy as np
from scipy import sparse

from bytewax_graphcpd.core.arrays import Floats, Ints
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.core.settings import advising_keywords
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.frames import cells, roles
from bytewax_graphcpd.inputs.frames.names import check_distinct, id_of, ids_of, listed, mismatch, respelled, vertices_of
from bytewax_graphcpd.inputs.frames.roles import Layout, Time
from bytewax_graphcpd.inputs.frames.rows import Rows
from bytewax_graphcpd.inputs.frames.table import Column, Table, as_column, as_numbers, as_table, has_numbers, row_table
from bytewax_graphcpd.inputs.frames.times import Spelling, date_order, holds_times, parse_times, unfolded
from bytewax_graphcpd.inputs.tables.input_format import PLAIN_FORMAT, InputFormat
from bytewax_graphcpd.inputs.tables.input_format import listed as setting_items
from bytewax_graphcpd.inputs.tables.numbers import Numbers
from bytewax_graphcpd.records.array_input import as_spins, is_pandas
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.modes import NO_WORDS, Words
from bytewax_graphcpd.records.timestamps import Stamps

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
    given: InputFormat = PLAIN_FORMAT
    """What the user says of a table's columns and cells."""
    _own_zone: str | None = None
    _warnings: list[tuple[str, str]] = field(default_factory=list)

    def read(self, data: Any, times: Any = None) -> Rows:
        """Read an array or a table. `times` has one for each row, or names a column."""
        if not isinstance(self.vertices, Iterable | None):
            raise InputError(f"vertices cannot be {self.vertices!r}: pass a list of ids")
        if self.vertices is not None:
            self.vertices = list(self.vertices)
        with advising_keywords():
            rows = self._rows(data, times)
        if sentinels := self.given.sentinels():
            rows = replace(rows, values=np.where(np.isin(rows.values, sentinels), np.nan, rows.values))
        if (infinite := np.isinf(rows.values)).any():
            row, *column = np.argwhere(infinite)[0]
            name = rows.graph.vertices[column[0] if rows.vertices is None else rows.vertices[row]]
            raise InputError(f"row {row} is infinite at vertex {name!r}: use NaN for a missing reading")
        if rows.times is not None and rows.spelling.are_naive:
            rows = replace(rows, times=unfolded(rows.times, self._own_zone or self.zone, rows.vertices, self.after))
        values = as_spins(rows.values) if self.binary else rows.values
        return replace(rows, values=values, warnings=tuple(self._warnings))

    def _rows(self, data: Any, times: Any) -> Rows:
        if self.graph and self._is_whole_row(data) and not isinstance(times, str):
            values = np.array([list(map(data.get, self.graph.vertices))], float)
            return replace(self._from_array(values, times), is_table=True)
        table = row_table(data, "time" if self.numbers_are_times else None) if self._is_row(data) else as_table(data)
        return self._from_array(data, times) if table is None else self._from_table(table, times)

    def _is_whole_row(self, data: Any) -> bool:
        """Say whether it is a dict of a number for each vertex, as a `Monitor` gets. That has no roles to find."""
        assert self.graph
        if type(data) is not dict or self.vertices is not None or self.given != PLAIN_FORMAT:
            return False
        return data.keys() == self.graph.index.keys() and set(map(type, data.values())) <= {float, int}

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
            rows = self._wide(self._renamed([Column(None, each, "numbers") for each in values.T]), len(values))
        else:
            rows = Rows(_edgeless(self._ids(values.shape[1])), values)
        if times is None:
            return rows
        if isinstance(times, str) and len(values) != 1:
            raise InputError(f"times={times!r} names a column, and an array has no names: pass a time for each row")
        parsed, spelling = self._parsed(Time.of(_given_times(times)), len(values))
        return replace(rows, times=parsed, spelling=spelling)

    def _ids(self, count: int) -> list[Any]:
        """Return the id of each of `count` columns that have no names of their own."""
        ids = list(range(count) if self.vertices is None else self.vertices)
        if len(ids) != count:
            raise InputError(f"there are {len(ids)} vertices for {count} columns: pass an id for each column")
        return ids

    def _renamed(self, columns: list[Column]) -> list[Column]:
        return [replace(column, label=name) for column, name in zip(columns, self._ids(len(columns)), strict=True)]

    def _parsed(self, time: Time, count: int) -> tuple[Floats, Spelling]:
        if len(time.stamps.cells) != count:
            raise InputError(f"there are {len(time.stamps.cells)} times for {count} rows")
        if not (self.given.time_format or (time.zone and holds_times(time.stamps))):
            return parse_times(time.stamps, self.zone)
        stamps = self._stamps(date_order(time.stamps), time.zone)
        return parse_times(time.stamps, self.zone, stamps)

    def _stamps(self, order: str | None, label: str | None) -> Stamps:
        """Return the parser of a table's times, whose zone then decides the hour that comes twice."""
        stamps = Stamps(self.given.time_format or order, self.zone, label)
        self._own_zone = getattr(stamps.zone, "key", "UTC") if label else None
        return stamps

    def _from_table(self, table: Table, times: Any) -> Rows:
        if self.graph and not len(table):
            return Rows(self.graph, np.empty((0, len(self.graph))), library=table.library)
        if not (len(table) and (table.columns or self.graph)):
            raise InputError(f"the table has no {'columns' if len(table) else 'rows'}: {_WHAT_TO_PASS}")
        table = replace(table, columns=list(map(self._with_codes, table.columns)))
        sensors, is_found = self._sensors_among(table.columns), times is None
        if isinstance(times, str) and not (len(table) == 1 and holds_times(_given_times(times))):
            time: Time | None = Time.of(roles.named_column(table, times))
        elif (time := roles.find_time(table, sensors, self.given)) is None or not is_found:
            spent = time.columns if time else []
            table = replace(table, columns=[each for each in table.columns if each not in spent] or table.columns)
            table = replace(table, index=[each for each in table.index if each not in spent])
            time = None if is_found else Time.of(_given_times(times))
            if time and len(time.stamps.cells) != len(table):
                raise InputError(f"there are {len(time.stamps.cells)} times for {len(table)} rows")
        given = msgspec.structs.replace(self.given, modes=list(self.words.patterns))
        wanted = self.graph or (_edgeless(self.vertices) if self.vertices else None)
        layout = roles.find_layout(table, time, sensors, wanted, given, self.binary)
        if layout and not cells.are_plain(layout):
            rows = self._row_by_row(layout)
        else:
            rows = self._by_columns(table, time, layout, bool(sensors))
        if rows.times is None and not table.is_row and self.needs_times and not _counts_rows(table.index):
            self._warn(
                "index",
                "the index holds no times and does not count the rows, so they are taken as successive ticks in the "
                "order given: pass times=frame.index if it does hold times",
            )
        has_own_times = is_found and rows.times is not None
        return replace(rows, library=table.library, is_table=True, has_own_times=has_own_times)

    def _by_columns(self, table: Table, time: Time | None, layout: Layout | None, has_sensors: bool) -> Rows:
        """Read a table whose columns can be taken whole."""
        ids = layout.of(layout.header.vertex) if layout else []
        columns = [each for each in table.columns if not (time and each in time.columns)]
        if layout:
            measured, marks = cells.of_good_quality(layout), layout.of(list(layout.header.roles.quality))
            if has_sensors and not (ids or self.given.ignore or self.given.value_field):
                columns = [measured.get(each, each) for each in columns if each not in marks]
            else:
                left_out = [each.label for each in columns if each not in measured and each not in marks]
                if left_out and not (ids or self.graph or self.given.ignore or self.given.value_field):
                    self._warn("no sensors", f"these columns hold no readings and are left out: {listed(left_out)}")
                columns = list(measured.values())
        if ids and not time:
            holder = repr(name) if (name := roles.name_of(ids[0])) else "the index"
            raise InputError(
                f"{holder} holds the ids of sensors, and nothing holds times: "
                "pass times=, or frame.T if each row is a sensor"
            )
        count = len(table)
        if time and (blank := cells.blank_rows([time.stamps, *ids], columns)).any():
            time, count = time._replace(stamps=time.stamps.take(~blank)), int((~blank).sum())
            columns = [each.take(~blank) for each in columns]
        else:
            blank = np.zeros(count, dtype=bool)
        parsed, spelling = self._parsed(time, count) if time else (None, Spelling())
        if not (layout and ids):
            return replace(self._wide(self._chosen(columns), count, table.is_row), times=parsed, spelling=spelling)
        assert parsed is not None
        names, codes = cells.ids_by_row(layout, np.flatnonzero(~blank))
        readings = [self._readings(each, names, own) for each, own in zip(columns, codes, strict=True)]
        rows = self._long(names, codes.ravel(), np.concatenate(readings), np.tile(parsed, len(columns)), ids)
        return replace(rows, spelling=spelling)

    def _row_by_row(self, layout: Layout) -> Rows:
        """Read a table that is filtered, has units in its cells or has several times in a row, as a file is."""
        stamps = self._stamps(layout.header.date_order, layout.header.roles.zone)
        batch = cells.row_by_row(layout, self._numbers, Columns(roles.WHERE, self.binary, stamps, self.words))
        names, codes = np.unique(np.array(batch.vertices, dtype=object), return_inverse=True)
        rows = self._long(names.tolist(), codes, batch.values, batch.times, layout.of(layout.header.vertex))
        return replace(rows, spelling=Spelling(batch.dates, stamps.are_local))

    @property
    def _numbers(self) -> Numbers:
        return Numbers(self.given.decimal, setting_items(self.given.missing), is_stated=True)

    def _readings(self, column: Column, names: list[str], codes: Ints) -> Floats:
        if column.holds == "text" and self.words.patterns:
            column = self._coded(column, [names[code] for code in codes.tolist()])
        return column.numbers(self._numbers)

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
            return self._renamed(list(filter(has_numbers, columns)))
        check_distinct(names := [wanted.vertices[vertex] for vertex in found[found >= 0]])
        if absent := sorted(set(wanted.vertices) - set(names)):
            raise InputError(
                f"vertices= names some of the columns, but not {listed(absent)}: pass labels out of {listed(labels)}, "
                "or rename the columns"
            )
        return [columns[place] for place in np.argsort(found)[-len(wanted) :]]

    def _wide(self, columns: list[Column], count: int, is_row: bool = False) -> Rows:
        graph = self.graph
        if any(isinstance(column.label, date) for column in columns) and not self._sensors_among(columns):
            raise InputError("the columns are labelled by dates: pass frame.T, which has a column for each sensor")
        if graph is None:
            found = np.array([self.vertices is not None or has_numbers(column) for column in columns], dtype=bool)
            if not found.any():
                raise InputError(f"no column holds readings: {_WHAT_TO_PASS}")
            if left_out := [column.label for column, is_sensor in zip(columns, found, strict=True) if not is_sensor]:
                self._warn("no sensors", f"these columns hold no readings and are left out: {listed(left_out)}")
            labels = [column.label for column, is_sensor in zip(columns, found, strict=True) if is_sensor]
            graph = _edgeless(self.vertices or ids_of(labels))
            vertices = np.where(found, found.cumsum() - 1, -1)
        else:
            vertices = self._matched(columns, graph, is_row)
        values, read = np.full((len(graph), count), np.nan), self._numbers
        for column, vertex in zip(columns, vertices.tolist(), strict=True):
            if vertex >= 0:
                values[vertex] = column.numbers(read)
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
        numeric = np.array(list(map(has_numbers, columns)), dtype=bool)
        if numeric.sum() != len(graph):
            raise InputError(f"no column is named after a vertex: {sides}. Rename the columns, or pass vertices=")
        if (
            found := respelled([label for label, kept in zip(labels, numeric, strict=True) if kept], graph)
        ) is not None:
            vertices = np.full(len(labels), -1)
            vertices[numeric] = found
            return vertices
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

    def _long(self, names: list[str], codes: Ints, readings: Floats, times: Floats, ids: list[Column]) -> Rows:
        """Return the readings of a long table, each of which is of the sensor `names[code]`."""
        graph = self.graph or _edgeless(self.vertices or sorted(names))
        vertices = vertices_of(names, graph)
        if (vertices < 0).all() and not self.is_piece:
            raise InputError(
                f"no id in {listed(list(map(roles.name_of, ids))) or 'the header'} is a vertex: the ids are "
                f"{listed(names)}, and the vertices {listed(graph.vertices)}. Rename one or the other, "
                "or pass vertex_field= and value_field="
            )
        self._warn_of_mismatch(names, vertices, graph, "id", self.is_piece)
        if self.vertices:
            vertices[vertices_of(names, _edgeless(self.vertices)) < 0] = -1
        kept = vertices[codes] >= 0
        return Rows(graph, readings[kept], times[kept], vertices[codes[kept]])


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
