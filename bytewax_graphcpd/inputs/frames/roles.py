"""Gives a frame's columns the roles that they would have in a file. Only its index and the graph add to those."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from bytewax_graphcpd.core.clock import epoch_units
from bytewax_graphcpd.core.errors import InputError
from bytewax_graphcpd.graph.topology import Graph
from bytewax_graphcpd.inputs.frames.names import id_of, listed, vertices_of
from bytewax_graphcpd.inputs.frames.table import Column, Table
from bytewax_graphcpd.inputs.frames.times import holds_times
from bytewax_graphcpd.inputs.tables import column_names as hints
from bytewax_graphcpd.inputs.tables.headers import Header
from bytewax_graphcpd.inputs.tables.input_format import InputFormat
from bytewax_graphcpd.inputs.tables.quality import names_quality, stated_quality
from bytewax_graphcpd.inputs.tables.roles import Sample, Survey, names_are_times
from bytewax_graphcpd.inputs.tables.time_columns import ROW
from bytewax_graphcpd.records.zone_labels import zone_in_text

WHERE = "the frame"
_TIME_NAMES = {*hints.TIME_NAMES, "epoch", "tick", "ts"}
# The sample is the frame's start, and runs of rows at up to so many places all through it.
_SAMPLED_CELLS, _PLACES, _RUN = 2**14, 100, 8


def name_of(column: Column) -> str:
    """Return what a file's header would call a column."""
    parts = column.label if isinstance(column.label, tuple) else (column.label,)
    return ".".join(id_of(part).strip() for part in parts if part is not None and part != "")


def _names(columns: list[Column]) -> list[str]:
    return [name_of(column) or f"level {number}" for number, column in enumerate(columns)]


def _sample(columns: list[Column], binary: bool = False, ids_are_guessed: bool = False) -> Sample:
    count, first = len(columns[0].cells), max(_RUN, _SAMPLED_CELLS // len(columns))
    rows = np.arange(count)
    if count > 2 * first:
        starts = np.linspace(first, count - _RUN, min(_PLACES, first // _RUN + 1), dtype=int)
        rows = np.union1d(rows[:first], np.add.outer(starts, rows[:_RUN]))
    cells = zip(*(column.take(rows).texts() for column in columns), strict=True)
    return Sample(
        list(filter(any, cells)), len(rows) == count, is_final=False, binary=binary, ids_are_guessed=ids_are_guessed
    )


class Time(NamedTuple):
    """The rows' times, and where they come from."""

    stamps: Column
    columns: list[Column]
    zone: str | None = None
    """What the frame's header says of its zone."""
    is_surveyed: bool = False
    """Whether a file's rules have found it, and so would again."""

    @classmethod
    def of(cls, column: Column) -> "Time":
        """Return the time that one column holds."""
        return cls(column, [column], zone_in_text(name_of(column)))


def named_column(table: Table, label: str) -> Column:
    """Return the column or the level of the index that `times` names."""
    every = [*table.columns, *table.index]
    if found := [column for column in every if column.label == label]:
        return found[0]
    labels = [column.label for column in every if column.label is not None]
    raise InputError(f"times={label!r} names no column: pass one of {listed(labels)}, or a time for each row")


def _is_called_time(column: Column) -> bool:
    return hints.plain_name(name_of(column)) in _TIME_NAMES


def _never_falls(column: Column) -> bool:
    return column.cells.dtype.kind in "iuf" and not (column.cells[1:] < column.cells[:-1]).any()


def find_time(table: Table, sensors: set[Column], given: InputFormat) -> Time | None:
    """Return the rows' times, which are in none of the `sensors`, or None if the rows are ticks.

    A frame needs no time, so a column of plain numbers is taken only on better evidence than in a file.
    """
    columns = [column for column in table.columns if column not in sensors]
    if given.time_field:
        return _surveyed([*table.index, *table.columns], given)
    if dated := list(filter(holds_times, table.index)):
        return Time.of(min(dated, key=lambda level: not _is_called_time(level)))
    # One column leaves nothing to survey, which would take as long as scoring a row.
    is_plain = not columns or (len(columns) == 1 and (holds_times(columns[0]) or _is_called_time(columns[0])))
    found = None if is_plain or not _have_names(columns) else _surveyed(columns, given)
    if found and (given.time_format or (holds_times(found.stamps) and found.stamps.cells.dtype.kind != "f")):
        return found
    for column in columns:
        # Durations that fall, such as delays, are no times.
        if holds_times(column) and (column.cells.dtype.kind != "f" or _never_falls(column)):
            return Time.of(column)
    for column in (*table.index, *columns):
        if _is_called_time(column) or (column.label == "t" and _never_falls(column)):
            return Time.of(column)
    if len(table.index) == 1 and _index_is_time(table.index[0], table.is_row):
        return Time.of(table.index[0])
    return found if found and _is_likely_time(found.stamps) else None


def _surveyed(columns: list[Column], given: InputFormat) -> Time | None:
    # The other settings may name columns that are not among these.
    survey = Survey(_names(columns), _sample(columns), replace(given, vertex_field=[], value_field=[], where={}), WHERE)
    if not (survey.time and (own := [columns[number] for number in survey.time.columns])):
        return None
    stamps = own[0]
    if survey.time.join:
        joined = np.array(survey.time.stamps([column.texts() for column in own]), dtype=object)
        stamps = Column(stamps.label, np.where(own[0].is_missing(), None, joined), "text")  # type: ignore[call-overload]
    return Time(stamps, own, survey.zone(survey.time), is_surveyed=True)


def _is_epoch(column: Column) -> bool:
    return column.holds == "numbers" and bool(np.isfinite(epoch_units(column.cells[:1])).any())


def _index_is_time(index: Column, is_row: bool) -> bool:
    if index.holds != "numbers" or hints.names_a_place(name_of(index)):
        return False
    return index.label is not None or (index.cells.dtype.kind == "f" and not is_row) or _is_epoch(index)


def _is_likely_time(column: Column) -> bool:
    is_hinted = hints.is_called(name_of(column), hints.TIME_WORDS | {"step"})
    rises = len(column.cells) > _RUN and _never_falls(column) and column.cells[0] < column.cells[-1]
    return is_hinted + _is_epoch(column) + bool(rises) > 1


def _have_names(columns: list[Column]) -> bool:
    """Say whether the labels could be a header. Those of a frame that was made from an array are none."""
    return any(isinstance(column.label, str | tuple) for column in columns)


def _naming_vertices(columns: list[Column], levels: list[Column], graph: Graph) -> Column | None:
    """Return the column whose cells are the ids of most vertices, if any are."""
    has_value = any(hints.plain_name(name_of(column)) in hints.VALUE_NAMES for column in columns)

    def evidence(column: Column) -> tuple[int, float, bool]:
        name = name_of(column)
        is_named, may_be_ids = hints.names_a_place(name), has_value and hints.plain_name(name) not in hints.VALUE_NAMES
        if column.holds == "times" or not (column.holds == "text" or column in levels or is_named or may_be_ids):
            return 0, 0, False
        ids = list(set(column.texts()))
        if column.holds == "numbers" and not is_named and 1 < len(ids) == len(column.cells) > len(graph):
            return 0, 0, False
        known = int((vertices_of(ids, graph) >= 0).sum())
        # A sensor called `meter` may read 3, where a vertex has that name too.
        return (known if column.holds == "text" or 2 * known > len(ids) else 0), known / len(ids), is_named

    best, column = max(((evidence(each), each) for each in columns), key=lambda pair: pair[0], default=((0,), None))
    return column if best[0] else None


@dataclass(frozen=True)
class Layout:
    """Some of a frame's columns, with the `header` that they make."""

    columns: list[Column]
    header: Header

    def of(self, numbers: list[int]) -> list[Column]:
        """Return the columns that have these numbers."""
        return [self.columns[number] for number in numbers]


def find_layout(
    table: Table, time: Time | None, sensors: set[Column], graph: Graph | None, given: InputFormat, binary: bool
) -> Layout | None:
    """Return the roles of a frame's columns, or None if all but its time are just columns of a wide table.

    `sensors` are the columns that are named after vertices.
    """
    clock, stated = time.columns if time else [], dict[str, Any]()
    levels = [each for each in table.index if len(table.index) > 1 or each.holds == "text" or _names_ids(each)]
    columns = list(dict.fromkeys([*(each for each in clock if each not in table.columns), *levels, *table.columns]))
    if sensors and not (given.vertex_field or given.value_field or given.where or given.ignore):
        marks = [each for each in table.columns if each not in sensors and _may_be_marks(name_of(each), given)]
        if not marks:
            return None
        columns = [each for each in columns if each in sensors or each in marks or each in clock]
        stated["value_field"] = [name_of(each) for each in columns if each in sensors]
    elif not _have_names(table.columns):
        return None
    names = _names(columns)
    others = [each for each in columns if each not in clock]
    if graph and not (sensors or given.vertex_field) and (ids := _naming_vertices(others, levels, graph)):
        stated["vertex_field"] = [names[columns.index(ids)]]
    if time and not time.is_surveyed:
        # The name of a column may be a sensor's too.
        names[columns.index(time.stamps)] = stated["time_field"] = "@time"
    elif time and sensors:
        stated["time_field"] = ",".join(names[columns.index(each)] for each in clock)
    elif not (time or names_are_times(names)):
        stated["time_field"] = ROW
    sample = _sample(columns, binary, "vertex_field" in stated)
    header = Header(names, WHERE, replace(given, **stated), sample)
    header.learn_date_order(sample)
    return Layout(columns, header)


def _names_ids(level: Column) -> bool:
    return hints.names_a_place(name_of(level))


def _may_be_marks(name: str, given: InputFormat) -> bool:
    return bool(stated_quality(given)) or any(map(names_quality, (name, *hints.words_of(name)[-1:])))
