"""Turns the rows of a table into readings, once its columns have their roles."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from bytewax_graphcpd.core.arrays import Mask
from bytewax_graphcpd.core.errors import InputError, first_few, warn_once
from bytewax_graphcpd.core.settings import set_flag
from bytewax_graphcpd.graph.topology import check_vertex_count
from bytewax_graphcpd.inputs.tables.column_names import folded
from bytewax_graphcpd.inputs.tables.column_names import plain_name as plain_name
from bytewax_graphcpd.inputs.tables.input_format import (
    ASK_FOR_ENCODING,
    PLAIN_FORMAT,
    InputFormat,
    as_word,
    is_broken,
    listed,
)
from bytewax_graphcpd.inputs.tables.roles import Sample, Survey, is_bookkeeping
from bytewax_graphcpd.inputs.tables.time_columns import ROW
from bytewax_graphcpd.inputs.tables.time_parts import at_time_of_day
from bytewax_graphcpd.inputs.tables.units import Units
from bytewax_graphcpd.records.columns import Columns
from bytewax_graphcpd.records.timestamps import DateOrder, resembles_time

NO_SAMPLE = Sample()
SizeCheck: TypeAlias = Callable[[int], None]
"""Raises an error if a job cannot take so many sensors."""
_ONLY_SENSOR = "value"
# The time and the labels of a table take no more columns than this.
_OTHER_COLUMNS = 20


class Header:
    """A table's columns, with their roles.

    The table is long if columns hold ids. Otherwise it is wide: the time, and a column for each vertex.
    """

    def __init__(
        self, names: list[str], where: str, given: InputFormat = PLAIN_FORMAT, sample: Sample = NO_SAMPLE, top: int = 0
    ) -> None:
        """Work out the roles from a sample. `top` is the position of the last line before the rows."""
        if len(names) < 2 and given.time_field != ROW:
            raise no_header(where, ",".join(names))
        check_vertex_count(len(names) - 1, where)
        self.names, self.width, self.top, self._time_format = names, len(names), top, given.time_format
        try:
            self.roles = roles = Survey(names, sample, given, where).roles()
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        self.time, self.vertex, self.values = roles.time, roles.vertex, roles.values
        has_endings = (len(self.values) > 1 or not self.vertex) and not (roles.across or roles.has_one_value)
        self.sensors = [names[number] for number in self.values] if has_endings else []
        """The ids of a wide table's columns, or the endings of a long one's if it has several columns of values."""
        self._units, self._labels = Units(), dict[str, tuple[str, ...]]()
        self.date_order: str | None = None
        self._check_names(where)
        if roles.texts and sample.is_final:
            texts = [names[number] for number in roles.texts]
            warn_once(f"{where}: columns of text are not read: {first_few(texts, 5)}")

    def _check_names(self, where: str) -> None:
        if is_broken("".join(self.sensors)):
            raise InputError(f"{where}: the header is {ASK_FOR_ENCODING}")
        own = (plain_name(name) for name in self.names if not name.endswith((")", "]")))
        for name, count in Counter(self.sensors or [each for each in own if each in ("vertex", "value")]).most_common(
            1
        ):
            if count > 1:
                raise InputError(f"{where}: the header has {count} columns named {name!r}")

    def prime(self, sample: Sample, number: Callable[[str], Any]) -> None:
        """Learn each sensor's unit and labels from the sample, so that a reader which resumes has the same."""
        for row in sample.rows if self.roles.with_units or self.roles.guarded else ():
            with suppress(ValueError):
                if self._passes(row):
                    self._readings(row, number)

    def learn_date_order(self, sample: Sample) -> None:
        """Learn whether the day or the month comes first, if the sample shows it. If not, each record will say so."""
        order = DateOrder()
        for row in sample.rows if self.time.columns and not self._time_format else ():
            if not row[self.time.columns[0]][:4].isdigit():
                with suppress(InputError):
                    order.parse(self.time.stamp(row))
        with suppress(InputError):
            self.date_order = order.verdict("")

    @property
    def is_simple(self) -> bool:
        """Whether whole columns can be taken as they are."""
        return self.roles.has_one_time and not (
            self.roles.conditions or self.roles.with_units or self.roles.has_one_value
        )

    def bad_cells(self, column: Callable[[int], Sequence[Any]]) -> Mask | None:
        """Mark rows × values of those that the rows call bad, if there are any. `column` gives a column's cells."""
        found = None
        for number, (quality, covered) in self.roles.quality.items():
            if bad := set(filter(quality.is_bad, dict.fromkeys(marks := column(number)))):
                found = np.zeros((len(marks), len(self.values)), dtype=bool) if found is None else found
                found[np.ix_([mark in bad for mark in marks], covered)] = True
        return found

    def is_like(self, row: Sequence[str]) -> bool:
        """Say whether a row is a header too: it has the name of the time, and no time in its place."""
        if not self.time.columns:
            return list(row) == self.names
        name = self.names[self.time.columns[0]]
        if not name or name not in row:
            return False
        return len(row) < self.width or not resembles_time(self.time.stamp(row), self._time_format)

    def id_of(self, cells: Sequence[Any]) -> str:
        """Return the id that the cells of the columns of ids make, or raise ValueError."""
        parts = ["" if cell is None else as_word(cell) for cell in cells]
        if not all(parts):
            needed = [
                part for part, column in zip(parts, self.vertex, strict=True) if column not in self.roles.optional
            ]
            if not (all(needed) and any(parts)):
                raise ValueError("the vertex is absent")
        if is_broken(name := ".".join(filter(None, parts))):
            raise ValueError(f"the vertex is {ASK_FOR_ENCODING}")
        return name

    def ids_of(self, name: str) -> list[str]:
        """Return the id of each value in a row that has this name, which is empty in a wide table."""
        if self.roles.across:
            return [name or _ONLY_SENSOR] * len(self.values)
        return ([f"{name}.{ending}" for ending in self.sensors] or [name]) if name else self.sensors

    def check_labels(self, name: str, cells: Sequence[Any]) -> None:
        """Raise ValueError if an id comes with another quantity or place than before, which the sample did not show."""
        found = tuple("" if cell is None else folded(as_word(cell)) for cell in cells)
        if all(found) and self._labels.setdefault(name, found) != found:
            columns = [self.names[column] for column in (*self.vertex, *self.roles.guarded)]
            raise ValueError(
                f"{found[0]!r:.60} would share an id with another sensor: give {set_flag('vertex_field', columns)}"
            )

    def _passes(self, row: Sequence[Any]) -> bool:
        conditions = self.roles.conditions.items()
        return not is_bookkeeping(row[0]) and all(as_word(row[column]) in passing for column, passing in conditions)

    def _readings(self, row: Sequence[Any], number: Callable[[Any], Any]) -> list[tuple[str, Any]]:
        name = self.id_of([row[column] for column in self.vertex]) if self.vertex else ""
        if self.roles.guarded:
            self.check_labels(name, [row[column] for column in self.roles.guarded])
        cells, with_units = {column: row[column] for column in self.values}, self.roles.with_units
        if (bad := self.bad_cells(lambda column: [row[column]])) is not None:
            cells |= dict.fromkeys(compress(self.values, bad[0]), "")
        columns = self.values
        if self.roles.has_one_value:
            columns = [next((column for column in columns if number(cells[column]) is not None), columns[0])]
        return [
            (sensor, self._units.read(sensor, cells[n], number) if n in with_units and cells[n] else number(cells[n]))
            for sensor, n in zip(self.ids_of(name), columns, strict=True)
        ]

    def add(self, row: Sequence[Any], number: Callable[[Any], Any], position: int, record: Any, to: Columns) -> None:
        """Add a row's readings to a batch, with `number` to read each cell, unless it is filtered out or has no id."""
        if not self._passes(row):
            to.filtered += 1
            return
        try:
            readings = self._readings(row, number)
        except ValueError as error:
            to.reject("malformed", str(error), position, record)
            return
        stamp = self.time.stamp(row) if self.time.columns else position - self.top - 1
        if self.roles.has_one_time:
            to.add(stamp, readings, position, record)
            return
        for column, reading in zip(self.values, readings, strict=True):
            if self.roles.across:
                name = self.names[column]
                to.add(at_time_of_day(stamp, name) if self.time.columns else name, [reading], position, record)
            # Beside longer series, a short one ends in empty cells.
            elif (own := row[self.roles.own_times[column]]) or reading[1] is not None:
                to.add(own, [reading], position, record)

    def __str__(self) -> str:
        roles = {
            "time": list(self.roles.own_times.values()) or self.time.columns,
            "ids": self.vertex,
            "values": self.values,
            "quality": [number for number, (quality, _) in self.roles.quality.items() if quality.is_understood],
            "filter": [*self.roles.conditions],
        }
        roles["not read"] = sorted(set(range(self.width)).difference(*roles.values()))
        sensors = "1 sensor" if len(self.values) == 1 else f"{len(self.values):,} sensors"
        shape = "long" if self.vertex else f"wide, with {sensors}"
        notes = ["with times across the top" if self.roles.across else shape]
        if not (self.time.columns or self.roles.across):
            notes.append("time: the row")
        named = {role: [self.names[column] for column in columns] for role, columns in roles.items() if columns}
        notes += [f"{role}: {first_few(names, 6 if role == 'time' else 5)}" for role, names in named.items()]
        if self.roles.with_units:
            notes.append("units in cells")
        if self.roles.zone:
            notes.append(f"it names the zone {self.roles.zone}")
        return "; ".join(notes)


def check_width(width: int, given: InputFormat, check_size: SizeCheck | None) -> None:
    """Refuse a header with too many sensors, before any time goes into its rows."""
    if check_size and not given.value_field:
        check_size(width - _OTHER_COLUMNS - len(listed(given.ignore)))


def no_header(where: str, found: str) -> InputError:
    """Return the error for a table that has no usable header."""
    return InputError(
        f"{where}: expected a header, either time,vertex,value or the time and then a column per vertex, "
        f"but found {found!r:.80}. If it has none, name its columns, as {set_flag('header', 'time,north,south')}"
    )
